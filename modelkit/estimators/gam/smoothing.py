"""Fit an additive model at the smoothing parameters that a criterion chooses."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from modelkit.estimators.gam.checks import gather_evidence, warn_of_problems
from modelkit.estimators.gam.mixed import MixedResults
from modelkit.estimators.gam.results import GamResults
from modelkit.estimators.gam.structure import Structure, require_rows
from modelkit.families.family import NegativeBinomial
from modelkit.families.irls import Working
from modelkit.formula.design import Design
from modelkit.latent.em import expectation_maximisation
from modelkit.latent.gcv import CrossValidation
from modelkit.latent.model import LatentModel, Mode
from modelkit.latent.scale import fletcher_scale, pearson_sums
from modelkit.latent.search import Choice, search, settle_zeros
from modelkit.latent.selection import Selection
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.results.estimator import Estimator

THETA_RANGE = (1e-4, 1e6)  # of the negative binomial


def fit_by_criterion(
    design: Design, estimator: Estimator, structure: Structure, model: LatentModel, method: str
) -> GamResults:
    kind = MixedResults if any(term.spec.is_bar for term in structure.terms) else GamResults
    results, working, searched = estimate(kind, design, estimator, structure, model, method)
    warn_of_problems(results, gather_evidence(results, working, design.inputs), searched)
    return results


def estimate(
    kind: Callable[..., GamResults],
    design: Design,
    estimator: Estimator,
    structure: Structure,
    model: LatentModel,
    method: str,
) -> tuple[GamResults, Working, FloatArray]:
    """The results, the model linearised there, and θ where the search ended."""
    n = model.saturated.n
    require_rows(model)
    if isinstance(model.family, NegativeBinomial):
        model = _with_best_theta(model, model.family, "ML" if method == "ML" else "REML")
    found = expectation_maximisation(model) if method == "EM" else search(model, method)
    point, at_zero = settle_zeros(found.point)
    mode = point.mode
    working = mode.working or model.linearised(mode.coef)
    df_resid = max(n - point.edf, 1e-6)  # rounding can carry an interpolating fit past n
    scale = 1.0
    if not model.family.scale_is_known:
        pearson, skew = model.add_up_at(working, lambda part, at: pearson_sums(part.family, part.outcome, at))
        scale = fletcher_scale(pearson, skew, n, df_resid)
    term_scale = scale if method == "GCV" else point.scale
    if method == "ML" and model.is_linear and all(term.spec.is_bar for term in structure.terms):
        scale = term_scale  # as a mixed model reports it
    results = kind(
        design=design,
        estimator=estimator,
        converged=found.converged and mode.converged,
        family=model.family,
        df_resid=df_resid,
        scale=scale,
        deviance=working.deviance,
        criterion=point.score if isinstance(point, CrossValidation) else point.value + _jacobian(design, method),
        _method=method,
        _outcome=model.outcome,
        _coef=np.where(structure.aliased, np.nan, structure.parametric(mode.coef)),
        _cov=Covariance(structure.parametric(mode.factor.low_rank[0])).scaled(scale),
        _structure=structure,
        _latent=mode.coef,
        _fitted_eta=working.eta,
        _variances=np.where(at_zero, 0, term_scale * np.exp(-mode.theta)),
        _mode=replace(mode, working=None),
        _traces=point.traces,
        _selection=None if isinstance(point, CrossValidation) else Selection.at(point),
        _likelihood_scale=term_scale,
        _path=_path(found, _jacobian(design, method)),
    )
    return results, working, found.point.theta


def _jacobian(design: Design, method: str) -> float:
    """REML integrates over the model matrix's coefficients, and the engine over those of an orthonormal basis."""
    return design.column_space.log_det / 2 if method in ("REML", "EM") else 0.0


def _path(found: Choice, jacobian: float) -> np.ndarray:
    """A row for each iteration: the criterion, the variances and the scale."""
    point = found.point
    shown = point.score_of if isinstance(point, CrossValidation) else lambda value: value + jacobian
    return np.array([[shown(value), *(scale * np.exp(-theta)), scale] for theta, value, scale in found.path])


def _with_best_theta(model: LatentModel, family: NegativeBinomial, method: str) -> LatentModel:
    """The negative binomial's θ is one more hyperparameter of the marginal likelihood."""
    from scipy.optimize import minimize_scalar

    last: Mode | None = None

    def at(log_theta: float) -> LatentModel:
        return replace(model, family=replace(family, theta=math.exp(log_theta)))

    def profile(log_theta: float) -> float:
        nonlocal last
        point = search(at(log_theta), method, last).point
        last = point.mode
        return point.value

    low, high = map(math.log, THETA_RANGE)
    return at(float(minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": 1e-4}).x))

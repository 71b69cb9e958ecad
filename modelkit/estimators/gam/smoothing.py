"""Fit an additive model at the smoothing parameters that a criterion chooses."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from modelkit.estimators.gam.checks import gather_evidence, warn_of_problems
from modelkit.estimators.gam.results import GamResults
from modelkit.estimators.gam.structure import Structure, refusal_of_correlations, require_rows
from modelkit.estimators.gam.turning import search_and_turn
from modelkit.families.family import NegativeBinomial
from modelkit.families.irls import RowSums, Working
from modelkit.formula.design import Design
from modelkit.latent.em import expectation_maximisation
from modelkit.latent.gcv import GcvCriterion
from modelkit.latent.model import LatentModel, LatentSums, Mode
from modelkit.latent.scale import fletcher_scale, pearson_sums
from modelkit.latent.search import Choice, search, settle_zeros
from modelkit.latent.selection import FLAT, Selection
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.results.estimator import Estimator
from modelkit.results.generalised import df_of_tests
from modelkit.results.parameters import Parameters, Satterthwaite
from modelkit.results.storage import remember

THETA_SCAN = (1e6, 300, 30, 10, 3, 1, 0.3, 0.1, 0.01, 1e-4)  # of the negative binomial; the ends are its bounds
HOPELESS = 10.0  # the scan ends where the criterion has risen this far above its least

SEVERAL_MINIMA = "The criterion has several minima. This is the lowest that was found; mgcv may stop at a higher one."


def fit_by_criterion(
    design: Design, estimator: Estimator, structure: Structure, model: LatentModel, method: str
) -> GamResults:
    results, working, searched = estimate(design, estimator, structure, model, method)
    assert isinstance(working, Working)
    remember(results.response, outcome=model.outcome, eta=working.eta)
    warn_of_problems(results, gather_evidence(results, working, design.inputs), searched)
    return results


def estimate(
    design: Design,
    estimator: Estimator,
    structure: Structure,
    model: LatentSums,
    method: str,
    approximations: tuple[str, ...] = (),
) -> tuple[GamResults, RowSums, FloatArray]:
    """The results, the model linearised there, and θ where the search ended."""
    n = model.saturated.n
    require_rows(model)
    rounds = _searches(design, structure, model, method)
    structure, found = rounds[-1]
    point, at_zero = settle_zeros(found.point)
    model, weights = point.model, structure.layout.are_weights
    mode = point.mode
    working = mode.working or model.linearised(mode.coef)
    df_resid = max(n - point.edf, 1e-6)  # rounding can carry an interpolating fit past n
    scale = 1.0
    if not model.family.scale_is_known:
        pearson, skew = model.add_up_at(working, lambda part, at: pearson_sums(part.family, part.outcome, at))
        scale = fletcher_scale(pearson, skew, n, df_resid)
    likelihood_scale = scale if method == "GCV" else point.scale
    if method == "ML" and model.is_linear and all(term.spec.is_bar for term in structure.terms):
        scale = likelihood_scale  # as a mixed model reports it
    # A given sp fixes the ratio of the scale to a variance, so the variances go with the scale that the fit reports.
    term_scale = likelihood_scale if np.isnan(model.layout.given_theta).all() else scale
    meaningless = np.zeros(len(weights), dtype=bool)  # the correlations of effects that do not vary
    for _, precision, own in structure.correlated:
        meaningless[own[precision.width :]] = at_zero[own][np.array(precision.pairs)].any(axis=0)
    selection = None if isinstance(point, GcvCriterion) else Selection.at(point, meaningless)
    mode = replace(mode, working=None)
    coef = np.where(structure.aliased, np.nan, structure.parametric(mode.coef))
    cov, freedom = Covariance(structure.parametric(mode.factor.low_rank[0])).scaled(scale), None
    if selection is not None and model.is_linear and any(term.spec.is_bar for term in structure.terms):
        df_of_scale = n - (method != "ML") * structure.layout.flat_size
        freedom = Satterthwaite(cov.root, partial(_covariance_errors, structure, mode, selection, df_of_scale))
    results = GamResults(
        design=design,
        estimator=estimator,
        converged=found.converged and mode.converged,
        family=model.family,
        df_resid=df_resid,
        scale=scale,
        deviance=working.deviance,
        criterion=point.score if isinstance(point, GcvCriterion) else point.value + _jacobian(design, method),
        _method=method,
        parameters=Parameters.of(design, coef, cov, df_of_tests(model.family, df_resid), freedom=freedom),
        _structure=structure,
        _latent=mode.coef,
        _variances=structure.variances(np.where(at_zero, np.inf, mode.theta), term_scale),
        _at_zero=at_zero,
        _mode=mode,
        _traces=(point.traces[0] * weights, point.traces[1] * np.outer(weights, weights)),
        _selection=selection,
        _likelihood_scale=likelihood_scale,
        _path=np.array([row for each in rounds for row in _path(*each, _jacobian(design, method))]),
        _remarks=approximations + (SEVERAL_MINIMA,) * found.by_scan,
    )
    return results, working, found.point.theta


def _searches(design: Design, structure: Structure, model: LatentSums, method: str) -> list[tuple[Structure, Choice]]:
    """Just one, unless there are correlated effects."""
    if structure.correlated and method in ("EM", "GCV"):
        raise refusal_of_correlations(structure, method, "'REML' or 'ML'")
    if isinstance(family := model.family, NegativeBinomial):
        model = _with_best_theta(model, family, "ML" if method == "ML" else "REML")
    if not structure.correlated:
        return [(structure, expectation_maximisation(model) if method == "EM" else search(model, method))]
    rounds = search_and_turn(structure, model, method, design.inputs)
    if isinstance(family, NegativeBinomial):  # whose θ was chosen on axes that could not reach a correlation of ±1
        structure, found = rounds[-1]
        rounds += search_and_turn(structure, _with_best_theta(found.point.model, family, method), method, design.inputs)
    return rounds


def _covariance_errors(structure: Structure, mode: Mode, selection: Selection, df_of_scale: int) -> FloatArray:
    """The covariance is φΣ = φLL'. With φ at its best for each θ, its slope in θₖ is φL·(∂log φ/∂θₖ − L'SₖL)·L'."""
    root = mode.factor.low_rank[0]
    identity = np.eye(root.shape[1])
    slopes = [
        identity * (mode.coef @ (slope @ mode.coef) / (mode.penalised_deviance or 1.0)) - root.T @ (slope @ root)
        for slope in structure.layout.slopes(mode.theta)
    ]
    known = selection.curvatures > FLAT
    theta_errors = selection.directions[:, known] / np.sqrt(selection.curvatures[known])
    return np.array([*np.tensordot(theta_errors.T, slopes, 1), math.sqrt(2 / df_of_scale) * identity])


def _jacobian(design: Design, method: str) -> float:
    """REML integrates over the model matrix's coefficients, and the engine over those of an orthonormal basis."""
    return design.column_space.log_det / 2 if method in ("REML", "EM") else 0.0


def _path(structure: Structure, found: Choice, jacobian: float) -> list[list[float]]:
    """A row for each iteration: the criterion, the variances and the scale."""
    point = found.point
    shown = point.score_of if isinstance(point, GcvCriterion) else lambda value: value + jacobian
    return [
        [shown(value), *structure.with_correlations(structure.variances(theta, scale)), scale]
        for theta, value, scale in found.path
    ]


def _with_best_theta(model: LatentSums, family: NegativeBinomial, method: str) -> LatentSums:
    """The negative binomial's θ is one more hyperparameter of the marginal likelihood.

    A small θ can pass a wave off as overdispersion, so the profile may have two dips. A coarse scan finds them.
    """
    from scipy.optimize import minimize_scalar

    def at(log_theta: float) -> LatentSums:
        return replace(model, family=replace(family, theta=math.exp(log_theta)))

    def refined(last: Mode, low: float, high: float) -> tuple[float, float]:
        def profile(log_theta: float) -> float:
            nonlocal last
            point = search(at(log_theta), method, last, scan=False).point
            last = point.mode
            return point.value

        end = minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": 1e-4})
        return float(end.fun), float(end.x)

    places, scan = np.log(THETA_SCAN), list[tuple[float, float, Mode]]()
    for place in places[1:-1]:
        point = search(at(place), method, scan[-1][2] if scan else None).point
        if scan and point.value > min(value for value, _, _ in scan) + HOPELESS:
            break
        scan.append((point.value, point.edf, replace(point.mode, working=None)))
    ends = [
        refined(mode, places[j + 2], places[j])
        for j, (value, edf, mode) in enumerate(scan)
        # A neighbour with a quite different fit is in another valley, and does not count against this one.
        if not any(other < value and 0.5 < other_edf / edf < 2 for other, other_edf, _ in scan[max(j - 1, 0) : j + 2])
    ]
    return at(min(ends)[1])

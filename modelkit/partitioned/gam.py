"""gam with spline terms. A linear one reads the data a fixed number of times; others once more for each iteration."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from modelkit.errors import ModelError, listing
from modelkit.estimators.gam.checks import Evidence, gather_evidence, warn_of_problems
from modelkit.estimators.gam.estimator import AdditiveModel
from modelkit.estimators.gam.results import GamResults, share_of_llf
from modelkit.estimators.gam.smoothing import estimate
from modelkit.families.family import OutcomeTotals, make_family
from modelkit.formula.terms import Formula
from modelkit.partitioned.design import PartitionedDesign
from modelkit.partitioned.latent import PartitionedModel
from modelkit.partitioned.likelihood import PartitionedScoring
from modelkit.partitioned.passes import needs_memory
from modelkit.partitioned.splines import learn_structure
from modelkit.partitioned.summaries import Moments
from modelkit.results.generalised import adjusted_rsquared, plain_null_deviance
from modelkit.results.storage import remember
from modelkit.smooths.basis import Spline
from modelkit.smooths.catalogue import BASES
from modelkit.smooths.term import Inputs


def check_model(gam: AdditiveModel, formula: Formula) -> None:
    for spec in gam.specs(formula):
        if not (spec.margins or issubclass(BASES[spec.basis], Spline)):
            raise needs_memory(f"{spec.text}, which is no spline,")
    if gam.is_bayesian:
        raise needs_memory(f"method={gam.method!r}")
    if gam.method == "EM":
        raise ModelError("method='EM' may read a Dask DataFrame thousands of times. 'REML' gives the same answer.")


def fit_gam(estimator: AdditiveModel, design: PartitionedDesign) -> GamResults:
    family = make_family(estimator.family, estimator.link)
    problem = PartitionedScoring.of(design, family)
    structure, rough = learn_structure(design, estimator.specs(design.formula), family)
    model = PartitionedModel(family, structure, design.matrix)
    notes = [f"The knots of {listing(rough)} lie at approximate quantiles of the data."] if rough else []
    if family.name == "gamma" and not model.saturated_sums[1].is_exact:
        notes.append("The part of the gamma likelihood that depends on the weights alone is approximate.")
    fit, _, searched = estimate(design.of_fit, estimator, structure, model, estimator.method, tuple(notes))
    remember(fit.response, scoring=replace(problem, family=fit.family))  # which may have found its θ
    figures = design.storage.add_up(fit, partial(_figures, problem.whole, design.skeleton.inputs))
    total, left = (moments.squares / moments.weight for moments in figures.spreads)
    total *= len(set(figures.ends)) > 1  # exactly 0 for a constant response
    remember(fit, llf=figures.llf, rsquared_adj=adjusted_rsquared(total, left, fit.nobs, fit.df_resid))
    if design.skeleton.offset is None:  # otherwise it takes a fit of its own
        remember(fit, null_deviance=figures.null_deviance)
    warn_of_problems(fit, figures.evidence, searched)
    return fit


class _Figures(NamedTuple):
    evidence: Evidence
    llf: float
    null_deviance: float  # without an offset
    spreads: tuple[Moments, ...]
    ends: list[float]  # of the response, in each partition


def _figures(whole: OutcomeTotals, extremes: Inputs, fit: GamResults) -> _Figures:
    response = fit.response
    y = response.observed[response.counted]
    return _Figures(
        gather_evidence(fit, response.working, extremes),
        share_of_llf(fit, whole) if len(y) else 0.0,
        plain_null_deviance(response.problem, whole.mean),
        tuple(map(Moments.of, response.deviations(whole.mean))),
        [y.min(), y.max()] if len(y) else [],
    )

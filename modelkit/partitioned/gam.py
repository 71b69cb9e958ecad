"""gam with spline terms. A linear one reads the data a fixed number of times; others once more for each iteration."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import pandas as pd

from modelkit.errors import ModelError, listing
from modelkit.estimators.gam.checks import Evidence, gather_evidence, warn_of_problems
from modelkit.estimators.gam.estimator import AdditiveModel
from modelkit.estimators.gam.results import GamResults
from modelkit.estimators.gam.smoothing import estimate
from modelkit.families.family import Outcome, make_family
from modelkit.families.scoring import Problem
from modelkit.formula.design import Design
from modelkit.formula.terms import Formula
from modelkit.partitioned.design import PartitionedDesign
from modelkit.partitioned.latent import PartitionedModel
from modelkit.partitioned.likelihood import PartitionedProblem, outcome_of
from modelkit.partitioned.passes import needs_memory
from modelkit.partitioned.results import PartitionedResults
from modelkit.partitioned.splines import learn_structure
from modelkit.partitioned.summaries import Moments
from modelkit.report.display import Paragraph, Summary
from modelkit.results.base import Parts
from modelkit.results.estimator import Estimator
from modelkit.results.generalised import fitted_null_deviance, plain_null_deviance
from modelkit.smooths.basis import Spline
from modelkit.smooths.catalogue import BASES
from modelkit.smooths.term import Inputs


def check_model(estimator: Estimator, formula: Formula) -> None:
    gam = cast(AdditiveModel, estimator)
    for spec in gam._specs(formula):
        if not (spec.margins or issubclass(BASES[spec.basis], Spline)):
            raise needs_memory(f"{spec.text}, which is no spline,")
    if gam._is_bayesian:
        raise needs_memory(f"method={gam.method!r}")
    if gam.method == "EM":
        raise ModelError("method='EM' may read a Dask DataFrame thousands of times. 'REML' gives the same answer.")


def fit_gam(estimator: AdditiveModel, design: PartitionedDesign) -> GamResults:
    family = make_family(estimator.family, estimator.link)
    outcome = PartitionedProblem.of(design, family).outcome
    structure, rough = learn_structure(design, estimator._specs(design.formula), family)
    model = PartitionedModel.of(structure, design.matrix, family, outcome)
    notes = [f"The knots of {listing(rough)} lie at approximate quantiles of the data."] if rough else []
    if family.name == "gamma" and (weights := model.saturated.weights) and not weights.is_exact:
        notes.append("The part of the gamma likelihood that depends on the weights alone is approximate.")
    kind = partial(PartitionedGam, _notes=tuple(notes))
    results, _, searched = estimate(kind, cast(Design, design), estimator, structure, model, estimator.method)
    warn_of_problems(results, cast(PartitionedGam, results)._figures.evidence, searched)
    return results


class _Figures(NamedTuple):
    evidence: Evidence
    llf: float
    null_deviance: float  # without an offset
    spreads: tuple[Moments, ...]
    ends: list[float]  # of the response, in each partition


def _figures(whole: Outcome, extremes: Inputs, fit: GamResults) -> _Figures:
    y = fit._outcome.y[fit._counted]
    return _Figures(
        gather_evidence(fit, fit._working, extremes),
        fit._share_of_llf(whole) if len(y) else 0.0,
        plain_null_deviance(Problem(fit.family, fit._outcome, fit.design.matrix), whole.mean()),
        tuple(map(Moments.of, fit._deviations(whole.mean()))),
        [y.min(), y.max()] if len(y) else [],
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedGam(PartitionedResults, GamResults):
    """An additive model of a Dask DataFrame."""

    _notes: tuple[str, ...]  # on what is approximate

    _in_memory = GamResults

    def effect(self, term: str, newdata: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """As for a fit in memory: one term with its band, on a grid over the data or at the rows of `newdata`."""
        return cast(pd.DataFrame, self._example().effect(term, newdata, alpha=alpha))

    @property
    def llf(self) -> float:
        return self._figures.llf

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset. With an offset, it reads the data."""
        if self._rows_design.skeleton.offset is None:
            return self._figures.null_deviance
        return fitted_null_deviance(PartitionedProblem(self.family, self._outcome, self.design.matrix))

    @property
    def _spreads(self) -> tuple[float, float]:
        total, left = (moments.squares / moments.weight for moments in self._figures.spreads)
        return total if len(set(self._figures.ends)) > 1 else 0.0, left

    @cached_property
    def _figures(self) -> _Figures:
        return self._add_up(partial(_figures, self._outcome, self._rows_design.skeleton.inputs))

    @staticmethod
    def _with_rows(fit: Any) -> Any:
        return replace(fit, _outcome=outcome_of(fit.design, fit.family), _fitted_eta=fit._linear_predictor(fit.design))

    def _framed(self, parts: Parts) -> Summary:
        notes = [Paragraph(f"Note: {note}") for note in self._notes]
        return super()._framed([*parts, *([""] if notes else []), *notes])

"""From a design to a likelihood in standard units, and from its maximum back to the data's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from modelkit.errors import ModelError, counted
from modelkit.estimators.mixed.terms import RandomTerm
from modelkit.families.family import Family, NegativeBinomial, Outcome
from modelkit.families.scoring import Maximum
from modelkit.families.theta import ThetaLikelihood
from modelkit.formula.design import Design
from modelkit.latent.grouped.effects import Effects
from modelkit.latent.grouped.elimination import Pattern
from modelkit.latent.grouped.generalised import GeneralisedMixed
from modelkit.latent.grouped.linear import LinearMixed
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory
from modelkit.numerics.least_squares import least_squares

if TYPE_CHECKING:
    from modelkit.estimators.gls.likelihood import ErrorModel


class ExactFit(ModelError):
    """The fixed effects leave no variance."""


@dataclass(frozen=True, eq=False)
class MixedProblem:
    """The likelihood has β' and b' where the model has β = origin + transform·β' and b = unit·roots·b'."""

    design: Design
    terms: tuple[RandomTerm, ...]
    likelihood: LinearMixed | GeneralisedMixed
    roots: tuple[FloatArray, ...]  # for each term
    origin: FloatArray
    transform: FloatArray
    aliased: BoolArray
    unit: float = 1.0
    log_det: float = 0.0  # what the change of columns takes from log|X'V⁻¹X|
    structure: "ErrorModel | None" = None  # of the errors; the likelihood's rows are then in its panel's order
    runs_off: bool = False  # whether some of β has no finite estimate

    @property
    def effects(self) -> Effects:
        return self.likelihood.effects

    @property
    def is_linear(self) -> bool:
        return isinstance(self.likelihood, LinearMixed)

    @cached_property
    def nobs(self) -> int:
        return self.design.nobs if isinstance(self.likelihood, LinearMixed) else self.likelihood.outcome.count()

    @property
    def labels(self) -> list[str]:
        return [label for term in self.terms for label in term.labels]

    @property
    def shown_order(self) -> list[int]:
        """The terms as lme4 lists them: those with more groups first."""
        return sorted(range(len(self.terms)), key=lambda j: -len(self.terms[j].groups.levels))

    @property
    def is_restricted(self) -> bool:
        return isinstance(self.likelihood, LinearMixed) and self.likelihood.restricted

    def with_terms(self, terms: Sequence[RandomTerm]) -> "MixedProblem":
        effects, roots = _effects(self.design, terms, self.structure)
        likelihood = replace(self.likelihood, effects=effects, pattern=Pattern(effects))
        return replace(self, terms=tuple(terms), likelihood=likelihood, roots=roots)

    def with_structure(self, structure: "ErrorModel", start: FloatArray) -> "MixedProblem":
        """The same rows in the same order, with other errors."""
        assert isinstance(self.likelihood, LinearMixed)
        likelihood = replace(self.likelihood, whitening=partial(_whiten, structure), start=start)
        return replace(self, likelihood=likelihood, structure=structure)

    def with_response(self, y: FloatArray) -> "MixedProblem":
        """For a simulated response, which is NaN where the weight is 0."""
        design, likelihood = self.design, self.likelihood
        if isinstance(likelihood, GeneralisedMixed):
            outcome = replace(likelihood.outcome, y=np.where(np.isnan(y), likelihood.outcome.y, y))
            return replace(self, likelihood=replace(likelihood, outcome=outcome))
        y = np.nan_to_num(y - design.plus_offset(design.matrix @ self.origin)) / self.unit
        columns = np.vstack([likelihood.columns[:-1], y[self.structure.panel.order] if self.structure else y])
        return replace(self, likelihood=replace(likelihood, columns=columns))

    def llf(self, value: float) -> float:
        """The log likelihood, from the `value` of an evaluation."""
        if isinstance(self.likelihood, GeneralisedMixed):
            return -value
        return -value - self.likelihood.df * math.log(self.unit) - self.likelihood.restricted * self.log_det / 2

    def scale(self, scale: float, free: FloatArray) -> float:
        """σ² or the family's dispersion, from the likelihood's."""
        return scale * self.unit**2 * (float(np.exp(-2 * self.structure.origin(free))) if self.structure else 1)

    def covariances(self, factor: FloatArray, scale: float) -> list[FloatArray]:
        """The covariance of each term's effects, from the likelihood's Λ and scale."""
        size = self.unit * math.sqrt(scale) if self.is_linear else 1.0
        pairs = zip(self.roots, self.effects.terms, strict=True)
        return [half @ half.T for half in (size * root @ factor[place, place] for root, place in pairs)]


def linear_problem(
    design: Design, terms: tuple[RandomTerm, ...], restricted: bool, structure: "ErrorModel | None"
) -> MixedProblem:
    """With orthogonal columns and the ordinary residuals, so that units and origins cost no digits."""
    _require_room(design, terms)
    y, weights, n = design.y_less_offset, design.weights, design.nobs
    ordinary = least_squares(design.matrix, y, weights)
    transform, columns = ordinary.unscaled.full_root() * math.sqrt(n), np.empty((ordinary.rank + 1, design.n))
    centred = design.matrix.to_centred(np.column_stack([transform, -ordinary.coef_about(ordinary.centre)]))
    list(design.matrix.map_blocks(lambda block: block.times(centred, out=columns[:, block.rows].T)))
    residuals = columns[-1]
    residuals += y - ordinary.centre
    unit = math.sqrt(residuals @ (residuals if weights is None else residuals * weights) / n)
    if n <= ordinary.rank or unit <= 1e-15 * abs(ordinary.centre or y[0]) * math.sqrt(
        1 if weights is None else weights.mean()
    ):
        raise ExactFit(
            f"The fixed effects of {design.formula} fit its {counted(n, 'row')} exactly, which leaves no variance to "
            "estimate. Use fewer terms or more rows."
        )
    residuals /= unit
    if structure is not None:
        columns = columns[:, structure.panel.order]
        weights = None if weights is None else weights[structure.panel.order]
    effects, roots = _effects(design, terms, structure)
    likelihood = LinearMixed(effects, Pattern(effects), columns, restricted, weights)
    log_det = ordinary.log_det - ordinary.rank * math.log(n)
    fixed = ordinary.coef, transform * unit, ordinary.aliased
    return MixedProblem(design, terms, likelihood, roots, *fixed, unit, log_det, structure)


def generalised_problem(
    design: Design,
    terms: tuple[RandomTerm, ...],
    family: Family,
    outcome: Outcome,
    first: Maximum,
    points: int,
    runs_off: bool,
) -> MixedProblem:
    """About the `first` fit, which is that without random terms."""
    _require_room(design, terms)
    origin, counts = first.solution.coef, outcome.weights > 0
    eta, unit = design.plus_offset(design.matrix @ origin), 1.0
    if family.link.tails is None and family.link.name != "log":  # η has the units of the response, or a power of them
        unit = float(min(np.std(family.link.link(family.start(outcome))[counts]), np.abs(eta[counts]).mean())) or 1.0
    spanned = least_squares(design.matrix, eta, None if counts.all() else counts.astype(float))
    transform = spanned.unscaled.full_root() * (unit * math.sqrt(outcome.count()))
    start = np.zeros(spanned.rank)
    if isinstance(family, NegativeBinomial):
        theta = ThetaLikelihood(outcome).maximise(np.where(counts, family.link.inverse(eta), 1.0))
        start = np.append(start, math.log(min(2 * theta, 100 * outcome.mean() + 1)))
    elif not family.scale_is_known:
        if not (first.deviance > 0 and outcome.count() > spanned.rank):
            raise ExactFit(f"The fixed effects of {design.formula} fit its rows exactly. Use fewer terms.")
        start = np.append(start, math.log(first.deviance / outcome.count() / 2))
    effects, roots = _effects(design, terms, None)
    columns = np.ascontiguousarray((design.matrix @ transform).T)
    likelihood = GeneralisedMixed(effects, Pattern(effects), columns, family, outcome, eta, start, points)
    return MixedProblem(design, terms, likelihood, roots, origin, transform, spanned.aliased, runs_off=runs_off)


def _effects(
    design: Design, terms: Sequence[RandomTerm], structure: "ErrorModel | None"
) -> tuple[Effects, tuple[FloatArray, ...]]:
    groupings, roots = zip(*(term.standardised(design) for term in terms), strict=True)
    if structure is not None:
        order = structure.panel.order
        groupings = tuple(replace(own, codes=own.codes[order], values=own.values[:, order]) for own in groupings)
    return Effects.of(groupings), roots


def _whiten(structure: "ErrorModel", free: FloatArray, columns: FloatArray) -> tuple[FloatArray, float]:
    try:
        return structure.errors(free).whiten(columns)
    except ModelError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def _require_room(design: Design, terms: Sequence[RandomTerm]) -> None:
    values = 4 * (design.n + sum(len(term.columns) * len(term.groups.levels) for term in terms)) * (design.matrix.p + 1)
    require_memory(values, "A mixed model with this model matrix", "Use fewer terms or levels.")

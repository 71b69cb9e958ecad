"""Wald, profile and parametric bootstrap intervals for the parameters of a mixed model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np

from modelkit.errors import ModelError, collect_warnings, counted, listing, warn
from modelkit.estimators.gls.intervals import moved_within
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.families.family import NegativeBinomial
from modelkit.latent.grouped.generalised import GeneralisedMixed
from modelkit.latent.grouped.linear import LinearPoint
from modelkit.latent.grouped.profiles import Region
from modelkit.latent.grouped.search import SearchPoint
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.optimise import jacobian
from modelkit.runtime import progress_bar, run_tasks

Draw = Callable[[np.random.Generator], FloatArray]


class Quantity(NamedTuple):
    name: str
    low: float
    high: float
    deviations: tuple[str, ...] = ()  # of the two effects, if it is their correlation


@dataclass(frozen=True, eq=False)
class Quantities:
    """What is estimated: β, the errors' parameters or θ, the effects' correlations, their variances, and the scale."""

    solution: MixedSolution

    @cached_property
    def point(self) -> SearchPoint[Any]:
        """The maximum, in coordinates that hold every parameter."""
        at, maximum = self.solution.at, self.solution.maximum
        if not isinstance(at, LinearPoint):
            return maximum.point
        likelihood, other = replace(at.model, profiled=False), np.r_[at.other, at.coef, math.log(at.scale) / 2]
        return SearchPoint.on(likelihood, maximum.axes, likelihood.at(at.root, other))

    @cached_property
    def rows(self) -> list[Quantity]:
        """Those that follow β. A variance goes by the name of its square root."""
        problem, rows = self.solution.problem, [Quantity("theta", 0, np.inf)] * self.has_theta
        if (structure := problem.structure) is not None:
            rows += map(Quantity, [*structure.correlation_names, *structure.variance_names], *structure.bounds())
        shown = [problem.terms[j] for j in problem.shown_order]
        deviations = [[f"sd_{name}|{term.bar.group_name}" for name in term.names] for term in shown]
        for term, own in zip(shown, deviations, strict=True):
            for a, b in combinations(range(len(own)), 2):
                rows.append(
                    Quantity(f"cor_{term.names[b]}.{term.names[a]}|{term.bar.group_name}", -1, 1, (own[a], own[b]))
                )
        return rows + [Quantity(name, 0, np.inf) for name in chain(*deviations, ["sigma"] * self._has_scale)]

    @property
    def has_theta(self) -> bool:
        likelihood = self.solution.problem.likelihood
        return isinstance(likelihood, GeneralisedMixed) and isinstance(likelihood.family, NegativeBinomial)

    @property
    def _has_scale(self) -> bool:
        likelihood = self.solution.problem.likelihood
        return not (isinstance(likelihood, GeneralisedMixed) and likelihood.family.scale_is_known)

    def at(self, theta: FloatArray) -> FloatArray:
        problem, other, rank = self.solution.problem, theta[self.point.count :], len(self.solution.at.coef)
        free, coef, last = np.split(other, np.cumsum([len(self.solution.free), rank]))
        scale = float(np.exp(last[0] * (1 + problem.is_linear))) if self._has_scale else 1.0
        covariances = problem.covariances(self.point.factor_at(theta), scale)
        shown = [covariances[j] for j in problem.shown_order]
        return np.concatenate(
            [
                problem.transform @ coef,  # less its origin, which would cost digits
                problem.structure.natural(free) if problem.structure else np.exp(last[: self.has_theta]),
                [c[a, b] / np.sqrt(c[a, a] * c[b, b]) for c in shown for a, b in combinations(range(len(c)), 2)],
                *map(np.diag, shown),
                [problem.scale(scale, free)] * self._has_scale,
            ]
        )

    def one(self, j: int, theta: FloatArray) -> float:
        return float(self.at(theta)[j])

    @cached_property
    def estimates(self) -> FloatArray:
        return self.at(self.point.theta)

    def reported(self, values: FloatArray) -> FloatArray:
        """Rows of quantities, with β at its origin and with standard deviations for variances."""
        problem, values = self.solution.problem, values.copy()
        count, variances = len(problem.origin), problem.effects.width + self._has_scale
        values[:count] += np.where(problem.aliased, np.nan, problem.origin)[:, None]
        values[-variances:] = np.sqrt(np.maximum(values[-variances:], 0))
        return values


def wald_limits(quantities: Quantities, alpha: float) -> FloatArray:
    """For all but β, on the scale of a log or a logit. NaN at the edge of a parameter's range."""
    point, count = quantities.point, len(quantities.solution.problem.origin)
    errors = np.linalg.norm(jacobian(quantities.at, point.theta) @ point.errors, axis=1)
    moves, limits = np.outer(critical_value(alpha, math.inf) * errors, [-1, 1]), np.full((len(errors), 2), np.nan)
    for j, (_, low, high, _) in enumerate(quantities.rows, start=count):
        estimate = quantities.estimates[j]
        if low < estimate < high and not (high == 1 and abs(estimate) > 1 - 1e-9):
            limits[j] = moved_within(estimate, moves[j], low, high)
    return quantities.reported(limits)


def profile_limits(solution: MixedSolution, alpha: float, of_coef: bool) -> FloatArray:
    """For β, or for all others. REML cannot compare values of β, so the likelihood is the full one, as in lme4."""
    quantities = Quantities(solution.by_ml())
    estimates, count = quantities.estimates, len(solution.problem.origin)
    region, limits = Region(quantities.point, critical_value(alpha, math.inf)), np.full((len(estimates), 2), np.nan)
    rows = [Quantity(name, -np.inf, np.inf) for name in solution.problem.design.names] + quantities.rows
    chosen = np.flatnonzero(~solution.problem.aliased).tolist() if of_coef else range(len(rows) - 1, count - 1, -1)
    may_be_zero: set[str] = set()
    with progress_bar(len(chosen), "profile") as advance:
        for j in chosen:
            if may_be_zero.intersection(rows[j].deviations):  # then any correlation fits
                limits[j] = -1, 1
            elif j == count and quantities.has_theta:  # which may be unbounded, unlike 1/θ
                ends = np.array([region.end(lambda theta: float(np.exp(-theta[-1])), side) for side in (1, -1)])
                limits[j] = np.where(ends < 1e-5 * ends[0], np.inf, 1 / ends)
            else:
                limits[j] = [region.end(partial(quantities.one, j), side) for side in (-1, 1)]
            if rows[j].name.startswith("sd_") and limits[j, 0] <= 1e-7 * min(
                limits[j, 1], 100 * estimates[j] or np.inf
            ):
                limits[j, 0] = 0
                may_be_zero.add(rows[j].name)
            advance(1)
    if failed := [rows[j].name for j in chosen if np.isnan(limits[j]).any()]:
        warn(
            f"The profile of {listing(failed)} could not be followed to its end, so a limit is NaN. Try 'bootstrap'.",
            "search-limit",
        )
    return quantities.reported(limits)


def bootstrap_limits(
    solution: MixedSolution, draw: Draw, alpha: float, draws: int, rng: np.random.Generator
) -> FloatArray:
    """Percentiles of the estimates from responses that are drawn from the fit, each with new random effects."""
    found = np.array(run_tasks(partial(_estimates_anew, solution, draw), rng.spawn(draws), "bootstrap"))
    if failed := int(np.isnan(found).all(axis=1).sum()):
        if 2 * failed > draws:
            raise ModelError(f"{failed} of the {draws} simulated responses could not be fitted. Try a simpler model.")
        warn(
            f"{counted(failed, 'simulated response')} could not be fitted, so the intervals rest on the others.",
            "not-converged",
        )
    known = [values[~np.isnan(values)] for values in found.T]
    limits = [np.quantile(values, [alpha / 2, 1 - alpha / 2]) if values.size else [np.nan] * 2 for values in known]
    return Quantities(solution).reported(np.array(limits))


def _estimates_anew(solution: MixedSolution, draw: Draw, rng: np.random.Generator) -> FloatArray:
    with np.errstate(all="ignore"), collect_warnings():
        try:
            again = MixedSolution.of(solution.problem.with_response(draw(rng)))
            if again.maximum.converged:
                return Quantities(again).estimates
        except np.linalg.LinAlgError:
            pass
        return Quantities(solution).estimates * np.nan

"""The maximum of a mixed model's likelihood, and what follows from it, in the data's units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modelkit.estimators.mixed.problem import MixedProblem
from modelkit.estimators.mixed.terms import RandomTerm
from modelkit.latent.grouped.effects import Grouping
from modelkit.latent.grouped.generalised import GeneralisedPoint
from modelkit.latent.grouped.linear import LinearMixed, LinearPoint
from modelkit.latent.grouped.search import (
    MixedMaximum,
    SearchPoint,
    inverse_root,
    maximise,
    maximise_from,
    maximise_without_effects,
)
from modelkit.latent.grouped.small_sample import error_slopes, kenward_roger, satterthwaite_errors
from modelkit.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class MixedSolution:
    problem: MixedProblem
    maximum: MixedMaximum[Any]
    correction: tuple[FloatArray, FloatArray] | None = None  # Kenward and Roger's

    @staticmethod
    def of(problem: MixedProblem) -> "MixedSolution":
        likelihood: Any = problem.likelihood
        return MixedSolution(problem, maximise(likelihood))

    def continued(self, problem: MixedProblem) -> "MixedSolution":
        """The maximum of a slightly different problem, from this one."""
        likelihood: Any = problem.likelihood
        at = likelihood.at(self.at.root, self.at.other, None)
        return MixedSolution(problem, maximise_from(likelihood, self.maximum.axes, at))

    def corrected(self) -> "MixedSolution":
        return replace(self, correction=kenward_roger(self.maximum.point))

    def by_ml(self) -> "MixedSolution":
        likelihood = self.problem.likelihood
        if not (isinstance(likelihood, LinearMixed) and likelihood.restricted):
            return self
        start = self.free if self.free.size else likelihood.start
        return MixedSolution.of(replace(self.problem, likelihood=replace(likelihood, restricted=False, start=start)))

    def llf_with(self, terms: Sequence[RandomTerm]) -> float:
        """The maximum with fewer effects, or with none."""
        if kept := [term for term in terms if term.columns]:
            return MixedSolution.of(self.problem.with_terms(kept)).llf
        likelihood: Any = self.problem.likelihood
        return self.problem.llf(maximise_without_effects(likelihood, self.at.other).value)

    @property
    def at(self) -> LinearPoint | GeneralisedPoint:
        at: LinearPoint | GeneralisedPoint = self.maximum.at
        return at

    @property
    def llf(self) -> float:
        return self.problem.llf(self.at.value)

    @property
    def coef(self) -> FloatArray:
        """β, with 0 where aliased."""
        return self.problem.origin + self.problem.transform @ self.at.coef

    @property
    def free(self) -> FloatArray:
        """The parameters of the errors' correlation and variance function."""
        return self.at.other if isinstance(self.at, LinearPoint) else np.zeros(0)

    @property
    def scale(self) -> float:
        return self.problem.scale(self.at.scale, self.free)

    @cached_property
    def covariances(self) -> list[FloatArray]:
        """Of each term's effects."""
        return self.problem.covariances(self.maximum.axes.factor, self.at.scale)

    @cached_property
    def modes(self) -> list[FloatArray]:
        """For each term, the most probable effects given the data: a row for each effect, a column for each group."""
        return self._effects_at(self.at.u)

    def _effects_at(self, u: FloatArray) -> list[FloatArray]:
        effects = self.problem.effects
        b = effects.mixed(self.maximum.axes.factor * self.problem.unit, u)
        return [root @ effects.of_term(j, b) for j, root in enumerate(self.problem.roots)]

    @cached_property
    def edf(self) -> list[FloatArray]:
        """For each effect of each term, its share in the trace of the hat matrix."""
        at, shares = self.at, []
        hat = at.factor.hat - self.problem.effects.outer(*[self._conditional_root.T @ self._fixed_modes] * 2)
        hat = self.maximum.axes.factor @ hat @ at.root.inverse
        for root, place in zip(self.problem.roots, self.problem.effects.terms, strict=True):
            shares.append(np.diag(root @ hat[place, place] @ np.linalg.inv(root)))
        return shares

    @cached_property
    def eta(self) -> FloatArray:
        """The fitted linear predictor."""
        return self.eta_at(self.at.u)

    def eta_at(self, u: FloatArray) -> FloatArray:
        """The linear predictor where the effects are b = Λu."""
        design = self.problem.design
        eta = design.plus_offset(design.matrix @ self.coef)
        for term, modes in zip(self.problem.terms, self._effects_at(u), strict=True):
            eta += np.einsum("ai,ai->i", term.values(design.inputs, design.n), modes.take(term.groups.codes, axis=1))
        return eta

    # Uncertainty

    @property
    def variance_unit(self) -> float:
        """The likelihood of a normal response has Ψ as a multiple of σ²."""
        return self.at.scale if isinstance(self.at, LinearPoint) else 1.0

    @property
    def _fixed_modes(self) -> FloatArray:
        """−∂u/∂β, in rows."""
        return self.at.modes[: len(self.at.coef)]

    @cached_property
    def _conditional_root(self) -> FloatArray:
        """Of (X'V⁻¹X)⁻¹."""
        return self.at.unscaled_root if isinstance(self.at, LinearPoint) else _root_of_inverse(self.at.coef_information)

    @cached_property
    def root(self) -> FloatArray:
        """R, where RR' is the covariance of the likelihood's β."""
        return self.plain_root if self.correction is None else self.plain_root @ np.linalg.cholesky(self.correction[1])

    @cached_property
    def errors(self) -> FloatArray:
        """Those of a linear model's covariance, from which its degrees of freedom follow."""
        return satterthwaite_errors(self.maximum.point) if self.correction is None else self.correction[0]

    def df_of(self, variances: "Callable[[MixedSolution], FloatArray]") -> FloatArray:
        """Satterthwaite's degrees of freedom for any variances that are multiples of a linear model's σ²."""
        assert isinstance(self.at, LinearPoint)

        def logs(point: SearchPoint[Any]) -> FloatArray:
            return np.log(variances(MixedSolution(self.problem, replace(self.maximum, point=point, axes=point.axes))))

        slopes = np.nan_to_num(list(error_slopes(self.maximum.point, logs)))
        return np.asarray(2 / (np.sum(slopes**2, axis=0) + 2 / self.at.model.df))

    @cached_property
    def plain_root(self) -> FloatArray:
        """The `root` before any correction.

        Unless the response is normal, the estimates of β and Ψ are correlated, so it comes from the full Hessian.
        """
        if isinstance(self.at, LinearPoint) or self.problem.runs_off:
            return self._conditional_root * math.sqrt(self.variance_unit)
        point = self.maximum.point
        is_coef = np.isin(np.arange(len(point.theta)) - point.count, np.arange(len(self.at.coef)))
        try:
            hessian = point.exact_hessian
        except np.linalg.LinAlgError:  # at the edge of the valid means
            return self._conditional_root
        shared = hessian[is_coef][:, ~is_coef] @ inverse_root(hessian[~is_coef][:, ~is_coef])
        return _root_of_inverse(hessian[is_coef][:, is_coef] - shared @ shared.T)

    def conditional_variances(self, term: int) -> FloatArray:
        """Of each of a term's effects in each group, given the data and β."""
        effects, root = self.problem.effects, self.problem.roots[term] * self.problem.unit
        owner, own = effects.owners[term], effects.within_grouping(term)
        exact = effects.sandwich(self.maximum.axes.factor, self.at.factor.inverse)[owner, owner][own, own]
        return np.asarray(np.einsum("ab,bcg,ac->ag", root, exact, root) * self.variance_unit)

    def new_variances(self, term: int, values: FloatArray) -> FloatArray:
        """z'Ψz, the variance of a term in rows of new groups."""
        place = self.problem.effects.terms[term]
        halves = self.maximum.axes.factor[place, place].T @ (self.problem.roots[term].T @ values)
        return np.asarray(np.sum(halves**2, axis=0) * (self.problem.unit**2 * self.variance_unit))

    def mean_variance(self) -> float:
        """That of all terms, on average over the rows. The likelihood's columns are orthonormal within each term."""
        return float(np.sum(self.maximum.axes.factor**2)) * self.problem.unit**2 * self.variance_unit

    def error_variances(
        self, fixed: FloatArray, rows: Sequence[tuple[IntArray, FloatArray]], holding_variances: bool = False
    ) -> FloatArray:
        """Var(x'β̂ + z'b̂ − x'β − z'b), from the rows of X·transform, and each term's groups (−1 if new) and values."""
        root = self._conditional_root * math.sqrt(self.variance_unit) if holding_variances else self.root
        problem, effects, fixed = self.problem, self.problem.effects, fixed @ root
        codes, values = [rows[0][0]] * len(effects.groupings), np.empty((effects.width, len(fixed)))
        variances = np.zeros(len(fixed))
        for j, (own, given) in enumerate(rows):
            codes[effects.owners[j]] = np.maximum(own, 0)
            values[effects.terms[j]] = problem.unit * problem.roots[j].T @ given * (own >= 0)
            variances += self.new_variances(j, given) * (own < 0)
        if values.any():
            parts = zip(codes, effects.groupings, effects.places, strict=True)
            groupings = tuple(Grouping(own, grouping.count, values[place]) for own, grouping, place in parts)
            shifts = effects.mixed(self.at.root.matrix, root.T @ self._fixed_modes)
            fixed = fixed - replace(effects, groupings=groupings).times(shifts).T
            variances += self.variance_unit * self.at.factor.row_variances(groupings)
        return np.asarray(np.sum(fixed**2, axis=1) + variances)


def _root_of_inverse(information: FloatArray) -> FloatArray:
    """A direction about which there is no information gets a huge variance."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), 1e-16 * np.abs(values).max(initial=1e-100))))

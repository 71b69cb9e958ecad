"""The maximum of a likelihood in Ψ and its other parameters, by Newton's method.

The search moves the entries θ of a triangular matrix L, where Λ = BL. They have no bounds: the likelihood is an even
function of each column of L, so a variance of 0 is an ordinary maximum, and Newton's method gets there quickly. The
basis B holds the principal axes of a rough estimate of Ψ, which frees θ of the predictors' units and origins.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from modelkit.latent.grouped.effects import Effects, Root
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.newton import minimise

# Standard deviations of effects, as multiples of the error with which one group's effect is measured.
FLOOR = 1e-8  # stands for 0, so that Λ has an inverse
NEGLIGIBLE = 3e-4  # a smaller estimate is 0
LEAST_START = 0.3
LARGEST = 1e9  # beyond it the errors are lost in the rounding of the effects

TOLERANCE = 1e-10
STEP = 1e-5  # of the differences that give second derivatives
FLAT = 1e-5  # a curvature below which the data say nothing of a direction
MOST_ROUNDS = 6
FEW_GROUPS = 30  # so few that a singular Ψ may be one of several maxima, and a second start is tried


class Evaluation(Protocol):
    """−log L at one Ψ and one value of the other parameters. Derivatives are computed when they are read."""

    @property
    def root(self) -> Root: ...
    @property
    def other(self) -> FloatArray: ...
    @property
    def value(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def slope(self) -> FloatArray:
        """The symmetric G with d(value) = tr(G·dΨ)."""

    @property
    def other_slope(self) -> FloatArray: ...
    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Σuu' over the groups, as it is expected under Ψ and as it is seen."""

    def information(self, changes: FloatArray) -> FloatArray:
        """About the Hessian along these `changes` of Ψ and in the other parameters; NaN in the rows that it lacks."""


At = TypeVar("At", bound=Evaluation)


class MixedLikelihood(Protocol[At]):
    @property
    def effects(self) -> Effects: ...
    @property
    def units(self) -> FloatArray:
        """For each row of Ψ, the error with which a typical group's effect is measured."""

    @property
    def first_guess(self) -> FloatArray:
        """A Λ to start from."""

    @property
    def ranges(self) -> FloatArray:
        """Three rows for the other parameters: their start, lowest and highest values."""

    def at(self, root: Root, other: FloatArray, near: At | None) -> At:
        """A LinAlgError says that there is no likelihood there."""


class Axes(NamedTuple):
    """Ψ by its principal axes, term by term and the longest first."""

    vectors: FloatArray
    lengths: FloatArray  # the standard deviations along them, in the likelihood's units
    units: FloatArray

    @staticmethod
    def of(effects: Effects, factor: FloatArray, units: FloatArray) -> "Axes":
        """From any Λ with Ψ = ΛΛ'."""
        vectors, lengths, shared = np.eye(len(factor)), np.abs(np.diag(factor)), units.copy()
        for term in effects.terms:
            if term.stop - term.start > 1:
                vectors[term, term], lengths[term], _ = np.linalg.svd(factor[term, term])
                shared[term] = units[term].min()
        return Axes(vectors, lengths / shared, shared)

    @property
    def factor(self) -> FloatArray:
        return self.vectors * (self.lengths * self.units)

    @property
    def root(self) -> Root:
        sizes = np.maximum(self.lengths, FLOOR) * self.units
        return Root(self.vectors * sizes, (self.vectors / sizes).T)

    def within(self, least: float, most: float = LARGEST) -> "Axes":
        return self._replace(lengths=np.clip(self.lengths, least, most))


@dataclass(frozen=True, eq=False)
class SearchPoint(Generic[At]):
    """An evaluation in the search's coordinates `theta`: the entries of L, and then the other parameters."""

    likelihood: MixedLikelihood[At]
    basis: FloatArray
    theta: FloatArray
    at: At
    hessian_is_exact: bool = False

    @staticmethod
    def on(likelihood: MixedLikelihood[At], axes: Axes, at: At) -> "SearchPoint[At]":
        """With the basis that suits these axes, which are those of `at`."""
        sizes = np.hypot(axes.lengths, 1)
        theta = np.append(np.diag(axes.lengths / sizes)[likelihood.effects.entries], at.other)
        return SearchPoint(likelihood, axes.vectors * (sizes * axes.units), theta, at)

    @property
    def count(self) -> int:
        """The number of parameters in Ψ."""
        return len(self.likelihood.effects.entries[0])

    def factor_at(self, theta: FloatArray) -> FloatArray:
        """Λ"""
        triangle = np.zeros(self.basis.shape)
        triangle[self.likelihood.effects.entries] = theta[: self.count]
        return self.basis @ triangle

    def axes_at(self, theta: FloatArray) -> Axes:
        return Axes.of(self.likelihood.effects, self.factor_at(theta), self.likelihood.units)

    @cached_property
    def axes(self) -> Axes:
        return self.axes_at(self.theta)

    def moved(self, theta: FloatArray) -> "SearchPoint[At]":
        at = self.likelihood.at(self.axes_at(theta).root, theta[self.count :], self.at)
        return replace(self, theta=theta, at=at)

    @property
    def value(self) -> float:
        return self.at.value

    @cached_property
    def changes(self) -> FloatArray:
        """∂Ψ/∂θⱼ"""
        rows, columns = self.likelihood.effects.entries
        halves = self.basis.T[rows, :, None] * self.factor_at(self.theta).T[columns, None, :]
        return np.asarray(halves + halves.mT)

    @cached_property
    def gradient(self) -> FloatArray:
        return np.append(np.einsum("jab,ab->j", self.changes, self.at.slope), self.at.other_slope)

    @cached_property
    def hessian(self) -> FloatArray:
        """The evaluation's information, completed by differences of the gradient."""
        if self.hessian_is_exact:
            return self.exact_hessian
        rows, columns = self.likelihood.effects.entries
        hessian, bends = self.at.information(self.changes), self.basis.T @ self.at.slope @ self.basis
        hessian[: self.count, : self.count] += 2 * bends[rows[:, None], rows] * (columns[:, None] == columns)
        for j in np.flatnonzero(np.isnan(np.diag(hessian))).tolist():
            hessian[j] = hessian[:, j] = self._gradient_change(j)
        return hessian

    @cached_property
    def exact_hessian(self) -> FloatArray:
        settled = self.moved(self.theta)  # from its own mode, so that none of that mode's error enters the differences
        hessian = np.array([settled._gradient_change(j) for j in range(len(self.theta))])
        return (hessian + hessian.T) / 2

    def _gradient_change(self, j: int) -> FloatArray:
        return (self.moved(self.theta + STEP * (np.arange(len(self.theta)) == j)).gradient - self.gradient) / STEP

    @cached_property
    def errors(self) -> FloatArray:
        """Columns E with EE' the covariance of the estimate `theta`, less the directions that the data leave open."""
        return inverse_root(self.exact_hessian)


def inverse_root(information: FloatArray) -> FloatArray:
    sizes = np.sqrt(np.maximum(np.diag(information), 1))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    columns = vectors / sizes[:, None]
    is_known = values > np.maximum(FLAT * np.sum(columns**2, axis=0), 1e-13)
    return np.asarray(columns[:, is_known] / np.sqrt(values[is_known]))


@dataclass(frozen=True)
class MixedMaximum(Generic[At]):
    point: SearchPoint[At]
    axes: Axes  # with exact zeros on the boundary
    converged: bool
    path: list[tuple[FloatArray, float, float]]  # Λ, the value and the scale at each iteration

    @property
    def at(self) -> At:
        return self.point.at

    def unconverged(self) -> "MixedMaximum[At]":
        return replace(self, converged=False)


def maximise(likelihood: MixedLikelihood[At]) -> MixedMaximum[At]:
    """The maximum, by a few rough steps and then Newton's."""
    effects, other = likelihood.effects, likelihood.ranges[0]
    axes = Axes.of(effects, likelihood.first_guess, likelihood.units).within(LEAST_START)
    found = maximise_from(likelihood, *_rough_estimate(likelihood, axes, likelihood.at(axes.root, other, None)))
    pairs = zip(effects.groupings, effects.places, strict=True)
    if all(found.axes.lengths[place].all() for own, place in pairs if own.width > 1 and own.count <= FEW_GROUPS):
        return found
    axes = Axes.of(effects, np.diag(likelihood.units), likelihood.units)
    try:
        second = maximise_from(likelihood, axes, likelihood.at(axes.root, found.at.other, found.at))
    except np.linalg.LinAlgError:
        return found
    return second if second.converged and second.at.value < found.at.value - 1e-7 else found


def maximise_from(likelihood: MixedLikelihood[At], axes: Axes, at: At) -> MixedMaximum[At]:
    """The maximum that is reached from an evaluation at these axes."""
    path: list[tuple[FloatArray, float, float]] = []
    for attempt in range(MOST_ROUNDS):
        point = replace(SearchPoint.on(likelihood, axes, at), hessian_is_exact=attempt > 0)
        end, converged = _descend(point, lambda p: path.append((p.axes.factor, p.value, p.at.scale)))
        axes, at = end.axes, end.at
        if (inside := _off_the_boundary(end)) is not None:
            (axes, at), converged = inside, False
        elif converged or axes.lengths.max() > LARGEST / 10:
            break
    if (is_zero := axes.lengths < NEGLIGIBLE).any():
        axes = axes._replace(lengths=np.where(is_zero, 0, axes.lengths))
        at = likelihood.at(axes.root, at.other, at)
    return MixedMaximum(
        SearchPoint.on(likelihood, axes, at), axes, bool(converged and axes.lengths.max() < LARGEST / 10), path
    )


def maximise_without_effects(likelihood: MixedLikelihood[At], other: FloatArray) -> At:
    """The maximum over the `other` parameters where Ψ = 0."""
    axes = Axes.of(likelihood.effects, np.zeros((likelihood.effects.width,) * 2), likelihood.units)
    point = SearchPoint.on(likelihood, axes, likelihood.at(axes.root, other, None))
    lower, upper = (np.append(np.zeros(point.count), ends) for ends in likelihood.ranges[1:])
    return minimise(SearchPoint.moved, point, lower, upper, TOLERANCE).point.at


def _rough_estimate(likelihood: MixedLikelihood[At], axes: Axes, at: At) -> tuple[Axes, At]:
    """Rescale Ψ by the ratio of what is seen to what is expected, as Fellner and Schall do, until that is near 1.

    Newton's method would take many steps to cross several powers of ten.
    """
    effects = likelihood.effects
    for _ in range(20):
        expected, seen = at.moments
        ratio = np.eye(len(seen))
        for term in effects.terms:
            ratio[term, term] = _power(expected[term, term], -0.5) @ _power(seen[term, term], 0.5)
        proposed = Axes.of(effects, at.root.matrix @ ratio, likelihood.units).within(LEAST_START)
        if np.abs(np.log(np.linalg.svd(at.root.inverse @ proposed.factor, compute_uv=False))).max() < 0.2:
            break
        if (better := _better(likelihood, proposed, at)) is None:
            break
        axes, at = proposed, better
    return axes, at


def _power(matrix: FloatArray, power: float) -> FloatArray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12) ** power @ vectors.T)


def _better(likelihood: MixedLikelihood[At], axes: Axes, at: At) -> At | None:
    try:
        trial = likelihood.at(axes.root, at.other, at)
    except np.linalg.LinAlgError:
        return None
    return trial if trial.value < at.value - TOLERANCE else None


def _descend(point: SearchPoint[At], watch: Callable[[SearchPoint[At]], object]) -> tuple[SearchPoint[At], bool]:
    """Newton's method, in a box in which the basis still suits. It has not converged if it ends at a wall."""
    _, lower, upper = point.likelihood.ranges
    walls = np.full(point.count, 30.0)
    try:
        end = minimise(
            SearchPoint.moved, point, np.append(-walls, lower), np.append(walls, upper), TOLERANCE, watch=watch
        )
    except np.linalg.LinAlgError:  # at the edge of the valid means, where the gradient has no differences
        return point, False
    # With a rough Hessian, slow progress along a flat ridge looks like rounding.
    is_sure = point.hessian_is_exact or -float(end.point.gradient @ end.step) < 10 * TOLERANCE
    return end.point, end.converged and is_sure and bool((np.abs(end.point.theta[: point.count]) < walls).all())


def _off_the_boundary(point: SearchPoint[At]) -> tuple[Axes, At] | None:
    """A better Ψ, if the likelihood rises in some direction. Where a variance is 0, the slope in θ hides that."""
    likelihood, basis = point.likelihood, point.basis
    if point.axes.lengths.min() > 0.03:
        return None
    values, vectors = np.linalg.eigh(basis.T @ point.at.slope @ basis * likelihood.effects.within_terms)
    for size in (1, 0.1, 0.01, 1e-3, 1e-4) if values[0] < -1e-4 else ():
        psi = point.axes.factor @ point.axes.factor.T + size * np.outer(*[basis @ vectors[:, 0]] * 2)
        axes = Axes.of(likelihood.effects, likelihood.effects.factor_of(psi), likelihood.units)
        if (better := _better(likelihood, axes, point.at)) is not None:
            return axes, better
    return None

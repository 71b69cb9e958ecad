"""Fisher scoring on a model matrix, with one pass over the rows for each iteration.

The IRLS step is β ← β + (X'WX)⁻¹X'u, with the working weights W and the scores u = ∂ℓ/∂η. Each block of rows gives its
share of the deviance, of X'u and of X'WX, and the shares add up. All coefficients here are the centred matrix's.

Most of a pass goes into X'WX. So a large problem starts from the fit to a sample of its rows, and takes its first
steps with the sample's X'WX. It ends as any other does, with X'WX of all rows and a test of convergence.

Under a link such as Poisson's identity, the maximum may lie on the edge of the valid means, where scoring gets stuck.
Moving each response of 0 (or 1) a little inwards makes the deviance infinite on that edge. That is a logarithmic
barrier, and as the move shrinks, the maxima lead to the true one from inside.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, cached_property, reduce
from operator import add
from typing import TypeVar

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.curvature import observed_information
from modelkit.families.family import Binomial, Family, InverseGaussian, Outcome, OutcomeTotals, Poisson, RowTerms
from modelkit.families.irls import TOLERANCE, Descent, Step, descend, starting_response, starting_total, valid_start
from modelkit.families.links import IDENTITY
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.least_squares import (
    LeastSquares,
    Passes,
    Regression,
    factorise,
    is_small,
    require_room,
    uncentre,
)
from modelkit.numerics.model_matrix import CrossProducts, MatrixShape, ModelMatrix, RowBlock

Total = TypeVar("Total")

SAMPLE_SHARE = 10  # one row in so many
# In many rows, a gain of SLACK times the tolerance can be spread so thinly that no η moves by more than STILL. The
# step is then too small to change X'WX, and saves a pass if it is taken as the last.
SLACK, STILL = 100, 1e-5
PATIENCE = 15  # iterations of Fisher scoring before Newton's method takes over
BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8)  # the shares of the way from a response to its starting mean


@dataclass(frozen=True)
class Totals:
    """What a pass adds up."""

    deviance: float
    score: FloatArray  # X'u
    predictor_squares: float  # Σ Wη², which sets the size of rounding errors
    products: CrossProducts | None  # X'WX, if it was asked for

    def __add__(self, other: "Totals") -> "Totals":
        products = None if self.products is None or other.products is None else self.products + other.products
        squares = self.predictor_squares + other.predictor_squares
        return Totals(self.deviance + other.deviance, self.score + other.score, squares, products)


@dataclass(frozen=True)
class Maximum:
    """Where the scoring ended."""

    solution: LeastSquares  # the estimates and (X'WX)⁻¹, for the matrix as it was given
    deviance: float
    last_gain: float  # the fall in deviance that the last step promised
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Start:
    """Where the scoring begins."""

    coef: FloatArray | None = None  # None to begin from the data themselves
    passes: int = 1
    is_settled: bool = False  # whether the next step is expected to move no η by more than STILL


@dataclass(frozen=True)
class Scoring(ABC):
    """The likelihood of g(μ) = Xβ + offset, wherever its rows are: it reads them only through its abstract methods."""

    family: Family
    matrix: MatrixShape
    _: KW_ONLY
    observed: bool = False  # whether W is the observed curvature −∂u/∂η, as in Newton's method, or the expected one
    barrier: float = 0.0  # how far the responses at an end of their range are moved inwards

    @cached_property
    def whole(self) -> OutcomeTotals:
        return self.add_up(lambda part: part.outcome.totals)

    @abstractmethod
    def add_up(self, work: Callable[["Problem"], Total]) -> Total:
        """The sum of `work(problem)` over the parts of the rows."""

    @abstractmethod
    def passes(self, regression: Callable[["Problem"], Regression]) -> Passes:
        """In the same way, a least-squares problem on the rows."""

    def maximise(self, start: FloatArray | None = None, tolerance: float = TOLERANCE) -> Maximum:
        """The maximum likelihood estimates, from `start` (coefficients of the matrix as given) if that is valid."""
        require_room(self.matrix)
        near = self._near_maximum(tolerance) if start is None else Start(self.matrix.to_centred(start), 0)
        coef, passes, tolerance = near.coef, near.passes, SLACK * tolerance if near.is_settled else tolerance
        is_newton = self.family.is_canonical
        end = self._descend(coef, tolerance, 100 if is_newton else PATIENCE)
        if self._has_barrier and (not end.converged or self.rows_on_edge(self.matrix.from_centred(end.coef))):
            end = self._from_inside(end, tolerance)
        elif not (end.converged or is_newton):  # the expected curvature is a poor guide here, as with a gross outlier
            newton = replace(self, observed=True)._descend(end.coef, tolerance)
            passes += end.iterations + newton.iterations
            end = self._descend(self._after_last_step(newton, tolerance)[0], tolerance)
        coef, deviance = self._after_last_step(end, tolerance)
        solution = uncentre(replace(end.step.solution, coef=coef, effects=None), self.matrix)
        return Maximum(solution, max(deviance, 0.0), end.step.gain, passes + end.iterations, end.converged)

    def rows_on_edge(self, coef: FloatArray) -> int:
        """How many rows would have no valid mean if their η moved by a millionth of its usual size."""
        return self.add_up(lambda part: part._rows_on_edge(coef)) if self.family.has_edge else 0

    def _descend(
        self, start: FloatArray | None, tolerance: float, max_iterations: int = 100
    ) -> Descent[Totals, LeastSquares]:
        first = valid_start(self.family, start, self._regression_from, self._starting_mean, self._totals)
        return descend(first, self._totals, lambda _, totals: totals.deviance, self._propose, tolerance, max_iterations)

    def _after_last_step(self, end: Descent[Totals, LeastSquares], tolerance: float) -> tuple[FloatArray, float]:
        """The coefficients and the deviance after the step that was too small to check, unless it crosses an edge."""
        last, is_small_step = end.coef + end.step.change, end.step.gain <= tolerance * end.step.size
        if is_small_step and not (self.family.has_edge and np.isinf(self._totals(last).deviance)):
            return last, end.state.deviance - end.step.gain
        return end.coef, end.state.deviance

    # A maximum on the edge

    @property
    def _has_barrier(self) -> bool:
        return self.family.has_edge and isinstance(self.family, Binomial | Poisson)

    def _from_inside(self, stuck: Descent[Totals, LeastSquares], tolerance: float) -> Descent[Totals, LeastSquares]:
        """Newton's method under each barrier in turn. It starts afresh if it can, since it is slow to leave an edge."""
        coef, iterations = stuck.coef, stuck.iterations
        with suppress(ModelError):
            coef = valid_start(self.family, None, self._regression_from, self._starting_mean, self._totals)[0]
        for barrier in BARRIERS:
            rough = max(tolerance, 1e-6 * barrier)
            end = replace(self, observed=True, barrier=barrier)._descend(coef, rough)
            coef, iterations = end.coef, iterations + end.iterations
        if not self.rows_on_edge(self.matrix.from_centred(coef)):
            last = self._descend(coef, tolerance)
            return Descent(last.coef, last.state, last.step, iterations + last.iterations, last.converged)
        last = self._descend(coef, tolerance, max_iterations=1)  # for X'WX. Its step would lead onto the edge.
        step = Step(np.zeros(len(coef)), 0.0, last.step.size, last.step.solution)
        return Descent(coef, last.state, step, iterations, end.converged)

    # One iteration

    def _totals(self, coef: FloatArray) -> Totals:
        """One pass. The deviance is infinite if the coefficients are not valid."""
        totals = self.add_up(lambda part: part._own_totals(coef))
        return totals if np.isfinite(totals.deviance + totals.predictor_squares) else replace(totals, deviance=np.inf)

    def _propose(self, coef: FloatArray, totals: Totals) -> Step[LeastSquares]:
        solution = factorise(self.passes(lambda part: part._weighted_at(coef)), totals.products)
        change = solution.unscaled.times(totals.score)
        gain, aliased = abs(float(change @ totals.score)), solution.aliased
        if coef[aliased].any():  # the other columns take over from those that turn out to be aliased
            change -= solution.null_space @ np.linalg.lstsq(solution.null_space[aliased], coef[aliased])[0]
            change[aliased] = -coef[aliased]
        return Step(change, gain, self._size(totals), solution)

    def _size(self, totals: Totals) -> float:
        """The deviance, with a floor for fits that come to pass through the data."""
        return totals.deviance + 1e-10 * totals.predictor_squares + 0.1 * self._one_event

    @cached_property
    def _one_event(self) -> float:
        """About the deviance that one event makes, for families that count events; in the units of the weights."""
        if not isinstance(self.family, Binomial | Poisson):
            return 0.0
        return self.whole.weight / self.matrix.n * (min(self.whole.largest, 1.0) or 1.0)

    # Where to start

    def _near_maximum(self, tolerance: float) -> Start:
        return Start()

    def _starting_mean(self) -> float:
        return self.add_up(lambda part: starting_total(part.family, part.outcome)) / self.whole.weight

    def _regression_from(self, mean: float | None) -> FloatArray | None:
        totals = self.add_up(lambda part: part._starting_totals(mean))
        if not np.isfinite(totals.score).all():
            return None
        passes = self.passes(lambda part: part._weighted_at_start(mean))
        return factorise(passes, totals.products).unscaled.times(totals.score)


@dataclass(frozen=True)
class Problem(Scoring):
    """Rows in memory: all of them, or one part."""

    matrix: ModelMatrix
    outcome: Outcome
    offset: FloatArray | None = None
    is_part: bool = False  # then its cross-products are needed, however few its rows

    def add_up(self, work: Callable[["Problem"], Total]) -> Total:
        return work(self)

    def passes(self, regression: Callable[["Problem"], Regression]) -> Passes:
        return regression(self)

    def sample(self) -> IntArray | None:
        """One row at random from each run of SAMPLE_SHARE, the same every time; None if that would be too few."""
        count = self.matrix.n // SAMPLE_SHARE
        if count < max(5000, 20 * self.matrix.p):
            return None
        return np.arange(count) * SAMPLE_SHARE + np.random.default_rng(0).integers(SAMPLE_SHARE, size=count)

    def _rows_on_edge(self, coef: FloatArray) -> int:
        family, y = self.family, self.outcome.y
        eta = self.matrix @ coef + (0 if self.offset is None else self.offset)
        nudge = 1e-6 * np.median(np.abs(eta))
        below, above = (family.row_terms(self.outcome, eta + side * nudge).deviances for side in (-1, 1))
        # Other rows are kept from the edge by a deviance that grows without limit.
        reaches_infinity = isinstance(family, InverseGaussian) and family.link is not IDENTITY
        can_reach = np.isin(y, family.mean_range) | reaches_infinity
        is_near = ~np.isfinite(below + above)
        if self._has_barrier:  # where the deviance is flat at the edge, the last barrier holds a mean further off
            is_near |= np.abs(family.link.inverse(eta) - y) < 1e-6 * np.abs(self._inwards(self.outcome))
        return int((can_reach & is_near & (self.outcome.weights > 0)).sum())

    def _inwards(self, outcome: Outcome) -> FloatArray:
        """The way to its starting mean, for each response that a finite η can fit only on the edge."""
        on_edge = np.isin(outcome.y, self.family.mean_range) & np.isfinite(self.family.link.link(outcome.y))
        return np.where(on_edge, self.family.start(outcome) - outcome.y, 0)

    def _terms(self, rows: slice, eta: FloatArray) -> RowTerms:
        outcome = self.outcome.take(rows)
        if self.barrier:
            outcome = replace(outcome, y=outcome.y + self.barrier * self._inwards(outcome))
        terms = self.family.row_terms(outcome, eta)
        if not self.observed:
            return terms
        # Weights must be positive; and with no barrier, the expected ones, growing near an edge, keep the steps inside.
        least = terms.weights * (self.barrier / 100 or (1 if self.family.has_edge else 0.01))
        return RowTerms(terms.deviances, terms.scores, np.fmax(observed_information(self.family, terms, eta), least))

    def predictor(self, block: RowBlock, coef: FloatArray) -> FloatArray:
        """η in a block's rows."""
        return block.times(coef) if self.offset is None else block.times(coef) + self.offset[block.rows]

    def _own_totals(self, coef: FloatArray) -> Totals:
        def of_block(block: RowBlock) -> Totals:
            eta = self.predictor(block, coef)
            terms = self._terms(block.rows, eta)
            return Totals(
                float(terms.deviances.sum()),
                block.transpose_times(terms.scores),
                float(np.sum(terms.weights * eta**2)),
                block.cross_products(terms.weights) if self._needs_products else None,
            )

        return reduce(add, self.matrix.map_blocks(of_block))

    @property
    def _needs_products(self) -> bool:
        return self.is_part or not is_small(self.matrix)

    def _score(self, coef: FloatArray) -> FloatArray:
        """A pass for X'u alone."""

        def of_block(block: RowBlock) -> FloatArray:
            return block.transpose_times(self.family.scores(self.outcome.take(block.rows), self.predictor(block, coef)))

        return reduce(add, self.matrix.map_blocks(of_block))

    def _weighted_at(self, coef: FloatArray) -> Regression:
        def weights(rows: slice) -> FloatArray:
            return self._terms(rows, self.predictor(self.matrix.block(rows), coef)).weights

        return Regression.weighted(self.matrix, weights)

    def _weighted_at_start(self, mean: float | None) -> Regression:
        start = cache(lambda: starting_response(self.family, self.outcome, self.offset, mean))  # seldom needed
        return Regression.weighted(self.matrix, lambda rows: start()[1][rows])

    def _starting_totals(self, mean: float | None) -> Totals:
        z, weights = starting_response(self.family, self.outcome, self.offset, mean)

        def of_block(block: RowBlock) -> Totals:
            own = weights[block.rows]
            products = block.cross_products(own) if self._needs_products else None
            return Totals(0.0, block.transpose_times(own * z[block.rows]), 0.0, products)

        return reduce(add, self.matrix.map_blocks(of_block))

    def _near_maximum(self, tolerance: float) -> Start:
        """A start near the maximum by way of a sample, if there is one and it is a guide."""
        rows = self.sample()
        if rows is None or not self.outcome.weights[rows].any():
            return Start()
        matrix = replace(self.matrix.take(rows), origin=self.matrix.shift)
        part = Problem(self.family, matrix, self.outcome.take(rows), None if self.offset is None else self.offset[rows])
        rough = 0.1 / len(rows)  # well within the sample's own error
        try:
            end = part._descend(part._near_maximum(rough).coef, rough, max_iterations=10)
        except ModelError:
            return Start()
        if not end.converged:
            return Start()
        return self._steps_with(part, end.step, end.coef + end.step.change, tolerance)

    def _steps_with(self, part: "Problem", last: Step[LeastSquares], coef: FloatArray, tolerance: float) -> Start:
        """Steps with the X'WX of a sample's last step, for as long as each cuts the gain tenfold."""
        share = float(part.outcome.weights.sum() / self.outcome.weights.sum())
        inverse, enough = last.solution.unscaled.scaled(share), tolerance * last.size / share
        # The sample shows how far η moves if it has rows for every column, and if η has no units.
        can_tell = not (last.solution.aliased.any() or self.family.has_edge)
        gains: list[float] = []
        while True:
            score = self._score(coef)
            change = inverse.times(score)
            gains.append(float(change @ score))
            rate = gains[-1] / gains[-2] if len(gains) > 1 else 0.01
            if not rate < 0.1:  # if even the first step did not help, the sample is no guide
                return Start(coef if len(gains) > 2 or rate < 0.5 else None, len(gains))
            coef, next_gain = coef + change, gains[-1] * rate
            if not next_gain > enough:
                return Start(coef, len(gains))
            if can_tell and next_gain <= SLACK * enough:
                moves = part.matrix @ part.matrix.from_centred(change)
                if np.abs(moves).max() * np.sqrt(rate) < STILL:
                    return Start(coef, len(gains), is_settled=True)

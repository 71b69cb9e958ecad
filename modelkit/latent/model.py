"""A latent Gaussian model, and its mode: the x that minimises deviance + x'S(θ)x where Cx = 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from modelkit.families.family import Family, Gaussian, Outcome
from modelkit.families.irls import (
    RowSums,
    Step,
    Working,
    descend,
    linearise,
    starting_response,
    starting_total,
    valid_start,
)
from modelkit.latent.blocks import Block, BlockDesign
from modelkit.latent.columns import Columns
from modelkit.latent.layout import LatentLayout, Penalty
from modelkit.latent.scale import Saturated
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix

Total = TypeVar("Total")


@dataclass(frozen=True)
class LatentSums(ABC):
    """g(E y) = Xx + offset, with y from an exponential family of scale φ, and x ~ N(0, φ·S(θ)⁻¹) block by block.

    The mode and the criteria ask only for these sums over the rows, wherever those are.
    """

    family: Family

    @property
    @abstractmethod
    def layout(self) -> LatentLayout: ...

    @property
    @abstractmethod
    def saturated(self) -> Saturated: ...

    @abstractmethod
    def add_up(self, work: Callable[["LatentModel"], Total]) -> Total:
        """The sum of `work(model)` over the parts of the rows."""

    @abstractmethod
    def add_up_at(self, working: RowSums, work: Callable[["LatentModel", Working], Total]) -> Total:
        """The same, where the model has been `linearised`."""

    @abstractmethod
    def linearised(self, coef: FloatArray) -> RowSums: ...

    def working_model(self, coef: FloatArray, working: RowSums) -> "Quadratic":
        """The approximation to the deviance about x, where the model has been `linearised`."""
        return self.add_up_at(working, lambda part, at: part.quadratic(coef, at.residuals, at.weights))

    @property
    def is_linear(self) -> bool:
        """Whether the deviance is quadratic in x, so that Laplace's approximation is exact."""
        return isinstance(self.family, Gaussian) and self.family.link.name == "identity"

    def starting_model(self, mean: float | None) -> "Quadratic":
        """The first regression of IRLS: at means near the data, or at a constant one."""

        def of_part(part: LatentModel) -> Quadratic:
            z, weights = starting_response(part.family, part.outcome, part.offset, mean)
            return part.quadratic(np.zeros(part.layout.size), z, weights)

        return self.add_up(of_part)

    def least_squares(self, centre: FloatArray | None = None) -> "Quadratic":
        """The deviance of a linear model. It keeps most digits near `centre`."""

        def of_part(part: LatentModel) -> Quadratic:
            y, weights = part.outcome.y, part.outcome.weights
            if centre is not None:
                return part.quadratic(centre, y - part.eta(centre), weights)
            return part.quadratic(np.zeros(part.layout.size), y if part.offset is None else y - part.offset, weights)

        return self.add_up(of_part)


@dataclass(frozen=True)
class LatentModel(LatentSums):
    """Rows in memory: all of them, or one part."""

    columns: Columns
    outcome: Outcome
    offset: FloatArray | None = None

    @staticmethod
    def build(
        blocks: Sequence[Block],
        designs: Sequence[BlockDesign],
        family: Family,
        outcome: Outcome,
        offset: FloatArray | None = None,
    ) -> "LatentModel":
        """From blocks, and the columns of each. The flat blocks' columns must be linearly independent."""
        return LatentModel(family, Columns(LatentLayout.choose(blocks, designs), designs), outcome, offset)

    @property
    def layout(self) -> LatentLayout:
        return self.columns.layout

    @cached_property
    def saturated(self) -> Saturated:
        return Saturated.of(self.family, self.outcome)

    def add_up(self, work: Callable[["LatentModel"], Total]) -> Total:
        return work(self)

    def add_up_at(self, working: RowSums, work: Callable[["LatentModel", Working], Total]) -> Total:
        assert isinstance(working, Working)
        return work(self, working)

    def eta(self, coef: FloatArray) -> FloatArray:
        """The linear predictor."""
        return self.columns @ coef if self.offset is None else self.columns @ coef + self.offset

    def linearised(self, coef: FloatArray) -> Working:
        """Means, working weights, working residuals and the deviance at x."""
        return linearise(self.family, self.outcome, self.eta(coef))

    def quadratic(self, centre: FloatArray, residuals: FloatArray, weights: FloatArray) -> "Quadratic":
        """The weighted sum of squares of a response that is X·centre + residuals."""
        gram = self._prior_gram if weights is self.outcome.weights else self.columns.cross_products(weights)
        weighted = weights * residuals
        squares = float(np.einsum("i,i->", weighted, residuals))
        return Quadratic(self.layout, centre, gram, self.columns.transpose_times(weighted), squares)

    @cached_property
    def _prior_gram(self) -> BorderedMatrix:
        return self.columns.cross_products(self.outcome.weights)


@dataclass(frozen=True)
class Mode:
    """The posterior mode of x at θ, and the Gaussian approximation there: N(coef, φ·Σ), with Σ from `factor`."""

    theta: FloatArray
    coef: FloatArray
    deviance: float
    penalty: Penalty
    gram: BorderedMatrix  # X'WX, with the expected information as W
    factor: BorderedFactor  # of X'WX + S
    working: RowSums | None = None  # None if the deviance is quadratic
    converged: bool = True

    @cached_property
    def penalised_deviance(self) -> float:
        return self.deviance + self.penalty.of(self.coef)

    def local_quadratic(self) -> "Quadratic":
        """The deviance near the mode, with the weights held as they are. There X'u = Sx."""
        return Quadratic(self.penalty.layout, self.coef, self.gram, self.penalty @ self.coef, self.deviance)


@dataclass(frozen=True)
class Quadratic:
    """A deviance squares − 2δ'score + δ'·gram·δ, where δ = x − centre. Its modes need no pass over the rows."""

    layout: LatentLayout
    centre: FloatArray
    gram: BorderedMatrix
    score: FloatArray
    squares: float
    is_stiff: bool = True  # whether its factors may lose digits that matter

    def mode(self, theta: FloatArray) -> Mode:
        penalty = self.layout.penalty(theta)
        factor = penalty.factor(self.gram)
        step = factor.solve(self.score - penalty @ self.centre)
        for _ in range(2 if factor.band.width and self.is_stiff else 0):  # restore the digits that a stiff band loses
            step += factor.solve(self.score - self.gram @ step - penalty @ (self.centre + step))
        deviance = self.squares - float(np.einsum("i,i->", step, 2 * self.score - self.gram @ step))
        return Mode(theta, self.centre + step, max(deviance, 1e-15 * self.squares), penalty, self.gram, factor)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        """That of two sets of rows, about the same centre."""
        gram, score = self.gram + other.gram, self.score + other.score
        return replace(self, gram=gram, score=score, squares=self.squares + other.squares)


def find_mode(model: LatentSums, theta: FloatArray, start: FloatArray | None = None) -> Mode:
    """The mode at θ, by penalised iteratively reweighted least squares. `start` must keep the constraints."""
    if model.is_linear:
        return model.least_squares(model.least_squares().mode(theta).coef if start is None else start).mode(theta)

    def regress(mean: float | None) -> FloatArray | None:
        quadratic = model.starting_model(mean)
        return quadratic.mode(theta).coef if np.isfinite(quadratic.squares) else None

    def mean() -> float:
        total, weight = model.add_up(
            lambda part: (starting_total(part.family, part.outcome), part.outcome.totals.weight)
        )
        return total / weight

    def objective(coef: FloatArray, working: RowSums) -> float:
        return working.deviance + penalty.of(coef)

    def propose(coef: FloatArray, working: RowSums) -> Step[Mode]:
        mode = model.working_model(coef, working).mode(theta)
        change, floor = mode.coef - coef, 0.1 if model.family.scale_is_known else 1e-10 * working.predictor_squares
        gain = abs(float(change @ (mode.gram @ change))) + penalty.of(change)
        return Step(change, gain, objective(coef, working) + floor, mode)

    penalty = model.layout.penalty(theta)
    end = descend(
        valid_start(model.family, start, regress, mean, model.linearised), model.linearised, objective, propose
    )
    working = end.state
    return replace(
        end.step.solution, coef=end.coef, deviance=working.deviance, working=working, converged=end.converged
    )

"""A latent Gaussian model over partitions: the sums over rows that its criteria ask for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NoReturn, TypeVar

import numpy as np

from modelkit.estimators.gam.structure import Structure
from modelkit.families.family import Family, Gamma, Outcome
from modelkit.families.irls import Working
from modelkit.latent.blocks import BlockDesign
from modelkit.latent.columns import Columns
from modelkit.latent.layout import LatentLayout
from modelkit.latent.model import LatentModel, Quadratic
from modelkit.latent.scale import Saturated
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.partitioned.design import Part, PartitionedMatrix
from modelkit.partitioned.likelihood import outcome_of
from modelkit.partitioned.passes import StandIn, needs_memory, plus
from modelkit.partitioned.summaries import Tally
from modelkit.smooths.term import Inputs, Term

Total = TypeVar("Total")

ROWS_AT_ONCE = 2**15  # of a partition, whose splines are written out


def in_blocks(part: Part) -> Iterator[tuple[slice, Inputs]]:
    for rows in row_blocks(part.n, ROWS_AT_ONCE, least=ROWS_AT_ONCE):
        yield rows, {name: values[rows] for name, values in part.inputs.items()}


def block_designs(
    terms: Sequence[Term], transform: FloatArray, part: Part, rows: slice, inputs: Inputs
) -> list[BlockDesign]:
    """The columns of each block of coefficients. The terms for the levels of a `by` share their basis functions."""
    by_basis = {term.basis: term for term in terms}
    values = {basis: basis.evaluate(term.values(inputs)) for basis, term in by_basis.items()}
    of_terms = (columns for term in terms for columns in term.columns(values[term.basis], term.multiplier(inputs)))
    return [part.matrix.take(rows) @ transform, *of_terms]


class _Columns(Columns):
    """The layout of the columns. Whatever would read their rows is refused."""

    def __init__(self, layout: LatentLayout) -> None:
        self.layout = layout

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("__") else needs_memory("This")


@dataclass(frozen=True)
class _Working(Working):
    """The sums at x. Each partition can work its own rows out again from x."""

    quadratic: Quadratic
    squares: float

    @property
    def predictor_squares(self) -> float:
        return self.squares


@dataclass(frozen=True)
class _Saturated(Saturated):
    constant: float
    weights: Tally | None  # for the gamma family

    @cached_property
    def n(self) -> int:
        return self.outcome.count()

    @cached_property
    def _constant(self) -> float:
        return self.constant

    @cached_property
    def _distinct_weights(self) -> tuple[FloatArray, np.ndarray]:
        assert self.weights is not None
        return self.weights.values, self.weights.counts


@dataclass(frozen=True, kw_only=True)
class PartitionedModel(LatentModel):
    """Its columns and its outcome hold no rows, and each partition has its own offset."""

    structure: Structure
    matrix: PartitionedMatrix

    @staticmethod
    def of(structure: Structure, matrix: PartitionedMatrix, family: Family, outcome: Outcome) -> "PartitionedModel":
        return PartitionedModel(_Columns(structure.layout), family, outcome, structure=structure, matrix=matrix)

    def add_up(self, work: Callable[[LatentModel], Total]) -> Total:
        structure, family = self.structure, self.family
        return self.matrix.add_up(lambda part: reduce(plus, map(work, _models(structure, family, part))))

    def add_up_at(self, working: Working, work: Callable[[LatentModel, Working], Total]) -> Total:
        assert isinstance(working, _Working)
        coef = working.quadratic.centre
        return self.add_up(lambda part: work(part, part.linearised(coef)))

    @cached_property
    def saturated(self) -> _Saturated:
        family = self.family

        def of_part(part: Part) -> tuple[float, Tally | None]:
            outcome = outcome_of(part, family)
            weights = Tally.of(outcome.weights[outcome.weights > 0]) if isinstance(family, Gamma) else None
            return Saturated(family, outcome)._constant if outcome.count() else 0.0, weights

        return _Saturated(family, self.outcome, *self.matrix.add_up(of_part))

    def least_squares(self, centre: FloatArray | None = None) -> Quadratic:
        return self.add_up(lambda part: part.least_squares(centre))

    def linearised(self, coef: FloatArray) -> _Working:
        def of_part(part: LatentModel) -> tuple[float, Quadratic, float]:
            at = part.linearised(coef)
            return at.deviance, part.working_model(coef, at), at.predictor_squares

        by_row: Any = StandIn()
        return _Working(by_row, by_row, by_row, by_row, *self.add_up(of_part))

    def working_model(self, coef: FloatArray, working: Working) -> Quadratic:
        assert isinstance(working, _Working)
        return working.quadratic


def _models(structure: Structure, family: Family, part: Part) -> Iterator[LatentModel]:
    outcome = outcome_of(part, family)
    for rows, inputs in in_blocks(part):
        columns = Columns(structure.layout, block_designs(structure.terms, structure.transform, part, rows, inputs))
        yield LatentModel(columns, family, outcome.take(rows), None if part.offset is None else part.offset[rows])

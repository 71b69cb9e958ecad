"""A latent Gaussian model over partitions: the sums over rows that its criteria ask for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

from modelkit.estimators.gam.structure import Structure
from modelkit.families.family import Family
from modelkit.families.irls import RowSums, Working
from modelkit.latent.blocks import BlockDesign
from modelkit.latent.columns import Columns
from modelkit.latent.layout import LatentLayout
from modelkit.latent.model import LatentModel, LatentSums, Quadratic
from modelkit.latent.scale import Saturated
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.partitioned.design import Part, PartitionedMatrix
from modelkit.partitioned.likelihood import outcome_of
from modelkit.partitioned.passes import plus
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


class _Linearised(NamedTuple):
    """The sums at x. Each partition can work its own rows out again from x."""

    deviance: float
    predictor_squares: float
    quadratic: Quadratic


@dataclass(frozen=True)
class PartitionedModel(LatentSums):
    structure: Structure
    matrix: PartitionedMatrix

    @property
    def layout(self) -> LatentLayout:
        return self.structure.layout

    def add_up(self, work: Callable[[LatentModel], Total]) -> Total:
        structure, family = self.structure, self.family
        return self.matrix.add_up(lambda part: reduce(plus, map(work, _models(structure, family, part))))

    def add_up_at(self, working: RowSums, work: Callable[[LatentModel, Working], Total]) -> Total:
        assert isinstance(working, _Linearised)
        coef = working.quadratic.centre
        return self.add_up(lambda part: work(part, part.linearised(coef)))

    @cached_property
    def saturated_sums(self) -> tuple[tuple[int, float], Tally]:
        family = self.family

        def of_part(part: Part) -> tuple[tuple[int, float], Tally]:
            own = Saturated.of(family, outcome_of(part, family))
            return (own.n, own.constant), Tally.of(own.weights.repeat(own.counts.astype(int)))

        return self.matrix.add_up(of_part)

    @property
    def saturated(self) -> Saturated:
        sums, weights = self.saturated_sums
        return Saturated(self.family, *sums, weights.values, weights.counts)

    def linearised(self, coef: FloatArray) -> _Linearised:
        def of_part(part: LatentModel) -> _Linearised:
            at = part.linearised(coef)
            return _Linearised(at.deviance, at.predictor_squares, part.working_model(coef, at))

        return self.add_up(of_part)

    def working_model(self, coef: FloatArray, working: RowSums) -> Quadratic:
        assert isinstance(working, _Linearised)
        return working.quadratic


def _models(structure: Structure, family: Family, part: Part) -> Iterator[LatentModel]:
    outcome = outcome_of(part, family)
    for rows, inputs in in_blocks(part):
        columns = Columns(structure.layout, block_designs(structure.terms, structure.transform, part, rows, inputs))
        yield LatentModel(family, columns, outcome.take(rows), None if part.offset is None else part.offset[rows])

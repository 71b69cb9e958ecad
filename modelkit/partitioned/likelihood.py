"""A family's likelihood over partitions, for glm and gam."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

from modelkit.errors import ModelError, collect_warnings
from modelkit.families.family import Family, Outcome
from modelkit.families.outcome import read_outcome
from modelkit.families.scoring import Problem
from modelkit.numerics.least_squares import Passes, Regression
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.partitioned.design import Part, PartitionedDesign, PartitionedMatrix, PartitionedPasses
from modelkit.partitioned.passes import StandIn

Total = TypeVar("Total")


@dataclass(frozen=True)
class OutcomeTotals(StandIn):
    """What an Outcome says of all its rows."""

    rows: int
    weight: float
    total: float
    greatest: float
    event: str | None

    _stands_for = Outcome

    @staticmethod
    def of(outcome: Outcome) -> "OutcomeTotals":
        total = float((outcome.y * outcome.weights).sum())
        return OutcomeTotals(outcome.count(), outcome.total_weight(), total, outcome.largest(), outcome.event)

    def __add__(self, other: "OutcomeTotals") -> "OutcomeTotals":
        sums = self.rows + other.rows, self.weight + other.weight, self.total + other.total
        return OutcomeTotals(*sums, max(self.greatest, other.greatest), self.event)

    def count(self) -> int:
        return self.rows

    def total_weight(self) -> float:
        return self.weight

    def mean(self) -> float:
        return self.total / self.weight

    def largest(self) -> float:
        return self.greatest


def outcome_of(part: Part, family: Family) -> Outcome:
    """A partition's outcome, once the first pass has given its warnings."""
    with collect_warnings():
        return read_outcome(part, family)


class _PartProblem(Problem):
    @property
    def _needs_products(self) -> bool:
        """However few its rows, since they are what it adds to the others'."""
        return True


class PartitionedProblem(Problem):
    """Its matrix and its outcome are stand-ins, and each partition has its own offset."""

    @staticmethod
    def of(design: PartitionedDesign, family: Family) -> "PartitionedProblem":
        """One pass, which checks the response."""
        totals = design.matrix.add_up(lambda part: OutcomeTotals.of(read_outcome(part, family)))
        if not totals.count():
            raise ModelError(f"The response {design.formula.response} has no trials.")
        return PartitionedProblem(family, cast(Outcome, totals), cast(ModelMatrix, design.matrix))

    @property
    def _partitions(self) -> PartitionedMatrix:
        assert isinstance(self.matrix, PartitionedMatrix)
        return self.matrix

    def add_up(self, work: Callable[[Problem], Total]) -> Total:
        local = partial(_part_problem, self.family, self.observed, self.barrier)
        return self._partitions.add_up(lambda part: work(local(part)))

    def passes(self, regression: Callable[[Problem], Regression]) -> Passes:
        local = partial(_part_problem, self.family, self.observed, self.barrier)
        return PartitionedPasses(self._partitions, lambda part: regression(local(part)))

    def sample(self) -> None:
        """To draw one would cost as much as an iteration."""


def _part_problem(family: Family, observed: bool, barrier: float, part: Part) -> Problem:
    return _PartProblem(family, outcome_of(part, family), part.matrix, part.offset, observed, barrier)

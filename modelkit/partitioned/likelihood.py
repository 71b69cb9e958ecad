"""A family's likelihood over partitions, for glm and gam."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from modelkit.errors import ModelError, collect_warnings
from modelkit.families.family import Family, Outcome, OutcomeTotals
from modelkit.families.outcome import read_outcome
from modelkit.families.scoring import Problem, Scoring
from modelkit.numerics.least_squares import Passes, Regression
from modelkit.partitioned.design import Part, PartitionedDesign, PartitionedMatrix, PartitionedPasses

Total = TypeVar("Total")


def outcome_of(part: Part, family: Family) -> Outcome:
    """A partition's outcome, once the first pass has given its warnings."""
    with collect_warnings():
        return read_outcome(part, family)


@dataclass(frozen=True)
class PartitionedScoring(Scoring):
    matrix: PartitionedMatrix
    whole: OutcomeTotals = field()  # kept when the family or the columns change

    @staticmethod
    def of(design: PartitionedDesign, family: Family) -> "PartitionedScoring":
        """One pass, which checks the response."""
        totals = design.matrix.add_up(lambda part: read_outcome(part, family).totals)
        if not totals.count:
            raise ModelError(f"The response {design.formula.response} has no trials.")
        return PartitionedScoring(family, design.matrix, totals)

    def add_up(self, work: Callable[[Problem], Total]) -> Total:
        return self.matrix.add_up(self._on_part(work))

    def passes(self, regression: Callable[[Problem], Regression]) -> Passes:
        return PartitionedPasses(self.matrix, self._on_part(regression))

    def _on_part(self, work: Callable[[Problem], Total]) -> Callable[[Part], Total]:
        """It holds no Dask graph, so it can go to the workers."""
        family, problem = self.family, partial(Problem, is_part=True, observed=self.observed, barrier=self.barrier)
        return lambda part: work(problem(family, part.matrix, outcome_of(part, family), part.offset))

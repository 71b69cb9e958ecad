"""Where a fit's rows are. Code that goes through here works on a frame in memory and on the partitions of Dask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

from modelkit.formula.design import Design, Headings
from modelkit.formula.frame import Frame
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import BoolArray
from modelkit.numerics.least_squares import LeastSquares, Passes, Regression, least_squares
from modelkit.results.estimator import Estimator

Fit = TypeVar("Fit")
Total = TypeVar("Total")


@dataclass(frozen=True)
class Pair(Generic[Fit]):
    """Two fits of the same rows, and passes that read both."""

    first: Fit
    second: Fit

    def add_up(self, work: Callable[[Fit, Fit], Total]) -> Total:
        return work(self.first, self.second)

    def passes(self, regression: Callable[[Fit, Fit], Regression]) -> Passes:
        """For a regression on the first fit's model matrix."""
        return regression(self.first, self.second)


class Storage:
    """Rows in memory. For partitioned rows, each method works on the parts and puts the answers together."""

    in_memory = True

    def require_rows(self, purpose: str) -> None:
        """Refuse, unless all rows are at hand at once."""

    def fit(self, estimator: Estimator, design: Design) -> object:
        return estimator.fit(design)

    def prepare(self, design: Design, estimator: Estimator, formula: Formula, data: object) -> tuple[Estimator, Design]:
        """As `Estimator.prepare_design`, on the design's own data if none is given."""
        estimator, new = estimator.prepare_design(formula, design.data.fork() if data is None else Frame.of(data))
        return estimator, new.without_unused_columns()

    def least_squares(self, design: Design, columns: BoolArray) -> LeastSquares:
        """The response on some of the model matrix's columns."""
        return least_squares(design.matrix.select(columns), design.y_less_offset, design.weights)

    def add_up_parts(self, design: Design, work: Callable[[Design], Total]) -> Total:
        """`work(design)`, where that is a sum over the rows."""
        return work(design)

    def add_up(self, fit: Fit, work: Callable[[Fit], Total]) -> Total:
        """`work(fit)`, where that is a sum over the rows."""
        return work(fit)

    def by_row(self, fit: Fit, show: Callable[[Fit, object], Total], newdata: object = None) -> Total:
        """`show(fit, newdata)`, where that has a value for each row of `newdata`, or else for each of the fit's own."""
        return show(fit, newdata)

    def example(self, fit: Fit) -> Fit:
        """The fit on rows that have every level and every extreme of the data, though perhaps no others."""
        return fit

    def pair(self, first: Fit, second: Fit) -> Pair[Fit]:
        return Pair(first, second)


_IN_MEMORY = Storage()


def storage_of(*designs: Headings) -> Storage:
    return next((design.storage for design in designs if design.storage), _IN_MEMORY)


def remember(part: object, **figures: object) -> None:
    """Fill in cached properties with figures that the fitting has found already, so that no pass is made for them."""
    assert all(isinstance(getattr(type(part), name), cached_property) for name in figures)
    vars(part).update(figures)

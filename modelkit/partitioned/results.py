"""What the fits of partitioned data share.

Each is its in-memory class, with the figures that come from rows found by passes instead. Whatever else would read
the rows meets the design, which refuses. Values for each row come from an in-memory fit that has the same estimates
and one partition's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from modelkit import partitioned
from modelkit.errors import ModelError, collect_warnings, warn
from modelkit.formula.design import Design
from modelkit.formula.terms import Formula
from modelkit.numerics.least_squares import Passes, Regression
from modelkit.partitioned.design import Part, PartitionedDesign, PartitionedMatrix, PartitionedPasses
from modelkit.partitioned.passes import Partitions, needs_memory
from modelkit.partitioned.summaries import Tally
from modelkit.report.layouts import five_number_table
from modelkit.report.table import Table
from modelkit.results.base import Pair, Results
from modelkit.results.estimator import Estimator
from modelkit.results.hypotheses import column_space
from modelkit.results.regression import RegressionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Total = TypeVar("Total")

FUNCTIONS = ("anova", "compare", "drop1", "side_by_side", "update", "vif", "wald_test")  # that take such a fit


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedResults(RegressionResults):
    """`fittedvalues`, `resid`, `residuals` and predictions for Dask DataFrames are lazy Dask collections."""

    _in_memory: ClassVar[type[RegressionResults]]

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, as a lazy Dask Series."""
        return self._lazily(lambda fit: fit.fittedvalues)

    def residuals(self, kind: str = "response") -> Any:
        """Residuals of one of the kinds that this fit has, as a lazy Dask Series."""
        return self._lazily(lambda fit: fit.residuals(kind))

    def predict(self, newdata: object = None, *arguments: Any, **options: Any) -> Any:
        """As for a fit in memory; lazy for the fit's own rows and for a Dask DataFrame."""
        return self._predicted(newdata, lambda fit, rows: fit.predict(rows, *arguments, **options))

    def predict_interval(self, newdata: object = None, *arguments: Any, **options: Any) -> Any:
        """As for a fit in memory; lazy for the fit's own rows and for a Dask DataFrame."""
        return self._predicted(newdata, lambda fit, rows: fit.predict_interval(rows, *arguments, **options))

    def plot(self, *arguments: Any, **options: Any) -> "Figure":
        """Refused, since a plot shows the rows."""
        raise needs_memory("A plot")

    @property
    def _rows_design(self) -> PartitionedDesign:
        return cast(PartitionedDesign, self.design)

    @staticmethod
    def _with_rows(fit: Any) -> Any:
        """The in-memory fit, with its fields that hold a value for each row filled in from its design."""
        return fit

    def _localiser(self) -> Callable[[Part], Any]:
        """A function from a part to its in-memory fit. It holds no Dask graph, so it can go to the workers."""
        estimates = {field.name: getattr(self, field.name) for field in fields(self._in_memory)}
        shared = {"whole_space": column_space(self), "recipe": self.design.recipe, "layout": self.design.layout}
        del estimates["design"]
        return partial(_local_fit, self._in_memory, self._with_rows, estimates, shared)

    def _example(self) -> Any:
        """The in-memory fit on the skeleton: good for new data and for ranges, and not for any sum."""
        with collect_warnings(), np.errstate(all="ignore"):
            return self._localiser()(self._rows_design.skeleton)

    def _admit(self, function: str) -> None:
        if function not in FUNCTIONS:
            raise needs_memory(function)

    def _add_up(self, work: Callable[[Self], Total]) -> Total:
        local = self._localiser()
        return self._rows_design.matrix.add_up(lambda part: work(local(part)))

    def _paired_with(self, other: Results) -> Pair:
        if not (
            isinstance(other, PartitionedResults) and other._rows_design.source._name == self._rows_design.source._name
        ):
            raise ModelError(
                "A fit of a Dask DataFrame can be compared only with another of the same DataFrame. "
                "Fit both to one, or both to data.compute()."
            )
        return _PartitionedPair(self, other)

    def _lazily(self, show: Callable[[Any], Any]) -> Any:
        matrix, local = self._rows_design.matrix, self._localiser()
        reader, empty = matrix.reader, show(self._example()).iloc[:0]

        def of_partition(rows: pd.DataFrame) -> Any:
            if (part := reader(rows)) is None:
                return empty.set_axis(rows.index[:0])
            with collect_warnings():  # the fit has given them
                fit = local(part)
            return show(fit)

        return matrix.partitions.map(of_partition, empty)

    def _predicted(self, newdata: object, predict: Callable[[Any, object], Any]) -> Any:
        if newdata is None:
            return self._lazily(lambda fit: predict(fit, None))
        example = self._example()
        if not partitioned.is_dask(newdata):
            return predict(example, newdata)
        with collect_warnings() as told:
            empty = predict(example, partitioned.header(newdata))
        for message in told:
            warn(message)

        def of_partition(rows: pd.DataFrame) -> Any:
            with collect_warnings() as warnings:
                values = predict(example, rows)
            for message in (message for message in warnings if message not in told):
                warn(message)
            return values

        return Partitions.of(newdata, self.design.recipe.for_prediction().column_names()).map(of_partition, empty)

    def _prepare_anew(self, estimator: Estimator, formula: Formula, data: object) -> tuple[Estimator, Design]:
        data = self._rows_design.source if data is None else data
        if partitioned.is_dask(data):
            return partitioned.prepare(estimator, formula, data)
        return super()._prepare_anew(estimator, formula, data)


class _PartitionedPair(Pair):
    first: PartitionedResults
    second: PartitionedResults

    def add_up(self, work: Callable[[Results, Results], Total]) -> Total:
        return self._matrix().add_up(self._on_part(work))

    def passes(self, regression: Callable[[Results, Results], Regression]) -> Passes:
        return PartitionedPasses(self._matrix(), self._on_part(regression))

    def _matrix(self) -> PartitionedMatrix:
        """The first fit's, on partitions that have the columns of both."""
        one, other = self.first._rows_design, self.second._rows_design
        return replace(
            one.matrix, partitions=Partitions.of(one.source, one.used_columns | other.used_columns), spans=None
        )

    def _on_part(self, work: Callable[[Results, Results], Total]) -> Callable[[Part], Total]:
        one, other, reader = self.first._localiser(), self.second._localiser(), self.second._rows_design.matrix.reader

        def of_part(part: Part) -> Total:
            if (second := reader(cast(pd.DataFrame, part.data.source))) is None:
                raise ModelError("The fits do not use the same rows. Fit each to the data without its incomplete rows.")
            return work(one(part), other(second))

        return of_part


def _local_fit(
    kind: type[RegressionResults],
    with_rows: Callable[[Any], Any],
    estimates: dict[str, Any],
    shared: dict[str, Any],
    part: Part,
) -> Any:
    return with_rows(kind(design=replace(part, **shared), **estimates))


@dataclass(frozen=True)
class Quartiles:
    """The five numbers of the residuals. The least and the greatest are always exact."""

    numbers: np.ndarray
    is_exact: bool

    @staticmethod
    def of(tally: Tally) -> "Quartiles":
        return Quartiles(tally.quantiles(np.linspace(0, 1, 5)), tally.is_exact)

    def table(self, heading: str, **layout: Any) -> Table:
        marked = heading if self.is_exact else heading.replace(":", " (approximate quartiles):")
        return five_number_table(self.numbers, marked, **layout)

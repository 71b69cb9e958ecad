"""The rows of a fit, in the partitions of a Dask DataFrame.

Such a fit has the class of one in memory, and remembers the figures that its passes have found. Values for each row
come from a fit that has the same estimates and one partition's rows.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd
from dask.base import tokenize

from modelkit import partitioned
from modelkit.errors import ModelError, collect_warnings, warn
from modelkit.formula.design import Design, Headings
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import BoolArray
from modelkit.numerics.least_squares import LeastSquares, Passes, Regression
from modelkit.partitioned.design import Part, PartitionedDesign, PartitionedMatrix, PartitionedPasses
from modelkit.partitioned.estimators import FITTERS
from modelkit.partitioned.passes import Partitions, Shown, needs_memory
from modelkit.results.base import Results
from modelkit.results.estimator import Estimator
from modelkit.results.hypotheses import column_space
from modelkit.results.storage import Pair, Storage

Fit = TypeVar("Fit")
Total = TypeVar("Total")


def _partitioned(design: Headings) -> PartitionedDesign:
    assert isinstance(design, PartitionedDesign)
    return design


def _design_of(fit: object) -> PartitionedDesign:
    assert isinstance(fit, Results)
    return _partitioned(fit.design)


class PartitionedStorage(Storage):
    in_memory = False

    def require_rows(self, purpose: str) -> None:
        raise needs_memory(purpose)

    def fit(self, estimator: Estimator, design: Design) -> object:
        return pkgutil.resolve_name(FITTERS[type(estimator).__module__])(estimator, _partitioned(design))

    def prepare(self, design: Design, estimator: Estimator, formula: Formula, data: object) -> tuple[Estimator, Design]:
        data = _partitioned(design).source if data is None else data
        if partitioned.is_dask(data):
            return partitioned.prepare(estimator, formula, data)
        return super().prepare(design, estimator, formula, data)

    def least_squares(self, design: Design, columns: BoolArray) -> LeastSquares:
        return _partitioned(design).matrix.select(columns).least_squares()

    def add_up_parts(self, design: Design, work: Callable[[Design], Total]) -> Total:
        return _partitioned(design).matrix.add_up(work)

    def add_up(self, fit: Fit, work: Callable[[Fit], Total]) -> Total:
        local = _localiser(fit)
        return _design_of(fit).matrix.add_up(lambda part: work(local(part)))

    def example(self, fit: Fit) -> Fit:
        return _localiser(fit)(_design_of(fit).skeleton)

    def pair(self, first: Fit, second: Fit) -> Pair[Fit]:
        assert isinstance(first, Results) and isinstance(second, Results)
        if len({fit.design.storage and tokenize(_design_of(fit).source) for fit in (first, second)}) > 1:
            raise ModelError(
                "A fit of a Dask DataFrame can be compared only with another of the same DataFrame. "
                "Fit both to one, or both to data.compute()."
            )
        return _PartitionedPair(first, second)

    def by_row(self, fit: Fit, show: Callable[[Fit, object], Any], newdata: object = None) -> Any:
        """Lazy for the fit's own rows and for a Dask DataFrame."""
        example = self.example(fit)
        if newdata is None:
            return _for_own_rows(fit, show, show(example, None).iloc[:0])
        if not partitioned.is_dask(newdata):
            return show(example, newdata)
        with collect_warnings() as told:
            empty = show(example, partitioned.header(newdata))
        for message in told:
            warn(message)

        def of_partition(rows: pd.DataFrame) -> object:
            with collect_warnings() as warnings:
                values = show(example, rows)
            for message in (message for message in warnings if message not in told):
                warn(message)
            return values

        return Partitions.of(newdata, _design_of(fit).recipe.for_prediction().column_names()).map(of_partition, empty)


def _for_own_rows(fit: Fit, show: Callable[[Fit, object], object], empty: Shown) -> object:
    matrix, local = _design_of(fit).matrix, _localiser(fit)
    reader = matrix.reader

    def of_partition(rows: pd.DataFrame) -> object:
        part = reader(rows)
        return empty.set_axis(rows.index[:0]) if part is None else show(local(part), None)

    return matrix.partitions.map(of_partition, empty)


def _localiser(fit: Fit) -> Callable[[Part], Fit]:
    """A function from a part to its in-memory fit. It holds no Dask graph, so it can go to the workers."""
    assert isinstance(fit, Results)
    design = _design_of(fit)
    small, space, recipe, layout = replace(fit, design=design.skeleton), column_space(fit), design.recipe, design.layout
    return lambda part: replace(small, design=replace(part, whole_space=space, recipe=recipe, layout=layout))


class _PartitionedPair(Pair[Fit]):
    def add_up(self, work: Callable[[Fit, Fit], Total]) -> Total:
        return self._matrix().add_up(self._on_part(work))

    def passes(self, regression: Callable[[Fit, Fit], Regression]) -> Passes:
        return PartitionedPasses(self._matrix(), self._on_part(regression))

    def _matrix(self) -> PartitionedMatrix:
        """The first fit's, on partitions that have the columns of both."""
        one, other = _design_of(self.first), _design_of(self.second)
        both = Partitions.of(one.source, one.used_columns | other.used_columns)
        return replace(one.matrix, partitions=both, spans=None)

    def _on_part(self, work: Callable[[Fit, Fit], Total]) -> Callable[[Part], Total]:
        one, other, reader = _localiser(self.first), _localiser(self.second), _design_of(self.second).matrix.reader

        def of_part(part: Part) -> Total:
            assert part.data.source is not None
            if (second := reader(part.data.source)) is None:
                raise ModelError("The fits do not use the same rows. Fit each to the data without its incomplete rows.")
            return work(one(part), other(second))

        return of_part

"""A design whose rows stay in their partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import accumulate
from operator import methodcaller
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, collect_warnings
from modelkit.formula.columns import Layout
from modelkit.formula.design import Design, Headings
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import LeastSquares, Regression, Sums, Swept, Triangle, solve
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.partitioned.census import take_census
from modelkit.partitioned.learning import learn
from modelkit.partitioned.passes import Partitions, StandIn, needs_memory
from modelkit.results.storage import Storage

Total = TypeVar("Total")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Part(Design):
    """The design of some of the rows, with the levels, the columns and the origin of all."""

    start: int = 0  # how many complete rows come before these
    whole_space: LeastSquares | None = None

    is_part: ClassVar[bool] = True

    @cached_property
    def column_space(self) -> LeastSquares:
        assert self.whole_space is not None
        return self.whole_space


@dataclass(frozen=True)
class Reader:
    """Makes a Part of a partition's rows. It is small, and goes to the workers."""

    skeleton: Part
    n: int
    changes: tuple[Callable[[ModelMatrix], ModelMatrix], ...] = ()  # to the matrix, as for a smaller model

    def __call__(self, rows: pd.DataFrame, span: range | None = None) -> Part | None:
        """None if no row is complete. `span` is where the census found these rows among all complete ones."""
        like, frame, n = self.skeleton, Frame.of(rows), 0
        if len(rows):
            frame.conform(like.data, like.data.columns)
            with collect_warnings():  # the census has given them
                values = like.recipe.evaluate(frame, dict(like.memories), fitting=False)
            n = int(np.count_nonzero(values.kept))
        if span is not None and n != len(span):
            raise ModelError(
                "The data has changed since the Model was made: a partition has another number of complete rows. "
                "Make the Model again, and if the data is random, call .persist() on it first."
            )
        if not n:
            return None
        matrix = replace(like.layout.fill(values.variables, n, self.n), origin=like.matrix.origin)
        return replace(
            like,
            data=frame,
            kept=values.kept,
            variables=values.variables,
            inputs={name: _with_levels(value, like.inputs[name]) for name, value in values.inputs.items()},
            response=_with_levels(values.response, like.response),
            offset=values.offset,
            matrix=self._changed(matrix),
            start=span.start if span else 0,
        )

    def _changed(self, matrix: ModelMatrix) -> ModelMatrix:
        return reduce(lambda before, change: change(before), self.changes, matrix)

    @cached_property
    def example(self) -> Part:
        """The skeleton's own rows."""
        return replace(self.skeleton, matrix=self._changed(self.skeleton.matrix))


def _with_levels(value: Any, like: Any) -> Any:
    return value.recoded(like.levels) if isinstance(like, Factor) else value


@dataclass(frozen=True, eq=False)
class PartitionedMatrix(StandIn):
    """A model matrix's shape and origin, and passes over its rows."""

    partitions: Partitions
    spans: Mapping[int, range] | None  # of the partitions that have complete rows, if the census was of these
    reader: Reader

    _stands_for = ModelMatrix

    def __getattr__(self, name: str) -> Any:
        if name in ("p", "intercept", "shift", "cells", "_numeric_columns", "to_centred", "from_centred"):
            return getattr(self.reader.example.matrix, name)
        return super().__getattr__(name)

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        raise needs_memory("This")

    @property
    def n(self) -> int:
        return self.reader.n

    def add_up(self, work: Callable[[Part], Total]) -> Total:
        """One pass."""
        reader = self.reader

        def of_partition(rows: pd.DataFrame, span: range | None = None) -> Any:
            part = reader(rows, span)
            return None if part is None else work(part)

        return cast(Total, self.partitions.add_up(of_partition, self.spans))

    def select(self, keep: BoolArray) -> "PartitionedMatrix":
        return self._changed(methodcaller("select", keep))

    def constant(self) -> "PartitionedMatrix":
        return self._changed(ModelMatrix.constant)

    def _changed(self, change: Callable[[ModelMatrix], ModelMatrix]) -> "PartitionedMatrix":
        return replace(self, reader=replace(self.reader, changes=(*self.reader.changes, change)))

    def column_squares(self) -> FloatArray:
        return self.add_up(lambda part: part.matrix.column_squares())

    def least_squares(self) -> LeastSquares:
        """The response on these columns."""
        y = self.reader.skeleton.y_less_offset
        centre = float(y.mean()) if self.intercept else 0.0  # like the origin, any value among the data will do
        passes = PartitionedPasses(
            self, lambda part: Regression.of(part.matrix, part.y_less_offset, part.weights, centre)
        )
        return solve(passes, centre)


@dataclass(frozen=True)
class PartitionedPasses:
    """The solver's passes, as sums of those over each partition."""

    rows: PartitionedMatrix
    regression: Callable[[Part], Regression]
    keep: tuple[BoolArray, ...] = ()

    @property
    def matrix(self) -> ModelMatrix:
        return cast(ModelMatrix, reduce(PartitionedMatrix.select, self.keep, self.rows))

    def _add_up(self, work: Callable[[Regression], Total]) -> Total:
        regression, keep = self.regression, self.keep
        return self.rows.add_up(lambda part: work(reduce(Regression.select, keep, regression(part))))

    def sums(self) -> Sums:
        return self._add_up(Regression.sums)

    def triangle(self, swept: Swept | None = None) -> Triangle:
        return self._add_up(lambda regression: regression.triangle(swept))

    def select(self, keep: BoolArray) -> "PartitionedPasses":
        return replace(self, keep=(*self.keep, keep))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedDesign(StandIn, Headings):
    """What a Design knows of its columns and its counts."""

    source: Any  # the Dask DataFrame
    recipe: Recipe
    layout: Layout
    matrix: PartitionedMatrix
    nobs: int
    n_dropped: int
    warnings: tuple[str, ...]
    storage: Storage = field()

    _stands_for = Design

    @staticmethod
    def build(recipe: Recipe, data: Any, storage: Storage) -> "PartitionedDesign":
        partitions = Partitions.of(data, recipe.column_names())
        with collect_warnings() as warnings:
            census, design = take_census(recipe, learn(recipe, data), partitions)
        n, ends = sum(census.sizes), accumulate(census.sizes)
        spans = {
            j: range(end - size, end) for j, (size, end) in enumerate(zip(census.sizes, ends, strict=True)) if size
        }
        # The origin only keeps digits: any point among the data will do, as long as all partitions share it.
        matrix = design.layout.fill(design.variables, design.n, n)
        matrix = replace(matrix, origin=matrix.shift)
        skeleton = replace(Part(**{each.name: getattr(design, each.name) for each in fields(design)}), matrix=matrix)
        return PartitionedDesign(
            source=data.copy(),
            recipe=recipe,
            layout=design.layout,
            matrix=PartitionedMatrix(partitions, spans, Reader(skeleton, n)),
            nobs=census.nobs,
            n_dropped=census.rows - n,
            warnings=tuple(dict.fromkeys([*warnings, *design.warnings])),
            storage=storage,
        )

    def __repr__(self) -> str:
        return f"<Design {self.formula}: {self.n} rows of a Dask DataFrame, {self.matrix.p} columns>"

    @property
    def used_columns(self) -> set[str]:
        return self.skeleton.used_columns

    @property
    def n(self) -> int:
        return self.matrix.n

    @property
    def skeleton(self) -> Part:
        return self.matrix.reader.example

    @cached_property
    def column_space(self) -> LeastSquares:
        return solve(PartitionedPasses(self.matrix, Design.spanned))

    def with_formula(self, formula: Formula, contrasts: Mapping[str, str] | None = None) -> "PartitionedDesign":
        """Other contrasts. Other terms might bring other rows with them, so they are refused."""
        if formula != self.formula:
            raise needs_memory("This")
        recipe = replace(self.recipe, contrasts={**self.recipe.contrasts, **(contrasts or {})})
        return PartitionedDesign.build(recipe, self.source, self.storage)

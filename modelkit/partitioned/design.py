"""A design whose rows stay in their partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import accumulate
from operator import methodcaller
from typing import Any, ClassVar, NoReturn, Self, TypeVar, cast

import dask.dataframe as dd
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
from modelkit.numerics.model_matrix import MatrixShape, ModelMatrix
from modelkit.partitioned.census import take_census
from modelkit.partitioned.learning import learn
from modelkit.partitioned.passes import Partitions, needs_memory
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
    origin: FloatArray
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
        matrix = replace(like.layout.fill(values.variables, n, self.n), origin=self.origin)
        return replace(
            like,
            data=frame,
            kept=values.kept,
            variables=values.variables,
            inputs={name: _with_levels(value, like.inputs[name]) for name, value in values.inputs.items()},
            response=_with_levels(values.response, like.response),
            offset=values.offset,
            matrix=reduce(lambda before, change: change(before), self.changes, matrix),
            start=span.start if span else 0,
        )

    def then(self, change: Callable[[ModelMatrix], ModelMatrix]) -> "Reader":
        skeleton = replace(self.skeleton, matrix=change(self.skeleton.matrix))
        return replace(self, skeleton=skeleton, changes=(*self.changes, change))


def _with_levels(value: Any, like: Any) -> Any:
    return value.recoded(like.levels) if isinstance(like, Factor) else value


def _needs_rows(*_: object) -> NoReturn:
    raise needs_memory("This")


@dataclass(frozen=True, kw_only=True, eq=False)
class PartitionedMatrix(MatrixShape):
    """A model matrix's shape, and passes over its rows. Its `numbers` and `cells` are the skeleton's."""

    partitions: Partitions
    spans: Mapping[int, range] | None  # of the partitions that have complete rows, if the census was of these
    reader: Reader

    __matmul__ = _needs_rows

    def add_up(self, work: Callable[[Part], Total]) -> Total:
        """One pass."""
        reader = self.reader

        def of_partition(rows: pd.DataFrame, span: range | None = None) -> Total | None:
            part = reader(rows, span)
            return None if part is None else work(part)

        return self.partitions.add_up(of_partition, self.spans)

    def select(self, keep: BoolArray) -> Self:
        return replace(super().select(keep), reader=self.reader.then(methodcaller("select", keep)))

    def constant(self) -> Self:
        return replace(super().constant(), reader=self.reader.then(ModelMatrix.constant))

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

    matrix: PartitionedMatrix
    regression: Callable[[Part], Regression]

    def sums(self) -> Sums:
        regression = self.regression
        return self.matrix.add_up(lambda part: regression(part).sums())

    def triangle(self, swept: Swept | None = None) -> Triangle:
        regression = self.regression
        return self.matrix.add_up(lambda part: regression(part).triangle(swept))

    def select(self, keep: BoolArray) -> "PartitionedPasses":
        regression = self.regression
        shape = MatrixShape.select(self.matrix, keep)  # the parts keep all columns, since the weights may need them
        return PartitionedPasses(shape, lambda part: regression(part).select(keep))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedDesign(Headings):
    """What a Design knows of its columns and its counts."""

    source: dd.DataFrame
    recipe: Recipe
    layout: Layout
    matrix: PartitionedMatrix
    nobs: int
    n_dropped: int
    warnings: tuple[str, ...]
    storage: Storage = field()

    # What only a design in memory has. Functions of fits refuse before they come here, and name themselves.
    data = kept = index = positions = variables = inputs = memories = property(_needs_rows)
    X = y = y_less_offset = response = offset = weights = groups = property(_needs_rows)
    basis = new_rows = plus_offset = relearn = spanned = spread = take = _needs_rows
    with_response = without_unused_columns = _needs_rows

    @staticmethod
    def build(recipe: Recipe, data: dd.DataFrame, storage: Storage) -> "PartitionedDesign":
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
        shape, reader = (n, matrix.p, matrix.numbers, matrix.cells, matrix.intercept), Reader(skeleton, n, matrix.shift)
        return PartitionedDesign(
            source=data.copy(),
            recipe=recipe,
            layout=design.layout,
            matrix=PartitionedMatrix(*shape, origin=matrix.shift, partitions=partitions, spans=spans, reader=reader),
            nobs=census.nobs,
            n_dropped=census.rows - n,
            warnings=tuple(dict.fromkeys([*warnings, *design.warnings])),
            storage=storage,
        )

    def __repr__(self) -> str:
        return f"<Design {self.formula}: {self.n} rows of a Dask DataFrame, {self.matrix.p} columns>"

    @property
    def of_fit(self) -> Design:
        """Itself. A fit declares a `Design`, which is what plug-ins get, and reaches these rows through `storage`."""
        return cast(Design, self)

    @property
    def used_columns(self) -> set[str]:
        return self.skeleton.used_columns

    @property
    def n(self) -> int:
        return self.matrix.n

    @property
    def skeleton(self) -> Part:
        return self.matrix.reader.skeleton

    @cached_property
    def column_space(self) -> LeastSquares:
        return solve(PartitionedPasses(self.matrix, Design.spanned))

    def with_formula(self, formula: Formula, contrasts: Mapping[str, str] | None = None) -> "PartitionedDesign":
        """Other contrasts. Other terms might bring other rows with them, so they are refused."""
        if formula != self.formula:
            raise needs_memory("This")
        recipe = replace(self.recipe, contrasts={**self.recipe.contrasts, **(contrasts or {})})
        return PartitionedDesign.build(recipe, self.source, self.storage)

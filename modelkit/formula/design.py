"""The Design: everything that an estimator is given, on the rows that it is to use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, collect_warnings
from modelkit.formula.columns import Layout
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame
from modelkit.formula.known import Memory
from modelkit.formula.nodes import Name
from modelkit.formula.recipe import Recipe, as_numbers
from modelkit.formula.terms import Formula
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory
from modelkit.numerics.least_squares import LeastSquares, Regression, solve
from modelkit.numerics.model_matrix import MatrixShape, ModelMatrix, Selection


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Rows:
    """The complete rows of a frame, as a model sees them: the fit's own, or new ones to predict at."""

    data: Frame  # all rows, complete or not
    kept: BoolArray  # which of them are here
    variables: Mapping[str, Variable]  # the terms' variables, by label
    inputs: Mapping[str, Any]  # the estimator's row inputs: arrays of numbers, or Factors
    matrix: ModelMatrix
    offset: FloatArray | None  # the formula's offsets and the option's, added up

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.matrix.n

    @cached_property
    def index(self) -> "pd.Index[Any]":
        """The rows' labels."""
        return self.data.index if self.n == len(self.data) else self.data.index[self.kept]

    @property
    def positions(self) -> IntArray:
        """Where the rows stand in the frame."""
        return np.flatnonzero(self.kept)

    @property
    def X(self) -> FloatArray:
        """The model matrix, written out anew."""
        return self.matrix.to_array()

    def plus_offset(self, values: FloatArray) -> FloatArray:
        return values if self.offset is None else values + self.offset

    def spread(self, values: FloatArray) -> FloatArray:
        """One value (or row of values) for each row of the frame, NaN where that is incomplete."""
        full = np.full((len(self.data), *values.shape[1:]), np.nan)
        full[self.kept] = values
        return full


@dataclass(frozen=True)
class Basis:
    """Orthonormal columns Q = X·transform that span the model matrix.

    An estimator that works on Q need not care about units, origins or aliased columns.
    """

    Q: FloatArray
    transform: FloatArray  # from coefficients of Q to coefficients of X
    aliased: BoolArray


class Headings:
    """What a design says of its terms and its columns, wherever its rows are."""

    recipe: Recipe
    layout: Layout
    matrix: MatrixShape
    storage: Any = None  # if the rows are not in memory, the way to them; see results/storage.py

    @property
    def formula(self) -> Formula:
        return self.recipe.formula

    @property
    def response_name(self) -> str:
        """The left side of the formula, without backticks if it is just a column."""
        response = self.formula.response
        return response.name if isinstance(response, Name) else str(response)

    @property
    def names(self) -> list[str]:
        """R's names for the columns of the model matrix."""
        return self.layout.names

    @property
    def terms(self) -> dict[str, range]:
        """Each term's columns, by its label."""
        return self.layout.terms


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Design(Rows, Headings):
    """A formula evaluated on data, with what it has learnt there."""

    recipe: Recipe
    layout: Layout
    matrix: ModelMatrix
    memories: dict[str, Memory]
    response: Variable | None
    warnings: tuple[str, ...] = ()

    is_part: ClassVar[bool] = False  # whether these are only some of the fit's rows, as of one partition

    @staticmethod
    def build(
        recipe: Recipe, data: Frame, within: BoolArray | None = None, learnt: Mapping[str, Memory] | None = None
    ) -> "Design":
        """Evaluate on all rows, drop the incomplete ones and those not `within`, then drop unused levels."""
        memories = dict(learnt or {})
        with collect_warnings() as warnings, np.errstate(all="ignore"):
            values = recipe.evaluate(data, memories, within=within)
            layout = Layout.learn(recipe.formula, values.variables, recipe.codings(values.variables))
            matrix = layout.fill(values.variables, int(np.count_nonzero(values.kept)))
        data.watch()
        return Design(
            **values._asdict(),
            data=data,
            matrix=matrix,
            recipe=recipe,
            layout=layout,
            memories=memories,
            warnings=tuple(warnings),
        )

    def __repr__(self) -> str:
        return f"<Design {self.formula}: {self.n} rows, {self.matrix.p} columns>"

    @property
    def used_columns(self) -> set[str]:
        """The names of the data's columns that have been read."""
        return set(self.data.columns)

    @cached_property
    def y(self) -> FloatArray:
        """The response as numbers; any other kind of response is refused."""
        if self.response is None:
            raise ModelError(f"The formula {self.formula} has no response.")
        return as_numbers(f"The response {self.formula.response}", str(self.formula.response), self.response)

    @property
    def y_less_offset(self) -> FloatArray:
        return self.y if self.offset is None else self.y - self.offset

    @property
    def weights(self) -> FloatArray | None:
        """The prior weights, if there are any."""
        return self.inputs.get("weights")

    @property
    def groups(self) -> Factor | None:
        return self.inputs.get("groups")

    @property
    def nobs(self) -> int:
        """The number of rows that count, which those of zero weight do not."""
        return self.n if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def n_dropped(self) -> int:
        return len(self.data) - self.n

    @cached_property
    def column_space(self) -> LeastSquares:
        """The unweighted factorisation of the rows that count: rank, aliased columns and null space."""
        return solve(self.spanned())

    def spanned(self) -> Regression:
        """The regression that finds `column_space`."""
        return Regression.spanned(self.matrix, None if self.nobs == self.n else np.sign(self.inputs["weights"]))

    def basis(self) -> Basis:
        """An orthonormal basis of the model matrix."""
        require_memory(2 * self.n * self.matrix.p, "This estimator's dense model matrix", "Use fewer terms or levels.")
        transform = self.column_space.unscaled.full_root()
        return Basis(self.matrix @ transform, transform, self.column_space.aliased)

    def new_rows(self, newdata: object) -> Rows:
        """New data through what the fit has learnt. The response is not needed."""
        data = newdata if isinstance(newdata, Frame) else Frame.of(newdata)
        recipe = self.recipe.for_prediction()
        data.conform(self.data, [name for name in recipe.column_names() if name in self.data.columns])
        with np.errstate(all="ignore"):
            values = recipe.evaluate(data, self.memories, fitting=False)._asdict()
            del values["response"]
            return Rows(**values, data=data, matrix=self.layout.fill(values["variables"], int(values["kept"].sum())))

    def take(self, rows: Selection) -> "Design":
        """Some rows, perhaps repeated, with the same columns: levels, knots and centres stay as they were learnt."""
        matrix = self.matrix.take(rows)
        return replace(
            self,
            data=self.data.take(self.positions[rows]),
            kept=np.ones(matrix.n, dtype=bool),
            variables={label: value[rows] for label, value in self.variables.items()},
            inputs={name: _take_input(value, rows) for name, value in self.inputs.items()},
            matrix=matrix,
            offset=None if self.offset is None else self.offset[rows],
            response=None if self.response is None else self.response[rows],
        )

    def relearn(self, rows: Selection) -> "Design":
        """The design that these rows would have given by themselves."""
        return Design.build(self.recipe, self.data.take(self.positions[rows]))

    def without_unused_columns(self) -> "Design":
        """A fit carries only the columns that it uses, whatever the fit before it had read."""
        return replace(self, data=self.data.fork(keep=set(self.recipe.column_names())))

    def with_response(self, response: Variable) -> "Design":
        """The same rows and columns, with another response, such as a simulated one."""
        return replace(self, response=response)

    def with_formula(self, formula: Formula, contrasts: Mapping[str, str] | None = None) -> "Design":
        """Other ordinary terms, or other contrasts, on the same rows."""
        chosen = {**self.recipe.contrasts, **(contrasts or {})}
        relevant = {label: name for label, name in chosen.items() if label in formula.variables}
        recipe = replace(self.recipe, formula=formula, contrasts=relevant)
        return Design.build(recipe, self.data.fork(), within=self.kept)


def _take_input(value: Variable, rows: Selection) -> Variable:
    return value[rows].without_unused() if isinstance(value, Factor) else value[rows]

"""A fit along one column of the data, with the other columns held at typical values."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError, collect_warnings, did_you_mean, listing
from modelkit.formula.dates import on_the_clock
from modelkit.formula.design import Design, Rows
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Column, Frame, as_factor, as_floats
from modelkit.formula.nodes import names_in
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.plots.fitted import FittedGroup, draw_curves, draw_means
from modelkit.plots.style import PALETTE, label_axes, one_panel, plain
from modelkit.report.numbers import format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Interval: TypeAlias = Callable[[Rows, str, float, bool], dict[str, FloatArray]]  # rows, kind, alpha, on the link scale

POINTS = 150
MOST_LEVELS = 40


@dataclass(frozen=True)
class Section:
    """The values of `x` to predict at, for each group of the fit's rows."""

    design: Design
    x: str
    by: str | None

    @staticmethod
    def of(design: Design, x: str | None, by: str | None) -> "Section":
        """By default `x` is the first numeric predictor, or else the first of any kind."""
        names = _predictors(design)
        if not names:
            raise ModelError(f"The formula {design.formula} has no predictor to plot against.")
        for option, name in (("x", x), ("by", by)):
            if name is not None and name not in names:
                hint = did_you_mean(name, names)
                raise ModelError(f"{option}={name!r} is not a predictor of the fit.{hint} It has {listing(names)}.")
        x = x or min(names, key=lambda name: (name == by, _is_categorical(design, name)))
        if x == by:
            raise ModelError(f"x and by are both {x!r}. Name two different predictors.")
        section = Section(design, x, by)
        for name in filter(None, [x if section.is_categorical else None, by]):
            if (count := len(section.factor(name).levels)) > MOST_LEVELS:
                raise ModelError(f"{name} has {count} values, and a plot can tell apart at most {MOST_LEVELS}.")
        return section

    def plot(self, y: FloatArray, interval: Interval, alpha: float, ax: "Axes | None") -> "Figure":
        groups = [self._fitted(label, members, y, interval, alpha) for label, members in self.groups().items()]
        figure, ax = one_panel(ax)
        level, held = f"{100 * (1 - alpha):g}%", self.held()
        if self.is_categorical:
            draw_means(ax, groups, level, self.factor(self.x).levels)
        else:
            draw_curves(ax, groups, level)
        if len(groups) <= len(PALETTE):
            ax.legend(title=self.by and plain(self.by), frameon=False, fontsize="small")
        label_axes(ax, self.x, str(self.design.formula.response).strip("`"), held and f"At {held}")
        return figure

    def _fitted(self, label: str, members: IntArray, y: FloatArray, interval: Interval, alpha: float) -> FittedGroup:
        values, rows = self.grid(members)

        def limits(kind: str) -> dict[str, FloatArray]:
            with collect_warnings():
                return {name: rows.spread(part) for name, part in interval(rows, kind, alpha, False).items()}

        def placed(column: Column) -> NDArray[Any]:
            if self.is_categorical or isinstance(column, Factor):
                return self._labels(self.x, column).recoded(self.factor(self.x).levels).codes
            return on_the_clock(column, self.design.data.calendars.get(self.x))

        observation = None
        if self.by is None and self.design.weights is None and not np.isin(y, (0, 1)).all():
            with contextlib.suppress(ModelError):  # not every fit has them
                observation = limits("prediction")
        points = placed(self.column(self.x)[members])
        return FittedGroup(label, points, y[members], placed(values), limits("confidence"), observation)

    @property
    def is_categorical(self) -> bool:
        return _is_categorical(self.design, self.x)

    def column(self, name: str) -> Column:
        return self.design.data[name][self.design.kept]

    def factor(self, name: str) -> Factor:
        return self._labels(name, self.column(name)).without_unused()

    def _labels(self, name: str, column: Column) -> Factor:
        return as_factor(column, self.design.data.calendars.get(name))

    def groups(self) -> dict[str, IntArray]:
        """The rows of each level of `by`."""
        if self.by is None:
            return {"": np.arange(self.design.n)}
        factor = self.factor(self.by)
        return {level: np.flatnonzero(factor.codes == code) for code, level in enumerate(factor.levels)}

    def grid(self, members: IntArray) -> tuple[Column, Rows]:
        """Values that span x among these rows, and the same through the formula."""
        own = self.column(self.x)[members]
        if self.is_categorical or isinstance(own, Factor):
            values = own[np.unique(as_factor(own).codes, return_index=True)[1]]
        else:
            ordered = np.unique(own)
            is_continuous = own.dtype.kind == "f" and (ordered % 1).any()  # whole numbers may be steps of a walk
            spread = np.unique(np.linspace(0, len(ordered) - 1, POINTS).astype(int))
            values = np.linspace(ordered[0], ordered[-1], POINTS) if is_continuous else ordered[spread]
        rows = {name: members[0] if name == self.by else self._typical_row(name) for name in _needed(self.design)}
        columns = {name: self.column(name)[np.full(len(values), row)] for name, row in rows.items()}
        with collect_warnings():  # they speak of rows that the user never sees
            return values, self.design.new_rows(Frame(pd.RangeIndex(len(values)), columns | {self.x: values}))

    def held(self) -> str:
        """Where the other columns are held, for the title."""
        shown = []
        for name in (name for name in _needed(self.design) if name not in (self.x, self.by)):
            value = self.column(name)[np.array([self._typical_row(name)])]
            if not isinstance(value, Factor) and value.dtype.kind == "f":
                shown.append(f"{name} = {format_number(value[0], 4)}")
            else:
                shown.append(f"{name} = {self._labels(name, value).without_unused().levels[0]}")
        return ", ".join(shown) if len(shown) <= 3 else "the other predictors' medians and commonest levels"

    def _typical_row(self, name: str) -> int:
        """A row with the median, or with the commonest level."""
        column = self.column(name)
        if isinstance(column, Factor):
            return int(np.argmax(column.codes == np.bincount(column.codes + 1)[1:].argmax()))
        values = as_floats(column)
        middle = (int(np.isfinite(values).sum()) - 1) // 2
        return int(np.argpartition(values, middle)[middle])


def _needed(design: Design) -> list[str]:
    return [name for name in design.recipe.for_prediction().column_names() if name in design.data.columns]


def _predictors(design: Design) -> list[str]:
    nodes = [*design.formula.variables.values(), *design.formula.smooths]
    return list(dict.fromkeys(name for node in nodes for name in names_in(node) if name in _needed(design)))


def _is_categorical(design: Design, name: str) -> bool:
    """Whether the model knows the column only at the values that it has, as k in factor(k) or (1 | k)."""
    column = design.data[name]
    if isinstance(column, Factor):
        return True
    uses = [(node, design.variables[label]) for label, node in design.formula.variables.items()]
    uses += [(item.source, design.inputs[label]) for label, item in design.recipe.inputs.items() if item.predicts]
    factors = [value for node, value in uses if name in names_in(node) and isinstance(value, Factor)]
    return any(len(factor.levels) >= len(np.unique(column[design.kept])) for factor in factors)

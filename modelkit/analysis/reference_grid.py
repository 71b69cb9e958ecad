"""Marginal means as combinations of coefficients: rows of the model matrix, averaged over a grid of the predictors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, cast

import numpy as np
import pandas as pd

from modelkit.analysis.labels import find_label
from modelkit.errors import ModelError, check_number, collect_warnings, did_you_mean, listing, warn
from modelkit.formula.dates import from_days, written_date
from modelkit.formula.design import Design, Rows
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.frame import Column, Frame, as_factor, as_floats, is_dates
from modelkit.formula.nodes import Name, Node, names_in
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.results.abilities import Smooths


@dataclass(frozen=True)
class ReferenceGrid:
    """The values that each column of the data takes: a factor's levels, and a covariate's mean."""

    design: Design
    axes: dict[str, Column]
    chosen: frozenset[str]  # those whose values the user gave
    of_smooths: Smooths | None = None
    smooths: tuple[str, ...] = ()  # the terms that are evaluated on the grid; the others are at their average

    @staticmethod
    def of(design: Design, at: object = None, smooths: Smooths | None = None) -> "ReferenceGrid":
        names = [*_columns_in(design, list(design.formula.variables.values())), *_offset_columns(design)]
        names += [name for label in smooths.variables for name in _columns_of(smooths, label)] if smooths else []
        axes = {name: _axis(design, name) for name in names}
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must be a dict such as {{'x': [1, 2]}}, not {at!r:.60}.")
        for name, values in (at or {}).items():
            if name not in axes:
                raise ModelError(f"at names {name!r}, which the fit's terms do not use.{did_you_mean(name, axes)}")
            axes[name] = _chosen(design, name, axes[name], values)
        return ReferenceGrid(design, axes, frozenset(at or ()), smooths)

    def with_smooths_of(self, names: Sequence[str]) -> "ReferenceGrid":
        """The grid that evaluates each smooth of which a variable is among these, or has been given values."""
        design, smooths, named = self.design, self.of_smooths, self.chosen.union(names)
        if smooths is None:
            return self
        included = []
        for label, variables in smooths.variables.items():
            is_centred = label in smooths.centred  # otherwise it multiplies a number
            if named.intersection(variables if is_centred else _columns_of(smooths, label)):
                included.append(label)
            elif not is_centred:
                raise ModelError(
                    f"{label} does not average to zero, so the means would miss it. Give values of its variables with "
                    "at=, or use predict_interval."
                )
        used = {*named, *_columns_in(design, list(design.formula.variables.values())), *_offset_columns(design)}
        used.update(name for label in included for name in _columns_of(smooths, label))
        return replace(
            self, axes={name: axis for name, axis in self.axes.items() if name in used}, smooths=tuple(included)
        )

    def averaged_smooths(self, names: Sequence[str]) -> FloatArray | None:
        """For each cell of these columns, what the included smooths add, as a combination of all their coefficients."""
        if self.of_smooths is None or not self.smooths:
            return None
        count, shares = math.prod(len(self.axes[name]) for name in names), []
        for label in self.smooths:
            frame = self._frame([*self.varying(_columns_of(self.of_smooths, label), names), *names])
            try:
                with collect_warnings():  # they speak of rows that the user never sees
                    columns = self.of_smooths.columns(label, frame)
            except ModelError as error:
                raise ModelError(f"{error} Choose the values with at=; by default a number is at its mean.") from None
            shares.append(columns.reshape(count, -1, columns.shape[1]).mean(axis=1))
        for name in self.chosen.intersection(n for label in self.smooths for n in self.of_smooths.variables[label]):
            values, seen = self.axes[name], self.design.data[name][self.design.kept]
            if isinstance(values, Factor) or isinstance(seen, Factor):
                continue
            if as_floats(values).min() < as_floats(seen).min() or as_floats(values).max() > as_floats(seen).max():
                warn(
                    f"at[{name!r}] lies outside the data, where a smooth is extrapolated. For a walk or a season "
                    "these errors leave out the steps to come, which predict_interval counts.",
                    "extrapolation",
                )
        if np.isnan(total := np.sum(shares, axis=0)).any():
            raise ModelError("A smooth term is not defined at some of the grid's values. Choose others with at=.")
        return np.asarray(total)

    def columns(self, names: object) -> list[str]:
        """The data's columns that are meant by a column's name, a term, or a list of them."""
        formula = self.design.formula
        if isinstance(names, list | tuple):
            return list(dict.fromkeys(column for name in names for column in self.columns(name)))
        if isinstance(names, str) and names in self.axes:
            return [names]
        if isinstance(names, str) and ":" in names and names not in formula.variables:
            return self.columns([name.strip() for name in names.split(":")])
        return _columns_in(self.design, [formula.variables[find_label(names, list(formula.variables), "predictor")]])

    def levels(self, name: str) -> list[Any]:
        """What each value on a column's axis is called. One that stands for an interval has the interval's name."""
        axis, design = self.axes[name], self.design
        if isinstance(axis, Factor):
            return [axis.levels[code] for code in axis.codes]
        column = design.data[name][design.kept]
        if len(axis) > 1 and name not in self.chosen and not np.isin(np.asarray(column), axis).all():
            rows = [int(np.argmax(column == value)) for value in axis]
            factors = cast(list[Factor], _uses(design, name))
            return [" ".join(factor.levels[factor.codes[row]] for factor in factors) for row in rows]
        if not is_dates(axis):
            return list(axis.tolist())
        dates = as_factor(axis, design.data.calendars.get(name))
        return [dates.levels[code] for code in dates.codes]

    def cells(self, names: Sequence[str]) -> dict[str, IntArray]:
        """Every combination of these columns, as positions on their axes; the first varies fastest."""
        shape = [len(self.axes[name]) for name in names]
        require_memory(math.prod(shape) * (len(self.axes) + 10), "The grid of means", "Use fewer levels or factors.")
        return dict(zip(names, np.unravel_index(np.arange(math.prod(shape)), shape, order="F"), strict=True))

    def averaged_rows(self, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
        """For each cell of these columns, the mean row of the model matrix over all others, and the mean offset.

        A term is averaged over its own columns alone, which spares the product of all the factors' levels.
        """
        design, formula = self.design, self.design.formula
        count = math.prod(len(self.axes[name]) for name in names)
        require_memory(6 * count * design.matrix.p, f"A table of {count:,} means", "Use fewer levels or factors.")
        spans: dict[tuple[str, ...], list[int]] = {(): [0] if formula.intercept else []}
        for term, columns in zip(formula.terms, design.terms.values(), strict=True):
            used = _columns_in(design, [formula.variables[label] for label in term])
            spans.setdefault(self.varying(used, names), []).extend(columns)
        means = np.empty((count, design.matrix.p))
        for others, positions in spans.items():
            matrix = self._rows([*others, *names]).matrix.select(np.isin(np.arange(design.matrix.p), positions))
            size = matrix.n // count
            cells = (matrix.take(slice(start, start + size)) for start in range(0, matrix.n, size))
            means[:, positions] = (
                [cell.transpose_times(np.ones(size)) / size for cell in cells] if others else matrix.to_array()
            )
        return means, self._offsets(names, count)

    @property
    def mean_offset(self) -> float | None:
        """Where the offset is held, if there is one and `at` has not given it other values."""
        offset = self.design.offset
        return None if offset is None or self.chosen & set(_offset_columns(self.design)) else float(offset.mean())

    def _offsets(self, names: Sequence[str], count: int) -> FloatArray:
        if self.mean_offset is not None:
            return np.full(count, self.mean_offset)
        rows = self._rows([*self.varying(_offset_columns(self.design), names), *names])
        return np.asarray(rows.plus_offset(np.zeros(rows.n)).reshape(count, -1).mean(axis=1))

    def averaged_by_levels(self, factors: Sequence[str]) -> tuple[FloatArray, FloatArray]:
        """The same for the cells of the formula's factors, whose levels need not be those of the data's columns."""
        names = _columns_in(self.design, [self.design.formula.variables[label] for label in factors])
        cell, count = cell_codes(self.design, self._rows(names), factors)
        shares = cell == np.arange(count)[:, None]
        if not shares.any(axis=1).all():
            raise ModelError(f"The levels of {':'.join(factors)} cannot be set apart from the other terms' values.")
        rows, offset = self.averaged_rows(names)
        weights = shares / shares.sum(axis=1, keepdims=True)
        return weights @ rows, weights @ offset

    def held(self, names: Sequence[str]) -> list[str]:
        """The columns of the terms, other than `names`, that stay at one value."""
        of_terms = _columns_in(self.design, [*self.design.formula.variables.values(), *self.design.formula.smooths])
        used = self.chosen.union(of_terms)
        return [name for name, axis in self.axes.items() if name in used and name not in names and len(axis) == 1]

    def interacts(self, name: str, names: Sequence[str]) -> bool:
        """Whether a term has both this column and one of the others."""
        formula = self.design.formula
        terms = (_columns_in(self.design, [formula.variables[label] for label in term]) for term in formula.terms)
        return any(name in used and not set(names).isdisjoint(used) for used in terms)

    def varying(self, among: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
        """The columns, other than `names`, that have several values to average over."""
        return tuple(name for name in self.axes if name in among and name not in names and len(self.axes[name]) > 1)

    def _frame(self, names: Sequence[str]) -> Frame:
        """The grid of these columns, with all others at their first value."""
        cells = self.cells(names)
        first = np.zeros(len(cells[names[0]]), dtype=np.intp)
        return Frame(
            pd.RangeIndex(len(first)), {name: axis[cells.get(name, first)] for name, axis in self.axes.items()}
        )

    def _rows(self, names: Sequence[str]) -> Rows:
        """The same through the formula."""
        design, frame = self.design, self._frame(names)
        inputs = {}
        if offset := design.recipe.inputs.get("offset"):  # under a name of its own, since it may have been an array
            frame.columns["(grid offset)"] = frame[offset.source.name]
            inputs["offset"] = replace(offset, source=Name("(grid offset)"))
        bare = replace(design, recipe=replace(design.recipe, inputs=inputs))
        with collect_warnings():  # they speak of rows that the user never sees
            rows = bare.new_rows(frame)
        if rows.n < len(frame):
            raise ModelError("A term is not defined at some of the grid's values. Choose others with at=.")
        return rows


def cell_codes(design: Design, rows: Rows, factors: Sequence[str]) -> tuple[IntArray, int]:
    """Each row's cell among the factors' levels, the first varying fastest, and the number of cells."""
    levels = [design.layout.codings[label].levels for label in factors]
    codes = [
        cast(Factor, rows.variables[label]).recoded(known).codes for label, known in zip(factors, levels, strict=True)
    ]
    shape = [len(known) for known in levels]
    return np.asarray(np.ravel_multi_index(codes, shape, order="F")), math.prod(shape)


def _columns_in(design: Design, nodes: Sequence[Node]) -> list[str]:
    return list(dict.fromkeys(name for node in nodes for name in names_in(node) if name in design.data.columns))


def _columns_of(smooths: Smooths, label: str) -> list[str]:
    return [*smooths.variables[label], *smooths.multipliers[label]]


def _offset_columns(design: Design) -> list[str]:
    option = design.recipe.inputs.get("offset")
    return _columns_in(design, [*design.formula.offsets, *([option.source] if option else [])])


def _uses(design: Design, name: str) -> list[Variable]:
    """The formula's variables that are made from a column."""
    return [design.variables[label] for label, node in design.formula.variables.items() if name in names_in(node)]


def _axis(design: Design, name: str) -> Column:
    """As in R's emmeans, a column of two numbers counts as a factor."""
    column = design.data[name][design.kept]
    if isinstance(column, Factor):
        return replace(column, codes=np.unique(column.codes[column.codes >= 0]))
    uses = _uses(design, name)
    factors = [use for use in uses if isinstance(use, Factor)]
    distinct, first = np.unique(column, return_index=True)
    if uses and len(distinct) <= max([2, *(len(factor.levels) for factor in factors)]):
        return distinct
    if uses and len(factors) == len(uses):  # cut(x, 3): one value stands for each interval
        codes = np.column_stack([factor.codes[first] for factor in factors])
        return distinct[np.sort(np.unique(codes, axis=0, return_index=True)[1])]
    mean = np.array([np.nanmean(as_floats(column))])
    return from_days(mean) if is_dates(column) else mean


def _date(design: Design, name: str, value: object) -> Any:
    if isinstance(value, str):
        return from_days(np.array([written_date(value, design.data.calendars.get(name))]))
    dates = Frame.of({name: [value]})
    dates.conform(design.data, [name])
    return dates[name]


def _chosen(design: Design, name: str, axis: Column, given: Any) -> Column:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or len(set(map(str, values))) < len(values):
        raise ModelError(f"at[{name!r}] must be one value, or several that differ.")
    if is_dates(axis):
        return np.concatenate([_date(design, name, value) for value in values])
    if not isinstance(axis, Factor):
        if all(isinstance(value, timedelta | np.timedelta64) for value in values):
            return Frame.of({name: values})[name]
        numbers = np.array([check_number(f"at[{name!r}]", value) for value in values])
        return Frame.of({name: values})[name] if axis.dtype.kind in "iu" else numbers  # which keeps a long id whole
    known = {axis.levels[code]: code for code in axis.codes}
    if unknown := [value for value in values if label_of(value) not in known]:
        raise ModelError(f"{name} has no level {listing(unknown)}. It has {listing(known)}.")
    return replace(axis, codes=np.array([known[label_of(value)] for value in values]))

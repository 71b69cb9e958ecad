"""What a test is given, samples or a formula with data, read into checked arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from narwhals import dependencies as libraries

from modelkit.errors import ModelError, counted, listing, warn
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, as_floats, read_column, refuse_lazy
from modelkit.formula.misreads import warn_of_lookalike_levels, warn_of_missing_marks
from modelkit.formula.nodes import Name, Node
from modelkit.formula.recipe import as_numbers, warn_of_bad_reading
from modelkit.formula.sources import as_series
from modelkit.formula.terms import Formula, read_formula
from modelkit.formula.values import Variable
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.stats.group_codes import are_group_codes
from modelkit.stats.ties import merge_ties

ROUNDING = 10 * float(np.finfo(float).eps)  # a spread below this share of the values' size is rounding error
BY_FORMULA = "To compare groups, pass a formula and data: ('y ~ g', {'y': values, 'g': groups})."


@dataclass(frozen=True)
class Sample:
    """Finite numbers in the order given, their name, and how many missing ones were left out."""

    values: FloatArray
    name: str
    dropped: int = 0
    remarks: tuple[str, ...] = ()  # on how the input was read

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def notes(self) -> tuple[str, ...]:
        deleted = f"({counted(self.dropped, 'observation')} deleted due to missingness)"
        return (*self.remarks, deleted) if self.dropped else self.remarks

    def with_ties_merged(self) -> Self:
        return replace(self, values=merge_ties(self.values))

    def require(self, least: int) -> None:
        if self.n < least:
            raise ModelError(f"{self.name} has {counted(self.n, 'usable value')}, and this needs at least {least}.")

    def require_spread(self) -> None:
        if np.ptp(self.values) <= ROUNDING * np.abs(self.values).max():
            raise ModelError(f"The values of {self.name} are constant, so there is no variation to test.")


@dataclass(frozen=True, kw_only=True)
class Groups(Sample):
    """A sample whose values each belong to one of several groups, none of them empty."""

    codes: IntArray
    levels: tuple[str, ...]
    axes: tuple[str, str] | None = None  # the names of the response and the factor, if a formula gave them

    @property
    def k(self) -> int:
        return len(self.levels)

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.codes, minlength=self.k)

    @cached_property
    def means(self) -> FloatArray:
        rough = np.bincount(self.codes, self.values) / self.sizes
        return rough + np.bincount(self.codes, self.values - rough[self.codes]) / self.sizes

    @cached_property
    def squares(self) -> FloatArray:
        """Each group's sum of squares about its mean; exactly 0 where that is only rounding."""
        squares = np.bincount(self.codes, (self.values - self.means[self.codes]) ** 2)
        return np.where(np.sqrt(squares / self.sizes) <= ROUNDING * np.abs(self.means), 0, squares)

    @property
    def pooled_variance(self) -> float:
        return float(self.squares.sum() / (self.n - self.k))

    def variances(self, positive: bool = False) -> FloatArray:
        """Each group's variance, or a refusal that names the groups which have none."""
        self._refuse(self.sizes < 2, "only one value", "This test needs at least 2 in every group")
        self._refuse(positive & (self.squares == 0), "constant values", "This test needs variation in every group")
        return self.squares / (self.sizes - 1)

    def _refuse(self, bad: Any, problem: str, rule: str) -> None:
        if bad.any():
            names = listing(self.levels[code] for code in np.flatnonzero(bad))
            raise ModelError(f"In {self.name}, these groups have {problem}: {names}. {rule}; drop or merge them.")

    def require_spread_within(self) -> None:
        if not self.squares.any():
            raise ModelError(f"In {self.name}, each group is constant or a single value, so there is no variation.")

    def __iter__(self) -> Iterator[FloatArray]:
        """Each group's values, in the order given."""
        return iter(np.split(self.values[np.argsort(self.codes, kind="stable")], np.cumsum(self.sizes)[:-1]))


@dataclass(frozen=True)
class Given:
    """Variables as they were given: missing values are still in place, and may be text."""

    variables: list[Variable]
    names: list[str]
    indexes: "Sequence[pd.Index[Any] | None]" = ()  # of those that were Series
    factor: Factor | None = None  # the right side of a formula, which splits its one variable
    factor_name: str = ""
    scale: tuple[str, ...] = ()  # the levels, if the variables were ordered categories

    @property
    def is_single(self) -> bool:
        return len(self.variables) == 1 and self.factor is None

    @property
    def name(self) -> str:
        if self.factor is not None:
            return f"{self.names[0]} by {self.factor_name}"
        return " and ".join(self.names) if len(self.names) <= 4 else f"{len(self.names)} samples"

    def numbers(self, position: int = 0) -> FloatArray:
        """One variable as numbers, NaN where missing."""
        name = self.names[position]
        values = as_numbers(name, name, self.variables[position])
        if infinite := int(np.isinf(values).sum()):
            raise ModelError(f"{name} is infinite in {counted(infinite, 'row')}. Drop or recode them.")
        size = np.nanmax(np.abs(values), initial=0)
        if size and not 1e-120 < size < 1e120:
            raise ModelError(f"The values of {name}, up to {size:.0e}, are too extreme to be squared. Rescale them.")
        return values

    def ranked(self, one_scale: bool = True) -> "Given":
        """With ordered categories numbered from 1, for a test that uses nothing but their order."""
        scales = [v.levels if isinstance(v, Factor) and v.ordered else () for v in self.variables]
        if one_scale and len(set(scales)) > 1:
            raise ModelError(f"{self.name} are not on one scale. Give them the same ordered categories, or numbers.")
        variables = [
            v.mapped(np.arange(1.0, len(scale) + 1)) if scale and isinstance(v, Factor) else v
            for v, scale in zip(self.variables, scales, strict=True)
        ]
        return replace(self, variables=variables, scale=scales[0] if one_scale else ())

    def require_no_shift(self, value: float) -> None:
        if self.scale and value:
            raise ModelError(f"Ordered categories have no distances, so value={value:g} means nothing. Leave it out.")

    def _remarks_on_samples(self) -> tuple[str, ...]:
        """Warn if one of two samples seems to hold the other's groups."""
        if self.scale:
            return (f"The categories are ranked in the order {listing(self.scale, 12)}.",)
        if len(self.variables) != 2:
            return ()
        try:
            first, second = self.numbers(0), self.numbers(1)
        except ModelError as error:
            if sum(isinstance(variable, Factor) for variable in self.variables) != 1:
                raise
            raise ModelError(f"{error} {BY_FORMULA}") from None
        for codes, values, name in ((second, first, self.names[1]), (first, second, self.names[0])):
            if are_group_codes(codes, values):
                warn(
                    remark := f"{name} looks like the codes of groups, but is taken as a sample. {BY_FORMULA}",
                    "group-codes",
                )
                return (remark,)
        return ()

    def require_single(self) -> None:
        if not self.is_single:
            raise ModelError(f"This takes one sample, or a formula such as '~ y' with data, but got {self.name}.")

    def sample(self, least: int = 1) -> Sample:
        """The one sample."""
        self.require_single()
        values = self.numbers()
        missing = np.isnan(values)
        sample = Sample(values[~missing], self.name, int(missing.sum()), self._remarks_on_samples())
        sample.require(least)
        return sample

    def groups(self, least: int = 2) -> Groups:
        """Independent samples. A formula's empty groups are left out, as in R; an empty sample is refused."""
        remarks = self._remarks_on_samples()
        columns = [self.numbers(position) for position in range(len(self.variables))]
        if self.factor is None:
            for name, column in zip(self.names, columns, strict=True):
                Sample(column[~np.isnan(column)], name).require(1)
        values = np.concatenate(columns)
        codes = np.repeat(np.arange(len(columns)), [len(column) for column in columns])
        factor = self.factor if self.factor is not None else Factor(codes, tuple(self.names))
        kept = ~(np.isnan(values) | factor.missing)
        factor = factor[kept].without_unused()
        if len(factor.levels) < least:
            raise ModelError(
                f"{self.name} gives {counted(len(factor.levels), 'group')} with values, and this needs at least "
                f"{least}. Pass several samples, or a formula such as 'y ~ group' with data."
            )
        axes = None if self.factor is None else (self.names[0], self.factor_name)
        dropped = int((~kept).sum())
        return Groups(values[kept], self.name, dropped, remarks, codes=factor.codes, levels=factor.levels, axes=axes)

    def two_groups(self) -> Groups:
        groups = self.groups()
        _require_two(self.name, groups.levels)
        return groups

    def pairs(self) -> tuple[Sample, Sample]:
        """The complete pairs. The two groups of a formula are paired in the order of their rows."""
        if self.is_single:
            raise ModelError(f"Pairs need two samples, but there is only {self.name}.")
        first, second = self._matched_samples() if self.factor is None else self._matched_groups(self.factor)
        if len(first) != len(second):
            raise ModelError(f"{self.name} cannot be paired: there are {len(first)} and {len(second)} values.")
        kept = ~(np.isnan(first) | np.isnan(second))
        dropped = int((~kept).sum())
        return Sample(first[kept], self.names[0], dropped), Sample(second[kept], self.names[-1], dropped)

    def differences(self, paired: bool, least: int = 1) -> tuple[Sample, FloatArray]:
        """The one sample, or first less second within pairs; and the size of the numbers that each came from."""
        if not paired:
            sample = self.sample(least)
            return sample, np.abs(sample.values)
        remarks = self._remarks_on_samples()
        first, second = self.pairs()
        if self.factor is not None:
            remarks += ("The values are paired by row order: the first of each group, then the second, and so on.",)
        sample = Sample(first.values - second.values, self.name, first.dropped, remarks)
        sample.require(least)
        return sample, np.maximum(np.abs(first.values), np.abs(second.values))

    def _matched_groups(self, factor: Factor) -> tuple[FloatArray, FloatArray]:
        factor = factor.without_unused()
        _require_two(self.name, factor.levels)
        if factor.missing.any():
            raise ModelError(f"{self.factor_name} has missing values, so the rows cannot be paired. Pass two samples.")
        return self.numbers()[factor.codes == 0], self.numbers()[factor.codes == 1]

    def _matched_samples(self) -> tuple[FloatArray, FloatArray]:
        """Series with the same labels are matched by label; anything else by position."""
        _require_two(self.name, self.names)
        first, second = self.numbers(0), self.numbers(1)
        left, right = self.indexes or (None, None)
        if left is None or right is None or left.equals(right) or not left.isin(right).any():
            return first, second
        if not (left.is_unique and len(left) == len(right) and left.isin(right).all()):
            raise ModelError(
                f"{self.name} share only some of their row labels, so it is unclear which values belong together. "
                "Take both from one frame, or pass .to_numpy() to pair them by position."
            )
        return first, second[right.get_indexer(left)]


def read(*arguments: object, data: object = None) -> Given:
    """Samples, a dict or list of samples, or a formula followed by its data."""
    given = [argument for argument in arguments if argument is not None]
    if given and isinstance(given[0], str):
        formula, frame = formula_and_frame(given, data)
        samples = _from_formula(formula, frame)
        warn_of_bad_reading(frame)
        return samples
    if data is not None or not given:
        raise ModelError("Pass samples, or a formula and then its data, as in ('y ~ group', data).")
    if len(given) == 1 and isinstance(given[0], Mapping):
        return _from_samples(list(given[0].values()), [str(name) for name in given[0]])
    if len(given) == 1 and isinstance(given[0], list | tuple) and given[0] and np.ndim(given[0][0]) == 1:
        given = list(given[0])
    names = [name for sample in given if (name := _own_name(sample))]
    if len(set(names)) < len(given):
        names = ["x", "y"][: len(given)] if len(given) <= 2 else [f"sample {j + 1}" for j in range(len(given))]
    return _from_samples(given, names)


def formula_and_frame(arguments: Sequence[object], data: object) -> tuple[Formula, Frame]:
    text, *frames = [argument for argument in (*arguments, data) if argument is not None]
    if len(frames) != 1 or "~" not in str(text):
        raise ModelError(
            f"The text {text!r:.60} is read as a formula, which needs a ~ and one data frame: ('y ~ group', data), "
            "or ('~ y', data) for one sample. For a sequence of letters, pass list(text)."
        )
    frame = Frame.of(frames[0])
    formula = read_formula(str(text), frame.names)
    for term in filter(None, [*formula.smooths, *formula.offsets, formula.strata]):
        raise ModelError(f"A classical test has no use for the term {term}. Fit a Model instead.")
    return formula, frame


def from_columns(nodes: Sequence[Node], frame: Frame) -> Given:
    """Each expression as a sample of its own."""
    with np.errstate(all="ignore"):
        return Given([Evaluator(frame, {}, {}).variable(node) for node in nodes], [_title(node) for node in nodes])


def _from_formula(formula: Formula, frame: Frame) -> Given:
    nodes = list(formula.variables.values())
    if formula.response is None:
        if not nodes or any(len(term) > 1 for term in formula.terms):
            raise ModelError(f"{formula} must list the samples, as in '~ y' or '~ before + after'.")
        return from_columns(nodes, frame)
    response = from_columns([formula.response], frame)
    if not nodes:
        return response
    name = ":".join(map(_title, nodes))
    if len(formula.terms[-1]) < len(nodes):
        raise ModelError(f"{formula} must have one grouping. For every combination, write {formula.response} ~ {name}.")
    factors = []
    for node in nodes:
        with np.errstate(all="ignore"):
            factor = Evaluator(frame, {}, {}).variable(node, as_labels=True)
        if not isinstance(factor, Factor):
            raise ModelError(f"{node} has several columns, so it cannot name the groups.")
        warn_of_lookalike_levels(str(node), factor)
        warn_of_missing_marks(str(node), factor)
        factors.append(factor)
    return replace(response, factor=reduce(crossed, factors), factor_name=name)


def crossed(fast: Factor, slow: Factor) -> Factor:
    """The combinations that occur, the first factor varying fastest."""
    width = len(fast.levels)
    present = ~(fast.missing | slow.missing)
    codes = np.full(len(fast), -1)
    cells, codes[present] = np.unique((slow.codes * width + fast.codes)[present], return_inverse=True)
    return Factor(codes, tuple(f"{fast.levels[cell % width]}:{slow.levels[cell // width]}" for cell in cells))


def _from_samples(samples: Sequence[Any], names: list[str]) -> Given:
    if not samples:
        raise ModelError("There are no samples.")
    variables: list[Variable] = []
    for sample, name in zip(samples, names, strict=True):
        column = read_column(_as_series(sample, name), name)
        variables.append(column if isinstance(column, Factor) else as_floats(column))
    return Given(variables, names, [sample.index if isinstance(sample, pd.Series) else None for sample in samples])


def _own_name(sample: Any) -> str:
    if isinstance(sample, pd.Series | pd.Index) or libraries.is_polars_series(sample):
        return "" if sample.name is None else str(sample.name)
    return ""


def _as_series(sample: Any, name: str) -> "pd.Series[Any]":
    refuse_lazy(sample, name)
    if isinstance(sample, pd.Series):
        return sample
    is_table = isinstance(sample, Mapping) or libraries.is_into_dataframe(sample)
    is_column = sample.ndim == 1 if isinstance(sample, np.ndarray) else not is_table
    if not (is_column and pd.api.types.is_list_like(sample, allow_sets=False)):
        raise ModelError(
            f"{name} must be one column of values, not this {type(sample).__name__}. "
            "Pass a list, an array or a Series; or a formula first and then the data. Options go by keyword."
        )
    return as_series(sample)


def _title(node: Node) -> str:
    return node.name if isinstance(node, Name) else str(node)


def _require_two(name: str, levels: Sequence[str]) -> None:
    if len(levels) != 2:
        raise ModelError(
            f"This test compares exactly 2 groups, and {name} has {len(levels)}: {listing(levels)}. "
            "Select two; or use oneway_test, kruskal_test or levene_test, which take more."
        )

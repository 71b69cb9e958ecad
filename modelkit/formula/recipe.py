"""What to read from a frame, and the input rules that every value has to pass."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from modelkit.errors import ModelError, counted, did_you_mean, listing, warn
from modelkit.formula import misreads
from modelkit.formula.contrasts import Coding
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, cannot_align, is_missing
from modelkit.formula.known import Memory
from modelkit.formula.nodes import Call, Name, Node, names_in
from modelkit.formula.terms import Formula
from modelkit.formula.values import Matrix, Variable, missing_rows, numbers
from modelkit.numerics.arrays import BoolArray, FloatArray

_KEEP_DISTANCES = frozenset(["scale", "center", "poly", "bs", "ns", "as.numeric"])


@dataclass(frozen=True)
class RowInput:
    """Something besides the terms that an estimator needs for each row. It shares their row mask."""

    source: Any  # a column's name, an array, or an expression from the formula
    kind: Literal["number", "label", "any"] = "number"  # a "label" becomes a Factor; "any" stays what it is
    predicts: bool = False  # whether new data must have it too


class Evaluated(NamedTuple):
    kept: BoolArray
    variables: dict[str, Variable]
    inputs: dict[str, Variable]
    offset: FloatArray | None
    response: Variable | None


@dataclass(frozen=True)
class SomeRows:
    """Rows that a message speaks of."""

    count: int
    first: object  # its label

    def __add__(self, later: "SomeRows") -> "SomeRows":
        return SomeRows(self.count + later.count, self.first)

    def __str__(self) -> str:
        return f"{counted(self.count, 'row')} (the first is labelled {self.first})"

    def as_undefined(self, node: Node) -> str:
        return f"{node} is undefined in {self}, which count as missing."


@dataclass(frozen=True)
class Recipe:
    """A formula and the options that say how to read it. Each input's source is an expression."""

    formula: Formula
    inputs: Mapping[str, RowInput] = field(default_factory=dict)
    contrasts: Mapping[str, str] = field(default_factory=dict)
    missing: str = "drop"
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def with_inputs(self, inputs: Mapping[str, RowInput], data: Frame) -> "Recipe":
        """Name each input's source. An array joins the frame, so that it follows its rows in resampling."""
        named = {}
        for name, item in inputs.items():
            source = item.source
            if isinstance(source, str):
                source = Name(source)
            elif not isinstance(source, Node):
                data.attach(f"({name})", source, name)
                source = Name(f"({name})")
            named[name] = replace(item, source=source)
        return replace(self, inputs=named)

    def for_prediction(self) -> "Recipe":
        """Only what new data must have."""
        inputs = {name: item for name, item in self.inputs.items() if item.predicts}
        for name, item in inputs.items():
            if item.source == Name(f"({name})"):
                raise ModelError(f"{name} was given as an array, so new data has none. Give it as a column's name.")
        return replace(self, formula=replace(self.formula, response=None, removed=()), inputs=inputs, missing="drop")

    def expressions(self) -> list[Node]:
        """All that is evaluated."""
        formula = self.formula
        nodes = [formula.response, *formula.variables.values(), *formula.offsets, *formula.removed]
        return [node for node in [*nodes, *(item.source for item in self.inputs.values())] if node is not None]

    def column_names(self) -> list[str]:
        """Every name that is mentioned."""
        return list(dict.fromkeys(name for node in self.expressions() for name in names_in(node)))

    def evaluate(
        self, data: Frame, memories: dict[str, Memory], within: BoolArray | None = None, fitting: bool = True
    ) -> Evaluated:
        """All values on the rows that are complete. In a fit, factors lose their unused levels."""
        if fitting and not len(data):
            raise ModelError("The data has no rows.")
        evaluator, formula = Evaluator(data, self.functions, memories), self.formula
        nodes = [*filter(None, [formula.response]), *formula.variables.values(), *formula.offsets]
        values = {node: evaluator.variable(node) for node in nodes}
        inputs = {name: evaluator.variable(i.source, i.kind == "label") for name, i in self.inputs.items()}
        watched = [*values.items(), *((self.inputs[name].source, value) for name, value in inputs.items())]
        watched += [(node, evaluator.variable(node)) for node in formula.removed]
        self._check_alignment(data, watched, within)
        kept = self._complete_rows(data, watched, within)
        if fitting and not kept.any():
            shift = "" if data.source is None else misreads.explain_shift(data.source)
            raise ModelError(f"{_why_no_rows(watched)} {shift}".strip())
        if fitting:
            warn_of_bad_reading(data, watched, kept)
        everything = bool(kept.all())

        def used(label: str, value: Variable) -> Variable:
            value = value if everything else value[kept]
            if isinstance(value, Factor):
                return _checked_levels(label, value) if fitting else value
            _refuse_infinite(label, value, data, kept)
            return value

        for name, item in self.inputs.items():
            label = name if item.source == Name(f"({name})") else str(item.source)
            inputs[name] = used(label, inputs[name])
            if item.kind == "number":
                inputs[name] = as_numbers(label if label == name else f"{label}, given as {name},", label, inputs[name])
        if "weights" in inputs:
            _check_weights(numbers(inputs["weights"]), data, kept, fitting)
        offsets = [numbers(used(str(node), values[node])) for node in formula.offsets]
        offsets += [numbers(inputs["offset"])] if "offset" in inputs else []
        response = None
        if formula.response is not None:
            response = values[formula.response]
            if isinstance(response, Factor) and response.origin == "logical":  # all TRUE is still 1
                response = response[kept]
            else:
                response = used(str(formula.response), response)
        variables = {label: used(label, values[node]) for label, node in formula.variables.items()}
        return Evaluated(kept, variables, inputs, np.sum(offsets, axis=0) if offsets else None, response)

    def _check_alignment(self, data: Frame, values: list[tuple[Node, Variable]], within: BoolArray | None) -> None:
        """A Series, such as an earlier fit's residuals, may lack only the rows that are dropped anyway."""
        lacking: dict[Node, BoolArray] = {Name(name): rows for name, rows in data.unmatched.items()}
        for node, _ in values if lacking else ():
            if isinstance(node, Name) and node in lacking:
                excused = [missing_rows(value) & ~lacking.get(other, np.False_) for other, value in values]
                if (lacking[node] & ~np.any(excused, axis=0) & (True if within is None else within)).any():
                    raise cannot_align(node.name.strip("()"))

    def _complete_rows(self, data: Frame, values: list[tuple[Node, Variable]], within: BoolArray | None) -> BoolArray:
        kept = np.ones(len(data), dtype=bool) if within is None else within.copy()
        for node, value in values:
            missing = missing_rows(value)
            if not missing.any():
                continue
            if self.missing == "raise":
                raise ModelError(
                    f"{node} is missing in {_which_rows(data, missing)}. Fill them in, or pass missing='drop'."
                )
            if undefined := undefined_rows(node, data, missing):
                warn(undefined.as_undefined(node), "undefined-values")
            kept &= ~missing
        return kept

    def codings(self, variables: Mapping[str, Variable]) -> dict[str, Coding]:
        """The levels and contrasts of each factor among the terms' variables."""
        factors = {label: value for label, value in variables.items() if isinstance(value, Factor)}
        for label in self.contrasts:
            if label not in factors:
                raise ModelError(
                    f"contrasts names {label!r}, which is not a factor in the formula.{did_you_mean(label, factors)} "
                    f"Its factors are: {listing(factors) or 'none'}."
                )
        for label in self.formula.bare_powers:
            if label in variables and label not in factors:
                warn(
                    f"In a formula ^ crosses terms, so {label}^2 is just {label}. For a power, write I({label}^2).",
                    "formula-slip",
                )
        codings = {}
        for label, factor in factors.items():
            misreads.refuse_numbers_as_text(label, factor)
            if isinstance(self.formula.variables[label], Name):
                misreads.warn_of_misread_text(label, factor)
            default = factor.contrast or ("poly" if factor.ordered else "treatment")
            codings[label] = Coding(factor.levels, self.contrasts.get(label, default))
            codings[label].check(label)
        return codings


def as_numbers(subject: str, label: str, value: Variable) -> FloatArray:
    """One column of numbers, or a refusal that starts with `subject`."""
    if isinstance(value, Factor) and value.origin != "logical":
        raise ModelError(f"{subject} must be numbers, but is a factor or text. {misreads.explain_text(label, value)}")
    if isinstance(value, Matrix) and len(value.suffixes) > 1:
        raise ModelError(f"{subject} must be one column, but has {len(value.suffixes)}. Fit them one at a time.")
    return value.mapped([level == "TRUE" for level in value.levels]) if isinstance(value, Factor) else numbers(value)


def warn_of_bad_reading(
    data: Frame, values: Sequence[tuple[Node, Variable]] = (), kept: BoolArray | None = None
) -> None:
    """The signs of a badly read file among the numbers in use. The user's frame is looked at, not a resample of it."""
    if kept is None:
        kept = ~np.any([np.zeros(len(data), dtype=bool), *map(is_missing, data.columns.values())], axis=0)
    if data.source is None or not kept.any():
        return
    if shift := misreads.explain_shift(data.source):
        warn(shift, "misread-file")
    numeric = {
        name: column
        for name, column in data.columns.items()
        if type(column) is np.ndarray and column.dtype.kind in "iuf"
    }
    for row in (int(kept.argmax()), -1 if kept[-1] else int(np.flatnonzero(kept)[-1])):
        misreads.warn_of_totals(numeric, row % len(kept), data.source)
    for node, value in values:
        if isinstance(node, Call) and node.function in _KEEP_DISTANCES and node.positional:
            node = node.positional[0]
        if isinstance(node, Name) and node.name in numeric and not isinstance(value, Factor):
            misreads.warn_of_dates_as_digits(str(node), numeric[node.name])


def _checked_levels(label: str, factor: Factor) -> Factor:
    used = factor.without_unused()
    misreads.warn_of_lookalike_levels(label, used)
    misreads.warn_of_missing_marks(label, used)
    return used


def undefined_rows(node: Node, data: Frame, missing: BoolArray) -> SomeRows | None:
    """Those in which an expression is `missing` though its columns are not, if there are any."""
    present = missing.copy()
    for column in (data.columns[name] for name in names_in(node) if name in data.columns):
        present &= ~is_missing(column)
    return _which_rows(data, present) if present.any() else None


def _which_rows(data: Frame, rows: BoolArray, among: BoolArray | None = None) -> SomeRows:
    labels = (data.index if among is None else data.index[among])[rows]
    return SomeRows(len(labels), labels[0])


def _why_no_rows(values: list[tuple[Node, Variable]]) -> str:
    node, missing = max(
        ((node, int(missing_rows(value).sum())) for node, value in values), key=lambda pair: pair[1], default=(None, 0)
    )
    return no_rows_left(node, missing)


def no_rows_left(node: Node | None, missing: int) -> str:
    return (
        f"No rows are left once those with missing values are dropped. {node} is missing in {counted(missing, 'row')}."
    )


def _refuse_infinite(label: str, value: FloatArray | Matrix, data: Frame, kept: BoolArray) -> None:
    infinite = np.asarray(np.isinf(value.values).any(axis=1)) if isinstance(value, Matrix) else np.isinf(value)
    if infinite.any():
        cause = " The log of 0 is one cause; log1p() avoids it." if "log" in label else ""
        raise ModelError(f"{label} is infinite in {_which_rows(data, infinite, kept)}.{cause} Drop or recode them.")


def _check_weights(weights: FloatArray, data: Frame, kept: BoolArray, fitting: bool) -> None:
    if (weights < 0).any():
        raise ModelError(f"weights are negative in {_which_rows(data, weights < 0, kept)}. Each must be 0 or more.")
    if fitting and not weights.any():
        raise ModelError("All weights are zero, so there is nothing to fit.")

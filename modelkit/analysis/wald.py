"""Tests of linear hypotheses about the coefficients."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modelkit.analysis.gate import admit_regression
from modelkit.errors import ModelError, did_you_mean, listing
from modelkit.formula.nodes import Brackets, Chain, Literal, Name, Node, Prefix
from modelkit.formula.parser import parse_expression
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.least_squares import least_squares
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.report.numbers import format_number
from modelkit.results.base import Results
from modelkit.results.hypotheses import is_estimable, wald
from modelkit.results.regression import RegressionResults

__all__ = ["wald_test"]


def wald_test(
    fit: Results, hypothesis: str | Sequence[str] | ArrayLike, value: ArrayLike | None = None
) -> HypothesisTest:
    """Test Aβ = γ by W = (Aβ − γ)'(AVA')⁻¹(Aβ − γ), where V is the fit's covariance, robust or not.

    The test is F = W/q where the fit has t tests, and χ² = W on q degrees of freedom where it has z tests.

    hypothesis: equations in the coefficients' names, such as ["wt = -4", "2*hp = qsec"]; a side alone is set to 0.
        Or the matrix A, with a column for each coefficient; a frame's columns are matched by name.
    value: γ, with a matrix; zeros by default.

    >>> import modelkit as mk
    >>> fit = mk.Model("count ~ spray", mk.datasets.load("InsectSprays")).fit()
    >>> test = mk.wald_test(fit, "sprayC = sprayD = sprayE")
    >>> round(test.statistic, 3), test.df
    (1.566, (2, 66))
    """
    results = admit_regression(fit, "wald_test")
    rows, target = _read_hypothesis(hypothesis, value, results.parameters.names)
    _require_estimable(results, rows)
    rows, target = _independent(rows, target)
    test = wald(results, rows, target)
    count, df = test.restrictions, test.df
    sides = [_written(row, results.parameters.names) for row in rows]
    equations = [f"{side} = {format_number(number)}" for side, number in zip(sides, target, strict=True)]
    return HypothesisTest(
        method="Wald test of a linear hypothesis",
        data_name=results.formula,
        statistic_name="Chisq" if math.isinf(df) else "F",
        statistic=test.shown,
        parameters={"df": count} if math.isinf(df) else {"num df": count, "denom df": df},
        pvalue=test.pvalue,
        estimates=dict(zip(sides, (rows @ results.parameters.values).tolist(), strict=True)),
        notes=tuple(filter(None, [f"Hypothesis: {', '.join(equations)}", results.assumptions.covariance_note])),
    )


def _read_hypothesis(hypothesis: object, value: object, names: list[str]) -> tuple[FloatArray, FloatArray]:
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(text, str) for text in texts):
        if value is not None:
            raise ModelError("value goes with a matrix. In text, write the number into the equation: 'x = 2'.")
        count = sum(text.count(",") + 1 for text in texts)
        require_memory(4 * count * len(names), f"A Wald test of {count:,} equations", "Test fewer, or use drop1.")
        reader = _EquationReader(names)
        forms = np.array([form for text in texts for form in reader.equations(text)])
        return forms[:, :-1], -forms[:, -1]
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and value is None and np.ndim(hypothesis[0]) == 2:
        hypothesis, value = hypothesis  # statsmodels' pair (A, γ)
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        for name in hypothesis.columns.difference(names):
            raise _unknown(name, names)
        hypothesis = hypothesis.reindex(columns=names, fill_value=0)
    rows = np.atleast_2d(_finite("The hypothesis must be equations as text, or a matrix of numbers", hypothesis))
    if rows.ndim > 2 or rows.shape[1] != len(names):
        raise ModelError(
            f"The hypothesis matrix has shape {rows.shape}, and needs a column for each of the {len(names)} "
            f"coefficients: {listing(names)}."
        )
    target = _finite("value must be numbers", 0 if value is None else value)
    if target.ndim and target.size != len(rows):
        raise ModelError(f"value must have a number for each of the matrix's {len(rows)} rows, and has {target.size}.")
    return rows, np.zeros(len(rows)) + target.ravel()


def _finite(rule: str, values: object) -> FloatArray:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not (numbers.size and np.isfinite(numbers).all()):
        raise ModelError(f"{rule}, not {values!r:.60}.")
    return numbers


def _unknown(name: object, names: list[str]) -> ModelError:
    return ModelError(f"The fit has no coefficient {name!r}.{did_you_mean(name, names)} It has {listing(names)}.")


class _EquationReader:
    """Text to linear forms: a weight for each coefficient, and a constant at the end."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.positions = {"Intercept": names.index("(Intercept)")} if "(Intercept)" in names else {}
        self.positions |= {name.replace(" ", ""): j for j, name in enumerate(names)}
        self.positions |= {name: j for j, name in enumerate(names)}
        # Names such as factor(cyl)6 or g1:x are not expressions, so they are found before the text is parsed.
        longest_first = "|".join(map(re.escape, sorted(self.positions, key=len, reverse=True)))
        self.pattern = re.compile(rf"(?<![\w.])(`?)({longest_first})\1(?![\w.])" if names else "(?!)")

    @np.errstate(all="ignore")
    def equations(self, text: str) -> list[FloatArray]:
        """Forms that the text sets to zero. Commas part equations, and a = b = c is two of them."""
        numbered = self.pattern.sub(self._numbered, text)
        forms: list[FloatArray] = []
        for equation in numbered.split(","):
            sides = [self._form(self._parsed(side, text), text) for side in re.split("==?", equation)]
            forms += [left - right for left, right in pairwise(sides)] or sides
        if not np.isfinite(forms).all():
            raise ModelError(f"The hypothesis {text!r} holds a number that is not finite.")
        return forms

    def _numbered(self, match: re.Match[str]) -> str:
        if self.names.count(match[2]) > 1:
            raise ModelError(f"Several coefficients are named {match[2]!r}. Give the hypothesis as a matrix.")
        return f"`#{self.positions[match[2]]}`"

    def _parsed(self, side: str, text: str) -> Node:
        try:
            return parse_expression(side)
        except ModelError:
            raise self._not_linear(text) from None

    def _form(self, node: Node, text: str) -> FloatArray:
        form: FloatArray = np.zeros(len(self.names) + 1)
        match node:
            case Name(name) if name[1:].isdecimal() and name[0] == "#" and int(name[1:]) < len(self.names):
                form[int(name[1:])] = 1
            case Name(name):
                raise _unknown(name, self.names)
            case Literal(float(number)) if math.isfinite(number):
                form[-1] = number
            case Brackets(inner) | Prefix("+", inner):
                form = self._form(inner, text)
            case Prefix("-", inner):
                form = -self._form(inner, text)
            case Chain(first, rest):
                form = self._form(first, text)
                for operator, operand in rest:
                    form = self._combined(form, operator, self._form(operand, text), text)
            case _:
                raise self._not_linear(text)
        return form

    def _combined(self, left: FloatArray, operator: str, right: FloatArray, text: str) -> FloatArray:
        if operator in ("+", "-"):
            return left + right if operator == "+" else left - right
        if operator == "*" and not left[:-1].any():
            return np.asarray(left[-1] * right)
        if operator == "*" and not right[:-1].any():
            return np.asarray(left * right[-1])
        if operator == "/" and not right[:-1].any() and right[-1]:
            return np.asarray(left / right[-1])
        raise self._not_linear(text)

    def _not_linear(self, text: str) -> ModelError:
        return ModelError(
            f"Cannot read {text!r:.200} as a linear equation, such as '2*a - b = 1', "
            f"in the coefficients {listing(self.names)}."
        )


def _require_estimable(fit: RegressionResults, rows: FloatArray) -> None:
    involved = rows[rows[:, fit.parameters.aliased].any(axis=1)]
    positions = fit.parameters.positions
    is_of_mean = (positions >= 0).all() and not np.delete(involved * fit.parameters.aliased, positions, axis=1).any()
    if len(involved) and not (is_of_mean and is_estimable(fit, involved[:, positions]).all()):
        names = np.array(fit.parameters.names)[fit.parameters.aliased & involved.any(axis=0)]
        raise ModelError(f"The hypothesis involves {listing(names)}, which is aliased, so the data cannot test it.")


def _independent(rows: FloatArray, target: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Leave out each equation that follows from those before it."""
    if not rows.any():
        raise ModelError("The hypothesis says nothing about the coefficients.")
    sizes = np.abs(rows).max(axis=0)
    solution = least_squares((rows[:, sizes > 0] / sizes[sizes > 0]).T, np.zeros(np.count_nonzero(sizes)))
    dependencies = np.where(np.abs(solution.null_space) > 1e-13, solution.null_space, 0)
    if (np.abs(target @ dependencies) > 1e-9 * (np.abs(target) @ np.abs(dependencies))).any():
        raise ModelError("The equations of the hypothesis contradict each other.")
    return rows[~solution.aliased], target[~solution.aliased]


def _written(row: FloatArray, names: list[str]) -> str:
    text = ""
    for j in np.flatnonzero(row):
        factor = "" if abs(row[j]) == 1 else format_number(abs(row[j])) + "*"
        text += f" {'-' if row[j] < 0 else '+'} {factor}{names[j]}"
    return text[3:] if text.startswith(" +") else "-" + text[3:]

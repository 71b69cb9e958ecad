"""Several fits in one table, for a handout."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from modelkit.analysis.compare import fit_names
from modelkit.analysis.gate import admit_regression
from modelkit.errors import ModelError, check_count, check_flag
from modelkit.report.numbers import stars as star_code
from modelkit.report.table import Column, Table, pad, text_width
from modelkit.results.base import Results, named_figures
from modelkit.results.estimator import described
from modelkit.results.regression import RegressionResults

__all__ = ["side_by_side"]

LEGEND = "* p <= 0.05, ** p <= 0.01, *** p <= 0.001"
FIGURES = {"R²": "rsquared", "Adj. R²": "rsquared_adj", "AIC": "aic", "DIC": "dic", "QIC": "qic"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SideBySide(Table):
    """A column for each fit."""

    _marks: list[list[str]]  # each fit's stars
    _index: list[str]

    def to_frame(self) -> pd.DataFrame:
        """The numbers at full precision. A standard error's row is named as in 'x (SE)'."""
        return super().to_frame().set_axis(self._index)

    def _shown(self) -> list[Column]:
        """Stars stand in a column of their own, so that the numbers line up in every format."""
        shown = []
        for column, marks in zip(self.columns, self._marks, strict=True):
            shown += [column, Column("", (), marks, left=True)] if any(marks) else [column]
        return shown

    def _text_lines(self) -> Iterator[str]:
        """In one piece however wide, with closing brackets beyond the digits and a rule above n."""
        parts = [pad(["", *self.row_names], left=True)]
        for column, marks in zip(self.columns, self._marks, strict=True):
            width = max(1, *map(len, marks))
            cells = zip(column.cells, marks, strict=True)
            texts = [text + mark.ljust(width - text.endswith(")")) for text, mark in cells]
            parts.append(pad([column.name + " " * width, *texts]))
        header, *lines = map("  ".join, zip(*parts, strict=True))
        rule, terms = "-" * text_width(header), 2 * self.row_names.count("")
        yield from (header, rule, *lines[:terms], rule, *lines[terms:], rule)


class _Coefficient(NamedTuple):
    estimate: float
    se: float
    pvalue: float


class _Cell(NamedTuple):
    value: float
    text: str
    mark: str = ""


def side_by_side(*fits: Results, names: Sequence[str] | None = None, digits: int = 3, stars: bool = True) -> SideBySide:
    """Each fit's estimates over their standard errors, with n and, where it has them, R² and AIC, DIC or QIC.

    The fits may differ in anything, so unlike `compare` this does not check that their criteria can be compared.

    names: the columns' names; by default the fits are numbered.
    digits: the decimals; a row whose errors would show fewer than two digits gets more.
    stars: whether to mark small p-values.

    >>> import modelkit as mk
    >>> small = mk.Model("mpg ~ wt", mk.datasets.load("mtcars")).fit()
    >>> mk.side_by_side(small, mk.update(small, ". ~ . + hp")).to_frame().loc["wt"].round(2).tolist()
    [-5.34, -3.88]
    """
    if not fits:
        raise ModelError("side_by_side needs the fits to show: side_by_side(first, second).")
    results = [admit_regression(fit, "side_by_side") for fit in fits]
    titles = [f"({name})" if names is None else name for name in fit_names(names, len(results))]
    digits, stars = check_count("digits", digits, least=0, most=300), check_flag("stars", stars)
    coefficients = [_coefficients(fit) for fit in results]
    terms = list(dict.fromkeys(term for table in coefficients for term in table))
    styles = {term: _style([table[term] for table in coefficients if term in table], digits) for term in terms}
    figures = {"n": [float(fit.nobs) for fit in results]}
    named = [named_figures(fit, FIGURES.values()) for fit in results]
    figures |= {label: [own.get(name, math.nan) for own in named] for label, name in FIGURES.items()}
    figures = {label: row for label, row in figures.items() if not all(map(math.isnan, row))}

    columns, marks = [], []
    for position, (title, table) in enumerate(zip(titles, coefficients, strict=True)):
        cells = [cell for term in terms for cell in _term_cells(table.get(term), styles[term], stars)]
        for label, row in figures.items():
            decimals = 0 if label == "n" else digits if "R²" in label else 1
            cells.append(_Cell(row[position], "" if math.isnan(row[position]) else f"{row[position]:.{decimals}f}"))
        columns.append(Column(title, [cell.value for cell in cells], [cell.text for cell in cells]))
        marks.append([cell.mark for cell in cells])

    notes = [
        f"{title} {fit.formula}, {described(fit.estimator)}".removesuffix("()")
        for title, fit in zip(titles, results, strict=True)
    ]
    notes = [note + ("" if fit.converged else " (did not converge)") for note, fit in zip(notes, results, strict=True)]
    return SideBySide(
        [*(label for name, _ in terms for label in (name, "")), *figures],
        columns,
        footer="\n".join([*notes, "Standard errors are in parentheses.", *([LEGEND] if stars else [])]),
        _marks=marks,
        _index=[*(label for name, _ in terms for label in (name, f"{name} (SE)")), *figures],
    )


def _coefficients(fit: RegressionResults) -> dict[tuple[str, int], _Coefficient]:
    """By name and, since two coefficients may share one, by how often it has come before."""
    tidy = fit.tidy()
    keys = zip(tidy["term"], tidy.groupby("term").cumcount(), strict=True)
    rows = tidy[["estimate", "std_error", "pvalue"]].to_numpy(dtype=float).tolist()
    return {key: _Coefficient(*row) for key, row in zip(keys, rows, strict=True)}


def _style(coefficients: list[_Coefficient], digits: int) -> str:
    smallest = min((c.se for c in coefficients if 0 < c.se < math.inf), default=1.0)
    decimals = max(digits, 1 - math.floor(math.log10(smallest)))
    is_extreme = decimals > max(digits, 7) or any(abs(c.estimate) >= 1e10 for c in coefficients)
    return f".{max(digits, 1)}e" if is_extreme else f"z.{decimals}f"


def _term_cells(coefficient: _Coefficient | None, style: str, stars: bool) -> list[_Cell]:
    """Blank for a term that the fit lacks, and NA for one that is aliased."""
    if coefficient is None or math.isnan(coefficient.estimate):
        return [_Cell(math.nan, "NA" if coefficient else ""), _Cell(math.nan, "")]
    estimate, se, pvalue = coefficient
    mark = star_code(pvalue).strip(". ") if stars else ""
    return [_Cell(estimate, format(estimate, style), mark), _Cell(se, "" if math.isnan(se) else f"({se:{style}})")]

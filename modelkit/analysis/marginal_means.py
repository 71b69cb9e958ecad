"""Estimated marginal means, and comparisons between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from modelkit.analysis.fits import covariance_note, predictor_name
from modelkit.analysis.interval_table import IntervalTable
from modelkit.analysis.pairwise import ADJUSTMENTS, Estimates, Means, adjusted, all_pairs, error_terms
from modelkit.analysis.reference_grid import ReferenceGrid
from modelkit.errors import ModelError, check_alpha, check_choice
from modelkit.families.links import IDENTITY, LINKS, Link
from modelkit.formula.design import Design
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Call
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.report.layouts import number_column
from modelkit.report.numbers import format_number, format_numbers
from modelkit.report.table import Column
from modelkit.results.base import Results

__all__ = ["marginal_means"]

RATIOS = {"log": "ratio", "logit": "odds.ratio"}  # what a difference on the link's scale is the logarithm of


def marginal_means(
    fit: Results,
    term: str | Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "link",
    alpha: float = 0.05,
) -> "MarginalMeans":
    """The fit's mean at each level of `term`, with the other factors' levels weighted equally and covariates at their
    means. The table's `pairs()` compares them, and its `plot()` draws them.

    term: a predictor, or several as "a:b" or a list.
    by: predictors within whose levels the means are compared.
    at: other values for predictors, such as {"dose": [1, 2]}.
    scale: "link", or "response" to carry the means through the inverse link after averaging.
    alpha: each interval has level 1 − alpha.

    >>> import modelkit as mk
    >>> fit = mk.Model("breaks ~ wool * tension", mk.datasets.load("warpbreaks")).fit()
    >>> mk.marginal_means(fit, "wool", by="tension").pairs().to_frame()["estimate"].round(2).tolist()
    [16.33, -4.78, 5.78]
    """
    errors, alpha = error_terms(fit, "marginal_means"), check_alpha(alpha)
    results, scale = errors.fit, check_choice("scale", scale, ("link", "response"))
    grid = ReferenceGrid.of(results.design, at)
    compared, within = grid.columns(term), grid.columns([] if by is None else by)
    if not compared or set(compared) & set(within):
        raise ModelError("term must name at least one predictor, and by must name others.")
    _require_centred_smooths(results.design)
    names = [*compared, *within]
    levels = {name: grid.levels(name) for name in names}
    cells = {name: [levels[name][i] for i in positions] for name, positions in grid.cells(names).items()}
    means = Means(errors, *grid.averaged_rows(names))
    estimates, link = means.estimates(), results._link if scale == "response" else IDENTITY
    margins = np.array([critical_value(alpha, df) for df in estimates.df]) * estimates.se
    figures, se = _through(link, estimates, margins)
    notes = [*_notes(grid, names), covariance_note(results)]
    if np.isnan(estimates.values).any():
        notes.append("nonEst: the data do not determine this mean, as when a cell is empty.")
    columns = [_level_column(name, values) for name, values in cells.items()]
    numbers = _estimate_columns("emmean" if link is IDENTITY else "response", figures, se, estimates.df)
    subject = predictor_name(results) if link is IDENTITY else results._response_name
    return MarginalMeans(
        [""] * len(se),
        [*columns, *numbers],
        heading=f"Marginal means of {subject}",
        footer="\n".join(filter(None, [*notes, f"Confidence level used: {1 - alpha:g}"])),
        _names=_joined(columns, ", "),
        _figures=figures,
        _labels=(f"Mean {subject}", ", ".join(names), f"{100 * (1 - alpha):g}% confidence intervals"),
        _means=means,
        _compared=columns[: len(compared)],
        _within=columns[len(compared) :],
        _count=math.prod(len(grid.axes[name]) for name in compared),
        _on_response=link is not IDENTITY,
        _alpha=alpha,
        _averaging=_notes(grid, names),
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarginalMeans(IntervalTable):
    """Marginal means with their intervals."""

    _means: Means
    _compared: list[Column]
    _within: list[Column]
    _count: int  # of means in each group of `by`
    _on_response: bool
    _alpha: float
    _averaging: list[str]

    def pairs(self, *, adjust: str = "tukey") -> IntervalTable:
        """Each mean less each later one, within each group of `by`.

        adjust: "tukey", "holm", "bonferroni" or "none", for the p-values and the intervals within a group.
        With scale="response", a log link gives ratios and a logit link odds ratios.
        """
        method, fit = check_choice("adjust", adjust, ADJUSTMENTS), self._means.errors.fit
        if self._count < 2:
            raise ModelError("There is only one mean, at a covariate's average. Give values to compare with at=.")
        earlier, later = all_pairs(self._count)
        starts = np.arange(0, len(self.row_names), self._count)
        groups = [self._means.differences(start + earlier, start + later) for start in starts]
        tests = [adjusted(group, self._count, method, self._alpha) for group in groups]
        differences = Estimates(*np.hstack(groups))
        pvalues, margins = np.hstack(tests)

        ratio = RATIOS.get(fit._link.name) if self._on_response else None
        figures, se = _through(LINKS["log"] if ratio else IDENTITY, differences, margins)
        levels = _joined(self._compared, " ")
        names = [f"{levels[i]} {'/' if ratio else '-'} {levels[j]}" for i, j in zip(earlier, later, strict=True)]
        rows = np.repeat(starts, len(earlier)).tolist()
        labels = [Column("contrast", names * len(starts), names * len(starts), left=True)]
        labels += [
            Column(c.name, [c.values[i] for i in rows], [c.cells[i] for i in rows], c.left) for c in self._within
        ]
        with np.errstate(all="ignore"):
            t = differences.values / differences.se
        numbers = [
            *_estimate_columns(ratio or "estimate", figures, se, differences.df),
            Column("z.ratio" if np.isinf(differences.df).any() else "t.ratio", t, [_fixed(value, 3) for value in t]),
            Column("p.value", pvalues, ["<.0001" if p < 1e-4 else _fixed(p, 4) for p in pvalues]),
        ]
        subject = fit._response_name if ratio else predictor_name(fit)
        title = f"{ratio.replace('.', ' ').capitalize()}s of {subject}" if ratio else f"Differences in {subject}"
        level = f"{100 * (1 - self._alpha):g}% intervals, adjustment: {'bonferroni' if method == 'holm' else method}"
        notes = [*self._averaging, covariance_note(fit), f"P value adjustment: {method}", level]
        return IntervalTable(
            [""] * len(se),
            [*labels, *numbers],
            heading=title,
            footer="\n".join(filter(None, notes)),
            _names=_joined(labels, ", "),
            _figures=figures,
            _labels=(title, ", ".join(column.name for column in [*self._compared, *self._within]), level),
            _null=1 if ratio else 0,
        )


def _require_centred_smooths(design: Design) -> None:
    """The means leave the smooth terms out, which is their average only if they are centred."""
    for smooth in design.formula.smooths:
        by = smooth.keywords.get("by") if isinstance(smooth, Call) else None
        if by is not None and not isinstance(
            Evaluator(design.data.fork(), design.recipe.functions, {}).value(by), Factor
        ):
            raise ModelError(f"{smooth} does not average to zero, so the means would miss it. Use predict_interval.")


def _through(link: Link, estimates: Estimates, margins: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Estimates and their intervals through the inverse link, and standard errors by its slope."""
    eta = estimates.values
    with np.errstate(all="ignore"):
        ends = link.inverse(eta - margins), link.inverse(eta + margins)
        figures = np.column_stack([link.inverse(eta), np.minimum(*ends), np.maximum(*ends)])
        return figures, estimates.se * np.abs(link.slope(eta))


def _notes(grid: ReferenceGrid, names: list[str]) -> list[str]:
    averaged = grid.varying(list(grid.axes), names)
    interacting = [name for name in averaged if grid.interacts(name, names)]
    held, offset = grid.held(names), grid.mean_offset
    values = [f"{name} = {_level_column(name, grid.levels(name)).cells[0]}" for name in held]
    values += [] if offset is None else [f"offset = {format_number(offset)}"]
    return [
        f"Results are averaged over the levels of: {', '.join(averaged)}" if averaged else "",
        f"They hide an interaction with: {', '.join(interacting)}" if interacting else "",
        f"Results are at {', '.join(values)}" if values else "",
        "Smooth terms are at their average, and random effects at 0." if grid.design.formula.smooths else "",
    ]


def _level_column(name: str, values: list[Any]) -> Column:
    is_number = isinstance(values[0], int | float)
    return Column(name, values, [format_number(v) if isinstance(v, float) else str(v) for v in values], not is_number)


def _joined(columns: list[Column], separator: str) -> list[str]:
    """A name for each row. A number alone would say little, so it follows its column's name."""
    cells = [[cell if column.left else column.name + cell for cell in column.cells] for column in columns]
    return [separator.join(row) for row in zip(*cells, strict=True)]


def _estimate_columns(name: str, figures: FloatArray, se: FloatArray, df: FloatArray) -> list[Column]:
    """All to the decimals that show three digits of the smallest standard error."""
    smallest = min(se[se > 0], default=1.0)
    decimals = 2 - math.floor(math.log10(smallest)) if math.isfinite(smallest) else 0

    def column(title: str, values: FloatArray, missing: str = "NA") -> Column:
        if 0 <= decimals <= 7 and not (np.abs(values) >= 1e12).any():
            return Column(title, values, [_fixed(value, decimals, missing) for value in values])
        return Column(title, values, format_numbers(values, 4, missing))

    ends = ("asymp.LCL", "asymp.UCL") if np.isinf(df).any() else ("lower.CL", "upper.CL")
    limits = [column(title, values) for title, values in zip(ends, figures.T[1:], strict=True)]
    return [column(name, figures[:, 0], "nonEst"), column("SE", se), number_column("df", df, 3), *limits]


def _fixed(value: float, decimals: int, missing: str = "NA") -> str:
    return missing if math.isnan(value) else f"{value:z.{decimals}f}"

"""Estimated marginal means, and comparisons between them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from modelkit.analysis.gate import admit
from modelkit.analysis.interval_table import IntervalTable
from modelkit.analysis.labels import predictor_name
from modelkit.analysis.pairwise import ADJUSTMENTS, Estimates, Means, MeansBasis, adjusted, all_pairs
from modelkit.analysis.reference_grid import ReferenceGrid
from modelkit.errors import ModelError, check_alpha, check_choice
from modelkit.families.links import IDENTITY
from modelkit.formula.nodes import Chain
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.report.layouts import number_column
from modelkit.report.numbers import format_number, format_numbers
from modelkit.report.table import Column
from modelkit.results.abilities import Smooths
from modelkit.results.base import Results
from modelkit.results.predictor import Band, Predictor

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
    at: other values for predictors, such as {"dose": [1, 2]}. A smooth term counts at its average, unless one of its
        variables is named here, in `term` or in `by`.
    scale: "link", or "response" to carry the means through the inverse link after averaging.
    alpha: each interval has level 1 − alpha.

    >>> import modelkit as mk
    >>> fit = mk.Model("breaks ~ wool * tension", mk.datasets.load("warpbreaks")).fit()
    >>> mk.marginal_means(fit, "wool", by="tension").pairs().to_frame()["estimate"].round(2).tolist()
    [16.33, -4.78, 5.78]
    """
    basis, alpha = MeansBasis.of(admit(fit, "marginal_means")), check_alpha(alpha)
    design, predictor, scale = fit.design, basis.predictor, check_choice("scale", scale, ("link", "response"))
    smooths = fit.find(Smooths)
    grid = ReferenceGrid.of(design, at, smooths)
    compared, within = grid.columns(term), grid.columns([] if by is None else by)
    if not compared or set(compared) & set(within):
        raise ModelError("term must name at least one predictor, and by must name others.")
    names = [*compared, *within]
    grid = grid.with_smooths_of(names)
    levels = {name: grid.levels(name) for name in names}
    cells = {name: [levels[name][i] for i in positions] for name, positions in grid.cells(names).items()}
    means = basis.means(*grid.averaged_rows(names), grid.averaged_smooths(names))
    estimates, link = means.estimates(), predictor.link if scale == "response" else IDENTITY
    margins = np.array([critical_value(alpha, df) for df in estimates.df]) * estimates.se
    figures, se = _figures(estimates, margins, predictor.through_link if scale == "response" else None)
    notes = [*_notes(grid, names), *basis.notes]
    if np.isnan(estimates.values).any():
        notes.append("nonEst: the data do not determine this mean, as when a cell is empty.")
    columns = [_level_column(name, values) for name, values in cells.items()]
    numbers = _estimate_columns("emmean" if link is IDENTITY else "response", figures, se, estimates.df)
    subject = predictor_name(design, predictor.link) if link is IDENTITY else design.response_name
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
        _predictor=predictor,
        _on_response=link is not IDENTITY,
        _alpha=alpha,
        _notes=[*_notes(grid, names), *basis.notes],
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarginalMeans(IntervalTable):
    """Marginal means with their intervals."""

    _means: Means
    _compared: list[Column]
    _within: list[Column]
    _count: int  # of means in each group of `by`
    _predictor: Predictor
    _on_response: bool
    _alpha: float
    _notes: list[str]

    def pairs(self, *, adjust: str = "tukey") -> IntervalTable:
        """Each mean less each later one, within each group of `by`.

        adjust: "tukey", "holm", "bonferroni" or "none", for the p-values and the intervals within a group.
        With scale="response", a log link gives ratios and a logit link odds ratios.
        """
        method, design, link = check_choice("adjust", adjust, ADJUSTMENTS), self._means.fit.design, self._predictor.link
        if self._count < 2:
            raise ModelError("There is only one mean, at a covariate's average. Give values to compare with at=.")
        earlier, later = all_pairs(self._count)
        starts = np.arange(0, len(self.row_names), self._count)
        groups = [self._means.differences(start + earlier, start + later) for start in starts]
        tests = [adjusted(group, self._count, method, self._alpha) for group in groups]
        differences = Estimates(*np.hstack(groups))
        pvalues, margins = np.hstack(tests)

        ratio = RATIOS.get(link.name) if self._on_response else None
        figures, se = _figures(differences, margins, _exponentiated if ratio else None)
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
        subject = design.response_name if ratio else predictor_name(design, link)
        title = f"{ratio.replace('.', ' ').capitalize()}s of {subject}" if ratio else f"Differences in {subject}"
        level = f"{100 * (1 - self._alpha):g}% intervals, adjustment: {'bonferroni' if method == 'holm' else method}"
        notes = [*self._notes, f"P value adjustment: {method}", level]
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


def _figures(
    estimates: Estimates, margins: FloatArray, carry: Callable[[Band], Band] | None
) -> tuple[FloatArray, FloatArray]:
    """Estimates with their intervals, and standard errors, carried to another scale if one is given."""
    band = {
        "fit": estimates.values,
        "se": estimates.se,
        "lwr": estimates.values - margins,
        "upr": estimates.values + margins,
    }
    with np.errstate(all="ignore"):
        band = carry(band) if carry else band
    return np.column_stack([band["fit"], band["lwr"], band["upr"]]), band["se"]


def _exponentiated(band: Band) -> Band:
    return {name: np.exp(values) for name, values in band.items()} | {"se": band["se"] * np.exp(band["fit"])}


def _notes(grid: ReferenceGrid, names: list[str]) -> list[str]:
    averaged = grid.varying(list(grid.axes), names)
    interacting = [name for name in averaged if grid.interacts(name, names)]
    held, offset = grid.held(names), grid.mean_offset
    values = [f"{name} = {_level_column(name, grid.levels(name)).cells[0]}" for name in held]
    values += [] if offset is None else [f"offset = {format_number(offset)}"]
    has_others = len(grid.design.formula.smooths) > len(grid.smooths)
    only_bars = all(isinstance(term, Chain) for term in grid.design.formula.smooths)
    others = f"{'Other s' if grid.smooths else 'S'}mooth terms are at their average, and random effects at 0."
    return [
        f"Results are averaged over the levels of: {', '.join(averaged)}" if averaged else "",
        f"They hide an interaction with: {', '.join(interacting)}" if interacting else "",
        f"Results are at {', '.join(values)}" if values else "",
        ("Random effects are at 0." if only_bars else others) * has_others,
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

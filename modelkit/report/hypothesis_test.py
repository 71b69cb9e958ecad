"""The result of a test, with the print-out of R's classical tests."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from modelkit.report.display import Composite, Display, Paragraph
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number, format_numbers, format_pvalues


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HypothesisTest(Composite):
    """A test's `statistic`, `df`, `pvalue`, `estimate` and `conf_int`; None where the test has no such thing."""

    method: str
    data_name: str
    statistic_name: str
    statistic: float
    pvalue: float
    parameters: Mapping[str, float] = field(default_factory=dict)  # those whose name ends in "df" make `df`
    alternative: str = ""  # as a phrase: "true mean is not equal to 0"
    estimates: Mapping[str, float] = field(default_factory=dict)
    conf_int: tuple[float, float] | None = None
    alpha: float = 0.05
    notes: tuple[str, ...] = ()

    @property
    def df(self) -> float | tuple[float, ...] | None:
        """The degrees of freedom: one number, or a pair for an F test."""
        return _one_or_many([value for name, value in self.parameters.items() if name.endswith("df")])

    @property
    def estimate(self) -> float | tuple[float, ...] | None:
        """The sample estimate, or a tuple of them."""
        return _one_or_many(list(self.estimates.values()))

    def to_frame(self) -> pd.DataFrame:
        """One row with the statistic, the parameters, the p-value, the estimates and the interval."""
        interval = dict(zip(("lwr", "upr"), self.conf_int or (), strict=False))
        row = {"statistic": self.statistic, **self.parameters, "pvalue": self.pvalue, **self.estimates, **interval}
        return pd.DataFrame([row], index=[self.method])

    def _parts(self) -> list[Display | str]:
        pvalue = format_pvalues([self.pvalue], 4)[0]
        figures = [
            f"{self.statistic_name} = {format_number(self.statistic, 5)}",
            *map("{} = {}".format, self.parameters, format_numbers(self.parameters.values(), 5)),
            f"p-value {pvalue}" if pvalue.startswith("<") else f"p-value = {pvalue}",
        ]
        lines = [f"data:  {self.data_name}", textwrap.fill(", ".join(figures), 71, break_on_hyphens=False)]
        if self.alternative:
            lines.append(f"alternative hypothesis: {self.alternative}")
        if self.conf_int is not None:
            bounds = format_numbers(self.conf_int)
            lines.append(f"{100 * (1 - self.alpha):g} percent confidence interval:")
            lines.append("".join(" " + bound.rjust(max(map(len, bounds))) for bound in bounds))
        parts: list[Display | str] = [f"\t{self.method}", "", "\n".join(lines)]
        if self.estimates:
            parts.append(named_values(self.estimates, self.estimates.values(), heading="sample estimates:"))
        return [*parts, *map(Paragraph, self.notes)]


def _one_or_many(values: list[float]) -> float | tuple[float, ...] | None:
    return None if not values else values[0] if len(values) == 1 else tuple(values)

"""The alternative hypothesis: which tail a test looks at, and how R words it."""

from dataclasses import dataclass
from typing import Any

from modelkit.errors import check_choice
from modelkit.report.numbers import format_number

_RELATIONS = {"two-sided": "not equal to", "less": "less than", "greater": "greater than"}
_SPELLINGS = {"two.sided": "two-sided", "two_sided": "two-sided", "smaller": "less", "larger": "greater"}


@dataclass(frozen=True)
class Side:
    """One of scipy's three alternatives."""

    name: Any

    @staticmethod
    def of(alternative: object) -> "Side":
        """From scipy's, R's or statsmodels' spelling."""
        return Side(check_choice("alternative", _SPELLINGS.get(str(alternative), alternative), _RELATIONS))

    def pvalue(self, less: Any, greater: Any) -> float:
        """From the one-sided p-values; for two sides, the smaller one doubled."""
        chosen = {"less": less, "greater": greater, "two-sided": 2 * min(less, greater)}[self.name]
        return min(max(float(chosen), 0.0), 1.0)

    def tails(self, alpha: float) -> tuple[float, float]:
        """The probability that an interval leaves out below and above."""
        return {"less": (0.0, alpha), "greater": (alpha, 0.0), "two-sided": (alpha / 2, alpha / 2)}[self.name]

    def interval(self, law: Any, alpha: float, centre: float, scale: float) -> tuple[float, float]:
        """centre ± scale · quantile of a symmetric distribution; a one-sided interval has an infinite end."""
        below, above = self.tails(alpha)
        return float(centre - scale * law.isf(below)), float(centre + scale * law.isf(above))

    def phrase(self, quantity: str, value: float) -> str:
        return f"true {quantity} is {_RELATIONS[self.name]} {format_number(value)}"

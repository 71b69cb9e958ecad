"""The analysis of variance."""

from dataclasses import dataclass

from modelkit.estimators.lm import LinearModel
from modelkit.formula.columns import INTERCEPT
from modelkit.results.anova_tables import f_table
from modelkit.results.base import Parts
from modelkit.results.linear import LinearResults


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AovResults(LinearResults):
    """A linear model, summarised by its sequential sums of squares."""

    def _summary_parts(self) -> Parts:
        width = len(INTERCEPT) if self.design.formula.intercept else 0  # R leaves room for the row that it hides
        footer = "".join(self._deleted("{}"))
        return [
            f_table(self._sequential_sums(), self.df_resid, self.deviance, digits=4, label_width=width, footer=footer)
        ]

    def _brief_parts(self) -> Parts:
        return self._summary_parts()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AnalysisOfVariance(LinearModel):
    """The same fit as `lm`, whose summary tests each term after those before it.

    >>> import modelkit as mk
    >>> round(mk.Model("count ~ spray", mk.datasets.load("InsectSprays"), "aov").fit().fvalue, 1)
    34.7
    """

    name = "aov"
    _results = AovResults

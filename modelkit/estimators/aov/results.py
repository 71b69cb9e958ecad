"""The fits of aov."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError
from modelkit.estimators.aov.error_model import error_formula, input_name
from modelkit.estimators.aov.means import basis_of_means
from modelkit.estimators.aov.strata import Stratum
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import two_sided_pvalue
from modelkit.plots.diagnostics import diagnostic_panels
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.abilities import LinearMeans, Strata
from modelkit.results.anova_tables import StrataTable, f_table
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Parts, Results
from modelkit.results.linear import LinearResults
from modelkit.results.robust import sandwich_note
from modelkit.results.term_tests import later_terms, term_tests, wald_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AovResults(LinearResults):
    """A linear model, summarised by its sequential sums of squares."""

    def _summary_parts(self) -> Parts:
        if self.assumptions.robust and self.df_resid:  # sums of squares would ignore the robust covariance
            labels, notes = self.design.formula.labels, [sandwich_note(self), *self._deleted("{}")]
            columns = wald_columns(self.parameters, term_tests(self, later_terms(labels), refits=True).values())
            heading = "Wald tests of each term after those before it"
            return [anova_table(labels, columns, 4, heading=heading, footer="\n".join(notes))]
        width = len(INTERCEPT) if self.design.formula.intercept else 0  # R leaves room for the row that it hides
        sums, footer = self._squares.sequential(), "".join(self._deleted("{}"))
        return [f_table(sums, self.df_resid, self.deviance, digits=4, label_width=width, footer=footer)]

    def _brief_parts(self) -> Parts:
        return self._summary_parts()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StrataResults(Results):
    """A linear model with an analysis of variance, and a residual variance, in each error stratum."""

    _pooled: LinearResults  # least squares on the terms alone
    _strata: tuple[Stratum, ...]
    _residuals: FloatArray  # of the lowest stratum

    def tidy(self) -> pd.DataFrame:
        """The coefficients that each `stratum` estimates."""
        frames = []
        for stratum in self._strata:
            se = np.sqrt(stratum.unscaled.variances() * stratum.scale)
            with np.errstate(all="ignore"):
                t = stratum.coef / se
            names = pd.Series([self.design.names[j] for j in stratum.columns], dtype=str)
            columns = {"term": names, "estimate": stratum.coef, "std_error": se, "statistic": t}
            frames.append(
                pd.DataFrame(columns).assign(pvalue=two_sided_pvalue(t, stratum.df_resid), stratum=stratum.name)
            )
        return pd.concat(frames, ignore_index=True)

    def predict(self, newdata: object = None) -> "pd.Series[Any]":
        """The least-squares mean of the terms, with no effect of any block or subject."""
        return self._pooled.predict(newdata)

    def plot(self) -> "Figure":
        """The residuals of the lowest stratum, in the usual diagnostic panels."""
        spread = self._residuals.std()
        if not spread:
            raise ModelError("The fit passes through its data, so there are no residuals to plot.")
        fitted = self.design.y - self._residuals
        return diagnostic_panels(fitted, self._residuals, self._residuals / spread, self.design.index)

    def _summary_parts(self) -> Parts:
        tables: Parts = [part for stratum in self._strata for part in ("", self._table(stratum))]
        return [*tables[1:], *self._deleted("{}")]

    def _glance_figures(self) -> dict[str, Any]:
        """The number of strata, and the error of the lowest."""
        return {"strata": len(self._strata), "df_resid": self._strata[-1].df_resid, "scale": self._strata[-1].scale}

    def _row_figures(self) -> dict[str, Any]:
        return {"fitted": self.design.y - self._residuals, "resid": self._residuals}

    @property
    def assumptions(self) -> Assumptions:
        """The first error term makes clusters, if all others lie within it."""
        first, *others = error_formula(self.design.formula).terms
        name = input_name(first[0])
        is_outermost = len(first) == 1 and all(first[0] in term for term in others)
        clusters = (name,) if is_outermost and isinstance(self.design.inputs[name], Factor) else ()
        return Assumptions(dependence="clusters" if clusters else "other", clusters=clusters, tests="squares")

    @property
    def abilities(self) -> tuple[object, ...]:
        is_nested = bool(self.assumptions.clusters)
        return Strata(self._strata_table), LinearMeans(partial(basis_of_means, self._pooled, self._strata, is_nested))

    def _strata_table(self) -> StrataTable:
        return StrataTable({stratum.name: self._table(stratum) for stratum in self._strata})

    def _table(self, stratum: Stratum) -> Table:
        sums = {}
        for label, columns in self.design.terms.items():
            effects = stratum.effects[(stratum.columns >= columns.start) & (stratum.columns < columns.stop)]
            if len(effects):
                sums[label] = (len(effects), float(effects @ effects))
        heading, width = f"Error: {stratum.name}", len("Residuals") if stratum.df_resid else 0
        return f_table(sums, stratum.df_resid, stratum.rss, digits=4, heading=heading, label_width=width)

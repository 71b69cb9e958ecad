"""The fits of aov."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from modelkit.errors import ModelError
from modelkit.estimators.aov.error_model import error_formula, input_name
from modelkit.estimators.aov.strata import Stratum
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import two_sided_pvalue
from modelkit.plots.diagnostics import diagnostic_panels
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.anova_tables import ErrorTerms, StrataTable, f_table
from modelkit.results.base import Parts, Results
from modelkit.results.linear import LinearResults
from modelkit.results.term_tests import later_terms, wald_tests

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AovResults(LinearResults):
    """A linear model, summarised by its sequential sums of squares."""

    def _summary_parts(self) -> Parts:
        if self._cov_note and self.df_resid:  # sums of squares would ignore the robust covariance
            labels = self.design.formula.labels
            heading, notes = "Wald tests of each term after those before it", [self._cov_note, *self._deleted("{}")]
            columns = wald_tests(self, later_terms(labels), refits=True)
            return [anova_table(labels, columns, 4, heading=heading, footer="\n".join(notes))]
        width = len(INTERCEPT) if self.design.formula.intercept else 0  # R leaves room for the row that it hides
        footer = "".join(self._deleted("{}"))
        return [
            f_table(self._sequential_sums(), self.df_resid, self.deviance, digits=4, label_width=width, footer=footer)
        ]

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
            names = pd.Series([self._pooled._names[j] for j in stratum.columns], dtype=str)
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
        return [*self._strata_table()._parts(), *self._deleted("{}")]

    def _glance_figures(self) -> dict[str, Any]:
        """The number of strata, and the error of the lowest."""
        return {"strata": len(self._strata), "df_resid": self._strata[-1].df_resid, "scale": self._strata[-1].scale}

    def _row_figures(self) -> dict[str, Any]:
        return {"fitted": self.design.y - self._residuals, "resid": self._residuals}

    @property
    def _clusters(self) -> tuple[str, ...]:
        """The first error term, if all others lie within it."""
        first, *others = error_formula(self.design.formula).terms
        name = input_name(first[0])
        is_outermost = len(first) == 1 and all(first[0] in term for term in others)
        return (name,) if is_outermost and isinstance(self.design.inputs[name], Factor) else ()

    @property
    def _dependence(self) -> Literal["clusters", "other"]:
        return "clusters" if self._clusters else "other"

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

    def _error_terms(self) -> ErrorTerms:
        """The pooled fit, whose covariance is a sum over strata if no contrast is estimated in two of them."""
        pooled, design = self._pooled, self.design
        estimated = np.concatenate([stratum.columns for stratum in self._strata])
        used = [stratum for stratum in self._strata if len(stratum.columns) or stratum is self._strata[0]]
        orthogonal = len(estimated) == pooled.df_model
        if not (orthogonal and design.formula.intercept and self._clusters and all(s.df_resid for s in used)):
            raise ModelError(
                "Means of a fit with Error() need an intercept, and a balanced design within one outermost factor, in "
                "which each term lies in one stratum that has residuals. Fit the strata as ordinary terms, or as "
                "random terms such as (1 | block)."
            )
        centre = design.matrix.transpose_times(np.full(design.n, 1 / design.n))
        shares = []
        for stratum in used:
            root = np.zeros((design.matrix.p, len(stratum.columns) + 1))
            root[~pooled._aliased, 1:] = stratum.pooled_root
            root[0] = -centre[1:] @ root[1:]  # the intercept is the grand mean less the other terms at their centre
            root[0, 0] = design.n**-0.5 if stratum is used[0] else 0
            shares.append((Covariance(root).scaled(stratum.scale), float(stratum.df_resid)))
        total = Covariance(np.hstack([share.root for share, _ in shares]))
        return ErrorTerms(replace(pooled, _cov=total), shares)

"""A fit whose formula has a term such as (1 | g), where the groups limit what the rows can tell."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from modelkit.errors import check_alpha
from modelkit.estimators.gam.results import GamResults
from modelkit.latent.selection import FLAT
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.numerics.satterthwaite import single_df
from modelkit.report.layouts import number_column
from modelkit.report.table import Table
from modelkit.results.base import Parts


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixedResults(GamResults):
    """A mixed model. If it is linear, its t and F tests have Satterthwaite's degrees of freedom."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in columns `lwr` and `upr`."""
        alpha = check_alpha(alpha)
        margin = np.array([critical_value(alpha, df) for df in self._coefficient_df]) * self._inference[0]
        return pd.DataFrame({"lwr": self._coef - margin, "upr": self._coef + margin}, self._names)

    @property
    def _is_mixed(self) -> bool:
        return True

    @cached_property
    def _cov_errors(self) -> FloatArray | None:
        """The covariance is φΣ = φLL'. With φ at its best for each θ, its slope in θₖ is φL·(∂log φ/∂θₖ − L'SₖL)·L'."""
        mode, layout, selection = self._mode, self._structure.layout, self._selection
        if selection is None or self.family.name != "gaussian" or self._link.name != "identity":
            return None
        root = mode.factor.low_rank[0]
        identity = np.eye(root.shape[1])
        slopes = [
            identity * (mode.coef @ (slope @ mode.coef) / (mode.penalised_deviance or 1.0)) - root.T @ (slope @ root)
            for slope in layout.slopes(mode.theta)
        ]
        known = selection.curvatures > FLAT
        theta_errors = selection.directions[:, known] / np.sqrt(selection.curvatures[known])
        scale_error = math.sqrt(2 / (self.nobs - (self._method != "ML") * layout.flat_size))  # of log φ, given θ
        return np.array([*np.tensordot(theta_errors.T, slopes, 1), scale_error * identity])

    @cached_property
    def _coefficient_df(self) -> FloatArray:
        errors = self._cov_errors
        return np.full(len(self._coef), self._test_df) if errors is None else single_df(self._cov.root, errors)

    @cached_property
    def _inference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        se, statistics, _ = super()._inference
        pvalues = [two_sided_pvalue(t, df) for t, df in zip(statistics, self._coefficient_df, strict=True)]
        return se, statistics, np.array(pvalues, dtype=float)

    # Print-outs

    def _coefficient_table(self, heading: str = "Coefficients:") -> Table:
        table = super()._coefficient_table(heading)
        if self._cov_errors is None:
            return table
        columns = list(table.columns)
        columns.insert(2, number_column("df", self._coefficient_df.round(1)))
        return replace(table, columns=columns, footer="The degrees of freedom are Satterthwaite's.")

    def _smooth_table(self) -> Table:
        table = super()._smooth_table()
        only_random = len(self._random_effects) == len(self._structure.terms)
        return replace(table, heading="Approximate significance of random effects:") if only_random else table

    def _variance_table(self) -> Table:
        sizes = dict.fromkeys(f"{basis.group_name}, {basis.size}" for _, basis in self._random_effects)
        return replace(super()._variance_table(), footer=f"Number of obs: {self.nobs}, groups:  {'; '.join(sizes)}")

    def _criteria_line(self) -> str:
        return f"{super()._criteria_line()}  (conditional on the random effects)"

    def _brief_parts(self) -> Parts:
        *parts, score = super()._brief_parts()
        return [*parts, self._variance_table(), "", score]

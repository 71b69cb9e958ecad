"""A fit by generalised estimating equations, with geepack's print-outs."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlog1py, xlogy

from modelkit.correlation.panel import Panel
from modelkit.correlation.structures import Correlation
from modelkit.errors import ModelError
from modelkit.families.family import Binomial, Family, Gamma, InverseGaussian, NegativeBinomial, Poisson
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray
from modelkit.report.layouts import coefficient_table, number_table
from modelkit.report.numbers import format_number
from modelkit.results.base import Parts
from modelkit.results.generalised import GeneralisedResults
from modelkit.results.regression import RegressionResults

COVARIANCE_NAMES = {
    "robust": "robust (sandwich)",
    "bias_reduced": "bias-reduced sandwich (Mancl-DeRouen)",
    "naive": "naive (they take the working correlation for the truth)",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeeResults(GeneralisedResults):
    """A marginal model for clustered data. It has no likelihood; tests are Wald's, and `tvalues` are z statistics."""

    _panel: Panel
    _correlation: Correlation
    _free: FloatArray
    _cov_type: str
    _dispersion: float  # φ in Var(y) = φ·V(μ)/w, which is `scale` times the mean weight
    _effective_params: float  # the trace of (naive covariance under independence)⁻¹·(sandwich)

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight or with no trials."""
        return self._panel.n

    @property
    def correlation_params(self) -> "pd.Series[Any]":
        """The working correlation's parameters, under geepack's names."""
        pairs = (re.findall(r"\d+", name) for name in self._correlation.names(self._panel))
        names = ["alpha." + ":".join(pair) if pair else "alpha" for pair in pairs]
        return pd.Series(self._correlation.parameters(self._free, self._panel), names, copy=True)

    @property
    def qic(self) -> float:
        """Pan's (2001) counterpart of AIC: −2Q + 2·trace(Ω·V). Smaller is better.

        Q is the quasi-likelihood under independence with a dispersion of 1, Ω the information of the fit under
        independence, and V the sandwich covariance, whatever `cov_type` is.
        """
        rows = self._panel.order
        terms = _quasi_likelihood(self.family, self._outcome.y[rows], self._mu[rows])
        return -2 * float(self._outcome.weights[rows] @ terms) + 2 * self._effective_params

    @property
    def _test_df(self) -> float:
        return math.inf

    @property
    def _wald_headers(self) -> tuple[str, str, str]:
        return ("Df", "X2", "P(>|Chi|)")

    def _white_residuals(self) -> FloatArray:
        rows, white = self._panel.order, np.full(self.design.n, np.nan)
        root = self._correlation.root(self._free, self._panel)
        white[rows] = root.whiten(self._residuals("pearson")[rows, None])[0][:, 0]
        return white

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        return GeneralisedResults._diagnostics(replace(self, scale=self._dispersion))

    def _noise_variance(self, rows: Rows) -> FloatArray | float:
        return RegressionResults._noise_variance(replace(self, scale=self._dispersion), rows)

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        if kind == "prediction" and (self.family.name, self._link.name) != ("gaussian", "identity"):
            raise ModelError("gee models only the mean, so it has no prediction interval here. Use kind='confidence'.")
        return super()._interval(rows, kind, alpha, on_link)

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        raise ModelError("gee assumes no joint distribution for a cluster, so it cannot simulate one. Use gls or gam.")

    def _glance_figures(self) -> dict[str, Any]:
        clusters = {"n_clusters": len(self._panel.sizes), "max_cluster_size": self._panel.largest}
        return super()._glance_figures() | clusters | {"qic": self.qic}

    def _summary_parts(self) -> Parts:
        se, z, pvalues = self._inference
        columns = {"Estimate": self._coef, "Std.err": se, "Wald": z**2, "Pr(>|W|)": pvalues}
        aliased = f" ({self._aliased.sum()} not defined because of singularities)" if self._aliased.any() else ""
        table = coefficient_table(self._names, columns, heading=f" Coefficients:{aliased}")
        theta = f" with theta = {format_number(t, 4)}" if (t := getattr(self.family, "theta", None)) else ""
        lines = [
            f"Family: {self.family.printed_name}{theta}, link: {self._link.name}",
            f"Standard errors: {COVARIANCE_NAMES[self._cov_type]}",
            f"QIC: {format_number(self.qic, 6)}",
        ]
        return [table if self._names else "No coefficients", "", "\n".join(lines), "", *self._working_parts()]

    def _brief_parts(self) -> Parts:
        return [*super()._brief_parts(), "", *self._working_parts()]

    def _working_parts(self) -> Parts:
        panel, params = self._panel, self.correlation_params
        parts: Parts = [
            f"Correlation structure = {type(self._correlation).__name__.lower()} ",
            f"Estimated scale parameter: {format_number(self.scale, 4)}",
        ]
        if not params.empty:
            table = number_table(
                list(params.index), {"Estimate": params}, 4, heading="Estimated Correlation Parameters:"
            )
            parts += ["", table, *self._correlation.notes(self._free, panel)]
        sizes = f"Number of clusters:   {len(panel.sizes)}  Maximum cluster size: {panel.largest} "
        return [*parts, "\n".join([sizes, *self._deleted(), *self._event_lines()])]


def _quasi_likelihood(family: Family, y: FloatArray, mu: FloatArray) -> FloatArray:
    """∫ (y − μ)/V(μ) dμ for each row, with the customary constant."""
    if isinstance(family, Binomial):
        return xlogy(y, mu) + xlog1py(1 - y, -mu)
    if isinstance(family, NegativeBinomial):
        return np.asarray(xlogy(y, mu / (mu + family.theta)) - family.theta * np.log1p(mu / family.theta))
    if isinstance(family, Poisson):
        return xlogy(y, mu) - mu
    if isinstance(family, Gamma):
        return np.asarray(-y / mu - np.log(mu))
    if isinstance(family, InverseGaussian):
        return 1 / mu - y / (2 * mu**2)
    return -((y - mu) ** 2) / 2

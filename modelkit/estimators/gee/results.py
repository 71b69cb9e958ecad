"""A fit by generalised estimating equations, with geepack's print-outs."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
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
from modelkit.results.abilities import QuasiLikelihood
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Parts
from modelkit.results.generalised import FamilyResponse
from modelkit.results.predictor import Band, LinearPredictor, Predictor
from modelkit.results.regression import RegressionResults

COVARIANCE_NAMES = {
    "robust": "robust (sandwich)",
    "bias_reduced": "bias-reduced sandwich (Mancl-DeRouen)",
    "naive": "naive (they take the working correlation for the truth)",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeeResponse(FamilyResponse):
    """Its `scale` is φ in Var(y) = φ·V(μ)/w."""

    panel: Panel
    correlation: Correlation
    free: FloatArray

    def white_residuals(self) -> FloatArray:
        rows, white = self.panel.order, np.full(self.design.n, np.nan)
        root = self.correlation.root(self.free, self.panel)
        white[rows] = root.whiten(self.residuals("pearson")[rows, None])[0][:, 0]
        return white

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        if not self.is_linear:
            raise ModelError("gee models only the mean, so it has no prediction interval here. Use kind='confidence'.")
        return super().prediction_band(rows, alpha, on_link)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeeResults(RegressionResults):
    """A marginal model for clustered data. It has no likelihood; tests are Wald's, and `tvalues` are z statistics."""

    family: Family
    _panel: Panel
    _correlation: Correlation
    _free: FloatArray
    _dispersion: float  # φ in Var(y) = φ·V(μ)/w, which is `scale` times the mean weight
    _separated: bool
    _effective_params: float  # the trace of (naive covariance under independence)⁻¹·(sandwich)

    @cached_property
    def predictor(self) -> Predictor:
        return LinearPredictor.of(self.parameters, self.family)

    @cached_property
    def response(self) -> GeeResponse:
        return GeeResponse(
            design=self.design,
            predictor=self.predictor,
            scale=self._dispersion,
            panel=self._panel,
            correlation=self._correlation,
            free=self._free,
        )

    @property
    def assumptions(self) -> Assumptions:
        return replace(super().assumptions, separated=self._separated)

    @property
    def abilities(self) -> tuple[object, ...]:
        theta = self.family.theta if isinstance(self.family, NegativeBinomial) else None
        return (QuasiLikelihood(self._qic, theta, self._dispersion),)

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
        return self._qic(None, 1.0)

    def _qic(self, theta: float | None, dispersion: float) -> float:
        rows, response = self._panel.order, self.response
        family = self.family if theta is None else NegativeBinomial(self.family.link, theta)
        terms = _quasi_likelihood(family, response.observed[rows], response.mu[rows])
        return -2 * float(response.weights[rows] @ terms) / dispersion + 2 * self._effective_params

    def _glance_figures(self) -> dict[str, Any]:
        clusters = {"n_clusters": len(self._panel.sizes), "max_cluster_size": self._panel.largest}
        return super()._glance_figures() | clusters | {"qic": self.qic}

    def _summary_parts(self) -> Parts:
        own = self.parameters
        columns = {"Estimate": own.estimates, "Std.err": own.se, "Wald": own.statistics**2, "Pr(>|W|)": own.pvalues}
        table = coefficient_table(own.names, columns, heading=own.titled(" Coefficients:"))
        family = self.family
        theta = f" with theta = {format_number(family.theta, 4)}" if isinstance(family, NegativeBinomial) else ""
        lines = [
            f"Family: {self.family.printed_name}{theta}, link: {self.predictor.link.name}",
            f"Standard errors: {COVARIANCE_NAMES[self.assumptions.covariance]}",
            f"QIC: {format_number(self.qic, 6)}",
        ]
        return [table if self.parameters.names else "No coefficients", "", "\n".join(lines), "", *self._working_parts()]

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
        return [*parts, "\n".join([sizes, *self._deleted(), *self.response.event_lines()])]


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

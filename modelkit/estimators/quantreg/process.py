"""Several regression quantiles side by side."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, counted, warn
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.distributions import f_pvalue
from modelkit.numerics.least_squares import least_squares
from modelkit.plots.style import BLUE, RED, band, label_axes, panels
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.results.regression import RegressionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12


class QuantileProcess(pd.DataFrame):
    """A frame of coefficients by rising `tau`. What is derived from it is an ordinary frame."""

    _metadata: ClassVar[list[str]] = ["_fits", "_taus"]
    _fits: tuple[RegressionResults, ...]
    _taus: FloatArray

    @staticmethod
    def _of(fits: Sequence[RegressionResults], taus: Sequence[float]) -> "QuantileProcess":
        rows = pd.concat([fit.tidy().assign(tau=tau) for fit, tau in zip(fits, taus, strict=True)], ignore_index=True)
        process = QuantileProcess(rows[["tau", *rows.columns[:-1]]])
        process._fits, process._taus = tuple(fits), np.array(taus)
        _warn_of_crossing(fits)
        return process

    def plot(self, *, terms: Sequence[str] | None = None, alpha: float = 0.05) -> "Figure":  # type: ignore[override]
        """Each coefficient against τ, with its pointwise band and the least-squares estimate.

        `terms` names the coefficients to show; by default the first twelve.
        """
        fits, alpha = self._fits, check_alpha(alpha)
        design, taus = fits[0].design, self._taus
        estimated = list(fits[0].params.dropna().index)
        chosen = [terms] if isinstance(terms, str) else terms or estimated[:MOST_PANELS]
        names = [name if name in estimated else check_choice("terms", name, estimated) for name in chosen]
        intervals = [fit.conf_int(alpha) for fit in fits]
        mean_effects = least_squares(design.matrix, design.y, design.weights).coef
        figure, axes = panels(len(names), columns=2 if len(names) <= 4 else 3)
        for ax, name in zip(axes, names, strict=True):
            lower, upper = np.array([interval.loc[name] for interval in intervals]).T
            band(ax, taus, lower, upper, label=f"{100 * (1 - alpha):g}% band")
            ax.plot(taus, [fit.params[name] for fit in fits], "o-", color=BLUE, markersize=4, label="quantile")
            ax.axhline(mean_effects[design.names.index(name)], color=RED, linewidth=1, label="least squares")
            label_axes(ax, "τ", "Coefficient", name)
        axes[0].legend(frameon=False, fontsize="small")
        return figure

    def equal_slopes(self) -> HypothesisTest:
        """Wald's F test that all coefficients but the intercept are the same at every τ (Koenker and Bassett)."""
        fits, first = self._fits, self._fits[0]
        if len(fits) < 2:
            raise ModelError("A test of equal slopes needs at least two quantiles, as in process([0.25, 0.75]).")
        slopes = np.flatnonzero(~first.parameters.aliased)[1:]
        if not (first.design.formula.intercept and slopes.size):
            raise ModelError(f"A test of equal slopes needs an intercept and a slope, and {first.formula} lacks one.")
        require_memory(6 * (len(fits) * len(slopes)) ** 2, f"A test across {len(fits):,} quantiles", "Use fewer.")

        # Cov(β(s), β(t)) = (min(s, t) − st)·H(s)⁻¹JH(t)⁻¹, from the roots of the fits' own covariances.
        taus = self._taus
        sd = np.sqrt(taus * (1 - taus))
        correlation = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(sd, sd)
        if first.assumptions.covariance == "boot":  # the shared resamples carry the correlation
            correlation[:] = 1
        roots = np.vstack([fit.parameters.cov.root[slopes] for fit in fits])
        joint = roots @ roots.T * np.kron(correlation, np.ones((len(slopes), len(slopes))))

        contrasts = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(slopes)))
        differences = contrasts @ np.concatenate([fit.parameters.estimates[slopes] for fit in fits])
        covariance = contrasts @ joint @ contrasts.T
        se = np.sqrt(np.maximum(covariance.diagonal(), 0))
        if not (se > 0).all() or np.linalg.eigvalsh(covariance / np.outer(se, se))[0] < 1e-13:
            raise ModelError("The slopes' differences have a singular covariance. Use fewer quantiles, or more draws.")
        df = len(differences), first.nobs * len(fits) - len(differences)
        statistic = float(differences / se @ np.linalg.solve(covariance / np.outer(se, se), differences / se)) / df[0]
        return HypothesisTest(
            method="Joint test of equality of slopes",
            data_name=f"{first.formula} at tau = {', '.join(f'{tau:g}' for tau in taus)}",
            statistic_name="F",
            statistic=statistic,
            parameters={"num df": df[0], "denom df": df[1]},
            pvalue=float(f_pvalue(statistic, *df)),
        )


def _warn_of_crossing(fits: Sequence[RegressionResults]) -> None:
    """Warn if, at a row of the data, a quantile lies above a higher one."""
    matrix, crossed, pairs = fits[0].design.matrix, np.zeros(fits[0].design.n, dtype=bool), []
    for lower, upper in pairwise(fits):
        rise = matrix @ (upper.parameters.values - lower.parameters.values)
        rounding = 1e-14 * np.abs(upper.parameters.values).max() + 1e-6 * np.abs(rise).mean()
        if (wrong := (rise < -rounding) & lower.response.counted).any():
            crossed |= wrong
            pairs.append(f"{lower.assumptions.quantile:g} and {upper.assumptions.quantile:g}")
    if pairs:
        warn(
            f"The fitted quantiles cross at {counted(int(crossed.sum()), 'row')} of {fits[0].nobs} (tau = "
            f"{'; '.join(pairs[:4])}{'; …' * (len(pairs) > 4)}). A few at the edge of the data are usual; many mean "
            "that the quantiles are not linear in these terms.",
            "quantiles-cross",
        )

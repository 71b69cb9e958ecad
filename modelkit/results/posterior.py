"""What Bayesian fits share: the table of the posterior, credible intervals, and the diagnostics of chains."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import special

from modelkit.errors import ModelError, check_alpha, counted, did_you_mean, listing, warn
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.chains import bulk_size, split_rhat, tail_size
from modelkit.plots.posterior import density_from_quantiles, histograms, traces
from modelkit.plots.style import panels
from modelkit.report.layouts import number_column
from modelkit.report.table import Column, Table
from modelkit.results.base import Parts
from modelkit.results.regression import RegressionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
LARGEST_RHAT = 1.05
FEWEST_EFFECTIVE = 100
MOST_PLOTTED = 12
_HEADERS = {"mean": "Mean", "sd": "Sd", "rhat": "R-hat", "ess": "ESS", "ess_tail": "Tail ESS"}


def parameter_names(coefficients: Sequence[str], others: Sequence[str]) -> list[str]:
    """The rows of `posterior`. A parameter whose name a coefficient has gets a dot in front."""
    return [*coefficients, *("." * (name in coefficients) + name for name in others)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianResults(RegressionResults):
    """`params` and `bse` are posterior means and standard deviations. There are no tests, so `pvalues` are NaN."""

    _posterior_names: list[str]  # the coefficients that were estimated, and then the other parameters

    @property
    def posterior(self) -> pd.DataFrame:
        """For each parameter: `mean`, `sd`, `2.5%`, `50%`, `97.5%`; from chains also `rhat`, `ess`, `ess_tail`."""
        return self._posterior.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Credible intervals with alpha/2 of the posterior on either side, in columns `lwr` and `upr`."""
        tail = check_alpha(alpha) / 2
        with np.errstate(all="ignore"):
            ends = self._quantiles(np.array([tail, 1 - tail]))
        limits = pd.DataFrame(ends.T, self._posterior_names, ["lwr", "upr"]).reindex(self._names)
        return limits.fillna({"lwr": self.params, "upr": self.params})  # a coefficient may have been given

    def plot_posterior(self, names: str | Sequence[str] | None = None) -> "Figure":
        """The posterior density of each row of `posterior`, or of those named."""
        shown = self._plotted(names)
        figure, axes = panels(len(shown), columns=2 if len(shown) <= 4 else 3, size=(4.0, 2.6))
        probabilities = self._plotted_probabilities
        with np.errstate(all="ignore"):
            quantiles = self._quantiles(probabilities)
            for j, ax in zip(shown, axes, strict=True):
                density_from_quantiles(ax, self._posterior_names[j], probabilities, quantiles[:, j])
        return figure

    # What a subclass fills in.

    @abstractmethod
    def _moments_of_parameters(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the standard deviation of each."""

    @abstractmethod
    def _quantiles(self, probabilities: FloatArray) -> FloatArray:
        """A row for each probability, and a column for each parameter."""

    def _mixing(self) -> dict[str, list[float]]:
        return {}

    @property
    def _plotted_probabilities(self) -> FloatArray:
        return np.asarray(special.ndtr(np.linspace(-1.96, 1.96, 49) * 5 / 3))

    # What subclasses share.

    @cached_property
    def _posterior(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            figures = [*self._moments_of_parameters(), *self._quantiles(np.array([*POINTS.values()]))]
            columns = dict(zip(["mean", "sd", *POINTS], figures, strict=True))
            return pd.DataFrame({**columns, **self._mixing()}, self._posterior_names)

    def _posterior_tables(self, of_coefficients: str, of_others: str) -> Parts:
        """`posterior` in two tables with these headings, each followed by a blank line."""
        count = len(set(self._names) & set(self._posterior_names))
        if self._aliased.any():
            of_coefficients += f" ({self._aliased.sum()} not defined because of singularities)"
        parts: Parts = [self._posterior_table(of_coefficients, slice(count)), ""] if count else []
        if count < len(self._posterior_names):
            parts += [self._posterior_table(of_others, slice(count, None)), ""]
        return parts

    def _posterior_table(self, heading: str, rows: slice) -> Table:
        frame, columns = self._posterior.iloc[rows], []
        for name in frame.columns:
            header, values = _HEADERS.get(name, name), frame[name].tolist()
            if name in ("rhat", "ess", "ess_tail"):
                columns.append(Column(header, values, [f"{v:.{3 if name == 'rhat' else 0}f}" for v in values]))
            else:
                columns.append(number_column(header, values, 4))
        return Table(list(frame.index), columns, heading=heading)

    def _plotted(self, names: str | Sequence[str] | None) -> list[int]:
        known = self._posterior_names
        wanted = known if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]
        for name in wanted:
            if name not in known:
                raise ModelError(f"There is no parameter {name!r}.{did_you_mean(name, known)} See {listing(known)}.")
        if not 0 < len(wanted) <= MOST_PLOTTED:
            raise ModelError(f"A figure holds 1 to {MOST_PLOTTED} parameters. Name them, as in names={known[-2:]}.")
        return [known.index(str(name)) for name in wanted]

    @cached_property
    def _inference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        nothing = np.full(len(self._coef), np.nan)
        return np.where(self._aliased, np.nan, np.sqrt(self._cov.variances())), nothing, nothing

    @property
    def _test_df(self) -> float:
        return math.inf

    @property
    def _tested_by(self) -> str:
        return "nothing"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledResults(BayesianResults):
    """A posterior that is known through Markov chains."""

    _samples: FloatArray  # by chain, draw and parameter

    @property
    def draws(self) -> dict[str, FloatArray]:
        """For each row of `posterior`, an array by chain and draw, as ArviZ takes them."""
        return {name: self._samples[:, :, j].copy() for j, name in enumerate(self._posterior_names)}

    def plot_trace(self, names: str | Sequence[str] | None = None) -> "Figure":
        """For each row of `posterior`, or for those named: the chains' paths, and beside them their histograms."""
        shown = self._plotted(names)
        figure, axes = panels(2 * len(shown), size=(4.6, 1.9))
        for j, left, right in zip(shown, axes[::2], axes[1::2], strict=True):
            traces(left, self._posterior_names[j], self._samples[:, :, j])
            histograms(right, self._posterior_names[j], self._samples[:, :, j])
        return figure

    @property
    def _pooled(self) -> FloatArray:
        return np.concatenate(list(self._samples))

    def _moments_of_parameters(self) -> tuple[FloatArray, FloatArray]:
        return self._pooled.mean(axis=0), self._pooled.std(axis=0, ddof=1)

    def _quantiles(self, probabilities: FloatArray) -> FloatArray:
        return np.asarray(np.quantile(self._pooled, probabilities, axis=0))

    @property
    def _plotted_probabilities(self) -> FloatArray:
        return np.asarray(special.ndtr(np.linspace(-1.96, 1.96, 13) * 1.5))  # few, so that noise does not show

    def _mixing(self) -> dict[str, list[float]]:
        measures = {"rhat": split_rhat, "ess": bulk_size, "ess_tail": tail_size}
        return {name: list(map(measure, np.moveaxis(self._samples, 2, 0))) for name, measure in measures.items()}

    def _chain_line(self) -> str:
        chains, draws, _ = self._samples.shape
        return f"{counted(chains, 'chain')} of {draws} draws"

    def _judged(self) -> Self:
        """The fit with `converged` set by its chains, after a warning if they are poor."""
        table = self._posterior
        rhat, size = table["rhat"].fillna(math.inf), table[["ess", "ess_tail"]].min(axis=1)
        if (rhat > LARGEST_RHAT).any():
            warn(
                f"The chains did not converge: R-hat is {rhat.max():.2f} for {rhat.idxmax()}, and should be below "
                f"{LARGEST_RHAT}. Raise draws and burnin."
            )
            return replace(self, converged=False)
        if (size < FEWEST_EFFECTIVE).any():
            warn(f"The chains are worth only {size.min():.0f} independent draws of {size.idxmin()}. Raise draws.")
        return self

"""What Bayesian fits share: the table of the posterior, credible intervals, and the diagnostics of chains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from modelkit.errors import ModelError, counted, did_you_mean, listing, warn
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.chains import bulk_size, split_rhat, tail_size
from modelkit.plots.posterior import density_from_quantiles, histograms, traces
from modelkit.plots.style import panels
from modelkit.report.layouts import number_column
from modelkit.report.table import Column, Table
from modelkit.results.base import Parts
from modelkit.results.parameters import Parameters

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
class PosteriorParameters(Parameters, ABC):
    """The estimates and standard errors are posterior means and standard deviations. There are no tests."""

    unknowns: list[str]  # the coefficients that were estimated, and then the other parameters
    are_tested: bool = False

    plotted_probabilities: ClassVar[FloatArray] = special.ndtr(np.linspace(-1.96, 1.96, 49) * 5 / 3)

    @abstractmethod
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the standard deviation of each unknown."""

    @abstractmethod
    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        """A row for each probability, and a column for each unknown."""

    def _mixing(self) -> dict[str, list[float]]:
        return {}

    def limits(self, alpha: float) -> FloatArray:
        """Credible intervals with alpha/2 of the posterior on either side. A coefficient may have been given."""
        ends = pd.DataFrame(self.quantiles(np.array([alpha / 2, 1 - alpha / 2])).T, self.unknowns).reindex(self.names)
        return np.where(ends.isna(), self.estimates[:, None], ends)

    @cached_property
    def summary(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            figures = [*self.moments(), *self.quantiles(np.array([*POINTS.values()]))]
            columns = dict(zip(["mean", "sd", *POINTS], figures, strict=True))
            return pd.DataFrame({**columns, **self._mixing()}, self.unknowns)

    def tables(self, of_coefficients: str, of_others: str) -> Parts:
        """The summary in two tables with these headings, each followed by a blank line."""
        count = len(set(self.names) & set(self.unknowns))
        parts: Parts = [self._table(self.titled(of_coefficients), slice(count)), ""] if count else []
        if count < len(self.unknowns):
            parts += [self._table(of_others, slice(count, None)), ""]
        return parts

    def _table(self, heading: str, rows: slice) -> Table:
        frame, columns = self.summary.iloc[rows], []
        for name in frame.columns:
            header, values = _HEADERS.get(name, name), frame[name].tolist()
            if name in ("rhat", "ess", "ess_tail"):
                columns.append(Column(header, values, [f"{v:.{3 if name == 'rhat' else 0}f}" for v in values]))
            else:
                columns.append(number_column(header, values, 4))
        return Table(list(frame.index), columns, heading=heading)

    def to_plot(self, names: str | Sequence[str] | None) -> list[int]:
        known = self.unknowns
        wanted = known if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]
        for name in wanted:
            if name not in known:
                raise ModelError(f"There is no parameter {name!r}.{did_you_mean(name, known)} See {listing(known)}.")
        if not 0 < len(wanted) <= MOST_PLOTTED:
            raise ModelError(f"A figure holds 1 to {MOST_PLOTTED} parameters. Name them, as in names={known[-2:]}.")
        return [known.index(str(name)) for name in wanted]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledParameters(PosteriorParameters):
    """A posterior that is known through Markov chains."""

    samples: FloatArray  # by chain, draw and unknown

    plotted_probabilities = special.ndtr(np.linspace(-1.96, 1.96, 13) * 1.5)  # few, so that noise does not show

    def moments(self) -> tuple[FloatArray, FloatArray]:
        pooled = np.concatenate(list(self.samples))
        return pooled.mean(axis=0), pooled.std(axis=0, ddof=1)

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        return np.asarray(np.quantile(np.concatenate(list(self.samples)), probabilities, axis=0))

    def _mixing(self) -> dict[str, list[float]]:
        measures = {"rhat": split_rhat, "ess": bulk_size, "ess_tail": tail_size}
        return {name: list(map(measure, np.moveaxis(self.samples, 2, 0))) for name, measure in measures.items()}

    @property
    def chain_line(self) -> str:
        chains, draws, _ = self.samples.shape
        return f"MCMC: {counted(chains, 'chain')} of {draws} draws"

    def check_convergence(self) -> bool:
        """Whether the chains agree, after a warning if they are poor."""
        rhat, size = self.summary["rhat"].fillna(math.inf), self.summary[["ess", "ess_tail"]].min(axis=1)
        if (rhat > LARGEST_RHAT).any():
            warn(
                f"The chains did not converge: R-hat is {rhat.max():.2f} for {rhat.idxmax()}, and should be below "
                f"{LARGEST_RHAT}. Raise draws and burnin.",
                "not-converged",
            )
            return False
        if (size < FEWEST_EFFECTIVE).any():
            message = f"The chains are worth only {size.min():.0f} independent draws of {size.idxmin()}. Raise draws."
            warn(message, "few-effective-draws")
        return True


class NoChains(ModelError, AttributeError):
    """A posterior that was integrated has no draws."""


class Bayesian:
    """A mixin for fits with a posterior. `params` and `bse` are its means and sds, and `pvalues` are NaN."""

    parameters: PosteriorParameters

    @property
    def posterior(self) -> pd.DataFrame:
        """For each parameter: `mean`, `sd`, `2.5%`, `50%`, `97.5%`; from chains also `rhat`, `ess`, `ess_tail`."""
        return self.parameters.summary.copy()

    @property
    def draws(self) -> dict[str, FloatArray]:
        """For each row of `posterior`, an array by chain and draw, as ArviZ takes them."""
        return {name: self._samples[:, :, j].copy() for j, name in enumerate(self.parameters.unknowns)}

    def plot_posterior(self, names: str | Sequence[str] | None = None) -> "Figure":
        """The posterior density of each row of `posterior`, or of those named."""
        shown, probabilities = self.parameters.to_plot(names), self.parameters.plotted_probabilities
        figure, axes = panels(len(shown), columns=2 if len(shown) <= 4 else 3, size=(4.0, 2.6))
        with np.errstate(all="ignore"):
            quantiles = self.parameters.quantiles(probabilities)
            for j, ax in zip(shown, axes, strict=True):
                density_from_quantiles(ax, self.parameters.unknowns[j], probabilities, quantiles[:, j])
        return figure

    def plot_trace(self, names: str | Sequence[str] | None = None) -> "Figure":
        """For each row of `posterior`, or for those named: the chains' paths, and beside them their histograms."""
        samples, shown = self._samples, self.parameters.to_plot(names)
        figure, axes = panels(2 * len(shown), size=(4.6, 1.9))
        for j, left, right in zip(shown, axes[::2], axes[1::2], strict=True):
            traces(left, self.parameters.unknowns[j], samples[:, :, j])
            histograms(right, self.parameters.unknowns[j], samples[:, :, j])
        return figure

    @property
    def _samples(self) -> FloatArray:
        if not isinstance(self.parameters, SampledParameters):
            raise NoChains("This posterior was found without drawing from it. For draws, fit with method='MCMC'.")
        return self.parameters.samples

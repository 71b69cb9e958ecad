"""What a bootstrap gives: standard errors, biases and intervals."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from modelkit.analysis.bootstrap.job import Batch, Job, gather
from modelkit.analysis.resampling import Task
from modelkit.errors import ModelError, Notice, check_alpha, check_choice, collect_warnings, did_you_mean, listing, warn
from modelkit.numerics.arrays import FloatArray
from modelkit.plots.samples import replicate_histogram
from modelkit.plots.style import one_panel, panels
from modelkit.report.display import Composite, Display, Paragraph, Summary
from modelkit.report.layouts import number_table
from modelkit.runtime import run_tasks, running

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS = ("percentile", "basic", "normal", "bca", "t")
MOST_PANELS = 12
MOSTLY = 0.75  # the share of resamples that may repeat the estimate; a maximum does so in 63% even without ties


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BootstrapDistribution(Composite):
    """The distribution of a statistic θ* over resamples. A figure is a number, or a Series if θ has several values."""

    _job: Job

    @property
    def estimate(self) -> Any:
        """The statistic on the data, θ."""
        return self._shaped(self._job.estimate)

    @property
    def bse(self) -> Any:
        """The standard deviation of θ*."""
        return self._shaped(self._moments[1])

    @property
    def bias(self) -> Any:
        """The mean of θ*, less θ."""
        return self._shaped(self._moments[0])

    @property
    def corrected(self) -> Any:
        """θ less its bias."""
        return self._shaped(self._job.estimate - self._moments[0])

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals of level 1 − alpha, in columns `lwr` and `upr`: "percentile", "basic", "normal", "bca" or "t"."""
        alpha, method = check_alpha(alpha), check_choice("method", method, METHODS)
        estimate, (bias, se), tails = self._job.estimate, self._moments, np.array([alpha / 2, 1 - alpha / 2])
        limits: FloatArray
        with np.errstate(all="ignore"):
            if method == "normal":
                limits = (estimate - bias)[:, None] + np.outer(se, special.ndtri(tails))
            elif method == "basic":
                limits = 2 * estimate[:, None] - self._limits(tails, "percentile")[:, ::-1]
            else:
                limits = self._limits(tails, method)
        return pd.DataFrame(limits, self._job.names, ["lwr", "upr"])

    def tidy(self) -> pd.DataFrame:
        """One row for each value of the statistic: term, estimate, bias, std_error."""
        figures = {"estimate": self._job.estimate, "bias": self._moments[0], "std_error": self._moments[1]}
        return pd.DataFrame({"term": self._job.names, **figures}, copy=True)

    def summary(self) -> Summary:
        """The print-out."""
        return Summary(*self._parts())

    def plot(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A histogram of θ* for one `term`, or for each of the first 12, with θ and the 95% percentile interval."""
        names = self._job.names
        defined = {names[j]: j for j in np.flatnonzero(self._job.defined).tolist()}
        if term is not None and term not in defined:
            raise ModelError(f"There is no term {term!r}.{did_you_mean(term, defined)} There are {listing(defined)}.")
        shown = list(defined.values())[:MOST_PANELS] if term is None else [defined[term]]
        if ax is not None and len(shown) > 1:
            raise ModelError(f"ax holds one panel, so choose a term: {listing(names)}.")
        with collect_warnings():
            limits = self.conf_int().to_numpy()
        if len(shown) == 1:
            figure, ax = one_panel(ax)
            axes = [ax]
        else:
            figure, axes = panels(len(shown), 2 if len(shown) <= 4 else 3)
        for j, panel in zip(shown, axes, strict=True):
            marks = {"Estimate": [self._job.estimate[j]], "95% interval": limits[j].tolist()}
            replicate_histogram(panel, *self._values(j), marks, names[j])
        return figure

    @property
    @abstractmethod
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        """The biases and the standard errors."""

    @abstractmethod
    def _limits(self, tails: FloatArray, method: str) -> FloatArray:
        """A row of limits for each value of the statistic, by "percentile", "bca" or "t"."""

    @abstractmethod
    def _values(self, position: int) -> tuple[FloatArray, FloatArray | None]:
        """The values that one θ* takes, with their probabilities unless those are equal."""

    def _doubt_about_ties(self, values: FloatArray, probabilities: FloatArray | None = None) -> list[str]:
        """Among ties, a statistic such as the median hardly moves, however uncertain it is."""
        stays = np.abs(values - self._job.estimate) <= 1e-12 * np.abs(self._job.estimate)
        shares = np.average(stays, axis=0, weights=probabilities)
        if not ((stuck := np.flatnonzero(shares > MOSTLY)).size and self._job.scheme.has_ties):
            return []
        what = "The statistic" + f" ({listing(self._job.names[j] for j in stuck)})" * (not self._job.is_scalar)
        message = (
            f"{what} keeps its value in {shares[stuck].min():.0%} of the resamples, as happens with tied data, so the "
            "standard error is too small and the interval too narrow. Ties hold a mean far less than a quantile."
        )
        return [Notice.of(message, "tied-resamples")]

    def _shaped(self, values: FloatArray) -> Any:
        return float(values[0]) if self._job.is_scalar else pd.Series(values, self._job.names, copy=True)

    def _table(self) -> Display:
        columns = {"original": self._job.estimate, " bias  ": self._moments[0], " std. error": self._moments[1]}
        return number_table(self._job.names, columns, heading="Bootstrap Statistics :")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bootstrap(BootstrapDistribution):
    """A bootstrap by simulation."""

    _batch: Batch
    _tasks: list[Task]
    _progress: bool | None

    @property
    def replicates(self) -> Any:
        """θ* for each resample that did not fail: a Series, or a frame with a column for each value."""
        frame = pd.DataFrame(self._batch.values, columns=self._job.names, copy=True)
        return frame.iloc[:, 0] if self._job.is_scalar else frame

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed and are left out."""
        return self._batch.failures.count

    def _parts(self) -> list[Display | str]:
        scheme, total = self._job.scheme, len(self._batch.values) + self.n_failed
        warnings = [Paragraph(f"Warning: {message}") for message in self._doubts()]
        about = Paragraph(f"{total} replicates. {scheme.description}")
        return [scheme.title, "", about, "", self._table(), *[""] * len(warnings), *warnings]

    def _doubts(self) -> list[str]:
        values = self._batch.values
        return [*self._batch.failures.messages(len(values) + self.n_failed), *self._doubt_about_ties(values)]

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        changes = self._batch.values - self._job.estimate
        size = 2.0 ** np.frexp(np.abs(changes).max(axis=0))[1]  # so that squares neither overflow nor vanish
        return changes.mean(axis=0), size * (changes / size).std(axis=0, ddof=1)

    def _values(self, position: int) -> tuple[FloatArray, FloatArray | None]:
        return self._batch.values[:, position], None

    def _limits(self, tails: FloatArray, method: str) -> FloatArray:
        if method == "t":
            return self._studentised_limits(tails)
        levels = self._bca_levels(tails) if method == "bca" else np.tile(tails, (len(self._job.estimate), 1))
        return order_quantiles(self._batch.values, levels)

    def _bca_levels(self, tails: FloatArray) -> FloatArray:
        """Φ(z₀ + (z₀ + z) / (1 − a·(z₀ + z))), where Φ(z₀) is the share of θ* below θ, and ties count half."""
        job, (_, se) = self._job, self._moments
        changes = self._batch.values - job.estimate
        below = (1 - np.mean(np.sign(changes) * (np.abs(changes) > 1e-10 * se), axis=0)) / 2
        shift = special.ndtri(below)[:, None]
        z, acceleration = shift + special.ndtri(tails), self._acceleration[:, None]
        if not (np.isfinite(z) & (acceleration * z < 1))[job.defined].all():
            raise ModelError("The replicates are too biased or skewed for BCa to correct. Look at .plot().")
        return np.asarray(special.ndtr(shift + z / (1 - acceleration * z)))

    @cached_property
    def _acceleration(self) -> FloatArray:
        with running(self._progress):
            return self._job.acceleration()

    def _studentised_limits(self, tails: FloatArray) -> FloatArray:
        """θ − se·q, for the quantiles q of (θ* − θ) / se*."""
        job, (values, errors, _) = self._job, self._with_errors
        assert job.error is not None and errors is not None
        errors = np.where(errors < 1e-10 * job.error, 0, errors)  # of a resample that is fitted exactly
        pivots = np.where(values == job.estimate, 0, (values - job.estimate) / errors)
        quantiles = order_quantiles(pivots, np.tile(tails[::-1], (len(job.estimate), 1)))
        limits = job.estimate[:, None] - job.error[:, None] * quantiles
        if np.isnan(pivots[:, job.defined]).any() or not np.isfinite(limits[job.defined]).all():
            raise ModelError("Too many standard errors are 0 or missing for method='t'. Use method='percentile'.")
        return limits

    @cached_property
    def _with_errors(self) -> Batch:
        """The batch; or the same resamples again, if their standard errors were too dear to find beforehand."""
        if self._batch.errors is not None:
            return self._batch
        with running(self._progress):
            return gather(run_tasks(self._job.with_errors(), self._tasks, "Standard errors"))


def order_quantiles(values: FloatArray, levels: FloatArray) -> FloatArray:
    """For each column its quantiles at a row of levels: the (B + 1)·p-th smallest, interpolated on the normal scale."""
    count = len(values)
    ranks = np.round((count + 1) * np.nan_to_num(levels, nan=0.5), 9)
    if ((ranks < 1) | (ranks > count)).any():
        warn(
            f"{count} replicates are too few for this interval, which ends at the most extreme of them. Raise B.",
            "few-replicates",
        )
    ranks = np.clip(ranks, 1, count)
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    z, z_below, z_above = (special.ndtri(rank / (count + 1)) for rank in (ranks, below, above))
    share = np.divide(z - z_below, z_above - z_below, out=np.zeros(ranks.shape), where=above > below)
    lower, upper = (np.take_along_axis(np.sort(values.T), rank - 1, axis=1) for rank in (below, above))
    return np.asarray(lower + share * (upper - lower))

"""Exact one-step prediction of an ARIMA process with missing values, in linear time and with no loop over time.

Differencing and Ansley's filter (see `arma.innovations`) make w = Ax, whose covariance Ω is banded. Each missing
value is an unknown z, which enters w through its column a of A. Gaussian elimination on

    [ Ω   a ]
    [ a'  0 ]

with the rows in the order of time is the Kalman filter: eliminating wₜ conditions on xₜ, and eliminating zₜ right
after it takes that back. So the pivot of wₜ is the variance of xₜ given the observed past, and forward substitution
leaves its error of prediction. Times after the last observation are missing too, which gives the forecasts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from modelkit.numerics import arma
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Gaps:
    """Which of some consecutive times are observed, and what follows from that whatever φ and θ are."""

    observed: BoolArray
    differencing: FloatArray  # the δ for which xₜ − δ₁xₜ₋₁ − … − δ_d xₜ₋d is stationary
    predictable: BoolArray  # false where the past does not fix the level yet: without gaps, at the first d times
    unknowns: IntArray  # the missing times,
    settled_at: IntArray  # and the time at which each can be eliminated

    @staticmethod
    def of(observed: BoolArray, differencing: FloatArray | None = None) -> "Gaps":
        differencing = np.zeros(0) if differencing is None else differencing
        d, missing = len(differencing), np.flatnonzero(~observed)
        predictable, early = _diffuse_start(observed, differencing)
        later = missing[missing >= d]
        unknowns, settled_at = (np.append(later, list(times)).astype(int) for times in (early, early.values()))
        return Gaps(observed, differencing, predictable, unknowns, settled_at)

    @property
    def counted(self) -> BoolArray:
        """The times that have a term in the likelihood."""
        return self.observed & self.predictable

    def filled(self, values: FloatArray) -> FloatArray:
        """Columns of observed values, with straight lines across the gaps. Any filling gives the same predictions."""
        if self.observed.all():
            return values
        times, known = np.arange(len(self.observed)), np.flatnonzero(self.observed)
        return np.array([np.interp(times, known, column) for column in values.T]).T

    def differenced(self, columns: FloatArray) -> FloatArray:
        """The differences, which start d times later."""
        return arma.moving_sum(-self.differencing, columns)[len(self.differencing) :]

    def whiten(self, ar: FloatArray, ma: FloatArray, values: FloatArray) -> tuple[FloatArray, float]:
        """As `arma.whiten`, for columns with one row for each observed time. A row comes out for each counted time."""
        errors, variances = self.errors(ar, ma, self.filled(values))
        variances = variances[self.counted]
        return errors[self.counted] / np.sqrt(variances)[:, None], float(np.log(variances).sum())

    def errors(self, ar: FloatArray, ma: FloatArray, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each value of the `filled` columns less its prediction from the observed past, and that error's variance.

        Both are 0 at the times that are not predictable.
        """
        errors, variances = np.zeros(columns.shape), np.zeros(len(columns))
        d, differences = len(self.differencing), self.differenced(columns)
        if len(self.unknowns):
            errors[d:], variances[d:] = self._eliminate(ar, ma, differences)
        elif len(differences):
            white, deviations = arma.innovations(ar, ma, differences)
            errors[d:], variances[d:] = white * deviations[:, None], deviations**2
        errors[~self.predictable] = variances[~self.predictable] = 0
        return errors, variances

    def _eliminate(self, ar: FloatArray, ma: FloatArray, differences: FloatArray) -> tuple[FloatArray, FloatArray]:
        n, d = len(differences), len(self.differencing)
        order = np.argsort(np.concatenate([np.arange(n), self.settled_at - d]), kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        rows, columns, entries = self._lower_triangle(ar, ma, n)
        rows, columns = place[rows], place[columns]
        mirror = rows != columns
        where = np.append(rows, columns[mirror]), np.append(columns, rows[mirror])
        system = sparse.csc_array((np.append(entries, entries[mirror]), where), shape=(len(order), len(order)))
        try:
            factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        variances = factors.U.diagonal()[place[:n]]
        if not (variances > 0).all() or (factors.perm_r != np.arange(len(order))).any():
            raise np.linalg.LinAlgError("the ARMA covariance matrix is not positive definite")
        right = np.zeros((len(order), differences.shape[1]))
        right[place[:n]] = arma.ansley_filter(ar, differences)
        return spsolve_triangular(factors.L, right, unit_diagonal=True)[place[:n]], variances

    def _lower_triangle(self, ar: FloatArray, ma: FloatArray, n: int) -> tuple[IntArray, IntArray, FloatArray]:
        """The rows, columns and values of the entries of Ω and a'."""
        band = arma.filtered_covariance(ar, ma, n)
        lag, time = np.nonzero(band)
        inside = time + lag < n
        lag, time = lag[inside], time[inside]

        delta = arma.with_leading_one(-self.differencing)
        full_filter = np.convolve(delta, arma.with_leading_one(-ar))
        first_filter = np.append(delta, np.zeros(len(ar)))
        reached = np.add.outer(self.unknowns - len(self.differencing), np.arange(len(full_filter)))
        effects = np.where(reached < len(ar), first_filter, full_filter)
        unknown, step = np.nonzero((effects != 0) & (reached >= 0) & (reached < n))
        rows, columns = np.append(time + lag, n + unknown), np.append(time, reached[unknown, step])
        return rows, columns, np.append(band[lag, time], effects[unknown, step])


def _diffuse_start(observed: BoolArray, differencing: FloatArray) -> tuple[BoolArray, dict[int, int]]:
    """The predictable times, and for each missing one among the first d the later observation that stands in for it.

    Nothing is assumed about the first d values. One that is missing shifts the series along a path that differencing
    removes, and the first observation on that path is spent on fixing the shift.
    """
    n, d = len(observed), len(differencing)
    predictable, early = np.arange(n) >= d, np.flatnonzero(~observed[:d])
    stand_ins: dict[int, int] = {}
    if not len(early):
        return predictable, stand_ins
    impulses = np.zeros((n, len(early)))
    impulses[:d] = arma.moving_sum(-differencing, np.eye(min(n, d))[:, early])
    paths = arma.recursive_sum(differencing, impulses)
    rounding = 1e-9 * np.abs(paths).max(axis=1)
    for _ in early:
        free = np.abs(paths).max(axis=1) > rounding
        if not (free & observed).any():  # a season that is never observed
            return predictable & ~free, stand_ins
        time = int(np.argmax(free & observed))
        predictable[: time + 1] &= ~free[: time + 1]
        path = int(np.abs(paths[time]).argmax())
        stand_ins[int(early[path])] = time
        paths -= np.outer(paths[:, path], paths[time] / paths[time, path])
    return predictable, stand_ins

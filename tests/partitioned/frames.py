"""Data in awkward partitions, and the comparison of a fit to it with the fit in memory."""

import warnings
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd

import modelkit as mk
from tests.support import assert_close

N = 3000
EDGES = (0, 0, 900, 901, 1000, 1000, 2200, N)  # two empty partitions, one of a single row, one with no complete row


@cache
def rows():
    """Sorted by x, so that no partition resembles the whole. Only the last has the level "A", which sorts first."""
    rng = np.random.default_rng(1)
    x, z, w = np.sort(rng.uniform(0, 4, N)), rng.normal(size=N), rng.uniform(0.5, 2, N)
    g = np.where(np.arange(N) >= N - 40, "A", rng.choice(["b", "c", "d"], N))
    eta = 0.3 * x + 0.5 * np.sin(2 * x) - 0.4 * z + 0.5 * (g == "c")
    frame = pd.DataFrame({"x": x, "z": z, "w": w, "g": g, "k": rng.integers(1, 4, N) + 8 * (x > 3)})
    frame = frame.assign(
        y=eta + rng.normal(size=N) * (1 + x / 4),
        event=(rng.random(N) < 1 / (1 + np.exp(1 - eta))).astype(int),
        count=rng.negative_binomial(3, 3 / (3 + w * np.exp(eta))),
        size=rng.gamma(4, np.exp(eta) / 4),
        site=rng.integers(0, 120, N),
        flag=z > 0.3,
        grade=pd.Categorical(rng.choice(["low", "mid", "top"], N), ["low", "none", "mid", "top"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N) // 7, "D"),
        some=np.where(np.arange(N) % 9 == 0, 0, w),
    )
    frame.loc[::50, "z"] = np.nan
    frame.loc[901:999, ["y", "g", "event", "count", "size"]] = np.nan
    return frame.set_axis(np.arange(N) * 2)


def split(frame, edges=EDGES, reads=None):
    """A Dask frame of these partitions. Each time that one is read, its number is put on the list `reads`."""
    return dd.from_map(_Slices(frame, edges, reads), range(len(edges) - 1), meta=frame.iloc[:0], enforce_metadata=False)


class _Slices:
    def __init__(self, frame, edges, reads):
        self.frame, self.edges, self.reads = frame, edges, reads

    def __dask_tokenize__(self):
        return id(self)

    def __call__(self, j):
        if self.reads is not None:
            self.reads.append(j)
        return self.frame.iloc[self.edges[j] : self.edges[j + 1]]


def both(formula, *estimator, data=None, edges=EDGES, **options):
    """The fit to the partitions, and the fit in memory."""
    data = rows() if data is None else data
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        return [mk.Model(formula, frame, *estimator, **options).fit() for frame in (split(data, edges), data)]


def assert_same_fit(got, wanted, rtol=1e-8):
    assert list(got.params.index) == list(wanted.params.index)
    assert_close(got.params, wanted.params, rtol, atol=1e-11)
    assert_close(got.bse, wanted.bse, rtol)
    pd.testing.assert_frame_equal(got.glance(), wanted.glance(), rtol=rtol, atol=1e-12)
    assert got.warnings == wanted.warnings
    assert without_iterations(got.summary()) == without_iterations(wanted.summary())
    assert str(got) == str(wanted)


def without_iterations(summary):
    return [line for line in str(summary).splitlines() if "Scoring iterations" not in line]


def assert_same_table(got, wanted, rtol=1e-7):
    pd.testing.assert_frame_equal(got.to_frame(), wanted.to_frame(), rtol=rtol, atol=1e-9)

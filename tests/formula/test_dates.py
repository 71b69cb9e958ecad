"""Dates keep their zone and their type."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from modelkit.formula.frame import Frame

Y = [1.0, 2, 3, 11, 12, 13]
BERLIN = pd.date_range("2021-03-29", periods=6, tz="Europe/Berlin")
MONTHS = pd.period_range("2021-01", periods=6, freq="M")


@pytest.mark.parametrize("as_objects", [False, True])
@pytest.mark.parametrize(
    "dates", [BERLIN, BERLIN.tz_localize(None), MONTHS, MONTHS.asfreq("W"), MONTHS.asfreq("Q-MAR")]
)
def test_a_frame_gives_dates_back_as_they_came(dates, as_objects):
    holed = pd.Series(dates.insert(6, pd.NaT), dtype=object if as_objects else None)
    frame = Frame.of(pd.DataFrame({"t": holed, "x": range(7)}))
    frame.attach("(time)", holed, "time")
    assert frame.dates("x") is None
    assert frame.dates("t").isna().tolist() == [False] * 6 + [True]
    for copy in (frame.fork(), frame.take(np.arange(6)), pickle.loads(pickle.dumps(frame))):
        for name in ("t", "(time)"):
            assert list(map(repr, copy.dates(name)[:6])) == list(map(repr, dates))
    assert mk.Model("y ~ t", {"t": dates, "y": Y}).fit().augment()["t"].dtype == dates.dtype


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.convert_dtypes(dtype_backend="pyarrow")]
)
def test_foreign_frames_keep_their_zone(convert):
    dates = Frame.of(convert(pd.DataFrame({"t": BERLIN}))).dates("t")
    assert (str(dates.tz), list(dates)) == ("Europe/Berlin", list(BERLIN))

"""What happens to the user's frame after a fit never reaches the fit."""

import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from modelkit.formula import sources
from modelkit.formula.frame import Frame
from tests.support import assert_close

LARGE = sources.MOST_COPIED // 2
SHARING = [lambda columns: pd.DataFrame(columns, copy=False), pl.DataFrame, pa.table, dict]


def arrays(n):
    return dict(zip("xyz", np.random.default_rng(1).normal(size=(3, n)), strict=True))


@pytest.mark.parametrize("n", [30, LARGE])
@pytest.mark.parametrize("make", SHARING)
def test_a_write_to_the_array_under_a_frame_is_not_seen(make, n):
    columns = arrays(n)
    wanted, fit = (mk.Model(formula, make(columns)).fit() for formula in ("y ~ x + z", "y ~ x"))
    assert_close(mk.update(fit, ". ~ . + z").params, wanted.params)
    columns["z"] *= 10
    if n == LARGE and make in SHARING[:2]:
        with pytest.raises(mk.ModelError, match="'z' has changed since the fit"):
            mk.update(fit, ". ~ . + z")
    else:
        assert_close(mk.update(fit, ". ~ . + z").params, wanted.params)


@pytest.mark.parametrize("n", [30, LARGE])
@pytest.mark.parametrize("dtype", [float, object, "Float64", "category"])
def test_an_assignment_to_one_cell_is_not_seen(dtype, n):
    data = pd.DataFrame(arrays(n)).round().astype({"z": dtype})
    wanted, fit = (mk.Model(formula, data).fit() for formula in ("y ~ x + z", "y ~ x"))
    data.loc[7, "z"] = 1.0 - bool(data.z[7])
    data["late"] = 1.0
    is_shared = n == LARGE and pd.__version__.startswith("2.")
    with pytest.raises(mk.ModelError, match="has changed") if is_shared else contextlib.nullcontext():
        assert_close(mk.update(fit, ". ~ . + z").params, wanted.params)
    with pytest.raises(mk.ModelError, match="no column 'late'"):
        mk.update(fit, ". ~ . + late")


def test_a_column_that_is_dropped_and_added_again_is_the_first_fits():
    columns = arrays(LARGE)
    fit = mk.Model("y ~ x + z", pd.DataFrame(columns, copy=False)).fit()
    columns["z"] *= 10
    assert_close(mk.update(mk.update(fit, ". ~ . - z"), ". ~ . + z").params, fit.params)


def test_a_large_frame_is_not_copied():
    columns = arrays(LARGE)
    assert np.shares_memory(Frame.of(pd.DataFrame(columns, copy=False)).source["z"], columns["z"])


def test_polars_needs_no_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import polars as pl, modelkit as mk
g = pl.Series(list("abab"), dtype=pl.Enum(["b", "a"]))
data = pl.DataFrame({"y": [1.0, 2, 4, 3], "g": g, "id": [1, None, 2, 3], "s": list("uvwx"), "lists": [[1]] * 4})
print(*mk.Model("y ~ g", data).fit().params.index)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["(Intercept)", "ga"]

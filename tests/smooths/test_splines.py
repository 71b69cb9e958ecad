"""The bases that mgcv cannot vouch for, and properties of them all."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import modelkit as mk
from modelkit.smooths import thin_plate
from tests.support import assert_close

RNG = np.random.default_rng(6)
DATA = pd.DataFrame({"x": np.sort(RNG.integers(1, 4000, 60) + np.arange(60) / 64), "z": RNG.uniform(size=60)})
DATA["y"] = np.sin(DATA.x / 500) + RNG.normal(0, 0.2, 60)


@pytest.mark.parametrize("basis", ["cr", "tp"])
def test_a_knot_at_every_value_gives_the_smoothing_spline(basis):
    fit = mk.Model(f"y ~ s(x, bs = '{basis}', k = 60)", DATA).fit()
    spline = interpolate.make_smoothing_spline(DATA.x, DATA.y, lam=fit.scale / fit.variances.iloc[0])
    assert_close(fit.fittedvalues, spline(DATA.x), atol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_truncated_powers_are_a_ridge_regression(degree):
    knots, x = np.array([0.5, 1, 2, 3]), DATA.x.to_numpy() / 1000
    fit = mk.Model(f"y ~ s(I(x / 1000), bs = 'trunc', m = {degree}, knots = c(0.5, 1, 2, 3))", DATA).fit()
    design = np.hstack([np.vander(x, degree + 1), np.maximum(x[:, None] - knots, 0) ** degree])
    ridge = np.diag([0] * (degree + 1) + [fit.scale / fit.variances.iloc[0]] * 4)
    assert_close(fit.fittedvalues, design @ np.linalg.solve(design.T @ design + ridge, design.T @ DATA.y), atol=1e-6)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps", "trunc"])
def test_a_spline_continues_along_its_tangent(basis):
    fit = mk.Model(f"y ~ s(x, bs = '{basis}')", DATA).fit()
    margin = np.ptp(DATA.x) / 1000 * (basis == "ps")  # its knots reach a little beyond the data
    for end, outwards in ((DATA.x.min(), -1), (DATA.x.max(), 1)):
        x = end + outwards * (margin + np.array([-0.01, 0, 100, 5000, 10_000]))
        slopes = np.diff(fit.predict({"x": x})) / np.diff(x)
        assert_close(slopes, [slopes[-1]] * 4, rtol=1e-3)


def test_a_cyclic_spline_repeats():
    fit, x = mk.Model("y ~ s(x, bs = 'cc', knots = c(0, 4000))", DATA).fit(), np.array([0, 700.0])
    assert_close(fit.predict({"x": x - 4000}), fit.predict({"x": x + 8000}))


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs = 'cr')", "s(x, bs = 'ps')", "s(x, bs = 'trunc')", "te(x, z)"])
def test_units_and_origin_do_not_matter(term):
    wanted = mk.Model(f"y ~ {term}", DATA).fit().predict_interval()
    for x in (DATA.x * 1e-12, DATA.x * 1e12, DATA.x + 1e12):
        assert_close(mk.Model(f"y ~ {term}", DATA.assign(x=x)).fit().predict_interval(), wanted, atol=1e-5)


def test_a_thin_plate_on_some_of_the_values_is_nearly_that_on_all(monkeypatch):
    wanted = mk.Model("y ~ s(x)", DATA).fit().predict_interval()
    monkeypatch.setattr(thin_plate, "MOST_KNOTS", 30)
    got = mk.Model("y ~ s(x)", DATA).fit().fittedvalues
    assert 0 < ((got - wanted["fit"]).abs() / wanted["se"]).max() < 0.2

import numpy as np
import pytest

import modelkit as mk
from modelkit.estimators import rlm as module
from tests.support import assert_close, frame, r_answers

R = r_answers("quantreg")
DATA = frame(R["data"])


def rlm(formula, data=DATA, **options):
    return mk.Model(formula, data, "rlm", **options).fit()


@pytest.mark.parametrize("case", R["robust"], ids=lambda case: f"{case['formula']} {case['psi']}")
@pytest.mark.parametrize("cov_type", ["classical", "sandwich"])
def test_agrees_with_mass(case, cov_type):
    fit = rlm(case["formula"], DATA[: case["rows"]], psi=case["psi"], cov_type=cov_type)
    assert_close(fit.params, case["params"], 1e-7)
    assert_close(fit.bse, case[cov_type], 1e-7)
    assert_close(fit.glance()["sigma"], case["s"], 1e-7)
    assert_close(fit.augment()["weight"][:12], case["weights"], atol=1e-7)


@pytest.mark.parametrize("psi", module.PSI)
def test_the_slope_is_the_derivative_of_psi(psi):
    u, (weight, slope) = np.arange(0.03, 10, 0.1), module.PSI[psi]
    assert_close(slope(u), ((u + 1e-6) * weight(u + 1e-6) - (u - 1e-6) * weight(u - 1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("psi", module.PSI)
@pytest.mark.parametrize("size", [1e9, 1e20])
def test_the_size_of_an_outlier_does_not_matter(psi, size):
    near, far = (rlm("y ~ x", DATA.assign(y=DATA.y.mask(DATA.index == 0, value)), psi=psi) for value in (1e3, size))
    assert_close([far.params, far.bse], [near.params, near.bse], 1e-7)


def test_an_aliased_column_is_dropped():
    fit = rlm("y ~ x + I(2 * x) + z", cov_type="sandwich")
    assert_close(fit.bse.dropna(), rlm("y ~ x + z", cov_type="sandwich").bse)


@pytest.mark.parametrize("psi", module.PSI)
@pytest.mark.parametrize("slope", [0, 0.3])
def test_an_exact_fit_of_most_rows_warns(psi, slope):
    x = np.arange(30.0)
    with pytest.warns(mk.ModelWarning, match="scale is zero"):
        fit = rlm("y ~ x", {"x": x, "y": slope * x + 9 * np.isin(x, [7, 15])}, psi=psi)
    assert_close(fit.params, [0, slope], atol=1e-10)
    assert np.flatnonzero(fit.weights == 0).tolist() == [7, 15]


def test_a_level_of_outliers_alone_is_pointed_out():
    data = DATA.assign(rare=DATA.index < 2, y=DATA.y + 100 * (DATA.index == 0))
    with pytest.warns(mk.ModelWarning, match="rareTRUE"):
        rlm("y ~ x + rare", data, psi="bisquare")
    with pytest.raises(mk.ModelError, match="outliers alone"):
        rlm("y ~ x + rare", data, cov_type="sandwich")


def test_running_out_of_steps_warns(monkeypatch):
    monkeypatch.setattr(module, "MAX_ITERATIONS", 2)
    with pytest.warns(mk.ModelWarning, match="converge"):
        assert not rlm("y ~ x").converged


def test_the_plot_has_the_weights():
    fit = rlm("y ~ x")
    assert_close(fit.plot().axes[3].collections[0].get_offsets()[:, 1], fit.weights)


def test_refusals():
    with pytest.raises(mk.ModelError, match="Did you mean 'huber'"):
        rlm("y ~ x", psi="hubert")
    with pytest.raises(mk.ModelError, match="more rows than coefficients"):
        rlm("y ~ x", DATA[:2])

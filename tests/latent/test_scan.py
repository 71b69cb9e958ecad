import numpy as np
import pytest

import modelkit as mk
from modelkit import Model
from tests.hard_cases import SMOOTHS, name, smooth_case
from tests.support import assert_close, r_answers

pytestmark = pytest.mark.filterwarnings("ignore:k may be too small")


@pytest.mark.parametrize(("kind", "family", "seed", "method"), SMOOTHS)
def test_no_start_takes_mgcv_lower(kind, family, seed, method):
    formula, data = smooth_case(kind, family, seed)
    fit = Model(formula, data, family=family, link="log" if family == "gamma" else None, method=method).fit()
    least = r_answers("searches")[name(kind, family, seed, method)]
    assert fit.converged
    assert least - 0.01 < fit.criterion < least + (1e-5 if method == "GCV" else 1e-3)


@pytest.mark.parametrize(("kind", "family", "seed"), [("one", "gaussian", 18), ("three", "gaussian", 14)])
def test_em_climbs_to_the_same_optimum(kind, family, seed):
    fit = Model(*smooth_case(kind, family, seed), method="EM").fit()
    assert_close(fit.criterion, r_answers("searches")[name(kind, family, seed, "REML")], atol=1e-3)
    assert len(fit.trace) > 10
    assert np.all(np.diff(fit.trace["criterion"]) < 1e-8)


@pytest.mark.parametrize("seed", [0, 12, 18])
def test_no_given_sp_does_better_for_truncated_powers(seed):
    data = smooth_case("one", "gaussian", seed)[1]
    given = [Model(f"y ~ s(x, bs='trunc', k=20, sp={sp})", data).fit().criterion for sp in 10.0 ** np.arange(-10, 3)]
    assert Model("y ~ s(x, bs='trunc', k=20)", data).fit().criterion <= min(given) + 1e-3


def test_inla_finds_the_wave_among_other_terms():
    formula, data = smooth_case("one", "gaussian", 13)
    data |= dict(zip("abc", np.random.default_rng(0).random((3, 300)), strict=True))
    fit = Model(formula + " + s(a) + s(b) + s(c)", data, method="INLA").fit()
    assert_close(fit.scale, 0.25, atol=0.05)  # the noise's variance; with the wave left in, it is 0.6


@pytest.mark.parametrize("method", ["REML", "ML", "GCV", "EM"])
@pytest.mark.parametrize("more", ["", " + s(decade, bs='re')"])
def test_with_a_given_sp_the_variances_and_the_scale_reproduce_the_fit(method, more):
    lake = mk.datasets.load("LakeHuron")
    lake["decade"] = (lake["year"] // 10).astype("category")
    fit = Model("level ~ s(year, bs='rw1', sp=100)" + more, lake, method=method).fit()
    y, t, decade = lake["level"].to_numpy(), np.arange(len(lake)), lake["decade"].cat.codes.to_numpy()
    shapes = [np.minimum(t[:, None], t), decade[:, None] == decade]
    signal = sum(variance * shape for variance, shape in zip(fit.variances, shapes, strict=False))
    precision = np.linalg.inv(signal + fit.scale * np.eye(len(y)))
    mean = precision.sum(axis=0) @ y / precision.sum()
    assert_close(fit.fittedvalues, mean + signal @ precision @ (y - mean), 1e-9)

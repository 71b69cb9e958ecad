import numpy as np
import pandas as pd
import pytest

import modelkit as mk

RNG = np.random.default_rng(6)
N = 300
DATA = pd.DataFrame({"x": RNG.uniform(1, 3, N), "e": RNG.normal(size=N), "skew": RNG.exponential(size=N)})
DATA["slow"] = np.convolve(RNG.normal(size=N + 2), np.ones(3), "valid")
DATA["count"] = RNG.poisson(3 * DATA.x)
DATA["clumped"] = RNG.poisson(3 * DATA.x * DATA["skew"])


def checked(formula, *estimator, **options):
    return mk.check_assumptions(mk.Model(formula, DATA, *estimator, **options).fit()).to_frame()


@pytest.mark.parametrize(
    ("formula", "options", "broken"),
    [
        ("I(x + e) ~ x", {}, None),
        ("I(3 * x^2 + e) ~ x", {}, "Linear mean"),
        ("I(x + skew) ~ x", {}, "Normal errors"),
        ("I(x + x * e) ~ x", {}, "Equal variances"),
        ("I(x + x * e) ~ x", {"weights": DATA.x**-2}, None),
        ("I(x + slow) ~ x", {}, "Independence"),
        ("count ~ log(x)", {"family": "poisson"}, None),
        ("clumped ~ log(x)", {"family": "poisson"}, "Dispersion"),
    ],
)
def test_the_broken_assumption_is_the_one_that_is_found(formula, options, broken):
    pvalues = checked(formula, **options)["pvalue"]
    assert (pvalues.idxmin() if pvalues.min() < 1e-3 else None) == broken


def test_only_what_the_fit_assumes_is_tested():
    assert list(checked("e ~ x", "quantreg").index) == ["Equal variances", "Independence"]
    assert list(checked("e ~ x", "rlm").index) == ["Equal variances", "Independence"]
    assert list(checked("clumped ~ x", family="quasipoisson").index) == ["Independence"]
    assert list(checked("e ~ 1").index) == ["Normal errors", "Independence"]
    with pytest.raises(mk.ModelError, match="this fit by gee assumes neither"):
        checked("e ~ x", "gee", groups=np.arange(N) // 3)


def test_an_analysis_of_variance_gets_levene_s_test_of_its_cells():
    sprays = mk.datasets.load("InsectSprays")
    result = mk.check_assumptions(mk.Model("count ~ spray", sprays, "aov").fit())
    assert result.tests["Equal variances"].pvalue == pytest.approx(mk.stats.levene_test("count ~ spray", sprays).pvalue)
    assert "cov_type='HC3'" in result.to_frame().loc["Equal variances", "advice"]


def test_a_test_that_cannot_be_made_is_named_with_the_reason():
    result = mk.check_assumptions(mk.Model("I(e > 0) ~ x", DATA, family="binomial").fit())
    assert "Dispersion: not tested. The variance of a yes-or-no response" in str(result)

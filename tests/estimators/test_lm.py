import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.support import assert_close, assert_prints, frame, r_answers

R = dict(r_answers("lm"))
DATA = frame(R.pop("data")).rename(index=lambda row: row + 1)  # R labels rows from 1

# NIST's certified coefficients and their standard errors.
FILIP = [
    (-1467.48961422980, 298.084530995537),
    (-2772.17959193342, 559.779865474950),
    (-2316.37108160893, 466.477572127796),
    (-1127.97394098372, 227.204274477751),
    (-354.478233703349, 71.6478660875927),
    (-75.1242017393757, 15.2897178747400),
    (-10.8753180355343, 2.23691159816033),
    (-1.06221498588947, 0.221624321934227),
    (-0.670191154593408e-01, 0.142363763154724e-01),
    (-0.246781078275479e-02, 0.535617408889821e-03),
    (-0.402962525080404e-04, 0.896632837373868e-05),
]


def fitted(case, estimator="lm"):
    return mk.Model(case["formula"], DATA[: case["rows"]], estimator, weights=case["weights"]).fit()


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")
@pytest.mark.parametrize("case", R.values(), ids=R)
class TestAgainstR:
    def test_estimates(self, case):
        fit = fitted(case)
        assert list(fit.params.index) == case["names"]
        assert_close(fit.params, case["params"])
        assert_close(fit.bse, case["bse"] or [])

    def test_intervals_and_figures(self, case):
        fit = fitted(case)
        if not fit.df_resid:
            assert fit.conf_int().isna().all(axis=None)
            return
        assert_close(fit.conf_int(), case["conf_int"])
        assert_close([fit.rsquared, fit.rsquared_adj, fit.llf, fit.aic, fit.bic], case["figures"])
        for kind in ("confidence", "prediction") if case["names"] else ():  # with no columns R ignores new data
            assert_close(fit.predict_interval(DATA[29:33], kind, 0.1)[["fit", "lwr", "upr"]], case[kind])

    def test_summary(self, case):
        assert_prints(fitted(case).summary(), case["summary"])

    def test_sequential_table(self, case):
        assert_prints(fitted(case, "aov").summary(), case["aov"])


@pytest.mark.parametrize("copies", [1, 300], ids=["in one block", "in many blocks"])
def test_seven_digits_on_filip(copies):
    data = pd.read_csv(Path(__file__).parents[1] / "data/filip.csv", comment="#")
    fit = mk.Model("y ~ poly(x, 10, raw = TRUE)", pd.concat([data] * copies)).fit()
    assert_close(fit.params, [coef for coef, _ in FILIP], rtol=1e-7)
    assert_close(fit.bse * np.sqrt(fit.df_resid / 71), [se for _, se in FILIP], rtol=1e-7)


def test_an_offset_is_a_known_part_of_the_response():
    plain = mk.Model("I(y - z) ~ x", DATA).fit()
    for fit in (mk.Model("y ~ x + offset(z)", DATA).fit(), mk.Model("y ~ x", DATA, offset="z").fit()):
        assert_close([*fit.params, fit.rsquared, fit.fvalue], [*plain.params, plain.rsquared, plain.fvalue])
        assert_close(fit.predict(DATA[:3]), plain.fittedvalues[:3] + DATA.z[:3])


def test_a_prediction_in_an_empty_cell_warns():
    fit = mk.Model("y ~ g * h", DATA[:20]).fit()
    assert_close(fit.predict(DATA[:20]), fit.fittedvalues)
    with pytest.warns(mk.ModelWarning, match="do not determine the prediction in 1 row"):
        fit.predict(DATA[:21])


def test_a_perfect_fit_warns():
    with pytest.warns(mk.ModelWarning, match="essentially perfect"):
        mk.Model("twice ~ x", DATA).fit()


def test_simulated_responses_have_the_fitted_mean_and_variance():
    fit = mk.Model("y ~ x", DATA, weights="w").fit()
    standard = fit.simulate(2000, seed=1).sub(fit.fittedvalues, axis=0).mul(np.sqrt(DATA.w / fit.scale), axis=0)
    assert_close(standard.mean(axis=1), np.zeros(36), atol=4 / np.sqrt(2000))
    assert_close(standard.std(axis=1), np.ones(36), atol=4 / np.sqrt(4000))


@pytest.mark.parametrize("levels", [20, 5000])
def test_memory_stays_below_twice_the_matrix_and_does_not_grow_with_levels(levels):
    rng, n = np.random.default_rng(1), 100_000
    data = pd.DataFrame(rng.normal(size=(n, 11)), columns=list("yabcdefhijk"))
    data["g"] = pd.Categorical(rng.integers(levels, size=n))
    tracemalloc.start()
    try:
        str(mk.Model("y ~ .", data).fit().summary())
        assert tracemalloc.get_traced_memory()[1] < 2 * (8 * n * 30)
    finally:
        tracemalloc.stop()

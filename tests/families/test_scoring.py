"""Large fits, which go by blocks and start from a sample, against plain IRLS on the matrix written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special

from modelkit import Model, ModelWarning
from tests.support import assert_close

N = 70_001


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.normal(size=N), "z": rng.uniform(size=N), "w": rng.integers(0, 3, N)})
    return data.assign(
        g=pd.Categorical(rng.integers(4, size=N)),
        h=pd.Categorical(rng.integers(3, size=N)),
        rare=np.isin(np.arange(N), [5, 20_007, 40_001, 60_002]),
        b=(rng.random(N) < special.expit(data.x)) & (data.index != 5) | (data.index == 20_007),
        k=rng.poisson(np.exp(data.x / 2 + data.z)),
        y=rng.gamma(2, 1 + data.z),
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("b ~ x * g + h", {"family": "binomial"}),
        ("b ~ x + rare", {"family": "binomial", "link": "probit"}),
        ("k ~ x + I(2 * x) + g + offset(z)", {"family": "poisson", "weights": "w"}),
        ("y ~ z + g", {"family": "gamma"}),
    ],
)
def test_agrees_with_plain_irls(data, formula, options):
    fit = Model(formula, data, **options).fit()
    assert fit.response.problem.sample() is not None
    family, outcome, x = fit.family, fit.response.outcome, fit.design.X[:, fit.params.notna()]
    offset = 0 if fit.design.offset is None else fit.design.offset
    eta = family.link.link(family.start(outcome))
    for _ in range(12):
        mu, slope = family.link.inverse(eta), family.link.slope(eta)
        weighted = x.T * outcome.weights * slope**2 / family.variance(mu)
        coef = np.linalg.solve(weighted @ x, weighted @ (eta - offset + (outcome.y - mu) / slope))
        eta = x @ coef + offset
    assert_close(fit.params.dropna(), coef, rtol=1e-5, atol=1e-8)
    assert_close(fit.deviance, family.deviance(outcome, mu), rtol=1e-12)
    assert_close(fit.bse.dropna(), np.sqrt(fit.scale * np.diag(np.linalg.inv(weighted @ x))), rtol=1e-5)


def test_a_swept_factor_gives_the_closed_form_and_its_empty_level_is_named(data):
    level = np.arange(N) % 150
    counts = data.k * (level != 17)
    with pytest.warns(ModelWarning, match=r"no finite estimate of 'factor\(a\)17'[.]"):
        fit = Model("k ~ factor(a)", {"k": counts, "a": level}, family="poisson").fit()
    assert_close(fit.fittedvalues, counts.groupby(level).transform("mean"), atol=1e-8)
    assert_close(fit.bse.iloc[1] ** 2, 1 / counts[level == 0].sum() + 1 / counts[level == 1].sum(), rtol=1e-7)


def test_the_number_of_threads_changes_no_digit(data, monkeypatch):
    fits, data = [], pd.concat([data] * 4)  # enough blocks for threads
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fits.append(Model("b ~ x + z + g", data, family="binomial").fit().tidy())
    assert fits[0].equals(fits[1])


def test_memory_stays_below_twice_the_matrix(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    rng, n = np.random.default_rng(6), 300_000
    data = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    data = data.assign(g=pd.Categorical(rng.integers(20, size=n)), b=rng.integers(2, size=n))
    tracemalloc.start()
    str(Model("b ~ .", data, family="binomial").fit().summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * n * 30

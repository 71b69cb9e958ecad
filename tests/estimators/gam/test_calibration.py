"""By simulation, the p-values hold their level and the bands their coverage."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.estimators.gam import results
from tests.support import assert_close

RUNS, N = 200, 120


@pytest.mark.filterwarnings("ignore:k may be too small")
@pytest.mark.parametrize(("family", "null_term"), [("gaussian", "(1 | g)"), ("poisson", "s(z, bs = 'cr', k = 6)")])
def test_level_and_coverage(family, null_term):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.uniform(size=N), "z": rng.uniform(size=N), "g": rng.integers(15, size=N)})
    truth = np.sin(6 * data.x) - np.sin(6 * data.x).mean()
    pvalues, covered = [], []
    for _ in range(RUNS):
        y = rng.normal(truth, 0.5) if family == "gaussian" else rng.poisson(np.exp(1.5 + truth))
        fit = mk.Model(f"y ~ s(x, bs = 'cr') + {null_term}", data.assign(y=y), family=family).fit()
        band = fit.effect("x", data)
        pvalues.append(fit.smooths["pvalue"].iloc[1])
        covered.append(truth.between(band["lwr"], band["upr"]).mean())
    for level in (0.05, 0.25):
        assert abs(np.mean(np.less(pvalues, level)) - level) < 3 * np.sqrt(level * (1 - level) / RUNS)
    assert 0.93 < np.mean(covered) < 0.99


@pytest.mark.parametrize("term", ["(1 | id)", "s(day, bs = 'rw1')"])
def test_the_test_of_a_large_term_is_close_to_the_written_out_one(term, monkeypatch):
    data = mk.testing.example_data()
    model = mk.Model(f"I(y + sin(day / 9) / 2 + sin(day^2)) ~ x + {term}", data, "gam")
    exact = model.fit().smooths
    monkeypatch.setattr(results, "is_small", lambda *_: False)
    approximate = model.fit().smooths
    assert 1e-6 < exact["pvalue"].item() < 0.4  # where a comparison says something
    assert_close(*(table["statistic"] * table["ref_df"] for table in (approximate, exact)), rtol=1e-6)
    assert_close(np.log(approximate["pvalue"]), np.log(exact["pvalue"]), rtol=0.15)


@pytest.mark.parametrize("response", ["y", "I(y + sin(day / 9))", "I(day / 300 + cos(day^2))"])
@pytest.mark.parametrize("term", ["s(day, bs = 'rw2')", "s(day, bs = 'season', period = 4)"])
def test_subspace_iteration_finds_the_leading_components(response, term, monkeypatch):
    model = mk.Model(f"{response} ~ x + {term}", mk.testing.example_data(), "gam")
    exact = model.fit().smooths
    monkeypatch.setattr(results, "is_small", lambda *_: False)
    assert_close(np.log(model.fit().smooths["pvalue"]), np.log(exact["pvalue"]), rtol=0.05, atol=0.01)

import numpy as np
import pytest
from scipy import stats

import modelkit as mk
from tests.support import assert_close


def test_the_mass_of_a_set_is_beta_distributed():
    rng, base = np.random.default_rng(0), stats.uniform()
    draws = [mk.stats.stick_breaking(3, base=base, seed=rng) for _ in range(200)]
    masses = [draw["weight"] @ (draw["value"] < 0.2) for draw in draws]
    assert stats.kstest(masses, stats.beta(3 * 0.2, 3 * 0.8).cdf).pvalue > 0.01
    assert mk.stats.stick_breaking(3, truncation=1)["weight"].tolist() == [1]


def test_the_urn_has_the_expected_clusters_and_is_exchangeable():
    rng = np.random.default_rng(0)
    clusters = np.array([mk.stats.polya_urn(30, 2, seed=rng)["cluster"] for _ in range(500)])
    assert_close(clusters.max(axis=1).mean(), np.sum(2 / (2 + np.arange(30))), 0.04)
    assert_close([np.mean(clusters[:, 0] == clusters[:, j]) for j in (1, 29)], [1 / 3, 1 / 3], atol=0.06)
    urn = mk.stats.polya_urn(500, 5, seed=1)
    assert urn["value"].nunique() == len(urn.drop_duplicates()) == urn["cluster"].max()


def test_refusals():
    with pytest.raises(mk.ModelError, match="concentration"):
        mk.stats.polya_urn(10, 0)
    with pytest.raises(mk.ModelError, match="base"):
        mk.stats.stick_breaking(1, base="normal")
    with pytest.raises(mk.ModelError, match="memory"):
        mk.stats.stick_breaking(1e15)

import numpy as np
import pytest
from scipy import signal, stats

from modelkit.numerics.chains import bulk_size, split_rhat, tail_size
from tests.support import assert_close

NOISE = np.random.default_rng(1).standard_normal((4, 20_000))


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.5, 0.9])
def test_an_autoregression_has_its_known_effective_size(rho):
    chains = signal.lfilter([1], [1, -rho], NOISE)
    assert_close(bulk_size(chains), NOISE.size * (1 - rho) / (1 + rho), rtol=0.08)
    assert bulk_size(np.exp(5 * chains)) == bulk_size(chains)
    assert split_rhat(chains) < 1.005


def test_the_tails_of_independent_draws_count_in_full_and_a_sticky_tail_does_not():
    assert_close(tail_size(NOISE), NOISE.size, rtol=0.05)
    sticky = NOISE.copy()
    sticky[0, :2000] += 4
    assert tail_size(sticky) < NOISE.size / 100


def test_rhat_is_gelman_and_rubins_on_the_normal_scores_of_half_chains():
    chains = np.round(NOISE[:2, :40] + [[0], [2]], 1)
    scores = stats.norm.ppf((stats.rankdata(chains) - 3 / 8) / 80.25).reshape(4, 20)
    assert_close(split_rhat(chains), np.sqrt(19 / 20 + stats.f_oneway(*scores).statistic / 20))


def test_rhat_sees_a_drift_a_wider_chain_and_chains_that_stand_still():
    assert split_rhat(NOISE[0] + np.linspace(0, 3, NOISE.shape[1])) > 1.2
    assert split_rhat(NOISE * [[1], [1], [1], [4]]) > 1.1
    assert split_rhat(np.repeat([[1.0], [2.0]], 10, axis=1)) > 10
    assert np.isnan([split_rhat(np.zeros((2, 8))), bulk_size(np.zeros((2, 8)))]).all()

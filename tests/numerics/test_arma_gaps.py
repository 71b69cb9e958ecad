import numpy as np
import pytest
from scipy import linalg

from modelkit.numerics import arma
from modelkit.numerics.arma_gaps import Gaps

DIFFERENCING = [[], [1], [2, -1], [0, 0, 0, 1], [1, 0, 0, 1, -1]]


def kriged(ar, ma, delta, x, observed):
    """Each time's prediction and variance by dense universal kriging, with the first d values as unknown trend."""
    n, d = len(x), len(delta)
    integrate = np.linalg.inv(np.vstack([np.eye(n)[:d], arma.moving_sum(-delta, np.eye(n))[d:]]))
    trend, spread = integrate[:, :d], integrate[:, d:]
    cov = spread @ linalg.toeplitz(arma.autocovariances(ar, ma, n - d - 1)) @ spread.T
    answers = np.full((n, 2), np.nan)
    for t in range(n):
        past = np.flatnonzero(observed[:t])
        system = np.block([[cov[np.ix_(past, past)], trend[past]], [trend[past].T, np.zeros((d, d))]])
        right = np.append(cov[past, t], trend[t])
        weights = np.linalg.lstsq(system, right, rcond=1e-13)[0]
        if np.allclose(system @ weights, right, atol=1e-5):
            answers[t] = weights[: len(past)] @ x[past], cov[t, t] - weights @ right
    return answers


@pytest.mark.parametrize("delta", DIFFERENCING)
@pytest.mark.parametrize("seed", range(8))
def test_predictions_equal_dense_kriging(delta, seed):
    rng, delta = np.random.default_rng(seed), np.array(delta, dtype=float)
    ar, ma = (sign * arma.from_partials(rng.uniform(-0.7, 0.7, rng.integers(4))) for sign in (1, -1))
    x, observed = rng.normal(size=24), rng.uniform(size=24) > seed / 14
    if seed == 3:
        observed[1::4] = False
    gaps = Gaps.of(observed, delta)
    filled = gaps.filled(x[observed, None])
    errors, variances = gaps.errors(ar, ma, filled)
    wanted = kriged(ar, ma, delta, x, observed)
    assert gaps.predictable.tolist() == np.isfinite(wanted[:, 0]).tolist()
    got = np.column_stack([filled - errors, variances])
    np.testing.assert_allclose(got[gaps.predictable], wanted[gaps.predictable], rtol=1e-6, atol=1e-6)


def test_whitening_across_gaps_equals_the_dense_cholesky_factor():
    rng, ar, ma = np.random.default_rng(1), np.array([0.5, 0.3]), np.array([-0.4])
    observed = rng.uniform(size=200) > 0.4
    values = rng.normal(size=(observed.sum(), 3))
    factor = np.linalg.cholesky(linalg.toeplitz(arma.autocovariances(ar, ma, 199))[np.ix_(observed, observed)])
    white, log_det = Gaps.of(observed).whiten(ar, ma, values)
    np.testing.assert_allclose(white, np.linalg.solve(factor, values), atol=1e-10)
    assert log_det == pytest.approx(2 * np.log(factor.diagonal()).sum())


def test_far_forecasts_of_a_twice_summed_noise_keep_their_digits():
    gaps, none = Gaps.of(np.arange(3002) < 2, np.array([2.0, -1.0])), np.zeros(0)
    _, variances = gaps.errors(none, none, np.zeros((3002, 1)))
    np.testing.assert_allclose(variances[2:], np.cumsum(np.arange(1.0, 3001) ** 2), rtol=1e-6)

import numpy as np
import pytest
from scipy import linalg

from modelkit.numerics import arma

ORDERS = [(0, 0), (1, 0), (0, 1), (1, 1), (4, 0), (0, 3), (4, 1), (2, 5)]


def random_model(p, q):
    rng = np.random.default_rng([p, q])
    return arma.from_partials(rng.uniform(-0.8, 0.8, p)), -arma.from_partials(rng.uniform(-0.8, 0.8, q)), rng


def test_closed_forms_of_arma_1_1():
    phi, theta = 0.6, 0.3
    ar, ma, powers = np.array([phi]), np.array([theta]), phi ** np.arange(5)
    assert arma.psi_weights(ar, ma, 5) == pytest.approx([1, *(phi + theta) * powers])
    first = np.array([1 + 2 * phi * theta + theta**2, (1 + phi * theta) * (phi + theta)]) / (1 - phi**2)
    assert arma.autocovariances(ar, ma, 5) == pytest.approx([first[0], *first[1] * powers])


@pytest.mark.parametrize(("p", "q"), ORDERS)
@pytest.mark.parametrize("lags", [0, 2, 9])
def test_autocovariances_are_sums_of_psi_weights(p, q, lags):
    ar, ma, _ = random_model(p, q)
    psi = arma.psi_weights(ar, ma, 5000)
    assert arma.autocovariances(ar, ma, lags) == pytest.approx([psi[h:] @ psi[: 5001 - h] for h in range(lags + 1)])


def test_partials_cover_the_stationary_polynomials():
    for ar in np.random.default_rng(1).uniform(-1.2, 1.2, (200, 3)):
        assert arma.is_stationary(ar) == (np.abs(np.roots([1, *-ar])) < 1).all()
        assert arma.from_partials(arma.to_partials(ar)) == pytest.approx(ar)


@pytest.mark.parametrize(("p", "q"), ORDERS)
@pytest.mark.parametrize("sizes", [[1], [3], [600], [2, 1, 7, 500, 3]])
def test_whitening_equals_the_dense_cholesky_factor(p, q, sizes):
    ar, ma, rng = random_model(p, q)
    columns = rng.normal(size=(sum(sizes), 2))
    blocks = [linalg.toeplitz(arma.autocovariances(ar, ma, size - 1)) for size in sizes]
    factor = np.linalg.cholesky(linalg.block_diag(*blocks))
    position = np.concatenate([np.arange(size) for size in sizes]) if len(sizes) > 1 else None
    white, log_det = arma.whiten(ar, ma, columns, position)
    np.testing.assert_allclose(white, linalg.solve_triangular(factor, columns, lower=True), atol=1e-9)
    assert log_det == pytest.approx(2 * np.log(factor.diagonal()).sum(), abs=1e-9)


def test_a_unit_moving_average_root_is_exact():
    _, log_det = arma.whiten(np.array([]), np.array([-1.0]), np.ones(3000))
    assert log_det == pytest.approx(np.log(3001))


def test_an_explosive_autoregression_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        arma.whiten(np.array([1.1]), np.array([]), np.ones(5))


@pytest.mark.parametrize(("p", "q"), ORDERS)
@pytest.mark.parametrize("n", [1, 3, 600])
def test_colouring_undoes_whitening(p, q, n):
    ar, ma, rng = random_model(p, q)
    noise = rng.normal(size=n)
    np.testing.assert_allclose(arma.whiten(ar, ma, arma.colour(ar, ma, noise))[0], noise, atol=1e-9)

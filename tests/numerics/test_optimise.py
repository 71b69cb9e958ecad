import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from modelkit.numerics.optimise import hessian, jacobian, minimise
from tests.support import assert_close


@pytest.mark.parametrize("gradient", [None, rosen_der])
@pytest.mark.parametrize("start", [[-1.2, 1], [0, 0, 0, 0, 0]])
def test_finds_the_end_of_rosenbrocks_valley(start, gradient):
    found = minimise(rosen, np.array(start), gradient=gradient)
    assert found.converged
    assert_close(found.point, np.ones(len(start)), rtol=1e-4)


def test_steps_back_from_where_the_function_is_not_defined():
    found = minimise(lambda x: 20 * x[0] - np.log(x[0]) if x[0] > 0 else np.nan, np.array([0.9]))
    assert found.converged
    assert_close(found.point, [0.05], rtol=1e-5)


def test_a_large_value_does_not_blur_the_minimum():
    found = minimise(lambda x: 1e6 * (3 + np.cosh(x[0] - 0.3)), np.array([2.0]))
    assert found.converged
    assert_close(found.point, [0.3], rtol=1e-6)


def test_follows_a_flat_tail_until_nothing_is_left_to_gain():
    found = minimise(lambda x: 50 + np.exp(x[0]) + (x[1] - 1) ** 2, np.zeros(2))
    assert found.converged
    assert found.value - 50 < 1e-7


@pytest.mark.parametrize("function", [lambda x: x[0], lambda x: x[0] if x[0] > -3 else np.inf, lambda x: np.nan])
def test_does_not_claim_a_minimum_that_is_not_there(function):
    assert not minimise(function, np.zeros(1), max_iterations=60).converged


def test_derivatives_match_the_closed_forms():
    point = np.array([0.3, -0.5, 1.2])
    assert_close(hessian(rosen, point), rosen_hess(point), rtol=1e-4, atol=1e-6)
    assert_close(jacobian(rosen, point), rosen_der(point))
    assert_close(jacobian(lambda x: x[:2] * x[2], point), [[1.2, 0, 0.3], [0, 1.2, -0.5]])

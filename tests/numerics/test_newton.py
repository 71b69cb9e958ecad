from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from modelkit.numerics.newton import minimise, newton_step
from tests.support import assert_close

FAR = np.full(2, np.inf)


def rosenbrock(theta, exact=True):
    jacobian = np.array([[-20 * theta[0], 10], [-1, 0]])
    hessian = optimize.rosen_hess(theta) if exact else 2 * jacobian.T @ jacobian
    value, gradient = optimize.rosen(theta), optimize.rosen_der(theta)
    return SimpleNamespace(theta=theta, value=value, gradient=gradient, hessian=hessian, hessian_is_exact=exact)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("upper", "wanted"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
def test_it_follows_a_curved_valley_to_its_end_or_to_a_bound(exact, upper, wanted):
    start = rosenbrock(np.array([-1.2, 1]), exact)
    end = minimise(lambda _, theta: rosenbrock(theta, exact), start, -FAR, np.array([upper, np.inf]), 1e-14)
    assert end.converged
    assert_close(end.point.theta, wanted, 1e-6)


def test_a_step_that_meets_a_bound_is_the_best_along_it():
    point = SimpleNamespace(theta=np.zeros(2), gradient=np.array([-3.0, -3]), hessian=np.array([[2.0, 1], [1, 2]]))
    assert_close(newton_step(point, -FAR, np.array([0.2, np.inf])), [0.2, 1.4])


def test_it_does_not_claim_a_minimum_where_it_cannot_move():
    def move(point, theta):
        raise np.linalg.LinAlgError

    assert not minimise(move, rosenbrock(np.zeros(2)), -FAR, FAR, 1e-8).converged

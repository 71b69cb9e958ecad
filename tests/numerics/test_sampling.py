from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from modelkit.numerics import sampling
from modelkit.numerics.sampling import FieldValue, Student, Walker, bridge
from tests.invariance import accepted, assert_invariant, assert_walker_invariant
from tests.support import assert_close

STUDENT = Student(np.array([1.0, -2]), np.array([[1, 0.6], [0.6, 2]]), 4)
EXACT = stats.multivariate_t(STUDENT.centre, STUDENT.scatter, 4)


@dataclass
class Quartic:
    """u ~ N(0, 1), x = exp(u/2)·z, and a likelihood of exp(−(x − 1)⁴)."""

    u: np.ndarray
    noise_size, is_normal = 1, False

    @property
    def log_marginal(self):
        return -(self.u[0] ** 2) / 2

    def field(self, z):
        x = np.exp(self.u / 2) * z
        return FieldValue(z, x, -((x[0] - 1) ** 4), -4 * (x - 1) ** 3)

    def slope(self, field):
        return np.exp(self.u / 2) * field.row_slopes


def check_quartic(move, **steps):
    rng = np.random.default_rng(1)
    u = rng.normal(size=(10_000, 1))
    x = np.exp(u / 2) * rng.normal(size=u.shape)
    kept = accepted(-((x[:, 0] - 1) ** 4), 2000, rng)
    with np.errstate(all="ignore"):
        assert_walker_invariant(Quartic, Student(np.full(1, 0.7), np.eye(1), 4), u[kept], x[kept], move, 4, **steps)


@pytest.mark.parametrize("share", [0.6, 3])
def test_the_move_of_the_hyperparameters_keeps_the_posterior(share):
    check_quartic(Walker.move_hyperparameters, share=share)


@pytest.mark.parametrize("angle", [0.7, 2.5])
def test_the_hamiltonian_move_keeps_the_posterior(angle):
    check_quartic(Walker.move_field, angle=angle)


def test_a_wrong_acceptance_ratio_is_noticed(monkeypatch):
    metropolis = sampling.metropolis
    monkeypatch.setattr(sampling, "metropolis", lambda log_ratio, rng: metropolis(log_ratio / 2, rng))
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_quartic(Walker.move_hyperparameters, share=3)


@pytest.mark.parametrize("share", [0.7, 1])
def test_a_step_keeps_the_t_distribution(share):
    rng = np.random.default_rng(0)
    before = after = EXACT.rvs(4000, random_state=rng)
    for _ in range(3):
        after = [STUDENT.step(u, share, rng) for u in after]
    assert_invariant(before, after)
    assert_close([STUDENT.log_density(u) for u in before[:5]], EXACT.logpdf(before[:5]))


def test_steps_are_tuned_during_the_burn_in_only():
    with np.errstate(all="ignore"):
        walker = Walker.start(Quartic, Student(np.full(1, 3.0), np.eye(1), 4), np.random.default_rng(0))
        steps = {(walker.share, walker.turn.angle, *walker.reference.centre) for _ in walker.walk(300, 300, int)}
    assert len(steps) == 1 and abs(walker.reference.centre[0]) < 1


def test_the_bridge_finds_a_normalising_constant():
    rng, reference = np.random.default_rng(0), stats.norm(1, 2)
    own, fresh = (-(x**2) / 2 - reference.logpdf(x) for x in (rng.normal(size=3000), rng.normal(1, 2, 9000)))
    value, error = bridge(own, fresh)
    assert abs(value - np.log(2 * np.pi) / 2) < 3 * error < 0.04

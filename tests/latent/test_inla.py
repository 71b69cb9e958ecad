from itertools import combinations

import pytest

from modelkit.latent.inla import fractional_factorial


@pytest.mark.parametrize(("count", "runs"), [(4, 16), (5, 16), (6, 32), (8, 64), (11, 128), (17, 256)])
def test_the_fraction_of_the_cube_is_small_and_has_resolution_five(count, runs):
    corners = fractional_factorial(count)
    assert corners.shape == (runs, count)
    for size in range(1, 5):
        assert not any(corners[:, chosen].prod(axis=1).sum() for chosen in combinations(range(count), size))

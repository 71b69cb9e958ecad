import numpy as np
import pytest

from modelkit import Model
from modelkit.spatial import Gaussian
from tests.hard_cases import FIELDS, field_case, name
from tests.support import r_answers

pytestmark = pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")  # of ranges that the sites cannot show


@pytest.mark.parametrize(("kind", "shape", "seed", "method"), FIELDS)
def test_no_start_takes_gls_higher(kind, shape, seed, method):
    fit = Model("y ~ 1", field_case(kind, seed), "krige", coords=["u", "v"], covariance=shape, method=method).fit()
    highest = r_answers("searches")[name(kind, shape, seed, method)]
    assert fit.converged
    assert highest - 1e-3 < fit.llf < highest + 0.05


def test_no_given_covariance_gives_counts_a_higher_likelihood():
    data = field_case("nested", 1, n=50)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + 0.6 * data["y"]))

    def llf(covariance):
        return (
            Model("y ~ 1", data, "krige", coords=["u", "v"], family="poisson", method="ML", covariance=covariance)
            .fit()
            .llf
        )

    assert llf("gaussian") > max(llf(Gaussian(range=reach, nugget=0)) for reach in (0.05, 0.1, 0.2, 0.4)) - 1e-6

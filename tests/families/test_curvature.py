import numpy as np
import pytest

from modelkit.families.curvature import curvature, observed_information
from modelkit.families.family import FAMILIES, Outcome, Poisson, make_family
from modelkit.families.irls import linearise
from modelkit.families.links import Link
from tests.support import assert_close

OUTCOME = Outcome(np.array([0.3, 0.2, 1]), np.array([1, 2, 5.0]))


def slope(function, eta):
    return (function(eta + 1e-5) - function(eta - 1e-5)) / 2e-5


@pytest.mark.parametrize(("name", "link"), [(name, link) for name, kind in FAMILIES.items() for link in kind.links])
def test_each_derivative_is_the_slope_of_the_one_before(name, link):
    family = make_family(name, link)
    eta = family.link.link(np.array([0.1, 0.5, 0.8]))

    def at(eta):
        return curvature(family, linearise(family, OUTCOME, eta))

    observed = -slope(lambda eta: family.row_terms(OUTCOME, eta).scores, eta)
    assert_close(at(eta).observed, observed, 1e-5, 1e-7)
    assert_close(observed_information(family, family.row_terms(OUTCOME, eta), eta), observed, 1e-5, 1e-7)
    assert_close(at(eta).observed_slope, slope(lambda eta: at(eta).observed, eta), 1e-5, 1e-7)
    assert_close(at(eta).expected_slope, slope(lambda eta: linearise(family, OUTCOME, eta).weights, eta), 1e-5, 1e-7)


@pytest.mark.parametrize("link", ["probit", "cloglog", "cauchit"])
def test_the_observed_information_holds_far_out_in_the_tails(link):
    family, eta = make_family("binomial", link), np.array([-30, 12, -12.0])
    observed = observed_information(family, family.row_terms(OUTCOME, eta), eta)
    assert_close(observed, -slope(lambda eta: family.scores(OUTCOME, eta), eta), 1e-5, 1e-7)


def test_a_family_or_link_without_its_derivatives_cannot_be_made():
    with pytest.raises(TypeError, match="needs variance_slopes"):
        type("Tweedie", (Poisson,), {"variance": lambda self, mu: mu**1.5})
    with pytest.raises(TypeError, match="bends"):
        Link("cube root", np.cbrt, lambda eta: eta**3, lambda eta: 3 * eta**2)

import pickle

import numpy as np
import pytest
from scipy import special

import modelkit as mk
from modelkit.spatial import Exponential, Gaussian, Matern, PoweredExponential, Spherical
from tests.support import assert_close

UNIT = {"psill": 1, "range": 1, "nugget": 0}


@pytest.mark.parametrize("kappa", [0.05, 0.3, 0.5, 1, 1.3, 1.5, 2.5, 7.5, 12.5, 30])
def test_matern_is_the_bessel_function(kappa):
    u = np.geomspace(1e-8, 400, 3000)
    wanted = u**kappa * special.kv(kappa, u) / (2 ** (kappa - 1) * special.gamma(kappa))
    assert_close(1 - Matern(**UNIT, kappa=kappa).semivariance(u), wanted, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        Exponential(psill=2, range=3, nugget=0.5),
        Gaussian(psill=2, range=3, nugget=0.5),
        PoweredExponential(psill=2, range=3, nugget=0.5, kappa=0.7),
        Matern(psill=2, range=3, nugget=0.5, kappa=0.2),
        Matern(psill=2, range=3, nugget=0.5, kappa=50),
    ],
    ids=repr,
)
def test_the_practical_range_is_where_95_per_cent_of_the_partial_sill_is_reached(model):
    assert_close(model.semivariance([0, 1e-200, model.practical_range, 1e6]), [0, 0.5, 2.4, 2.5])


def test_the_spherical_shape_reaches_its_sill_at_its_range():
    model = Spherical(psill=2, range=4, nugget=1)
    assert (model.practical_range, model.sill) == (4, 3)
    assert_close(model.semivariance([2, 4, 9]), [1 + 2 * 0.6875, 3, 3])


def test_anisotropy_shortens_the_range_across_its_direction():
    turned, plain = Exponential(**UNIT, anisotropy=(30, 0.25)), Exponential(**UNIT)
    assert_close([turned.semivariance(1, 30), turned.semivariance(0.25, 120)], plain.semivariance([1, 1]))


def test_sums_and_products_follow_the_algebra():
    a, b, c = Exponential(psill=2, range=1, nugget=0.1), Gaussian(psill=3, range=2), Spherical(psill=4, range=5)
    h, model = np.array([0.5, 2]), (a + b) * c
    covariance = (2 * np.exp(-h) + 3 * np.exp(-((h / 2) ** 2))) * 4 * (1 - 1.5 * h / 5 + 0.5 * (h / 5) ** 3)
    assert (model.psill, model.nugget, model.parts) == (20, 0.1, (a, b, c))
    assert_close(model.semivariance(h), 20.1 - covariance)
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_model_prints_all_four_figures_and_is_frozen():
    model = Exponential(range=100, nugget=0.5)
    assert repr(model) == "Exponential(range=100, nugget=0.5)"
    assert " ".join(str(model).split()).endswith(
        "Nugget 0.5 Partial sill to estimate Range parameter 100 Practical range 299.6"
    )
    with pytest.raises(AttributeError):
        model.range = 3


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Exponential(psill=-1), "psill is a variance"),
        (lambda: Exponential(nugget=np.nan), "nugget must be a finite number"),
        (lambda: Gaussian(range=0), "range must be a finite number above 0"),
        (lambda: Spherical(range="900"), "range must be"),
        (lambda: Matern(kappa=0), "kappa must be"),
        (lambda: PoweredExponential(kappa=2.1), "at most 2"),
        (lambda: Exponential(anisotropy=(30, 2)), "at most 1"),
        (lambda: Exponential(anisotropy=(30, 0)), "above 0"),
        (lambda: Exponential(anisotropy=30), r"\(angle, ratio\)"),
        (lambda: Exponential() * 2, "combines only with another"),
        (lambda: 2 * Exponential(), "combines only with another"),
        (lambda: Exponential(sill=1), "no parameter 'sill'. Did you mean 'psill'"),
        (lambda: Exponential(kappa=1), "no parameter 'kappa'"),
        (lambda: Exponential(1, 2), "by name"),
        (lambda: Exponential(range=1).semivariance(1), "nugget, partial sill"),
        (lambda: Exponential(**UNIT).semivariance(-1), "at least 0"),
    ],
)
def test_invalid_parameters_are_refused(attempt, words):
    with pytest.raises(mk.ModelError, match=words):
        attempt()

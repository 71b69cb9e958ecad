import numpy as np
import pytest
from scipy import optimize, stats

import modelkit as mk
from modelkit.estimators.density import sums
from modelkit.estimators.density.kernels import KERNELS
from tests.support import assert_close, r_answers

R = r_answers("density")
ERUPTIONS = np.array(R["rules"]["eruptions"]["x"])


def density(x, **options):
    return mk.Model("~ x", {"x": x}, "density", **options).fit()


@pytest.mark.parametrize("name", R["rules"])
def test_bandwidths_equal_rs(name):
    case = R["rules"][name]
    assert_close(density(case["x"]).bandwidth, case["nrd0"])
    assert_close(density(case["x"], bandwidth="sj").bandwidth, case["sj"], rtol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_curves_and_intervals_equal_rs(kernel):
    case = R["kernels"][kernel]
    interval = density(ERUPTIONS, kernel=kernel, bandwidth=0.25).predict_interval({"x": [1.71, 2.51, 4.41]}, alpha=0.1)
    assert_close(interval["fit"], case["y"], rtol=1e-4)
    assert_close(interval["se"] ** 2, interval["fit"] * case["roughness"] / (272 * 0.25))
    assert_close(interval["fit"] - interval["lwr"], 1.644853627 * interval["se"])


def test_far_tails_keep_their_digits_and_intervals_stay_positive():
    fit = density(ERUPTIONS, bandwidth=0.2)
    assert_close(fit.predict({"x": [11, np.nan]}), [stats.norm.pdf(11, ERUPTIONS, 0.2).mean(), np.nan])
    assert fit.predict_interval({"x": [5.8]})["lwr"].item() == 0


@pytest.mark.parametrize("n", [80, 600])
def test_cross_validation_minimises_its_criterion(n):
    x = np.random.default_rng(n).normal(size=n) + 4 * (np.arange(n) % 2)
    apart, found = np.subtract.outer(x, x)[np.triu_indices(n, 1)], density(x, bandwidth="ucv").bandwidth

    def criterion(h):
        square = 2 * stats.norm.pdf(apart, 0, np.sqrt(2) * h).sum() + n * stats.norm.pdf(0, 0, np.sqrt(2) * h)
        return square / n**2 - 2 * stats.norm.pdf(apart, 0, h).mean()

    assert_close(found, optimize.minimize_scalar(criterion, bounds=(0.15, 1.5)).x, rtol=1e-4)


def test_ties_warn():
    with pytest.warns(mk.ModelWarning, match="Ties drive .* largest local minimum"):
        assert_close(density(ERUPTIONS, bandwidth="ucv").bandwidth, 0.1026, atol=1e-4)
    counts = np.random.default_rng(1).poisson(2, 400)
    with pytest.warns(mk.ModelWarning, match="Ties drive .* nrd0"):
        assert density(counts, bandwidth="ucv").bandwidth == density(counts).bandwidth
    with pytest.warns(mk.ModelWarning, match="ties"):
        density(counts, bandwidth="sj")
    with pytest.warns(mk.ModelWarning, match="Ties drive"):
        density(counts, kernel="histogram", bandwidth="ucv")


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "triangular", "biweight"])
@pytest.mark.parametrize("shape", ["tied", "long-tailed"])
def test_binning_stays_within_its_stated_error(kernel, shape, monkeypatch):
    rng = np.random.default_rng(1)
    x = np.append(rng.standard_cauchy(3000), 1e12) if shape == "long-tailed" else np.repeat([0, 20.00251, 41.3], 2000)
    points = np.append(x[::5], np.linspace(15, 25, 2001))
    fit = density(x, kernel=kernel, bandwidth=1)
    exact = fit.predict({"x": points})
    monkeypatch.setattr(sums, "EXACT_TERMS", 0)
    error = np.abs(fit.predict({"x": points}) - exact).max()
    assert 0 < error <= sums.binning_bound(np.sort(x), KERNELS[kernel], 1)
    assert ("binned, with an error below" in str(fit)) == (len(x) > 5000)


def test_a_far_outlier_has_its_own_bump():
    fit = density(np.append(ERUPTIONS, 1e20), bandwidth=0.5)
    assert_close(fit.predict().iloc[-1], stats.norm.pdf(0, 0, 0.5) / 273)


def test_histogram_equals_rs_with_values_on_the_edges():
    fit = density(ERUPTIONS, kernel="histogram", bandwidth=0.1)
    assert_close(fit.predict({"x": [1.55, *R["histogram"]["x"], 5.15]}), [0, *R["histogram"]["y"], 0])
    moved = density([1, 2, 2.5, 4], kernel="histogram", bandwidth=2, origin=0)
    assert_close(moved.predict({"x": [0.1, 2, 2.1, 4.1]}), [0.25, 0.25, 0.25, 0])


@pytest.mark.parametrize(("origin", "heights"), [(0, [1, 1, 1, 0]), (-5, [1, 1, 1, 0]), (1, [0, 2, 1, 0])])
def test_only_the_first_bin_is_closed_on_the_left(origin, heights):
    """As in R's hist(1:3, breaks = origin:4)."""
    fit = density([1, 2, 3], kernel="histogram", bandwidth=1, origin=origin)
    assert_close(3 * fit.predict({"x": [0.5, 1.5, 2.5, 3.5]}), heights)


def test_cross_validated_bins_beat_their_neighbours():
    x = np.random.default_rng(2).normal(size=400)

    def criterion(width):
        shares = np.histogram(x, x.min() + width * np.arange(np.ptp(x) // width + 2))[0] / 400
        return (2 - 401 * shares @ shares) / (399 * width)

    found, reference = (density(x, kernel="histogram", bandwidth=rule).bandwidth for rule in ("ucv", "nrd0"))
    assert_close(criterion(found), min(map(criterion, reference * np.geomspace(1 / 30, 4, 300))))


@pytest.mark.parametrize("rule", ["nrd0", "sj", "ucv"])
def test_units_do_not_matter(rule):
    x = np.random.default_rng(1).gamma(3, size=200)
    for factor in (1e-180, 1e180):
        assert_close(density(x * factor, bandwidth=rule).bandwidth / factor, density(x, bandwidth=rule).bandwidth, 1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "rectangular", "histogram"])
def test_the_plotted_curve_has_area_one(kernel):
    x, y = density(ERUPTIONS, kernel=kernel).plot().axes[0].lines[-1].get_data()
    assert_close(np.trapezoid(y, x), 1, rtol=2e-3)


def test_summary_names_the_data_and_the_bandwidth():
    assert "Data: x (272 obs.);\tBandwidth 'bw' = 0.3348" in str(density(ERUPTIONS).summary())


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1.0], {}, "at least 2 rows"),
        ([0.3, 0.1 + 0.2], {}, "x is constant"),
        (["a", "b"], {}, "only numbers"),
        ([1, 2], {"bandwidth": 0}, "above 0"),
        ([1, 2], {"bandwidth": 1e-30}, "out of all scale"),
        ([1, 2], {"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ([1, 2], {"origin": 0}, "kernel='histogram'"),
        ([1, 2], {"kernel": "histogram", "bandwidth": "sj"}, "smooth kernels"),
    ],
)
def test_refusals(x, options, message):
    with pytest.raises(mk.ModelError, match=message):
        density(x, **options)


def test_two_variables_are_sent_to_a_mixture():
    with pytest.raises(mk.ModelError, match="'mixture'"):
        mk.Model("~ .", mk.datasets.load("faithful"), "density").fit()

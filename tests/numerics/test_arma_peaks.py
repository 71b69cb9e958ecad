"""ARMA likelihoods with several peaks: the one that is found is at least as high as R's."""

import numpy as np
import pytest
from scipy import linalg, stats

import modelkit as mk
from tests.support import assert_close, r_answers

R = r_answers("peaks")
pytestmark = pytest.mark.filterwarnings("ignore::modelkit.errors.ModelWarning")  # many peaks lie on the edge


@pytest.mark.parametrize("name", [name for name in R if name.startswith("arima")])
def test_arima_is_no_lower_than_r(name):
    y, (p, _, q) = R[name]["y"], R[name]["order"]
    fit = mk.Model("y ~ 1", {"y": y}, "arima", order=(p, 0, q)).fit()
    assert fit.converged and fit.llf > R[name]["llf"] - 1e-3
    ar, ma, mean = np.split(fit.params.to_numpy(), [p, p + q])
    covariance = linalg.toeplitz(mk.timeseries.arma_autocovariances(ar, ma, len(y) - 1, sd=fit.scale**0.5))
    assert_close(fit.llf, stats.multivariate_normal.logpdf(y - mean, cov=covariance), atol=1e-5)


@pytest.mark.parametrize("name", [name for name in R if name.startswith("gls")])
def test_gls_is_no_lower_than_nlme(name):
    r = R[name]
    fit = mk.Model(
        "y ~ 1", {"y": r["y"]}, "gls", correlation=mk.correlation.ARMA(*r["order"]), method=r["method"]
    ).fit()
    assert fit.converged and fit.llf > r["llf"] - 1e-3


def test_gls_gives_no_intervals_at_a_unit_root_of_the_moving_average():
    y = np.diff(np.random.default_rng(1).normal(size=40))
    fit = mk.Model("y ~ 1", {"y": y}, "gls", correlation=mk.correlation.ARMA(q=1), method="ML").fit()
    assert_close(fit.correlation_params, [-1], 1e-5)
    with pytest.raises(mk.ModelError, match="edge of its range"):
        fit.intervals()


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "arima", "order": (0, 0, 1)},
        {"estimator": "gls", "correlation": mk.correlation.ARMA(q=1), "method": "ML"},
    ],
)
def test_a_higher_peak_on_the_edge_is_found_beyond_an_inner_one(options):
    y = mk.timeseries.simulate_arma(30, ma=[-0.6], seed=35)  # the inner peak is at −0.87
    at_the_edge = mk.Model("y ~ 1", {"y": y}, "gls", cov=linalg.toeplitz([2, -1, *[0] * 28]), method="ML").fit()
    assert_close(mk.Model("y ~ 1", {"y": y}, **options).fit().llf, at_the_edge.llf, atol=1e-6)


def test_a_peak_that_only_the_scan_finds_is_announced():
    fit = mk.Model("y ~ 1", {"y": R["arima_nile"]["y"]}, "arima", order=(3, 0, 3)).fit()
    assert "several peaks" in str(fit.summary())
    assert not mk.update(fit, order=(1, 0, 1)).warnings


def test_arma_errors_that_tend_to_exchangeable_ones_reach_their_likelihood_and_warn():
    rng, groups = np.random.default_rng(0), np.arange(120) // 6
    data = {"y": rng.normal(size=20)[groups] + mk.timeseries.simulate_arma(120, -0.1, seed=1), "id": groups}
    fit, limit = (mk.Model("y ~ 1", data, "gls", correlation=c, groups="id").fit() for c in ("arma", "exchangeable"))
    assert fit.converged and "edge of its range" in " ".join(fit.warnings)
    assert_close(fit.llf, limit.llf, 0, atol=2e-3)

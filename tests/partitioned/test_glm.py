import numpy as np
import pytest

import modelkit as mk
from tests.partitioned.frames import N, assert_same_fit, assert_same_table, both, rows, split
from tests.support import assert_close


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x + z + g", {"family": "binomial"}),
        ("I(x + z > 4) ~ w + x", {"family": "binomial", "link": "probit"}),
        ("ifelse(event == 1, 'yes', 'no') ~ x", {"family": "binomial", "link": "cloglog", "cov_type": "HC3"}),
        ("cbind(count, k - 1) ~ x + g", {"family": "binomial"}),
        ("count ~ x + g + offset(log(w))", {"family": "poisson"}),
        ("count ~ 0 + x + I(2 * x)", {"family": "quasipoisson", "weights": "some"}),
        ("count ~ x + factor(site)", {"family": "poisson", "cov_type": "cluster", "groups": "day"}),
        ("count ~ x + z", {"family": "negbin"}),
        ("size ~ x + g", {"family": "gamma", "weights": "w"}),
        ("size ~ x + g", {"family": "inverse_gaussian", "link": "log"}),
        ("y ~ x + g", {"family": "gaussian", "weights": "some"}),
        ("size ~ x", {"family": "poisson"}),
    ],
)
def test_glm_is_the_fit_in_memory(formula, options):
    assert_same_fit(*both(formula, **options), rtol=1e-6)


@pytest.mark.parametrize("kind", [1, 2])
def test_analysis_of_deviance(kind):
    got, wanted = both("count ~ x + g", family="poisson")
    assert_same_table(mk.anova(got, type=kind), mk.anova(wanted, type=kind))


def test_separation_is_found_across_partitions():
    data = rows().assign(event=lambda d: d.event.mask(d.g == "d", 0))
    got, wanted = both("event ~ x + g", data=data, family="binomial")
    assert got.warnings == wanted.warnings
    assert "Partial separation" in got.warnings[0]
    got, _ = both("I(k > 5) ~ k", edges=(0, 2500, N), family="binomial")
    assert "Complete separation" in got.warnings[0]
    assert not got.converged


def test_a_maximum_on_the_edge_is_found_across_partitions():
    data = rows().assign(count=lambda d: np.floor(np.maximum(3 * (d.x - d.x.mean()) / d.x.std(), 0)))
    got, wanted = both("count ~ x", data=data, family="poisson", link="identity")
    x = data.x - data.x.min()
    assert got.converged
    assert "on the edge" in got.warnings[0]
    assert got.warnings == wanted.warnings
    # The line passes through 0 at the least x, and its means add up to the counts.
    assert got.params["x"] == pytest.approx(data["count"].sum() / x.sum(), rel=1e-6)


def test_a_partition_without_trials_is_no_error():
    data = rows().assign(hits=lambda d: d.event * (np.arange(N) > 950), misses=(np.arange(N) > 950) * 2)
    assert_same_fit(*both("cbind(hits, misses) ~ x", data=data, family="binomial"), rtol=1e-6)
    with pytest.raises(mk.ModelError, match="no trials"):
        both("cbind(0 * hits, 0 * misses) ~ x", data=data, family="binomial")


def test_a_start_from_a_constant_mean():
    got, wanted = both("event ~ x", family="binomial", link="log")
    assert_close(got.params, wanted.params, 1e-6)


def test_the_data_is_read_once_an_iteration():
    reads = []
    fit = mk.Model("event ~ x + z + g", split(rows(), reads=reads), family="binomial").fit()
    fit.summary()
    assert reads.count(6) == fit._iterations + 3  # the census, the response's checks, and the residuals

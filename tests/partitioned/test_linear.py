"""The fit in memory, which is tested against R, is the yardstick."""

import numpy as np
import pytest

import modelkit as mk
from tests.partitioned.frames import N, assert_same_fit, assert_same_table, both, rows, split
from tests.support import assert_close


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * g + z", {}),
        ("y ~ 1", {}),
        ("y ~ 0 + g + flag + grade + day", {}),
        ("y ~ x + g + offset(z)", {"weights": "some", "offset": "w", "contrasts": {"g": "sum"}}),
        ("y ~ x + I(2 * x) + g:flag", {}),
        ("y ~ x + z + factor(site) + g", {}),
        ("y ~ . - site - day", {}),
        ("y ~ x * g", {"cov_type": "HC1"}),
        ("y ~ x * g", {"cov_type": "HC3", "weights": "w"}),
        ("y ~ x + factor(site)", {"cov_type": "HC2"}),
        ("y ~ x + g", {"cov_type": "cluster", "groups": "site", "weights": "some"}),
        ("y ~ x + factor(site)", {"cov_type": "cluster", "groups": "day"}),
    ],
)
def test_lm_is_the_fit_in_memory(formula, options):
    assert_same_fit(*both(formula, **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ g * flag + x", {}), ("y ~ x + factor(site) + g", {}), ("y ~ g + x", {"cov_type": "HC3"})],
)
def test_aov_is_the_fit_in_memory(formula, options):
    assert_same_fit(*both(formula, "aov", **options))


@pytest.mark.parametrize("formula", ["y ~ g * flag + x", "y ~ g * factor(k) + x", "y ~ x + factor(site)"])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_anova_tables(formula, kind):
    got, wanted = both(formula, weights="w")
    assert_same_table(mk.anova(got, type=kind), mk.anova(wanted, type=kind))


def test_a_cluster_of_zero_weight_does_not_count():
    data = rows().assign(w=lambda d: d.w * (d.site != 7))
    got, wanted = both("y ~ x", data=data, weights="w", cov_type="cluster", groups="site")
    assert "119 clusters" in str(got.summary())
    assert_same_fit(got, wanted)


def test_a_partition_of_zero_weights_is_no_error():
    assert_same_fit(*both("y ~ x + g", data=rows().assign(w=(np.arange(N) > 950) * 2.0), weights="w"))


def test_digits_are_kept_far_from_the_origin_and_in_an_ill_conditioned_matrix():
    data = rows().assign(far=lambda d: d.z + 1e9, y=lambda d: d.y + 1e6)
    for formula in ("y ~ far + g", "y ~ poly(x, 9, raw = TRUE) + far + factor(site)", "y ~ poly(x, 9, raw = TRUE)"):
        got, wanted = both(formula, data=data)
        assert_close(got.params, wanted.params, 1e-6, atol=1e-8)
        assert_close(got.bse, wanted.bse, 1e-7)


@pytest.mark.parametrize(("formula", "options", "passes"), [
    ("y ~ x * g + log(w)", {}, 3),
    ("y ~ x * g", {"cov_type": "HC3"}, 4),
    ("y ~ scale(x) + poly(z, 3) + ns(w, 4) + factor(k)", {}, 4),
])  # fmt: skip
def test_the_data_is_read_a_fixed_number_of_times(formula, options, passes):
    reads = []
    fit = mk.Model(formula, split(rows(), reads=reads), **options).fit()
    fit.summary(), fit.glance(), fit.tidy(), fit.conf_int(), mk.anova(fit, type=2), fit.predict(rows().head())
    assert reads.count(6) == passes


def test_quartiles_of_many_residuals_are_close_and_marked(monkeypatch):
    monkeypatch.setattr("modelkit.partitioned.summaries.MOST_DISTINCT", 500)
    got, wanted = both("y ~ x")
    assert "Residuals (approximate quartiles):" in str(got.summary())
    shown = got.summary().tables[0].to_frame().to_numpy().ravel()
    assert_close(shown[[0, -1]], [wanted.resid.min(), wanted.resid.max()], 1e-4)
    assert_close([(wanted.resid < q).mean() for q in shown[1:4]], [0.25, 0.5, 0.75], 0, atol=0.01)

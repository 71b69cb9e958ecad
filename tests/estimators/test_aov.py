import warnings

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.analysis.cases import R, assert_table, stored
from tests.support import assert_close, assert_prints, frame

PLOTS = frame(R["plots"])


def fit(formula, data=PLOTS, **options):
    return mk.Model(formula, data, **options).fit()


@stored("strata")
def test_strata_as_in_r(case):
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        model = fit(case["formula"])
    tables = mk.anova(model).to_frame()
    assert [f"Error: {name}" for name in tables.index.unique("stratum")] == list(case["tables"])
    for heading, wanted in case["tables"].items():
        assert_table(tables.loc[heading.removeprefix("Error: ")], wanted)
    assert_prints(model.summary(), case["printed"])
    assert_close(model.tidy()["estimate"], case["coef"], 1e-7)


def test_two_measures_of_each_subject_give_the_paired_t_test():
    rng, subjects = np.random.default_rng(0), 5000
    y = rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, 2))
    data = pd.DataFrame({"y": y.ravel(), "id": np.arange(2 * subjects) // 2, "when": ["pre", "post"] * subjects})
    model, change = fit("y ~ when + Error(factor(id)/when)", data), y[:, 0] - y[:, 1]
    t = change.mean() / change.std(ddof=1) * np.sqrt(subjects)
    assert mk.anova(model).to_frame().loc[("factor(id):when", "when"), "F value"] == pytest.approx(t**2)
    assert mk.marginal_means(model, "when").pairs().to_frame().loc[0, ["t.ratio", "df"]].tolist() == pytest.approx(
        [-t, 4999]
    )


def test_units_origins_and_the_order_of_rows_do_not_matter():
    data = PLOTS.assign(x=np.round(PLOTS.x * 64) / 64)
    moved = data.assign(x=data.x + 1e9, time=data.time + 1e9, y=data.y * 1e-9).sample(frac=1, random_state=0)
    tables = [mk.anova(fit("y ~ x + group + time + Error(id/time)", d)).to_frame()["F value"] for d in (moved, data)]
    assert_close(*tables, 1e-6)


def test_the_residuals_are_those_of_the_lowest_stratum():
    model = fit("y ~ kind * dose + Error(id)")
    assert_close(model.augment()["resid"], fit("y ~ id + kind * dose").resid, atol=1e-12)
    assert model.plot().axes[0].get_ylabel() == "Residuals"


def test_tukey_takes_the_error_of_the_terms_stratum():
    plot_means = PLOTS.groupby(["id", "kind"], observed=True, as_index=False)["y"].mean()
    wanted = mk.tukey_hsd(fit("y ~ id + kind", plot_means), "kind").to_frame()
    assert_close(mk.tukey_hsd(fit("y ~ kind * dose + Error(id/kind)"), "kind").to_frame(), wanted)


def test_with_a_robust_covariance_the_summary_has_wald_tests():
    model = fit("y ~ x + kind", estimator="aov", cov_type="HC3")
    assert model.summary().tables[0].to_frame().equals(mk.anova(model).to_frame())
    assert "HC3" in str(model.summary())


def test_numbers_as_ids_warn():
    with pytest.warns(mk.ModelWarning, match=r"write factor\(id\)"):
        fit("y ~ kind + Error(id)", PLOTS.assign(id=PLOTS.id.astype(int)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("y ~ kind + Error()"), "Cannot read Error"),
        (lambda: fit("y ~ kind + Error(id)", weights="time"), "takes no weights"),
        (lambda: mk.anova(fit("y ~ kind + Error(id)"), type=2), "only sequential"),
        (lambda: mk.drop1(fit("y ~ kind + Error(id)")), "one error term"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mk.ModelError, match=message):
        call()

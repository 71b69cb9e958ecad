import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelkit as mk
from modelkit.estimators.mixture import em, estimator
from modelkit.numerics.optimise import hessian
from tests.support import assert_close, r_answers

FAITHFUL = mk.datasets.load("faithful")


def mixture(formula, data=FAITHFUL, starts=6, **options):
    return mk.Model(formula, data, "mixture", seed=1, starts=starts, **options).fit(progress=False)


@pytest.mark.parametrize("case", r_answers("mixture")["cases"], ids=lambda c: f"{c['columns']} {c['variances']}")
def test_agrees_with_mclust(case):
    data = mk.datasets.load(case["data"])[case["columns"]]
    fit = mixture("~ .", data, components=case["count"], variances=case["variances"])
    assert_close([fit.llf, fit.bic, fit.n_params], case["figures"], 1e-9)
    assert_close(fit.components["weight"], case["weights"], 1e-4)
    assert_close(fit.components.filter(like="mean"), case["means"], 1e-4)
    assert_close(fit.covariances, case["covariances"], 1e-3)
    assert_close(fit.membership(data.iloc[[2, 23, 70]]), case["membership"], atol=1e-4)
    assert_close(fit.predict(data.iloc[[2, 23, 70]]), case["density"], 1e-3)


@pytest.mark.filterwarnings("ignore:Component")
@pytest.mark.parametrize("case", r_answers("mixture")["hard"], ids=lambda case: case["name"])
def test_the_maximum_is_no_lower_than_mclusts_even_from_the_true_groups(case):
    fit = mixture("~ .", pd.DataFrame(case["x"]).add_prefix("x"), 20, components=3, variances=case["variances"])
    assert fit.llf > case["llf"] - 1e-4


@pytest.mark.filterwarnings("ignore:Component")
@pytest.mark.parametrize("seed", range(8))
def test_the_likelihood_never_falls(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_t(6, (150, 1 + seed % 2)) + 3 * rng.integers(3, size=(150, 1))).add_prefix("x")
    fit = mixture("~ .", data, components=3, variances=["separate", "common"][seed // 4], starts=2)
    assert len(fit.trace) > 3 and (np.diff(fit.trace["llf"]) > -1e-10).all()
    assert_close(fit.trace.iloc[-1], [np.log(fit.predict()).sum(), *fit.components.to_numpy().ravel()])


def test_each_row_of_the_trace_is_an_em_step_from_the_one_before():
    x, trace = FAITHFUL["waiting"].to_numpy()[:, None], mixture("~ waiting", components=2).trace
    weight, mean, sd = trace.iloc[1, 1:].to_numpy().reshape(2, 3).T
    joint = weight * stats.norm.pdf(x, mean, sd)
    gamma = joint / joint.sum(axis=1, keepdims=True)
    mean = (gamma * x).sum(axis=0) / gamma.sum(axis=0)
    sd = np.sqrt((gamma * (x - mean) ** 2).sum(axis=0) / gamma.sum(axis=0))
    assert_close(trace["llf"][1], np.log(joint.sum(axis=1)).sum())
    assert_close(trace.iloc[2, 1:], np.column_stack([gamma.mean(axis=0), mean, sd]))


@pytest.mark.parametrize(("variances", "free"), [("separate", [0, 1, 4, 2, 5]), ("common", [0, 1, 4, 2])])
def test_standard_errors_invert_the_hessian(variances, free):
    def minus_llf(theta):
        first, second = (stats.norm.pdf(FAITHFUL["waiting"], theta[j], theta[k]) for j, k in ((1, 3), (2, -1)))
        return -np.log(theta[0] * first + (1 - theta[0]) * second).sum()

    tidy = mixture("~ waiting", components=2, variances=variances).tidy().iloc[free]
    information = hessian(minus_llf, tidy["estimate"].to_numpy(), 1e-3)
    assert_close(tidy["std_error"], np.sqrt(np.diag(np.linalg.inv(information))), 1e-3)


def test_one_component_has_the_closed_form():
    fit, sd, n = mixture("~ .", FAITHFUL + 1e7, components=1), FAITHFUL.std(ddof=0), len(FAITHFUL)
    assert_close(fit.covariances, FAITHFUL.cov(ddof=0), 1e-7)
    assert_close(fit.tidy()["std_error"], [0, *sd / np.sqrt(n), *sd / np.sqrt(2 * n)], 1e-5)


def test_bic_chooses_the_number():
    fit = mixture("~ waiting", starts=3)
    assert len(fit.components) == 2 == fit.selection["bic"].idxmin() and "least BIC" in str(fit.summary())
    assert_close(fit.selection["bic"][2], fit.bic)
    assert mixture("~ waiting", components=range(1, 3)).selection.index.tolist() == [1, 2]


def test_a_choice_at_the_end_of_the_search_warns(monkeypatch):
    monkeypatch.setattr(estimator, "MOST_COMPONENTS", 2)
    with pytest.warns(mk.ModelWarning, match="the most that 'auto' tries"):
        mixture("~ waiting")


def test_many_rows_and_narrow_components_far_apart():
    rng = np.random.default_rng(0)
    groups = [rng.normal(0, 1e-3, 6000), rng.normal(1e4, 1, 3000), rng.normal(3e4, 1, 40)]
    fit = mixture("~ x", {"x": np.concatenate(groups)}, components=3, starts=4)
    assert_close(fit.components, [[len(x) / 9040, x.mean(), x.std()] for x in groups], 1e-6, 1e-10)


def test_collapse_is_refused_or_left_out_of_the_choice():
    data = {"x": [*np.random.default_rng(0).normal(size=50), *[30] * 10]}
    with pytest.raises(mk.ModelError, match="shrank onto a few rows"):
        mixture("~ x", data, components=2)
    with pytest.warns(mk.ModelWarning, match="With 2 components"):
        assert len(mixture("~ x", data, components=[1, 2]).components) == 1
    assert_close(mixture("~ x", data, components=2, variances="common").components["mean"][2], 30)


def test_a_chance_cluster_is_pointed_out():
    with pytest.warns(mk.ModelWarning, match="Component 2 is very narrow and rests on about 3 rows"):
        mixture("~ x", {"x": [*np.random.default_rng(0).normal(size=50), 4, 4.01, 4.03]}, components=2)


def test_running_out_of_iterations_warns(monkeypatch):
    monkeypatch.setattr(estimator, "FINAL", em.Effort(0, 2))
    with pytest.warns(mk.ModelWarning, match="did not converge"):
        assert not mixture("~ waiting", components=2).converged


def test_membership_far_out_and_with_gaps():
    fit = mixture("~ waiting", components=2, variances="common")
    assert_close(fit.membership({"waiting": [-1e6, None, 1e6]}), [1, 0, np.nan, np.nan, 0, 1], atol=1e-200)
    assert fit.augment()["component"].tolist() == fit.membership().idxmax(axis=1).tolist()


def test_the_plot_has_the_components():
    total, first, second = (line.get_ydata() for line in mixture("~ waiting", components=2).plot().axes[0].lines[-3:])
    assert_close(total, first + second)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "words"),
    [
        ("~ waiting", 5, {"components": 3}, "at most 2"),
        ("~ waiting", 9, {"components": 0}, "components"),
        ("~ waiting", 9, {"components": []}, "empty"),
        ("~ waiting", 9, {"variances": "equal"}, "common"),
        ("~ I(0 * waiting)", 9, {}, "constant"),
        ("~ waiting + I(2 * waiting)", 9, {}, "linear function"),
        ("~ .", 2, {}, "more than 2 rows"),
    ],
)
def test_refusals(formula, rows, options, words):
    with pytest.raises(mk.ModelError, match=words):
        mixture(formula, FAITHFUL[:rows], **options)

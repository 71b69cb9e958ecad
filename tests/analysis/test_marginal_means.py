import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, R, assert_table, finite, fit, fit_of, stored
from tests.support import assert_close, frame


def assert_as_emmeans(model, case):
    means = mk.marginal_means(model, case["term"], by=case["by"], at=case.get("at"), scale=case.get("scale", "link"))
    wanted = {{"rate": "response", "prob": "response"}.get(k, k): v for k, v in case["means"]["columns"].items()}
    assert_table(means, {"columns": wanted})
    for method in ("tukey", "holm", "bonferroni"):
        pairs = means.pairs(adjust=method).to_frame()
        assert pairs["contrast"].tolist() == case["contrasts"]
        for name, values in case[method]["columns"].items():
            if name != "null":
                assert_close(finite(pairs[name]), values, 1e-5, atol=1e-6)


@stored("means")
def test_as_emmeans(case):
    assert_as_emmeans(fit_of(case), case)


def test_a_split_plot_takes_each_comparison_from_its_strata():
    assert_as_emmeans(fit("y ~ kind * dose + Error(id/kind)", data=frame(R["plots"])), R["split_plot"])


def test_many_factors_need_no_grid_of_all_their_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"f{j}": rng.choice(list("abcdefgh"), 400) for j in range(15)}).assign(y=rng.normal(size=400))
    model = fit("y ~ .", data=data)
    others = model.params.iloc[0] + model.params[8:].sum() / 8
    assert_close(mk.marginal_means(model, "f0").to_frame()["emmean"], [others, *(others + model.params[1:8])])


def test_an_offset_is_held_at_its_mean_however_it_was_given():
    wanted = mk.marginal_means(fit("y ~ a + offset(z)"), "a").to_frame()["emmean"]
    for offset in ("z", DATA.z.to_numpy()):
        assert_close(mk.marginal_means(fit("y ~ a", offset=offset), "a").to_frame()["emmean"], wanted)


def test_a_far_origin_does_not_hide_an_empty_cell():
    means = mk.marginal_means(fit("y ~ a * gap + x", data=DATA.assign(x=DATA.x + 1e9)), "a")
    assert means.to_frame()["emmean"].isna().tolist() == [False, False, True]
    assert "nonEst" in str(means)


def test_intervals_of_a_covariate_keep_their_names():
    table = mk.marginal_means(fit("y ~ cut(z, c(0, 3, 6))"), "z").to_frame()
    assert table["z"].tolist() == ["(0,3]", "(3,6]"]
    assert_close(table["emmean"], DATA.y.groupby(DATA.z > 3).mean())


def test_plots_name_each_line():
    means = mk.marginal_means(fit("y ~ b * factor(m)"), "b", by="m")
    assert means.pairs().plot().axes[0].get_yticklabels()[0].get_text() == "u - v, m4"
    assert means.plot().axes[0].get_xlabel() == "Mean y"


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("aa", {}, "Did you mean 'a'"),
        ("a", {"by": "a"}, "by must name others"),
        ("a", {"at": {"w": 1}}, "do not use"),
        ("a", {"at": {"a": ["s"]}}, "no level 's'"),
        ("a", {"at": {"z": "high"}}, "finite number"),
        ("a", {"at": {"z": -1}}, "not defined"),
        ("z", {}, "only one mean"),
    ],
)
def test_refusals(term, options, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.marginal_means(fit("y ~ a + sqrt(z)"), term, **options).pairs()

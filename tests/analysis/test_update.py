import warnings

import pytest

import modelkit as mk
from tests.analysis.cases import DATA, fit


def test_a_new_formula_keeps_the_options_and_finds_its_own_rows():
    model = fit("t ~ a + holed", weights=DATA.w.to_numpy(), contrasts={"a": "sum"})
    changed = mk.update(model, "log(.) ~ . - holed - a + x")
    assert changed.params.equals(fit("log(t) ~ x", weights="w").params)
    assert "holed" not in changed.augment()
    assert "x" not in model.augment()


def test_new_options_and_new_data():
    model = fit("k ~ x", family="poisson")
    wanted = fit("k ~ x", data=DATA[:30], family="quasipoisson")
    assert mk.update(model, data=DATA[:30], family="quasipoisson").bse.equals(wanted.bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA[:30]}, "Give weights= again"),
        ({"formula": DATA}, "Data is data="),
        ({"formula": ". ~ . + nothing"}, "nothing"),
        ({"tau": 0.3}, "no option 'tau'"),
        ({"estimator": "glmm"}, "Did you mean 'glm'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.update(fit("y ~ x", weights=DATA.w.to_numpy()), **options)


@pytest.mark.parametrize(
    ("change", "estimator", "options"),
    [
        ({"estimator": "quantreg", "tau": 0.3}, "quantreg", {"tau": 0.3}),
        ({"family": "gamma"}, "glm", {"family": "gamma"}),
        ({"formula": ". ~ . + s(z)"}, "gam", {}),
        ({"formula": ". ~ . + (1 | m)"}, "mixed", {}),
    ],
)
def test_another_estimator_takes_the_options_over(change, estimator, options):
    shared = {"weights": "w", "contrasts": {"a": "sum"}}
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        new = mk.update(fit("t ~ x + a", **shared), **change)
        assert new.estimator.name == estimator
        assert new.params.equals(fit(new.formula, estimator, **shared, **options).params)


def test_options_that_are_left_behind_are_named():
    old = fit("y ~ x", weights="w", cov_type="HC1")
    with pytest.warns(mk.ModelWarning, match="by rlm is made without the old fit's 'cov_type', 'weights'"):
        mk.update(old, estimator="rlm")
    median = fit("y ~ x", "quantreg")
    with pytest.warns(mk.ModelWarning, match="'weights'"):
        assert mk.update(old, estimator=median.estimator).params.equals(median.params)


def test_another_estimator_for_a_dask_frame():
    data = pytest.importorskip("dask.dataframe").from_pandas(DATA[["k", "x"]], npartitions=2)
    new = mk.update(fit("k ~ x", data=data), family="poisson")
    assert new.params.tolist() == pytest.approx(fit("k ~ x", family="poisson").params.tolist())


def test_a_mixed_model_may_lose_its_random_term_and_still_name_a_method():
    mixed = fit("y ~ x + (1 | a)")
    assert mk.update(mixed, ". ~ x", method="ML").params.tolist() == pytest.approx(fit("y ~ x").params.tolist())

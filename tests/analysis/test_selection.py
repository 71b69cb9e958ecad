import pickle

import pytest

import modelkit as mk
from tests.analysis.cases import DATA, fit, fit_of, stored


def terms(labels):
    return {frozenset(label.split(":")) for label in labels}


@stored("searches")
def test_the_same_models_as_r(case):
    model = fit_of(case)
    found = {
        "backward": mk.step(model),
        "bic": mk.step(model, criterion="BIC"),
        "both": mk.step(model, lower="~ z", upper="~ . + a:z + m"),
        "forward": mk.step(mk.update(model, ". ~ 1"), upper="(a + b + x + z)^2", direction="forward"),
    }
    assert {name: terms(f.design.terms) for name, f in found.items()} == {name: terms(case[name]) for name in found}


def test_the_rows_stay_fixed_when_a_column_with_gaps_leaves():
    chosen = mk.step(fit("y ~ x + holed + factor(m)", contrasts={"factor(m)": "sum"}), criterion="BIC")
    assert (chosen.formula, chosen.nobs) == ("y ~ x", 58)
    assert list(chosen.augment()) == ["y", "x", "fitted", "resid"]
    assert "contrasts" not in str(chosen)


def test_gaps_in_upper_shrink_the_rows_once_and_warn():
    with pytest.warns(mk.ModelWarning, match="missing in 2 rows"):
        assert mk.step(fit("y ~ 1"), upper="~ x + holed").nobs == 58


def test_upper_may_be_a_fit_and_the_trace_shows_each_step(capsys):
    chosen = mk.step(fit("y ~ 1"), upper=fit("y ~ x"), trace=True)
    assert f"Step:  AIC={chosen.aic:.2f}\ny ~ x" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "forward"}, "needs the terms"),
        ({"direction": "backward", "upper": "~ z"}, "no use"),
        ({"lower": "~ z"}, "fit lacks: 'z'"),
        ({"upper": "~ s(z)"}, "ordinary terms"),
        ({"upper": 3}, "upper"),
        ({"criterion": "Cp"}, "not one of"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.step(fit("y ~ x"), **options)


def test_a_quasi_family_has_no_aic():
    with pytest.raises(mk.ModelError, match="needs a likelihood"):
        mk.step(fit("k ~ x", family="quasipoisson"))


def test_a_loaded_fit_can_search_among_its_own_columns():
    model = fit("y ~ x + z + w", weights=DATA.w.to_numpy())
    assert mk.step(pickle.loads(pickle.dumps(model))).params.equals(mk.step(model).params)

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

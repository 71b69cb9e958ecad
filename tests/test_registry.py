import os
import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest

import modelkit as mk
from modelkit import registry
from modelkit.plugins import Estimator, RegressionResults
from tests.support import assert_close

DATA = mk.testing.example_data()


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))


@dataclass(frozen=True, kw_only=True)
class Projection(Estimator):
    """Least squares, with a choice of faults."""

    fault: str = ""

    def fit(self, design):
        basis, y = design.basis(), design.y
        y = np.clip(y, -100, 100) if self.fault == "units" else y
        y = y + np.arange(len(y)) * y.std() / 100 if self.fault == "order" else y
        if self.fault == "global":
            np.random.random()  # noqa: NPY002
        coef = basis.Q.T @ y
        scale = np.sum((y - basis.Q @ coef) ** 2) / (design.n - len(coef))
        fit = RegressionResults.from_basis(design, self, basis, coef, scale * np.eye(len(coef)), scale=scale)
        if self.fault == "singular":
            np.linalg.inv(np.zeros((2, 2)))
        return replace(fit, converged=self.fault != "stuck")


def test_a_plug_in_gets_inference_and_prediction():
    mk.register("projection", Projection)
    assert "projection" in mk.available_estimators()
    ours, lm = (mk.Model("y ~ poly(x, 2) + g + I(2 * x)", DATA, name).fit() for name in ("projection", "lm"))
    assert_close(ours.conf_int(), lm.conf_int())
    assert_close(ours.predict_interval(DATA[:5], "prediction"), lm.predict_interval(DATA[:5], "prediction"))


@pytest.mark.parametrize(
    ("fault", "rule"), [("units", "Rescaling y"), ("order", "order of the rows"), ("global", "global generator")]
)
def test_check_estimator_finds_a_broken_rule(fault, rule, monkeypatch):
    monkeypatch.setattr(
        mk.testing, "_CHECKS", [check for check in mk.testing._CHECKS if check is not mk.testing._pickled]
    )
    mk.register("projection", Projection)
    mk.testing.check_estimator("projection")
    with pytest.raises(AssertionError, match=rule):
        mk.testing.check_estimator("projection", fault=fault)


def test_failures_of_a_plug_in_reach_the_user_as_ours():
    with pytest.raises(mk.ModelError, match="could not solve its equations"):
        mk.Model("y ~ x", DATA, Projection(fault="singular")).fit()
    with pytest.warns(mk.ModelWarning, match="did not converge"):
        assert not mk.Model("y ~ x", DATA, Projection(), fault="stuck").fit().converged


def test_a_name_is_taken_over_only_on_request():
    with pytest.raises(mk.ModelError, match="registered already"):
        mk.register("lm", Projection)
    mk.register("lm", Projection, replace=True)
    assert type(mk.Model("y ~ x", DATA).fit().estimator) is Projection


def test_entry_points_are_found_and_a_broken_one_harms_no_other(tmp_path, monkeypatch):
    (tmp_path / "extra-1.dist-info").mkdir()
    (tmp_path / "extra-1.dist-info/METADATA").write_text("Name: extra\nVersion: 1\n")
    entries = (
        "[modelkit.estimators]\nols = modelkit.estimators.lm:LinearModel\nbroken = absent:Thing\nlm = absent:Thing"
    )
    (tmp_path / "extra-1.dist-info/entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(tmp_path)
    registry._add_entry_points.cache_clear()
    assert_close(mk.Model("y ~ x", DATA, "ols").fit().params, mk.Model("y ~ x", DATA, "lm").fit().params)
    with pytest.raises(mk.ModelError, match="'broken' could not be imported"):
        mk.Model("y ~ x", DATA, "broken")
    with pytest.raises(mk.ModelError, match="Did you mean 'weights'"):
        mk.Model("y ~ x", DATA, weigths="w")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"estimator": "aovv"}, "Did you mean 'aov'"),
        ({"estimator": 3}, "must be a name"),
        ({"missing": "omit"}, "not one of 'drop', 'raise'"),
        ({"fault": "units"}, "It belongs to projection"),
    ],
)
def test_a_wrong_name_gets_advice(arguments, words):
    mk.register("projection", Projection)
    with pytest.raises(mk.ModelError, match=words):
        mk.Model("y ~ x", DATA, **arguments)


def test_a_first_fit_imports_nothing_heavy():
    code = "import sys, modelkit as mk; str(mk.Model('extra ~ group', mk.datasets.load('sleep')).fit().summary());"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    loaded = subprocess.check_output([sys.executable, "-c", code + "print(*sys.modules)"], text=True, env=environment)
    assert not {"scipy.stats", "scipy.optimize", "matplotlib", "dask", "modelkit.estimators.glm"} & set(loaded.split())


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("arima", {"xreg": "x"}, "the formula for regressors"),
        ("gee", {"corstr": "ar1"}, "Use correlation="),
        ("gls", {"weights": "w"}, "Use variance="),
        ("gls", {"correlation": "corAR1"}, "correlation='ar1' here"),
        ("pcr", {"ncomp": 2}, "Use components="),
    ],
)
def test_an_option_from_r_points_to_its_counterpart(name, options, advice):
    with pytest.raises(mk.ModelError, match=advice):
        mk.Model("y ~ x", mk.testing.example_data(), name, **options)


def test_habits_from_statsmodels_get_advice():
    data = mk.testing.example_data()
    with pytest.raises(mk.ModelError, match="Use 'lm'"):
        mk.Model("y ~ x", data, "OLS")
    with pytest.raises(mk.ModelError, match=r"go to Model\(formula, data, cov_type="):
        mk.Model("y ~ x", data).fit(cov_type="HC3")
    with pytest.raises(mk.ModelError, match="read it first"):
        mk.Model("y ~ x", "data.csv")


def test_options_without_the_decorator_are_found_however_python_keeps_annotations(monkeypatch):
    class Forgetful(Projection):
        ridge: float = 0.0

    with pytest.raises(mk.ModelError, match="needs @dataclass"):
        mk.register("forgetful", Forgetful)

    def undefined(kind):
        raise NameError("name 'Later' is not defined")  # as Python 3.14 has it for `ridge: Later`

    monkeypatch.setattr("inspect.get_annotations", undefined)
    with pytest.raises(mk.ModelError, match="needs @dataclass"):
        mk.register("forgetful", type("Lazy", (Projection,), {}))

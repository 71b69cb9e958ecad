"""The manual's plug-in with a log variance, against nlme and through the functions of fits."""

import re
import sys
import types
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import modelkit as mk
from modelkit import registry
from modelkit.plugins import Estimator, RegressionResults
from tests.support import assert_close, frame, r_answers

R = r_answers("means")
DATA = frame(R["whole"])


@pytest.fixture
def spread(monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/writing-an-estimator.md").read_text("utf-8")
    first, _, second = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    module = types.ModuleType("guide")
    monkeypatch.setitem(sys.modules, "guide", module)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    exec(first.partition("@mk.register")[0] + second.partition("engel =")[0], vars(module))  # noqa: S102
    return lambda logvar, formula="y ~ g + x", data=DATA: mk.Model(formula, data, "spread", logvar=logvar).fit()


def test_it_is_nlmes_exponential_variance(spread):
    fit, wanted = spread("~ t"), R["spread"]
    assert_close(fit.params, wanted["coef"] + wanted["logvar"], 1e-4)
    assert_close(fit.bse[:4] * np.sqrt(72 / 68), wanted["se"], 1e-4)  # nlme divides by n - p even under ML
    assert_close(fit.llf, wanted["llf"])
    assert_close(mk.anova(spread("~ 1"), fit).to_frame()["L.Ratio"].iloc[1], wanted["ratio"], 1e-6)


def test_its_terms_keep_what_they_have_learnt(spread):
    fit, raw, new = spread("~ v + poly(x, 2)"), spread("~ v + x + I(x^2)"), DATA[:3].assign(x=[1, 2, 6])
    assert_close(*(each.predict_interval(new, kind="prediction") for each in (fit, raw)), 1e-6)
    assert_close(*(each.predict_interval(new, scale="logvar") for each in (fit, raw)), 1e-6)
    with pytest.raises(mk.ModelError, match="terms of logvar"):
        mk.anova(spread("~ g"), fit)


def test_a_main_effect_on_the_variance_does_not_depend_on_an_origin(spread):
    tables = [mk.anova(spread("~ g * t", data=DATA.assign(t=DATA.t + shift)), type=2) for shift in (0, 50)]
    assert_close(*(table.to_frame().loc["logvar: g"] for table in tables), 1e-6)


def test_an_estimable_combination_of_aliased_coefficients(spread):
    twice = mk.wald_test(spread("~ t", "y ~ x + z", DATA.assign(z=2 * DATA.x)), "x + 2*z")
    assert_close(twice.statistic, spread("~ t", "y ~ x").tvalues["x"] ** 2)


def test_bootstraps(spread):
    fit = spread("~ t")
    assert_close(mk.bootstrap(fit, kind="parametric", B=150, seed=1).bse, fit.bse, 0.25)
    with pytest.warns(mk.ModelWarning, match="keeps the size of each residual"):
        mk.bootstrap(fit, kind="wild", B=5, seed=1)


def test_a_lost_level_takes_the_meaning_of_the_others_with_it(spread):
    data = DATA.assign(part=np.where(DATA.id == "1", "a", np.where(DATA.t > 2, "b", "c")))
    fit = spread("~ part", data=data)

    @dataclass(frozen=True, kw_only=True)
    class Grouped(type(fit.estimator)):
        groups: str = "id"

        def row_inputs(self, formula):
            return Estimator.row_inputs(self, formula) | super().row_inputs(formula)

    grouped = mk.update(fit, estimator=Grouped(logvar="~ part"))
    with pytest.warns(mk.ModelWarning, match="could not be estimated"):
        result = mk.bootstrap(grouped, lambda again: again.params["logvar_partc"], B=30, seed=1)
    assert result.n_failed >= 5  # the first subject is missed with probability 0.36


@dataclass(frozen=True, kw_only=True)
class WithShape(Estimator):
    """Least squares, with the standard deviation as a parameter."""

    def fit(self, design):
        basis = design.basis()
        coef = basis.Q.T @ design.y
        variance = np.sum((design.y - basis.Q @ coef) ** 2) / (design.n - len(coef))
        cov = variance * block_diag(np.eye(len(coef)), 1 / (2 * design.n))
        estimates = np.append(coef, np.sqrt(variance))
        return RegressionResults.from_basis(design, self, basis, estimates, cov, further=["shape"], scale=variance)


@pytest.mark.parametrize(
    "function",
    [
        lambda fit: fit.conf_int()[:4],
        lambda fit: fit.predict_interval(DATA[:3], kind="prediction"),
        lambda fit: mk.drop1(fit).to_frame().loc[["g", "x"], "Pr(>F)"],
        lambda fit: mk.anova(mk.update(fit, ". ~ x"), fit).to_frame()["F"],
        lambda fit: mk.marginal_means(fit, "g").to_frame().iloc[:, 1:],
        lambda fit: mk.bootstrap(fit, B=20, seed=1).bse[:4],
        lambda fit: mk.cross_validate(fit, seed=1).error,
    ],
)
def test_a_further_parameter_leaves_the_mean_alone(function):
    assert_close(*(function(mk.Model("y ~ g + x", DATA, estimator).fit()) for estimator in (WithShape(), "lm")))


def test_a_factor_has_the_same_contrasts_in_both_blocks(spread):
    fit = mk.Model("y ~ g", mk.testing.example_data(), "spread", logvar="~ g", contrasts={"g": "sum"}).fit()
    log_variances = np.log(mk.testing.example_data().groupby("g")["y"].var(ddof=0))
    assert_close(fit.params[["logvar_g1", "logvar_g2"]], (log_variances - log_variances.mean())[:2])

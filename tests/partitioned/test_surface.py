"""All that is public of a fit to a Dask DataFrame either answers, or says that it needs the rows in memory."""

import inspect
import warnings
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.analysis.gate import RULES
from tests.partitioned.frames import both, rows

MODELS = {
    "lm": ("y ~ g + x", "lm", {"weights": "w"}),
    "lm, robust": ("y ~ g + x", "lm", {"cov_type": "cluster", "groups": "site"}),
    "lm, aliased": ("y ~ g + x + I(2 * x)", "lm", {}),
    "aov": ("y ~ g * x", "aov", {}),
    "glm": ("event ~ g + x", "glm", {"family": "binomial"}),
    "glm, robust": ("count ~ g + x + offset(log(w))", "glm", {"family": "poisson", "cov_type": "HC3"}),
    "gam": ("y ~ g + s(x, bs = 'cr', k = 5)", "gam", {}),
    "gam, counts": ("count ~ g + s(x, bs = 'cr', k = 5) + offset(log(w))", "gam", {"family": "poisson"}),
}
ARGUMENTS = {"effect": ("s(x)",), "find": (object,), "plot_fit": ("x",)}
NOT_OF_A_FIT = {"from_basis"}


def smaller(fit):
    return mk.update(fit, ". ~ . - g - g:x")


FUNCTIONS = {
    "anova": mk.anova,
    "anova of type 2": lambda fit: mk.anova(fit, type=2),
    "anova of type 3": lambda fit: mk.anova(fit, type=3),
    "anova of nested fits": lambda fit: mk.anova(smaller(fit), fit),
    "bayes_factor": lambda fit: mk.bayes_factor(fit, fit),
    "check_assumptions": mk.check_assumptions,
    "compare": lambda fit: mk.compare(smaller(fit), fit),
    "cross_validate": mk.cross_validate,
    "drop1": mk.drop1,
    "influence": mk.influence,
    "marginal_means": lambda fit: mk.marginal_means(fit, "g"),
    "prediction_error": mk.prediction_error,
    "side_by_side": lambda fit: mk.side_by_side(fit, fit),
    "step": mk.step,
    "tukey_hsd": lambda fit: mk.tukey_hsd(fit, "g"),
    "update": smaller,
    "vif": mk.vif,
    "wald_test": lambda fit: mk.wald_test(fit, "gc = gd"),
    "tests of residuals": mk.stats.shapiro_test,
    "bootstrap": mk.bootstrap,
    **{
        f"{kind} bootstrap": lambda fit, kind=kind: mk.bootstrap(fit, kind=kind)
        for kind in ("pairs", "residual", "wild", "parametric")
    },
    **{
        name: getattr(module, name)
        for module, names in [
            (mk.stats, "breusch_pagan_test durbin_watson_test lilliefors_test ljung_box_test qq_plot runs_test"),
            (mk.timeseries, "acf pacf"),
        ]
        for name in names.split()
    },
}


@cache
def fits(name):
    formula, estimator, options = MODELS[name]
    return both(formula, estimator, data=rows()[1000:1600], edges=(0, 250, 600), **options)


def public_names(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def attempt(use, fit):
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        try:
            answer = use(fit)
        except mk.ModelError as error:
            return error
        return answer.compute() if isinstance(answer, dd.Series | dd.DataFrame) else answer


def check(use, name, what):
    """Any error but a ModelError fails the test. A refusal names what was asked for, so it is not "This"."""
    got = attempt(use, fits(name)[0])
    if isinstance(got, mk.ModelError) and "needs all rows in memory" in str(got):
        assert ".compute()" in str(got) and not str(got).startswith("This needs"), what
        return
    wanted = attempt(use, fits(name)[1])
    assert type(got) is type(wanted) or what == "design", (what, got)
    if isinstance(wanted, mk.ModelError):
        assert str(got) == str(wanted), what
    elif isinstance(wanted, pd.Series | pd.DataFrame):
        pd.testing.assert_frame_equal(pd.DataFrame(got), pd.DataFrame(wanted), rtol=1e-5, atol=1e-7, obj=what)
    elif isinstance(wanted, int | float):
        np.testing.assert_allclose(got, wanted, rtol=1e-6, err_msg=what)


@pytest.mark.parametrize("name", MODELS)
def test_every_attribute_and_method(name):
    got, wanted = fits(name)
    assert public_names(got) == public_names(wanted)
    for attribute in set(public_names(got)) - NOT_OF_A_FIT:

        def use(fit, attribute=attribute):
            value = getattr(fit, attribute)
            return value(*ARGUMENTS.get(attribute, ())) if inspect.ismethod(value) else value

        check(use, name, attribute)


@pytest.mark.parametrize("name", MODELS)
def test_every_function_of_fits(name):
    for what, use in FUNCTIONS.items():
        check(use, name, what)


def test_no_function_of_fits_is_left_out():
    functions = {name for name in mk.__all__ if inspect.isfunction(getattr(mk, name))}
    assert (functions | set(RULES)) - set(FUNCTIONS) == {"available_estimators", "register"}


@pytest.mark.parametrize("name", ["lm", "glm", "gam"])
def test_the_parts_that_a_plug_in_reads(name):
    got, wanted = fits(name)
    parts = [(getattr(got, part), getattr(wanted, part)) for part in ("design", "response", "predictor")]
    for part, in_memory in [*parts, *zip(got.abilities, wanted.abilities, strict=True)]:
        for attribute in set(public_names(in_memory)) - {"build", "is_part"}:

            def use(part, attribute=attribute):
                value = getattr(part, attribute)
                needs_nothing = callable(value) and all(
                    each.default is not each.empty for each in inspect.signature(value).parameters.values()
                )
                return value() if needs_nothing else value

            answer = attempt(use, part)
            assert not isinstance(answer, mk.ModelError) or "needs all rows in memory" in str(answer), attribute
            assert not isinstance(answer, np.ndarray) or answer.shape == attempt(use, in_memory).shape, attribute

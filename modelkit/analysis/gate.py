"""The one gate between fits and functions of fits.

`RULES` says what each function needs of a fit's abilities and assumptions. A fit that lacks it is refused here, in one
wording. A fit for which the answer exists, but may mislead, gets a warning here.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from modelkit.errors import ModelError, Notice, warn
from modelkit.results.abilities import Leverages, LinearMeans, ModelEvidence, RandomEffects, Simulates, Strata
from modelkit.results.base import Results, likelihood_of, named_figures
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults
from modelkit.results.storage import storage_of

Ability = TypeVar("Ability")


class Refusal(ModelError):
    """A function of fits is not valid for this fit."""


class Lack(NamedTuple):
    """The parts of a refusal: "<function> needs <need>, and this fit by <estimator> <fact>. <remedy>"."""

    need: str
    fact: str
    remedy: str


Rule: TypeAlias = Callable[[Results], Iterator[Lack | Notice]]


def admit(fit: object, function: str, caller: str = "") -> Results:
    """The fit, if it passes the `RULES` of this function. A message names the `caller`, by default the function."""
    caller = caller or function
    if not isinstance(fit, Results):
        remedy = " Call .fit() on it first." if is_model(fit) else ""
        if isinstance(fit, list | tuple):
            remedy = f" Give the fits one by one: {caller}(*fits)."
        raise ModelError(f"{caller} needs a fitted model, not {type(fit).__name__}.{remedy}")
    notices = []
    for finding in findings(fit, function):
        if isinstance(finding, Lack):
            need, fact, remedy = finding
            raise Refusal(f"{caller} needs {need}, and this fit by {fit.estimator.name} {fact}. {remedy}")
        notices.append(finding)
    for notice in notices:
        warn(notice)
    return fit


def admit_regression(fit: object, function: str, caller: str = "") -> RegressionResults:
    """The same, for a function whose rules ask for coefficients."""
    admitted = admit(fit, function, caller)
    assert isinstance(admitted, RegressionResults)
    return admitted


def findings(fit: Results, function: str) -> Iterator[Lack | Notice]:
    """What the rules have against the fit. Each rule counts on those before it, so read no further than a lack."""
    for rule in RULES[function]:
        yield from rule(fit)


def ability(fit: Results, kind: type[Ability]) -> Ability:
    """An ability that the gate has made sure of."""
    found = fit.find(kind)
    assert found is not None
    return found


def is_model(candidate: object) -> bool:
    """Whether it is a fit, or a Model that has yet to be fitted. A frame may have a column named fit."""
    return isinstance(candidate, Results) or "fit" in dir(type(candidate))


# What a function may need


def _rows(fit: Results) -> Iterator[Lack]:
    if not storage_of(fit.design).in_memory:
        remedy = "Fit the model on data.compute(), or on a sample such as data.sample(frac=0.01).compute()."
        yield Lack("all rows in memory", "is of a Dask DataFrame", remedy)


def _coefficients(fit: Results) -> Iterator[Lack]:
    if fit.find(Strata):
        remedy = "Fit the strata as ordinary terms, or as random terms such as (1 | block)."
        yield Lack("one error term", "has one for each stratum of Error()", remedy)
    elif not isinstance(fit, RegressionResults):
        yield Lack("regression coefficients", "has none", "See its summary(), or use mk.bootstrap.")


def _tests(fit: Results) -> Iterator[Lack]:
    yield from _coefficients(fit)
    if fit.assumptions.tests == "nothing":
        remedy = "Read its posterior intervals, or use compare." if fit.assumptions.bayesian else "Use cross_validate."
        yield Lack("a sampling distribution of the estimates", "has no tests", remedy)


def _errors(fit: Results) -> Iterator[Lack]:
    assert isinstance(fit, RegressionResults)
    if not np.isfinite(fit.parameters.se[~fit.parameters.aliased]).all():
        cause = "no residual degrees of freedom" if fit.df_resid <= 0 else "no standard errors"
        yield Lack("an estimate of the error", f"has {cause}", "Fit a smaller model.")


def _tests_of_terms(fit: Results) -> Iterator[Lack]:
    """Sequential sums of squares exist even without an error term."""
    if not fit.find(Strata):
        yield from _tests(fit)
        yield from () if fit.find(SumsOfSquares) and not fit.assumptions.robust else _errors(fit)


def _means(fit: Results) -> Iterator[Lack]:
    if not fit.find(LinearMeans):
        yield from _tests(fit)
        yield from _errors(fit)


def _level(fit: Results) -> Iterator[Lack]:
    if isinstance(fit, RegressionResults) and (fit.parameters.positions < 0).any():
        yield Lack("a level for its means", "has no level, as after differencing", "Use tukey_hsd for differences.")


def _criterion(fit: Results) -> Iterator[Lack]:
    if not (likelihood_of(fit) or named_figures(fit, ("dic", "waic", "qic"))):
        remedy = "Test nested fits with anova, or compare predictions with cross_validate."
        yield Lack("an information criterion", "has no likelihood, and so no AIC", remedy)


def _full_likelihood(fit: Results) -> Iterator[Lack]:
    assert isinstance(fit, RegressionResults)
    need = "a likelihood that compares between terms"
    if not likelihood_of(fit):
        yield Lack(need, "has no likelihood", "Use compare." if fit.assumptions.bayesian else "Use drop1.")
    elif fit.assumptions.restricted and not fit.find(RandomEffects):  # a mixed model is scored by its ML fit
        yield Lack(need, "has a REML likelihood", "Refit with method='ML'.")
    elif fit.df_resid <= 0 and math.isfinite(fit.parameters.df):
        yield Lack(need, "is perfect, so that its AIC is -Inf", "Start from a smaller model and pass upper=.")


def _evidence(fit: Results) -> Iterator[Lack]:
    if not fit.find(ModelEvidence):
        yield Lack("a marginal likelihood", "has none", "Use gam with method='INLA' or 'MCMC', and a coef_prior.")


def _leverages(fit: Results) -> Iterator[Lack]:
    if not fit.find(Leverages):
        remedy = "Look at its residuals(), or refit without a row by update(fit, data=...)."
        yield Lack("a hat matrix of independent rows", "has none", remedy)


def _least_squares(fit: Results) -> Iterator[Lack]:
    if not fit.find(SumsOfSquares):
        yield Lack("the residuals of lm", "has others", "Use ljung_box_test.")


def _testable_assumptions(fit: Results) -> Iterator[Lack]:
    assert isinstance(fit, RegressionResults)
    if fit.assumptions.clusters and not fit.find(Simulates):
        yield Lack("a distribution or independent rows to check", "assumes neither", "See fit.plot().")


def _rows_to_leave_out(fit: Results) -> Iterator[Lack]:
    if fit.assumptions.from_the_past:
        remedy = "Fit the early part of the series, and compare forecast() with the rest."
        yield Lack("rows that can be taken out", "predicts each value from those before it", remedy)


def _rows_to_draw(remedy: str) -> Rule:
    def rule(fit: Results) -> Iterator[Lack]:
        if fit.assumptions.dependence == "other":
            yield Lack("rows that can be drawn anew", "has a dependence among them that drawing would destroy", remedy)

    return rule


def _distribution(fit: Results) -> Iterator[Lack | Notice]:
    need, remedy = "a distribution to draw from", "Use kind='pairs'."
    if not fit.find(Simulates):
        yield Lack(need, "assumes no distribution for the response", remedy)
    elif isinstance(fit, RegressionResults) and np.isnan(fit.scale):
        yield Lack(need, "has no residual degrees of freedom, and so no variance", "Fit a smaller model.")
    yield from fit.assumptions.doubts_about_draws()


def _residuals_to_draw(fit: Results) -> Iterator[Lack]:
    need, drawn = "residuals that can be added to other means", fit.find(Simulates) and not fit.assumptions.robust
    remedy = "Use kind='pairs' or 'parametric'." if drawn else "Use kind='pairs'."
    if not isinstance(fit, RegressionResults):
        yield Lack("a regression with one error term", "is none", "Use kind='pairs'.")
    elif (family := fit.predictor.family) and family.name != "gaussian":
        yield Lack(need, f"has a {family.name} response, which such a sum is not", remedy)
    elif fit.find(RandomEffects):
        yield Lack(need, "has random effects, which vary too", remedy)
    elif fit.df_resid <= 0 or not fit.response.residuals().any():
        yield Lack(need, "passes through its data, so there are no residuals to draw", "Fit a smaller model.")


def _symmetric_residuals(fit: Results) -> Iterator[Lack]:
    if fit.assumptions.quantile not in (None, 0.5):
        fact = "is of a quantile, which random signs would move to the median"
        yield Lack("residuals whose sign may change", fact, "Use kind='pairs' or 'residual'.")


# Where the answer may mislead


def _finite_estimates(fit: Results) -> Iterator[Notice]:
    if fit.assumptions.separated:
        yield Notice.of(
            "The predictors separate the response, so some estimates are infinite, and Wald tests and intervals that "
            "involve them mean nothing. A likelihood ratio test does: use drop1 on a glm without cov_type.",
            "separation",
        )


def _sizes_of_residuals(fit: Results) -> Iterator[Notice]:
    assert isinstance(fit, RegressionResults)
    if len(fit.parameters.blocks) > 1:
        yield Notice.of(
            "kind='wild' keeps the size of each residual, so it understates the errors of parameters that describe "
            "the spread. Use kind='pairs' for those.",
            "draws-differ-from-fit",
        )


def _equal_variances(fit: Results) -> Iterator[Notice]:
    if fit.assumptions.robust and fit.assumptions.dependence == "none":
        yield Notice.of(
            f"kind='residual' gives all rows one variance, which cov_type={fit.assumptions.covariance!r} does not "
            "trust. Use kind='wild' or 'pairs'.",
            "draws-differ-from-fit",
        )


def _independent_likelihood(fit: Results) -> Iterator[Notice]:
    if fit.assumptions.robust and fit.assumptions.dependence != "none":
        yield Notice.of(
            f"AIC and BIC take the rows as independent, which cov_type={fit.assumptions.covariance!r} says they are "
            "not, so they favour large models. Use anova for nested fits, or cross_validate.",
            "criterion-ignores-dependence",
        )


def _search_by_wald(fit: Results) -> Iterator[Notice]:
    if fit.assumptions.robust:
        yield Notice.of(
            f"The likelihood ignores cov_type={fit.assumptions.covariance!r}, so step sets each term's robust Wald "
            "statistic against its penalty. R's step would use the likelihood.",
            "step-by-wald",
        )
        yield from _finite_estimates(fit)


_movable_rows = _rows_to_draw("Use kind='parametric'.")

RULES: dict[str, tuple[Rule, ...]] = {
    "update": (),
    "side_by_side": (_coefficients,),
    "anova": (_tests_of_terms,),
    "anova of nested fits": (_tests,),
    "drop1": (_tests, _errors),
    "wald_test": (_tests, _errors, _finite_estimates),
    "step": (_rows, _coefficients, _full_likelihood, _search_by_wald),
    "compare": (_criterion, _independent_likelihood),
    "bayes_factor": (_rows, _evidence),
    "marginal_means": (_rows, _means, _level, _finite_estimates),
    "tukey_hsd": (_rows, _means, _finite_estimates),
    "vif": (_coefficients,),
    "influence": (_rows, _coefficients, _leverages, _errors),
    "check_assumptions": (_rows, _coefficients, _testable_assumptions),
    "tests of residuals": (_rows, _coefficients),
    "durbin_watson_test": (_rows, _coefficients, _least_squares),
    "cross_validate": (_rows, _coefficients, _rows_to_leave_out),
    "prediction_error": (_rows, _coefficients, _rows_to_leave_out, _rows_to_draw("Use cross_validate.")),
    "pairs bootstrap": (_rows, _movable_rows),
    "residual bootstrap": (_rows, _movable_rows, _residuals_to_draw, _equal_variances),
    "wild bootstrap": (_rows, _movable_rows, _residuals_to_draw, _symmetric_residuals, _sizes_of_residuals),
    "parametric bootstrap": (_rows, _distribution),
}

"""What functions of fits ask of a fit, and the refusals when it is not there."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from modelkit.errors import ModelError, did_you_mean, listing, warn
from modelkit.families.family import Family
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Design
from modelkit.formula.parser import parse_expression
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.least_squares import LeastSquares
from modelkit.results.base import Likelihood, Results
from modelkit.results.linear import LeastSquaresResults, LinearResults
from modelkit.results.regression import RegressionResults


def as_fit(fit: object, caller: str) -> Results:
    if isinstance(fit, Results):
        return fit
    remedy = " Call .fit() on it first." if hasattr(fit, "fit") else ""
    if isinstance(fit, list | tuple):
        remedy = f" Give the fits one by one: {caller}(*fits)."
    raise ModelError(f"{caller} needs a fitted model, not {type(fit).__name__}.{remedy}")


def as_regression(fit: object, caller: str) -> RegressionResults:
    results = as_fit(fit, caller)
    if isinstance(results, RegressionResults):
        return results
    if results.design.formula.strata:
        raise ModelError(
            f"{caller} needs one error term, and a fit with Error() has one for each stratum. "
            "Fit the strata as ordinary terms, or as random terms such as (1 | block)."
        )
    raise ModelError(f"{caller} needs regression coefficients, which a fit by {results.estimator.name} does not have.")


def as_testable(fit: object, caller: str) -> RegressionResults:
    """A regression whose coefficients have a sampling covariance."""
    results = as_regression(fit, caller)
    if tested_by(results) == "nothing":
        remedy = "Read its posterior intervals, or use compare." if hasattr(results, "dic") else "Use cross_validate."
        raise ModelError(f"{caller} has no test for this fit by {results.estimator.name}. {remedy}")
    require_errors(results, caller)
    return results


def require_errors(fit: RegressionResults, caller: str) -> None:
    if not np.isfinite(fit._inference[0][~fit._aliased]).all():
        cause = "no residual degrees of freedom" if fit.df_resid <= 0 else "no standard errors"
        raise ModelError(f"{caller} needs an estimate of the error, and the fit has {cause}. Fit a smaller model.")


def is_robust(fit: Results) -> bool:
    """Whether a sandwich has replaced the covariance that the sums of squares or the deviance imply."""
    return isinstance(fit, LeastSquaresResults) and getattr(fit.estimator, "cov_type", None) is not None


def tested_by(fit: RegressionResults) -> str:
    """What the fit's tests rest on; see `RegressionResults._tested_by`."""
    if hasattr(fit, "dic"):
        return "nothing"
    if isinstance(fit, LeastSquaresResults):
        return "wald" if is_robust(fit) else "squares" if isinstance(fit, LinearResults) else "deviance"
    return fit._tested_by


def has_likelihood(fit: Results) -> bool:
    return isinstance(fit, Likelihood) and not np.isnan(fit.llf)


def is_restricted(fit: Results) -> bool:
    return isinstance(fit, Likelihood) and fit._is_restricted


def family_of(fit: Results) -> Family | None:
    family = getattr(fit, "family", None)
    return family if isinstance(family, Family) else None


def column_space(fit: Results) -> LeastSquares:
    """A factorisation of the model matrix: the fit's own if it has one."""
    return fit._solution if isinstance(fit, LeastSquaresResults) else fit.design.column_space


def coefficient_positions(fit: RegressionResults) -> IntArray:
    """Where each column of the model matrix stands among the fit's coefficients; −1 if it has none."""
    names = fit.design.names
    if fit._names[: len(names)] == names:
        return np.arange(len(names))
    position = {name: j for j, name in enumerate(fit._names)}
    position.setdefault(INTERCEPT, position.get("intercept", -1))  # as a time-series model calls it
    return np.array([position.get(name, -1) for name in names], dtype=int)


def on_coefficients(fit: RegressionResults, rows: FloatArray) -> FloatArray:
    """Combinations of the model matrix's columns, as combinations of all the fit's coefficients."""
    positions = coefficient_positions(fit)
    combinations = np.zeros((len(rows), len(fit._coef)))
    combinations[:, positions[positions >= 0]] = rows[:, positions >= 0]
    return combinations


def find_label(text: object, labels: Sequence[str], what: str) -> str:
    """The term or variable that `text` names, whatever its spacing, backticks or order within an interaction."""
    if not isinstance(text, str):
        raise ModelError(f"A {what} is named by text, such as 'g', not {text!r:.60}.")
    spellings = [text, f"`{text}`", f"factor({text})", f"C({text})", f"as.factor({text})"]
    if exact := [spelling for spelling in spellings if spelling in labels]:
        return exact[0]
    try:
        wanted = sorted(str(parse_expression(text)).split(":"))
    except ModelError:
        wanted = []
    for label in labels:
        if sorted(label.split(":")) == wanted:
            return label
    raise ModelError(f"The fit has no {what} {text!r}.{did_you_mean(text, labels)} It has {listing(labels) or 'none'}.")


def columns_of(design: Design, labels: Collection[str]) -> BoolArray:
    """The columns of these terms, among which the intercept may be."""
    chosen = np.zeros(design.matrix.p, dtype=bool)
    for label in labels:
        chosen[0 if label == INTERCEPT else design.terms[label]] = True
    return chosen


def without_terms(design: Design, labels: Collection[str]) -> Design:
    """The design less these terms' columns. The other columns stay as they are, where a new formula would recode."""
    formula, layout = design.formula, design.layout
    stays = [label not in labels for label in design.terms]
    terms = tuple(term for term, kept in zip(formula.terms, stays, strict=True) if kept)
    parts = tuple(part for part, kept in zip(layout.parts, stays, strict=True) if kept)
    formula = replace(formula, terms=terms, text=f"{formula} - {' - '.join(labels)}")
    return replace(
        design,
        matrix=design.matrix.select(~columns_of(design, labels)),
        layout=replace(layout, parts=parts),
        recipe=replace(design.recipe, formula=formula),
    )


def refit(fit: RegressionResults, design: Design) -> RegressionResults:
    """A fit on which a table rests but which the user never sees, so that its failure must be told."""
    other = fit._refit(design)
    if not other.converged:
        warn(f"The fit of {design.formula} did not converge, so the figures that rest on it are not reliable.")
    return other


def covariance_note(fit: Results) -> str:
    cov_type = getattr(fit.estimator, "cov_type", None)
    return f"Covariance: {cov_type}" if cov_type else ""


def predictor_name(fit: RegressionResults) -> str:
    """The response, inside its link."""
    return fit._response_name if fit._link.name == "identity" else f"{fit._link.name}({fit._response_name})"

"""What functions of fits ask of a fit, and the refusals when it is not there."""

from collections.abc import Sequence

import numpy as np

from modelkit.errors import ModelError, did_you_mean, listing
from modelkit.families.family import Family
from modelkit.formula.parser import parse_expression
from modelkit.results.base import Likelihood, Results
from modelkit.results.linear import LeastSquaresResults, LinearResults
from modelkit.results.regression import RegressionResults


def as_fit(fit: object, caller: str) -> Results:
    if isinstance(fit, Results):
        fit._admit(caller)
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
    return isinstance(fit, LeastSquaresResults) and bool(fit._cov_note)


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


def covariance_note(fit: Results) -> str:
    cov_type = getattr(fit.estimator, "cov_type", None)
    return f"Covariance: {cov_type}" if cov_type else ""


def predictor_name(fit: RegressionResults) -> str:
    """The response, inside its link."""
    return fit._response_name if fit._link.name == "identity" else f"{fit._link.name}({fit._response_name})"

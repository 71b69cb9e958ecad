"""The test columns that tables of terms and of nested fits share."""

import math

import numpy as np
from numpy.typing import ArrayLike

from modelkit.analysis.gate import ability, admit
from modelkit.errors import ModelError, check_choice
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.results.abilities import Deviance
from modelkit.results.regression import RegressionResults


def choose_test(fit: RegressionResults, test: object) -> str:
    """'F', 'LRT' or 'Wald': the one asked for if the fit supports it, and otherwise the fit's usual one."""
    chosen = _allowed_test(fit, test)
    if chosen == "Wald":
        admit(fit, "wald_test", "A Wald test")
    return chosen


def _allowed_test(fit: RegressionResults, test: object) -> str:
    basis = fit.assumptions.tests
    if basis in ("squares", "deviance"):
        family = fit.predictor.family
        allowed = ["LRT", "Wald"] if family and family.scale_is_known else ["F", "LRT", "Wald"]
    else:
        allowed = ["LRT", "Wald"] if basis == "likelihood" else ["Wald"]
    if test is None:
        return allowed[0]
    name = check_choice("test", test, ("F", "LRT", "Chisq", "Wald"))
    if basis not in ("squares", "deviance") and name == ("Chisq" if math.isinf(fit.parameters.df) else "F"):
        return "Wald" if name == "F" else allowed[0]
    chosen = "LRT" if name == "Chisq" else name
    if chosen not in allowed:
        reason = {
            "deviance": "its dispersion is fixed (a quasi family estimates one)",
            "likelihood": "it has no sums of squares",
            "wald": "it is tested with the covariance of its estimates",
        }[basis]
        raise ModelError(f"test={name!r} does not suit this fit, as {reason}. Use test={allowed[0]!r}.")
    return chosen


def scaled_tests(fit: RegressionResults, test: str, df: ArrayLike, change: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Statistics and p-values for changes in deviance, on the fit's dispersion: F, or else χ²."""
    counts = np.where(np.abs(df) > 1e-8, df, np.nan)
    deviance = ability(fit, Deviance)
    with np.errstate(all="ignore"):  # after ML, `scale` is the sum of squares over n, which would not give F
        scale = np.divide(deviance.value, fit.df_resid) if fit.assumptions.tests == "squares" else fit.scale
        scaled = np.asarray(change) * np.sign(counts) / scale
    scaled, counts = np.where(scaled < -1e-8, np.nan, np.abs(scaled)), np.abs(counts)
    if test == "F":
        return scaled / counts, f_pvalue(scaled / counts, counts, deviance.df())
    return scaled, chi2_pvalue(scaled, counts)

"""The test columns that tables of terms and of nested fits share."""

import math

import numpy as np
from numpy.typing import ArrayLike

from modelkit.analysis.fits import family_of, tested_by
from modelkit.errors import ModelError, check_choice
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.results.regression import RegressionResults


def choose_test(fit: RegressionResults, test: object) -> str:
    """'F', 'LRT' or 'Wald': the one asked for if the fit supports it, and otherwise the fit's usual one."""
    basis = tested_by(fit)
    if basis in ("squares", "deviance"):
        family = family_of(fit)
        allowed = ["LRT", "Wald"] if family and family.scale_is_known else ["F", "LRT", "Wald"]
    else:
        allowed = ["LRT", "Wald"] if basis == "likelihood" else ["Wald"]
    if test is None:
        return allowed[0]
    name = check_choice("test", test, ("F", "LRT", "Chisq", "Wald"))
    if basis not in ("squares", "deviance") and name == ("Chisq" if math.isinf(fit._test_df) else "F"):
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
    with np.errstate(all="ignore"):
        scaled = np.asarray(change) * np.sign(counts) / fit.scale
    scaled, counts = np.where(scaled < -1e-8, np.nan, np.abs(scaled)), np.abs(counts)
    if test == "F":
        return scaled / counts, f_pvalue(scaled / counts, counts, fit._df_between_fits)
    return scaled, chi2_pvalue(scaled, counts)

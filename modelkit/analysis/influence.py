"""Which rows move a fit, and which terms stand in for each other."""

from typing import Any

import numpy as np
import pandas as pd

from modelkit.analysis.gate import ability, admit_regression
from modelkit.errors import ModelError, counted, listing, warn
from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.results.abilities import Leverages, Scores
from modelkit.results.base import Results
from modelkit.results.response import frame_by_row

__all__ = ["influence", "vif"]


def influence(fit: Results) -> pd.DataFrame:
    """For each row, with residual e, dispersion φ and p coefficients:

    hat: the leverage h, on the diagonal of the hat matrix.
    cooks: Cook's distance e²h / (pφ(1 − h)²), how far the fit moves when the row is left out.
    rstandard: e / √(φ(1 − h)).
    rstudent: the same, with φ estimated without the row.

    For a glm or gam these are one-step approximations: `cooks` takes Pearson residuals, `rstandard` deviance
    residuals, and `rstudent` both. A row of weight 0 or of leverage 1 has only its `hat`.

    >>> import modelkit as mk
    >>> fit = mk.Model("mpg ~ wt + hp", mk.datasets.load("mtcars")).fit()
    >>> float(mk.influence(fit)["cooks"].max().round(3))
    0.424
    """
    results = admit_regression(fit, "influence")
    with np.errstate(all="ignore"):
        hat, scale, family = ability(results, Leverages).values(), results.scale, results.predictor.family
    if exact := int((hat == 1).sum()):
        warn(
            f"The fit passes through {counted(exact, 'row')} of leverage 1, whose influence cannot be measured.",
            "leverage-1",
        )
    with np.errstate(all="ignore"):
        pearson = results.response.residuals("pearson")
        deviance = results.response.residuals("deviance") if "deviance" in results.response.kinds else pearson
        free = np.where(results.response.counted & (hat < 1), 1 - hat, np.nan)
        scale_without = np.maximum(np.sum(deviance**2) - deviance**2 / free, 0) / (results.df_resid - 1)
        if family and family.scale_is_known:
            scale_without[:] = 1
        elif results.df_resid <= 1:
            scale_without[:] = np.nan
        columns = {
            "hat": hat,
            "cooks": (pearson / free) ** 2 * hat / (scale * hat.sum()),
            "rstandard": deviance / np.sqrt(scale * free),
            "rstudent": np.sign(deviance) * np.sqrt((deviance**2 + hat * pearson**2 / free) / scale_without),
        }
    return frame_by_row(results.design, columns)


def vif(fit: Results) -> "pd.Series[Any] | pd.DataFrame":
    """Variance inflation factors 1/(1 − R²), where R² is that of a term's column on all other columns.

    If a term has several columns, the result is a frame of Fox and Monette's generalised factors: `GVIF`, `Df`, and
    `GVIF^(1/(2*Df))`, which is the inflation of a standard error and so compares between terms.

    >>> import modelkit as mk
    >>> mk.vif(mk.Model("mpg ~ wt + hp + qsec", mk.datasets.load("mtcars")).fit()).round(2).to_dict()
    {'wt': 2.53, 'hp': 4.92, 'qsec': 2.87}
    """
    results = admit_regression(fit, "vif")
    design = results.design
    if len(design.terms) < 2:
        raise ModelError(f"vif compares terms with each other, and {results.formula} has fewer than two.")
    if results.parameters.aliased.any():
        aliased = listing(np.array(results.parameters.names)[results.parameters.aliased])
        raise ModelError(f"The variance inflation is infinite, as the fit has aliased coefficients: {aliased}.")
    if not design.formula.intercept:
        warn(
            "Without an intercept, variance inflation factors also count each column's distance from zero.",
            "no-intercept",
        )
    require_memory(5 * design.matrix.p**2, f"vif of {design.matrix.p:,} columns", "Merge rare levels.")
    first = int(design.formula.intercept)
    covariance = scores.solution.unscaled if (scores := results.find(Scores)) else results.parameters.cov
    root = covariance.full_root()[results.parameters.positions[first:]]
    with np.errstate(all="ignore"):
        triangle = np.asarray(np.linalg.qr(root.T / np.linalg.norm(root, axis=1), mode="r"))
    if len(triangle) < len(root) or not (np.abs(np.diag(triangle)) > 1e-14).all():
        raise ModelError(
            "vif needs a covariance of full rank, which this fit lacks. Try it on an lm of the same terms."
        )
    inverse = triangular_inverse(triangle)  # V = R'R, and GVIF = |a term's block of V|·|its block of V⁻¹|
    blocks = [slice(columns.start - first, columns.stop - first) for columns in design.terms.values()]
    logs = np.array([_log_volume(triangle[:, block]) + _log_volume(inverse[block].T) for block in blocks])
    df = np.array([len(columns) for columns in design.terms.values()])
    with np.errstate(over="ignore"):
        frame = pd.DataFrame({"GVIF": np.exp(logs), "Df": df, "GVIF^(1/(2*Df))": np.exp(logs / (2 * df))})
    frame = frame.set_axis(list(design.terms))
    return frame if (df > 1).any() else frame["GVIF"].rename("VIF")


def _log_volume(columns: FloatArray) -> float:
    """log |A'A|"""
    return 2 * float(np.log(np.abs(np.diag(np.linalg.qr(columns, mode="r")))).sum())

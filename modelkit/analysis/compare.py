"""Information criteria for several fits."""

from collections.abc import Sequence

import numpy as np

from modelkit.analysis.comparable import require_comparable_likelihoods, require_same_data
from modelkit.analysis.fits import as_fit, family_of, has_likelihood
from modelkit.analysis.mixed import is_mixed, marginal_figures
from modelkit.errors import ModelError, warn
from modelkit.families.family import Binomial, Poisson
from modelkit.report.layouts import number_column
from modelkit.report.table import Column, Table
from modelkit.results.base import Likelihood, Results

__all__ = ["compare"]

CRITERIA = ("AIC", "BIC", "mAIC", "DIC", "WAIC", "QIC")
MIXED_NOTE = (
    "df, logLik, AIC and BIC are conditional on the random effects: for these groups.\n"
    "mAIC is marginal, from a fit by ML: for new groups, and to choose fixed effects."
)


def compare(*fits: Results, names: Sequence[str] | None = None) -> Table:
    """One row for each fit: df, logLik, AIC and BIC, and DIC, WAIC or QIC where a fit has them. Lower is better.

    dAIC and its kin are the distance from the lowest. Fits to other rows or another response are refused, and so are
    REML fits with different fixed effects. With a mixed model among the fits, mAIC is the marginal AIC, as in lme4.

    names: the rows' names; by default the fits are numbered.

    >>> import modelkit as mk
    >>> line = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> mk.compare(line, mk.update(line, ". ~ . + I(waiting^2)")).to_frame()["AIC"].round(1).tolist()
    [395.0, 389.1]
    """
    if not fits:
        raise ModelError("compare needs the fits to compare: compare(first, second).")
    results = [as_fit(fit, "compare") for fit in fits]
    labels = fit_names(names, len(results))
    require_same_data(results)
    rows = [_figures(fit) for fit in results]
    if likelihoods := [fit for fit in results if has_likelihood(fit)]:
        require_comparable_likelihoods(likelihoods)
    if not any(all(name in row for row in rows) for name in CRITERIA):
        warn("No one criterion exists for all of these fits. Compare only within a column, or use cross_validate.")
    if len({isinstance(family_of(fit), Binomial | Poisson) for fit in results}) > 1:
        warn("Some fits give the response probabilities and others a density, so their criteria compare only roughly.")
    footer = ""
    if any(map(is_mixed, likelihoods)):
        footer = MIXED_NOTE
        for row, fit in zip(rows, results, strict=True):
            row["mAIC"] = marginal_figures(fit)["AIC"] if has_likelihood(fit) else np.nan

    columns = []
    for name in ("df", "logLik", *CRITERIA):
        values = np.array([row.get(name, np.nan) for row in rows])
        if not np.isnan(values).all():
            columns.append(number_column(name, values, 4, "") if name == "df" else _two_decimals(name, values.tolist()))
            if name in CRITERIA:
                lowest = float(np.nanmin(values))
                columns.append(_two_decimals(f"d{name}", [0 if v == lowest else v - lowest for v in values.tolist()]))
    return Table(labels, columns, heading=describe_fits(results, None if names is None else labels), footer=footer)


def _figures(fit: Results) -> dict[str, float]:
    figures = {name: float(getattr(fit, name.lower())) for name in CRITERIA[3:] if hasattr(fit, name.lower())}
    if isinstance(fit, Likelihood) and has_likelihood(fit):
        figures |= {"df": fit.n_params, "logLik": fit.llf, "AIC": fit.aic, "BIC": fit.bic}
    elif hasattr(fit, "p_dic"):
        figures["df"] = fit.p_dic
    if not figures:
        raise ModelError(
            f"The fit of {fit.formula} by {fit.estimator!r} has no likelihood, and so no AIC. "
            "Test nested fits with anova, or compare predictions with cross_validate."
        )
    return figures


def _two_decimals(name: str, values: list[float]) -> Column:
    return Column(name, values, ["" if np.isnan(value) else f"{value:.2f}" for value in values])


def fit_names(names: Sequence[str] | None, count: int) -> list[str]:
    """The user's names for `count` fits, or their numbers."""
    if names is None:
        return [str(number + 1) for number in range(count)]
    if isinstance(names, str) or not hasattr(names, "__len__") or not len(names) == len(set(map(str, names))) == count:
        raise ModelError(f"names must be a list of {count} different names, one for each fit, not {names!r:.60}.")
    return [str(name) for name in names]


def describe_fits(fits: Sequence[Results], names: Sequence[str] | None = None) -> str:
    """A line for each fit with its formula, and its estimator if they are not all the same."""
    differ = len({repr(fit.estimator) for fit in fits}) > 1
    labels = names or [f"Model {number + 1}" for number in range(len(fits))]
    return "\n".join(
        f"{label}: {fit.formula}"
        + (f", {fit.estimator!r}".removesuffix("()") if differ else "")
        + ("" if fit.converged else " (did not converge)")
        for label, fit in zip(labels, fits, strict=True)
    )

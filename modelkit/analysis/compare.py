"""Information criteria for several fits."""

from collections.abc import Sequence, Sized
from itertools import pairwise

import numpy as np

from modelkit.analysis.comparable import (
    family_of,
    have_one_kind_of_likelihood,
    mix_probabilities_and_densities,
    require_comparable_likelihoods,
    require_same_data,
    same_weights,
)
from modelkit.analysis.gate import admit
from modelkit.analysis.mixed import is_integrated, is_mixed, marginal_figures
from modelkit.errors import ModelError, collect_warnings, warn
from modelkit.report.layouts import number_column
from modelkit.report.table import Column, Table
from modelkit.results.abilities import QuasiLikelihood
from modelkit.results.base import Results, likelihood_of, named_figures
from modelkit.results.estimator import described

__all__ = ["compare"]

CRITERIA = ("AIC", "BIC", "mAIC", "DIC", "WAIC", "QIC")
CONDITIONAL_NOTE = "For gam, df, logLik, AIC and BIC are conditional on the random effects: for these groups."
REFIT_NOTE = "The mixed models are fitted again by ML, as REML would not compare them."
MARGINAL_NOTE = "mAIC is marginal, from a fit by ML: for new groups, and to choose fixed effects."


def compare(*fits: Results, names: Sequence[str] | None = None) -> Table:
    """One row for each fit: df, logLik, AIC and BIC, and DIC, WAIC or QIC where a fit has them. Lower is better.

    dAIC and its kin are the distance from the lowest. Fits to other rows or another response are refused, and so are
    REML fits with different fixed effects. Mixed models are fitted again by ML if need be, and mAIC is their
    marginal AIC by ML.

    names: the rows' names; by default the fits are numbered.

    >>> import modelkit as mk
    >>> line = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> mk.compare(line, mk.update(line, ". ~ . + I(waiting^2)")).to_frame()["AIC"].round(1).tolist()
    [395.0, 389.1]
    """
    if not fits:
        raise ModelError("compare needs the fits to compare: compare(first, second).")
    with collect_warnings() as doubts:  # each once, however many fits it is about
        results = [admit(fit, "compare") for fit in fits]
    labels = fit_names(names, len(results))
    require_same_data(results)
    rows, notes = [_figures(fit) for fit in results], []
    if likelihoods := [fit for fit in results if likelihood_of(fit)]:
        is_alike = have_one_kind_of_likelihood(likelihoods)
        refitted = [fit for fit in likelihoods if is_integrated(fit) and fit.assumptions.restricted and not is_alike]
        require_comparable_likelihoods(likelihoods, refitted)
        notes += [REFIT_NOTE] * bool(refitted)
        for row, fit in zip(rows, results, strict=True):
            row |= {name: x for name, x in marginal_figures(fit).items() if name in row} if fit in refitted else {}
    for doubt in doubts:
        warn(doubt)
    if not any(all(name in row for row in rows) for name in CRITERIA):
        message = "No one criterion exists for all of these fits. Compare only within a column, or use cross_validate."
        warn(message, "criteria-differ")
    if mix_probabilities_and_densities(results):
        message = (
            "Some fits give the response probabilities and others a density, so their criteria compare only roughly."
        )
        warn(message, "criteria-differ")
    if len({fit.assumptions.quantile or 0.5 for fit in results}) > 1:
        warn("The fits are of different quantiles, so no criterion can choose between them.", "criteria-differ")
    if any(map(is_mixed, likelihoods)):
        notes += [CONDITIONAL_NOTE] * any(is_mixed(fit) and not is_integrated(fit) for fit in likelihoods)
        notes.append(MARGINAL_NOTE)
        for row, fit in zip(rows, results, strict=True):
            row["mAIC"] = marginal_figures(fit)["AIC"] if likelihood_of(fit) else np.nan
    footer = "\n".join([*notes, *_share_qic(results, rows)])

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
    figures = {name.upper(): value for name, value in named_figures(fit, ("dic", "waic", "qic")).items()}
    if likelihood := likelihood_of(fit):
        return figures | {
            "df": likelihood.n_params,
            "logLik": likelihood.llf,
            "AIC": likelihood.aic,
            "BIC": likelihood.bic,
        }
    return figures | {"df": named_figures(fit, ["p_dic"]).get("p_dic", np.nan)}


def _share_qic(fits: Sequence[Results], rows: list[dict[str, float]]) -> list[str]:
    """Quasi-likelihoods compare under one variance function, the largest fit's. Returns any note for the table."""
    quasi = {j: found for j, fit in enumerate(fits) if (found := fit.find(QuasiLikelihood))}
    families = {family.name for j in quasi if (family := family_of(fits[j]))}
    if len(families) > 1 or not all(same_weights(fits[i], fits[j]) for i, j in pairwise(quasi)):
        warn(
            "QIC ranks terms within one family and one set of weights. Between those it means nothing.",
            "criteria-differ",
        )
        return []
    if len(quasi) < 2:
        return []
    largest = quasi[max(quasi, key=lambda j: fits[j].design.matrix.p)]
    for j, each in quasi.items():
        rows[j]["QIC"] = each.qic(largest.theta, 1.0)
    best = min(quasi, key=lambda j: quasi[j].qic(largest.theta, largest.dispersion))
    if not 0.5 < largest.dispersion < 2 and rows[best]["QIC"] > min(rows[j]["QIC"] for j in quasi):
        warn(
            f"QIC takes the dispersion as 1, as in R, and so depends on the response's units. With the largest fit's "
            f"dispersion of {largest.dispersion:.3g}, fit {best + 1} ranks first.",
            "qic-ignores-dispersion",
        )
    return [] if largest.theta is None else [f"Every QIC takes theta = {largest.theta:.4g}, from the largest fit."]


def _two_decimals(name: str, values: list[float]) -> Column:
    return Column(name, values, ["" if np.isnan(value) else f"{value:.2f}" for value in values])


def fit_names(names: Sequence[str] | None, count: int) -> list[str]:
    """The user's names for `count` fits, or their numbers."""
    if names is None:
        return [str(number + 1) for number in range(count)]
    if isinstance(names, str) or not isinstance(names, Sized) or not len(names) == len(set(map(str, names))) == count:
        raise ModelError(f"names must be a list of {count} different names, one for each fit, not {names!r:.60}.")
    return [str(name) for name in names]


def describe_fits(fits: Sequence[Results], names: Sequence[str] | None = None) -> str:
    """A line for each fit with its formula, and its estimator if they are not all the same."""
    differ = len({described(fit.estimator) for fit in fits}) > 1
    labels = names or [f"Model {number + 1}" for number in range(len(fits))]
    return "\n".join(
        f"{label}: {fit.formula}"
        + (f", {described(fit.estimator)}".removesuffix("()") if differ else "")
        + ("" if fit.converged else " (did not converge)")
        for label, fit in zip(labels, fits, strict=True)
    )

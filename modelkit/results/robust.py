"""A fit's covariance replaced by a sandwich, and the limits of what a few clusters can carry."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from modelkit.errors import Notice, counted, listing, warn
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import BoolArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import f_pvalue
from modelkit.results.abilities import Leverages, Scores
from modelkit.results.base import Parts
from modelkit.results.estimator import options_of
from modelkit.results.linear import warn_if_exact
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults
from modelkit.results.sandwich import SandwichEstimator, check_lags, from_meat, meat
from modelkit.results.storage import storage_of

FEW_CLUSTERS = 30
WORST_LEVEL = 0.1  # how often a joint test at the 5% level may reject a true hypothesis before it deserves a warning


def robust_parameters(fit: RegressionResults, options: SandwichEstimator) -> Parameters:
    """The parameters of a fit that has `Scores`, with the sandwich that the options ask for.

    Rows of zero weight count for nothing.
    """
    kind, lags, scores, storage = options.cov_type, options.lags, fit.find(Scores), storage_of(fit.design)
    assert kind is not None and scores is not None
    bread, filled = scores.solution.unscaled, storage.add_up(fit, _cluster_sizes) > 0 if kind == "cluster" else None
    parameters = replace(fit.parameters, clusters=None if filled is None else int(filled.sum()))
    if not fit.df_resid:
        warn_if_exact(fit.nobs, parameters.rank, True)
        return replace(parameters, cov=bread.scaled(math.nan))
    check_lags(lags, fit.nobs)
    cov = from_meat(bread, storage.add_up(fit, lambda part: _meat(part, kind, filled, lags)), kind, fit.nobs)
    if parameters.clusters is not None:
        cov = cov.scaled(scores.cluster_factor)
        warn_of_few_clusters(parameters.clusters, " mk.bootstrap(fit).conf_int(method='t') suffers less.")
    if fit.scale > 0 and not fit.assumptions.separated:  # otherwise the classical covariance is no yardstick
        _warn_if_vanishing(cov, parameters)
    return replace(parameters, cov=cov)


def _cluster_sizes(fit: RegressionResults) -> IntArray:
    groups = fit.design.inputs["groups"]
    return np.bincount(groups.codes[fit.response.counted], minlength=len(groups.levels))


def _meat(fit: RegressionResults, kind: str, filled: BoolArray | None, lags: int | None) -> Any:
    """`filled` says which clusters have rows that count."""
    scores, leverages, groups = fit.find(Scores), fit.find(Leverages), fit.design.groups
    assert scores is not None
    hat = leverages.values() if leverages and kind in ("HC2", "HC3") else None
    if groups is not None and filled is not None:
        codes = np.maximum(np.cumsum(filled) - 1, 0)[groups.codes]
        groups = Factor(codes, tuple(itertools.compress(groups.levels, filled)))
    return meat(scores.solution.unscaled, fit.design.matrix, scores.residuals(), kind, hat, groups, lags)


def _warn_if_vanishing(robust: Covariance, classical: Parameters) -> None:
    if (vanishing := np.flatnonzero(robust.variances() < 1e-12 * classical.cov.variances())).size:
        warn(
            f"The robust standard error of {listing(classical.names[j] for j in vanishing)} is zero but for rounding, "
            "and means nothing: the terms fit the rows or clusters that bear on it exactly. Drop such a term.",
            "vanishing-error",
        )


def warn_of_few_clusters(count: int, advice: str) -> None:
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, intervals from a sandwich tend to be "
            f"too narrow and p-values too small.{advice}",
            "few-clusters",
        )


def doubt_about_joint_test(parameters: Parameters, count: int) -> Notice | None:
    """From G equal clusters, Wald's statistic for q restrictions is Hotelling's T², and far from χ² unless q ≪ G."""
    clusters = parameters.clusters
    if clusters is None or not 1 < count < clusters:
        return None
    level = f_pvalue(
        special.chdtri(count, 0.05) * (clusters - count) / (count * (clusters - 1)), count, clusters - count
    )
    if level <= WORST_LEVEL:
        return None
    return Notice.of(
        f"{clusters} clusters are too few for a joint test of {count} coefficients: at the 5% level it rejects a true "
        f"hypothesis about {level:.0%} of the time, or more. Test fewer at once.",
        "joint-test-on-few-clusters",
    )


def sandwich_note(fit: RegressionResults) -> str:
    """The summary's line on which sandwich was used, if any was."""
    kind = fit.assumptions.covariance
    if kind == "cluster":
        return f"Standard errors: clustered, {fit.parameters.clusters} clusters"
    if kind == "HAC":
        lags = counted(options_of(fit.estimator)["lags"], "lag")
        return f"Standard errors: Newey-West (HAC) with {lags}, taking the rows in their order"
    return kind and f"Standard errors: heteroskedasticity-consistent ({kind})"


def coefficient_parts(fit: RegressionResults) -> Parts:
    """The summary's table, and under it the kind of sandwich."""
    table, note = fit.parameters.table() if fit.parameters.names else "No Coefficients", sandwich_note(fit)
    return [table, "", note] if note else [table]

"""The ratio of two models' marginal likelihoods."""

from typing import Any

import numpy as np

from modelkit.analysis.comparable import OUTSIDE_SPAN, require_comparable_likelihoods, require_same_data
from modelkit.analysis.fits import as_fit, family_of
from modelkit.errors import ModelError, check_flag, warn
from modelkit.families.family import Binomial, Poisson
from modelkit.results.base import Results

__all__ = ["bayes_factor"]

LARGEST_LOG = 700  # beyond it, the ratio is no float


def bayes_factor(first: Results, second: Results, *, log: bool = False) -> float:
    """p(y | first) / p(y | second): how much the data raise the odds of the first model. With log=True, its logarithm.

    A flat prior has no normalising constant. The constants cancel if both fits have flat priors for the same effects,
    such as an intercept; other fits are refused, and need `coef_prior`.

    >>> import modelkit as mk
    >>> priors = {"coef_prior": (0, 10), "scale_prior": (2, 10)}
    >>> both = mk.Model("mpg ~ wt + qsec", mk.datasets.load("mtcars"), method="INLA", **priors).fit()
    >>> round(mk.bayes_factor(both, mk.update(both, ". ~ wt"), log=True), 2)
    6.98
    """
    as_log, fits = check_flag("log", log), [_as_bayesian(first), _as_bayesian(second)]
    require_same_data(fits)
    require_comparable_likelihoods(fits)
    if len({isinstance(family_of(fit), Binomial | Poisson) for fit in fits}) > 1:
        raise ModelError("One fit gives the response probabilities and the other a density. Use one kind of family.")
    value = -_flat_log_ratio(*fits) + float(fits[0].log_marginal - fits[1].log_marginal)
    if unshared := sorted(getattr(first, "_vague_priors", set()) ^ getattr(second, "_vague_priors", set())):
        warn(
            f"Only one of the fits has the default prior for {', '.join(unshared)}. It is almost improper, so the "
            "Bayes factor says more of it than of the data. Choose one: a= and b= in a term, as in f(g, a=1, b=0.1), "
            "or scale_prior."
        )
    if not as_log and abs(value) > LARGEST_LOG:
        raise ModelError(f"The Bayes factor is exp({value:.1f}), which no float can hold. Pass log=True.")
    return value if as_log else float(np.exp(value))


def _as_bayesian(fit: object) -> Any:
    results = as_fit(fit, "bayes_factor")
    if "log_marginal" not in dir(results):
        raise ModelError(
            f"bayes_factor needs a marginal likelihood, which the fit by {results.estimator!r} does not have. "
            "Use gam with method='INLA' or 'MCMC', and a coef_prior."
        )
    return results


def _flat_log_ratio(first: Any, second: Any) -> float:
    """The log ratio of the densities that the fits give to the flat priors that they share."""
    none = (np.zeros((first.nobs, 0)), 0.0)
    (basis, density), (other, other_density) = (getattr(fit, "_flat_directions", none) for fit in (first, second))
    same = basis.shape == other.shape and np.linalg.norm(other - basis @ (basis.T @ other)) < OUTSIDE_SPAN
    if not same or (basis.size and family_of(first) != family_of(second)):
        raise ModelError(
            "The fits have flat priors for different effects, so their Bayes factor is an arbitrary number. Fit both "
            "with a proper prior such as coef_prior=(0, 10). It does not reach the unpenalised part of a smooth term, "
            "unless that is also a parametric term, as in x + s(x). Or use compare, for DIC and WAIC."
        )
    return float(density - other_density)

"""The ratio of two models' marginal likelihoods."""

import numpy as np

from modelkit.analysis.comparable import (
    OUTSIDE_SPAN,
    family_of,
    mix_probabilities_and_densities,
    require_comparable_likelihoods,
    require_same_data,
)
from modelkit.analysis.gate import ability, admit
from modelkit.errors import ModelError, check_flag, warn
from modelkit.results.abilities import ModelEvidence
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
    as_log, fits = check_flag("log", log), [admit(fit, "bayes_factor") for fit in (first, second)]
    require_same_data(fits)
    require_comparable_likelihoods(fits)
    if mix_probabilities_and_densities(fits):
        raise ModelError("One fit gives the response probabilities and the other a density. Use one kind of family.")
    one, other = (ability(fit, ModelEvidence) for fit in fits)
    value = (
        -_flat_log_ratio(one, other, family_of(first) == family_of(second)) + one.log_marginal() - other.log_marginal()
    )
    if unshared := sorted(one.vague_priors ^ other.vague_priors):
        warn(
            f"Only one of the fits has the default prior for {', '.join(unshared)}. It is almost improper, so the "
            "Bayes factor says more of it than of the data. Choose one: a= and b= in a term, as in f(g, a=1, b=0.1), "
            "or scale_prior.",
            "vague-prior",
        )
    if not as_log and abs(value) > LARGEST_LOG:
        raise ModelError(f"The Bayes factor is exp({value:.1f}), which no float can hold. Pass log=True.")
    return value if as_log else float(np.exp(value))


def _flat_log_ratio(first: ModelEvidence, second: ModelEvidence, same_family: bool) -> float:
    """The log ratio of the densities that the fits give to the flat priors that they share."""
    (basis, density), (other, other_density) = first.flat_directions(), second.flat_directions()
    same = basis.shape == other.shape and np.linalg.norm(other - basis @ (basis.T @ other)) < OUTSIDE_SPAN
    if not same or (basis.size and not same_family):
        raise ModelError(
            "The fits have flat priors for different effects, so their Bayes factor is an arbitrary number. Fit both "
            "with a proper prior such as coef_prior=(0, 10). It does not reach the unpenalised part of a smooth term, "
            "unless that is also a parametric term, as in x + s(x). Or use compare, for DIC and WAIC."
        )
    return float(density - other_density)

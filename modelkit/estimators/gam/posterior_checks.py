"""Where a posterior does not exist, where a default prior decides it, and where INLA is known to miss it."""

import numpy as np

from modelkit.errors import ModelError, counted, warn
from modelkit.estimators.gam.priors import SCALE, Priors
from modelkit.estimators.gam.structure import Structure
from modelkit.families.family import Binomial
from modelkit.families.irls import Working
from modelkit.latent.hyperposterior import Point
from modelkit.latent.model import LatentModel
from modelkit.smooths.groups import RandomEffect

UNDETERMINED = 1e5  # a posterior variance on the scale of the link that only a missing bound explains
FEW_TRIALS, FEW_COUNTS = 8, 3  # in a group, on average


def check_posterior(peak: Point, priors: Priors) -> None:
    _refuse_separation(peak, priors)
    posterior = peak.posterior
    pulls = 2 * posterior.rates * np.exp(peak.theta)  # of the prior on its variance, in degrees of freedom
    for (name, prior), pull, tail in zip(priors.gammas.items(), pulls, posterior.tail_indices(peak), strict=True):
        if name in priors.tails:  # these priors bound their variances, and hold none up
            continue
        what, option = ("the scale", "scale_prior") if name == SCALE else (f"the variance of {name}", "its a= and b=")
        if tail < 0.25:
            raise ModelError(
                f"The data set no upper bound on {what}, and its prior sets none: other terms span it, or it fits "
                f"the data exactly. Drop a term, or set {option}, with a shape above 1."
            )
        if tail < 1.25:
            warn(
                f"The data hardly bound {what}, so means and sds are unstable. Read the quantiles, or set {option}.",
                "variance-undetermined",
            )
        if prior is None and pull > (max(0.05 * posterior.model.saturated.n, 1) if name == SCALE else 2):
            warn(
                f"In these units, the default prior holds {what} above what the data suggest. Set {option}.",
                "vague-prior",
            )


def _refuse_separation(peak: Point, priors: Priors) -> None:
    """Where the likelihood keeps rising along a direction with a flat prior, there is no posterior."""
    model, mode = peak.posterior.model, peak.laplace.mode
    if isinstance(mode.working, Working) and model.layout.flat_size:
        certain = mode.working.weights < 1e-6 * model.outcome.weights
        if certain.any() and (count := int(np.sum(model.columns.row_variances(mode.factor)[certain] > UNDETERMINED))):
            remedy = "Give coef_prior=(0, 2.5), say."
            if priors.coefficients:
                remedy = "coef_prior reaches the line in s(x) only if you write x + s(x)."
            raise ModelError(
                f"A coefficient with a flat prior can fit {counted(count, 'row')} exactly by growing without bound "
                f"(separation), so there is no posterior. {remedy}"
            )


def warn_of_tiny_groups(structure: Structure, model: LatentModel) -> None:
    """Laplace's method needs each group's likelihood to be nearly normal."""
    if model.is_linear:
        return
    outcome, is_binomial = model.outcome, isinstance(model.family, Binomial)
    total = float(outcome.weights.sum() if is_binomial else outcome.weights @ outcome.y)
    for term in structure.terms:
        each = total / term.basis.size
        if isinstance(term.basis, RandomEffect) and each < (FEW_TRIALS if is_binomial else FEW_COUNTS):
            warn(
                f"The groups of {term.label} average only {each:.2g} {'trials' if is_binomial else 'counts'}, and "
                "INLA is then biased for their variance and for DIC. Check it with method='MCMC'.",
                "rough-approximation",
            )

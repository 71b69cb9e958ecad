"""The uncertainty of W and σ: Wald intervals on scales that have no bounds, and what it does to the tests of β."""

from functools import partial

import numpy as np
from scipy import special

from modelkit.correlation.structures import Unstructured
from modelkit.errors import ModelError
from modelkit.estimators.gls.likelihood import ErrorModel, GlsProfile
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.optimise import hessian, jacobian

LEAST_CURVATURE = 1e-3  # below it, a free parameter's standard error passes 30


def parameter_intervals(profile: GlsProfile, structure: ErrorModel, free: FloatArray, alpha: float) -> FloatArray:
    """A row for each parameter: the lower end, the estimate and the upper end. σ comes last."""
    information = hessian(partial(profile.objective, structure), free)
    is_at_edge = structure.correlation.is_at_edge(structure.split(free)[0], structure.panel)
    if is_at_edge or not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < LEAST_CURVATURE:
        raise ModelError(
            "The likelihood is flat at the estimates, as when one is at the edge of its range, so there are no Wald "
            "intervals. Use a simpler structure, or compare structures with mk.anova."
        )

    def log_sigma(point: FloatArray) -> float:
        deviance = profile.aitken(structure.errors(point)).deviance
        return float(np.log(deviance / profile.df)) / 2 - structure.origin(point)

    slopes = np.vstack([jacobian(structure.natural, free), jacobian(log_sigma, free)])
    variances = np.einsum("ij,ji->i", slopes, np.linalg.solve(information, slopes.T))
    variances[-1] += 1 / (2 * profile.df)  # that of log σ if W were known
    moves = np.outer(critical_value(alpha, np.inf) * np.sqrt(variances), [-1, 0, 1])

    rows = map(moved_within, structure.natural(free), moves, *structure.bounds())
    ends = np.array([*rows, np.exp(log_sigma(free) + moves[-1])])
    if np.isnan(ends).any():
        raise ModelError(
            "The correlation across one unit of time rounds to 0 or 1. Give time in units nearer its gaps."
        )
    return ends


def covariance_errors(profile: GlsProfile, structure: ErrorModel, free: FloatArray) -> FloatArray:
    """For Satterthwaite's degrees of freedom: how the covariance of β moves with each independent error in W and σ²."""
    root = profile.aitken(structure.errors(free))
    undo = np.linalg.inv(root.unscaled.root * np.sqrt(root.deviance))

    def relative_covariance(point: FloatArray) -> FloatArray:
        estimate = profile.aitken(structure.errors(point))
        return estimate.unscaled.scaled(estimate.deviance).transformed(undo).to_array().ravel()

    if isinstance(structure.correlation, Unstructured):  # it has too many parameters for second differences
        information = jacobian(partial(profile.unstructured_gradient, structure), free)
    else:
        information = hessian(partial(profile.objective, structure), free)
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information + information.T, posinf=0, neginf=0) / 2)
    known = curvatures > LEAST_CURVATURE
    moves = jacobian(relative_covariance, free) @ (directions[:, known] / np.sqrt(curvatures[known]))
    return np.array([*moves.T.reshape(-1, *undo.shape), np.sqrt(2 / profile.df) * np.eye(len(undo))])


def exact_interval(deviance: float, divisor: int, df: int, alpha: float) -> FloatArray:
    """The row for σ if W is known, when the deviance over σ² is exactly χ² on `df`."""
    divisors = np.array([[special.chdtri(df, alpha / 2), divisor, special.chdtri(df, 1 - alpha / 2)]])
    return np.asarray(np.sqrt(deviance / divisors))


def moved_within(estimate: float, moves: FloatArray, low: float, high: float) -> FloatArray:
    """estimate + moves, to first order, but taken along the logit or the log that keeps it inside (low, high)."""
    if np.isinf(low):
        return estimate + moves
    if np.isinf(high):
        return np.asarray(low + (estimate - low) * np.exp(moves / (estimate - low)))
    share = (estimate - low) / (high - low)
    logits = special.logit(share) + moves / ((high - low) * share * (1 - share))
    return np.asarray(low + (high - low) * special.expit(logits))

"""Fit a model to an empirical variogram by weighted least squares: Σ N/h² · (γ̂(h) − γ(h))²."""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError, counted, warn
from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import NUGGET, CovarianceModel, Key
from modelkit.spatial.parameters import CovarianceParameters, free_keys, identified
from modelkit.spatial.search import Score, estimate
from modelkit.spatial.sites import Lags

_ORIGIN = Lags.towards(np.zeros(1), 0)
_TOTAL = 1e3  # Σ w·γ̂² after scaling, which makes the criterion about as steep as a log likelihood


@dataclass(frozen=True, eq=False)
class WeightedSquares:
    lags: Lags  # as many for each estimate in `gamma`, which is a mean over them
    gamma: FloatArray
    weights: FloatArray

    def value(self, parameters: CovarianceParameters, theta: FloatArray) -> float:
        return self.score(parameters, theta).value

    def score(self, parameters: CovarianceParameters, theta: FloatArray) -> Score:
        """Gauss and Newton's approximation."""
        model, keys = parameters.model(theta), parameters.field_keys
        covariance, slopes = model._slopes(self.lags, keys)
        rows = [of_sill - slope for of_sill, slope in zip(model._slopes(_ORIGIN, keys)[1], slopes, strict=True)]
        rows = [np.full(len(covariance), parameters.variance)] * (NUGGET in parameters.keys) + rows
        jacobian = self._averaged(np.array(rows))
        misfit = model.noise_variance + model.field_variance - self._averaged(covariance) - self.gamma
        weighted = jacobian * self.weights
        return Score(theta, float(self.weights @ misfit**2) / 2, weighted @ misfit, weighted @ jacobian.T)

    def _averaged(self, values: FloatArray) -> FloatArray:
        return np.asarray(values.reshape(*values.shape[:-1], len(self.gamma), -1).mean(axis=-1))


def fit_curve(
    given: CovarianceModel, counts: FloatArray, distances: FloatArray, gamma: FloatArray, direction: FloatArray | float
) -> tuple[CovarianceModel, bool]:
    """The model with its free parameters estimated, and whether the search converged.

    `distances` has a row for each estimate, with the distances that it is a mean over.
    """
    keys, distance = free_keys(given), distances.mean(axis=1)
    if not keys:
        return identified(given), True
    used = distance > 0  # the weight of a bin of replicates would be infinite
    if used.sum() < len(keys):
        raise ModelError(
            f"The variogram has {counted(int(used.sum()), 'point')}, too few to estimate {len(keys)} parameters. "
            "Use a longer cutoff or a smaller width, or give some of the parameters."
        )
    if not gamma[used].any():
        raise ModelError("The variogram is 0 at every distance: nothing varies about the trend, so nothing can be fit.")
    lags = Lags.towards(
        distances[used].ravel(), np.broadcast_to(direction, used.shape)[used].repeat(distances.shape[1])
    )
    weights = counts[used] * (distance.max() / distance[used]) ** 2
    criterion = WeightedSquares(lags, gamma[used], weights * _TOTAL / (weights @ gamma[used] ** 2))
    parameters = CovarianceParameters(
        given, float(np.quantile(gamma[used & (gamma > 0)], 0.75)), lags, bool((~used).any())
    )
    best = estimate(criterion, parameters)
    model = parameters.model(best.theta)
    warn_of_extremes(model, parameters, float(distance[used].min()))
    return model, best.converged


def warn_of_extremes(model: CovarianceModel, parameters: CovarianceParameters, closest: float) -> None:
    """Say so if an estimated range lies where the data cannot place it. `closest` is the least distance seen."""
    for j, part in enumerate(model.parts):
        which = f"part {j + 1} of the covariance" if len(model.parts) > 1 else "the covariance"
        reach, is_free = part.practical_range or 0.0, Key("range", j) in parameters.keys
        vanished = Key("psill", j) in parameters.keys and part.field_variance < 1e-4 * parameters.units[Key("psill", j)]
        if vanished or (is_free and reach < closest):
            warn(
                f"The data show no spatial correlation for {which}, so its parameters are not determined. "
                f"{'Leave it out' if len(model.parts) > 1 else 'A model with independent errors will do'}.",
                "variance-undetermined",
            )
        elif is_free and reach > 20 * parameters.extent(j):
            warn(
                f"The range of {which} is far longer than the distances in the data, which reach no sill. "
                "Predictions are sound, but the range and partial sill are not determined apart. Consider a trend.",
                "variance-undetermined",
            )

"""Criteria that estimate the error of prediction, from the deviance D and the effective degrees of freedom τ.

GCV = n·D/(n − τ)²  if the scale is unknown,        UBRE = D/n + 2τ/n − 1  if it is 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.latent.laplace import AtMode
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.bordered import Patch

DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True)
class GcvCriterion(AtMode):
    """GCV or UBRE at one θ. `value` is in the units of a log likelihood: (n/2)·log GCV, or (n/2)·UBRE."""

    @property
    def scale(self) -> float:
        return 1.0 if self.model.family.scale_is_known else self.mode.deviance / (self.model.saturated.n - self.edf)

    @property
    def score(self) -> float:
        """GCV or UBRE itself."""
        n, deviance = self.model.saturated.n, self.mode.deviance
        if self.model.family.scale_is_known:
            return (deviance + 2 * self.edf) / n - 1
        return n * deviance / (n - self.edf) ** 2 if self.edf < n else math.inf

    @cached_property
    def value(self) -> float:
        known = self.model.family.scale_is_known
        return self.model.saturated.n / 2 * (self.score if known else math.log(max(self.score, 1e-300)))

    def score_of(self, value: float) -> float:
        """The score that a `value` stands for."""
        per_row = 2 * value / self.model.saturated.n
        return per_row if self.model.family.scale_is_known else math.exp(per_row)

    @cached_property
    def gradient(self) -> FloatArray:
        n, (singles, pairs) = self.model.saturated.n, self.traces
        deviance_slope = -2 * self.pulls.sum(axis=1) @ self.movement  # at the mode, ∂D/∂x = −2Sx
        edf_slope = pairs.sum(axis=0) - singles + self._through_weights()
        if self.model.family.scale_is_known:
            return np.asarray(deviance_slope / 2 + edf_slope)
        return np.asarray(n * (deviance_slope / (2 * max(self.mode.deviance, 1e-300)) + edf_slope / (n - self.edf)))

    def _through_weights(self) -> FloatArray | float:
        """How τ changes through W: tr(Σ·X'(dW/dθₖ)X·ΣS)."""
        if self.mode.working is None:
            return 0.0
        movements, changes = self.movement.T, []
        grams = self.over_rows(
            lambda X, bends: tuple(X.cross_products(bends.expected_slope * (X @ m)) for m in movements)
        )
        for gram in grams:
            patch = Patch(np.arange(self.model.layout.size), gram.__matmul__, gram.band if gram.split else None)
            changes.append(self.mode.factor.traces([patch, *self.slopes])[1][0, 1:].sum())
        return np.array(changes)

    @cached_property
    def hessian(self) -> FloatArray:
        """By central differences of the gradient, with the weights held as they are."""
        local = self.mode.local_quadratic()

        def gradient_at(theta: FloatArray) -> FloatArray:
            return GcvCriterion(self.model, local.mode(theta)).gradient

        steps = DIFFERENCE_STEP * np.eye(len(self.theta))
        hessian = np.array([gradient_at(self.theta + step) - gradient_at(self.theta - step) for step in steps])
        return np.asarray((hessian + hessian.T) / (4 * DIFFERENCE_STEP))

    @property
    def hessian_is_exact(self) -> bool:
        return self.mode.working is None

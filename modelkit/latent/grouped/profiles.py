"""Profile likelihood intervals: the least and the greatest value of a quantity where the likelihood is high enough."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic

import numpy as np

from modelkit.latent.grouped.search import At, SearchPoint
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import jacobian

FARTHEST = 1e3  # standard errors, which stand for infinity


class Region(Generic[At]):
    """The θ at which twice the log likelihood is within `critical`² of its maximum, which is at `best`.

    Its coordinates z are scaled by the curvature there, so that it is roughly a ball of radius `critical`.
    """

    def __init__(self, best: SearchPoint[At], critical: float) -> None:
        values, vectors = np.linalg.eigh(best.exact_hessian)
        self.best, self.critical, self.axes = best, critical, vectors / np.sqrt(np.maximum(values, 0.5))

    def end(self, quantity: Callable[[FloatArray], float], side: int) -> float:
        """The least (side −1) or greatest (+1) value of a smooth function of θ; NaN if the search fails."""

        def height(z: FloatArray) -> float:
            return side * quantity(self.best.theta + self.axes @ z)

        for nudge in (0.05, -0.3, 1.0):  # off the maximum, where the slope of a variance of 0 vanishes
            if (z := self._highest(height, nudge * np.cos(1 + np.arange(len(self.axes))))) is not None:
                return side * (np.inf if np.abs(z).max() > 0.99 * FARTHEST else height(z))
        return np.nan

    def _highest(self, height: Callable[[FloatArray], float], near: FloatArray) -> FloatArray | None:
        """By sequential quadratic programming, from about the end of the Wald interval."""
        from scipy.optimize import minimize

        slope, room = jacobian(height, near), lru_cache(1)(self._room)
        start = max(
            (near + share * self.critical * slope / (np.linalg.norm(slope) or 1) for share in (0, 0.3, 1)), key=height
        )
        origin, unit = height(start), float(max(np.linalg.norm(slope), np.linalg.norm(jacobian(height, start)))) or 1.0
        settings: dict[str, Any] = {
            "method": "SLSQP",
            "jac": lambda z: -jacobian(height, z) / unit,
            "bounds": [(-FARTHEST, FARTHEST)] * len(near),
            "constraints": {"type": "ineq", "fun": lambda z: room(*z)[0], "jac": lambda z: room(*z)[1]},
            "options": {"ftol": 1e-9, "maxiter": 200},
        }

        def depth(z: FloatArray) -> float:
            return (origin - height(z)) / unit

        found = minimize(depth, start, **settings)
        return found.x if found.success else None

    def _room(self, *z: float) -> tuple[float, FloatArray]:
        """A function that is positive inside the region and nearly linear along a ray, and its gradient."""
        try:
            point = self.best.moved(self.best.theta + self.axes @ z)
            fall, slope = point.value - self.best.value, point.gradient @ self.axes
        except (np.linalg.LinAlgError, ArithmeticError):
            fall = np.inf
        if not np.isfinite(fall):
            return -1e3 * (1 + float(np.linalg.norm(z))), -np.array(z)
        root = np.sqrt(2 * max(fall, 0) + 1)
        return float(np.hypot(self.critical, 1) - root), -slope / root

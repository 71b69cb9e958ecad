"""The posterior of a latent model's hyperparameters, with the coefficients integrated out.

ψ holds the logarithms of the precisions that have priors: those of the terms, and last that of a Gaussian error.

    log p(ψ, y) = log p(y | θ, φ) + Σ (a·log b − log Γ(a) + aψ − b·exp ψ)

θ and log φ are linear in ψ, and the first term is that of `laplace`, which is exact for a linear model.

That is for gamma priors. A prior with a finite tail c has (a + c)·log(1 + b·exp(ψ)/c) in the place of b·exp ψ. This
takes in a half-t prior of a standard deviation, and a beta prior of a correlation whose logit is in ψ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln, gammaln

from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentModel, Quadratic, find_mode
from modelkit.latent.search import first_quadratic, minima
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.newton import NewtonEnd, minimise

NEGLIGIBLE_DROP = 6.0  # in the log density, from its peak
MOST_TAIL_WEIGHT = 6.0
LEAST_CURVATURE = 0.05  # so that a plateau does not pass for an endless one


@dataclass(frozen=True)
class Hyperposterior:
    model: LatentModel
    shapes: FloatArray
    rates: FloatArray
    origin: FloatArray  # (θ, log φ) = origin + loadings·ψ
    loadings: FloatArray
    quadratic: Quadratic | None  # the deviance, if it is quadratic or is taken to be
    tails: FloatArray | None = None  # c; infinite for a gamma prior, and None if all are

    def log_priors(self, psi: FloatArray, which: int | slice = slice(None)) -> FloatArray:
        a, b = self.shapes[which], self.rates[which]
        logs = np.asarray(a * (psi + np.log(b)) - b * np.exp(psi) - gammaln(a))
        if self.tails is None:
            return logs
        c = np.where(np.isinf(self.tails), 1, self.tails)[which]
        shifted = psi + np.log(b / c)
        return np.where(
            np.isinf(self.tails[which]), logs, a * shifted - (a + c) * np.logaddexp(0, shifted) - betaln(a, c)
        )

    def prior_pulls(self, psi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first two derivatives of aψ less the log prior."""
        pulls = self.rates * np.exp(psi)
        if self.tails is None:
            return pulls, pulls
        first = pulls * (1 + self.shapes / self.tails) / (1 + pulls / self.tails)
        return first, first / (1 + pulls / self.tails)

    def theta_and_scale(self, psi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each row of ψ: θ, and φ in a column."""
        logs = self.origin + psi @ self.loadings.T
        return logs[..., :-1], np.exp(logs[..., -1:])

    def at(self, psi: FloatArray, start: FloatArray | None = None) -> "Point":
        """`start` is a guess at the mode of x."""
        logs = self.origin + self.loadings @ psi
        mode = self.quadratic.mode(logs[:-1]) if self.quadratic else find_mode(self.model, logs[:-1], start)
        return Point(self, psi, Laplace(self.model, mode, given_scale=float(np.exp(logs[-1]))))

    def try_at(self, psi: FloatArray, start: FloatArray | None = None) -> "Point | None":
        """None where ψ is so extreme that rounding spoils the equations."""
        try:
            point = self.at(psi, start) if np.abs(psi).max(initial=0) < 300 else None
        except np.linalg.LinAlgError:
            return None
        return point if point and math.isfinite(point.value) else None

    def peaks(self) -> tuple[list["Point"], bool]:
        """The modes that matter, the highest first, and whether the search for it converged.

        Each peak of the likelihood may make one. The likelihood also levels off as a variance nears zero, so a prior
        with a mode out there may raise another.
        """
        found = [self.at(self._start()).climb()]

        def climb_from(trial: Point | None) -> None:
            if trial and trial.value < min(end.point.value for end in found) + 5 * NEGLIGIBLE_DROP:
                end = trial.climb()
                if all(np.abs(end.point.theta - other.point.theta).max() > 0.5 for other in found):
                    found.append(end)

        for psi in self._likelihood_peaks():
            climb_from(self.try_at(psi))
        for k, prior_mode in enumerate(np.log(self.shapes / self.rates)):
            best = min(found, key=lambda end: end.point.value).point
            climb_from(best.moved(k, prior_mode) if prior_mode > best.theta[k] + 1 else None)
        found.sort(key=lambda end: end.point.value)
        highest = found[0].point.value
        peaks = [end.point for end in found if end.point.value < highest + NEGLIGIBLE_DROP]
        posterior = self._hastened(np.max([peak.laplace.theta for peak in peaks], axis=0), peaks[0].scale)
        return [replace(peak, posterior=posterior) for peak in peaks], found[0].converged

    def _likelihood_peaks(self) -> list[FloatArray]:
        """The ψ of each minimum of REML. A variance of zero gives way to the prior's mode."""
        model = self.model
        if not (len(self.shapes) and model.layout.scanned.size) or model.saturated.n <= model.layout.flat_size:
            return []
        try:
            points = [choice.point for choice in minima(model)]
        except np.linalg.LinAlgError:  # the priors may make a posterior of a likelihood that has no peak
            return []
        highest = np.log(self.shapes / self.rates) + (
            1 if self.tails is None else np.where(np.isinf(self.tails), 1, 10)
        )
        return [np.minimum(self._psi(point.theta, point.scale), highest) for point in points if point.scale > 0]

    def _psi(self, theta: FloatArray, scale: float) -> FloatArray:
        has_prior = self.loadings[:-1] == 1
        is_correlation = ~self.model.layout.are_weights @ has_prior
        return np.asarray(theta @ has_prior - math.log(scale) * ~is_correlation)

    def _hastened(self, theta: FloatArray, scale: float) -> "Hyperposterior":
        """Without the corrections of stiff equations, if they change nothing even well beyond θ."""
        if self.quadratic is None:
            return self
        plain = replace(self.quadratic, is_stiff=False)
        try:
            exact, quick = self.quadratic.mode(theta + 5), plain.mode(theta + 5)
        except np.linalg.LinAlgError:
            return self
        error = exact.coef - quick.coef
        is_exact = error @ (exact.gram @ error) + exact.penalty.of(error) < 1e-10 * scale
        return replace(self, quadratic=plain) if is_exact else self

    def tail_indices(self, peak: "Point") -> FloatArray:
        """For each variance, the α with which P(variance > v) falls as v^−α. It has a mean only if α > 1.

        α is the prior's shape, plus half the number of the term's directions of which the data tell.
        """
        indices = np.full(len(peak.theta), np.inf)
        for k, far in enumerate(np.minimum(peak.theta, self._start()) - 8):
            if (near := peak.moved(k, far)) and (further := near.moved(k, far - 1)):
                indices[k] = further.value - near.value
        return indices

    def _start(self) -> FloatArray:
        """Where penalties and data are in balance, but no precision is higher than its prior could ever allow."""
        model, quadratic = self.model, self.quadratic or first_quadratic(self.model)
        theta = model.layout.search_range(quadratic.gram)[0]
        n = model.saturated.n
        scale = (quadratic.squares + 2 * self.rates[-1]) / (n + 2 * self.shapes[-1]) if model.is_linear else 1.0
        psi = self._psi(theta, scale)
        return np.asarray(np.minimum(psi, np.log((self.shapes + (n + model.layout.size) / 2) / self.rates)))


@dataclass(frozen=True)
class Point:
    """−log p(ψ, y) at one ψ, as a criterion for `newton`, which calls its argument `theta`."""

    posterior: Hyperposterior
    theta: FloatArray
    laplace: Laplace

    @cached_property
    def value(self) -> float:
        return self.laplace.value - float(self.posterior.log_priors(self.theta).sum())

    @property
    def scale(self) -> float:
        return self.laplace.scale

    @cached_property
    def gradient(self) -> FloatArray:
        posterior, laplace = self.posterior, self.laplace
        residual_df = posterior.model.saturated.n - posterior.model.layout.flat_size
        in_logs = np.append(laplace.gradient, residual_df / 2 - self._misfit)
        return np.asarray(in_logs @ posterior.loadings - posterior.shapes + posterior.prior_pulls(self.theta)[0])

    @cached_property
    def hessian(self) -> FloatArray:
        loadings, mixed = self.posterior.loadings, -self.laplace.roughness / 2
        in_logs = np.block([[self.laplace.hessian, mixed[:, None]], [mixed, self._misfit]])
        return np.asarray(loadings.T @ in_logs @ loadings + np.diag(self.posterior.prior_pulls(self.theta)[1]))

    @property
    def hessian_is_exact(self) -> bool:
        return self.laplace.hessian_is_exact

    @property
    def _misfit(self) -> float:
        return self.laplace.mode.penalised_deviance / (2 * self.scale)

    @property
    def covariance(self) -> FloatArray:
        """Of the normal approximation at a peak."""
        values, vectors = np.linalg.eigh(self.hessian)
        return np.asarray((vectors / np.maximum(values, LEAST_CURVATURE)) @ vectors.T)

    def moved(self, k: int, value: float) -> "Point | None":
        """The point with another ψₖ."""
        return self.posterior.try_at(
            np.where(np.arange(len(self.theta)) == k, value, self.theta), self.laplace.mode.coef
        )

    def climb(self, held: int | None = None, tolerance: float = 1e-6) -> NewtonEnd["Point"]:
        """To the nearest peak of the posterior, or to the highest point that has this one's ψ[held]."""
        reach = np.where(np.arange(len(self.theta)) == held, 0, np.inf)

        def move(point: Point, psi: FloatArray) -> Point:
            return self.posterior.at(psi, point.laplace.mode.coef)

        return minimise(move, self, self.theta - reach, self.theta + reach, tolerance)

    def matters_beside(self, peak: "Point") -> bool:
        """Whether the posterior here counts. Large variances count for more, as they do in their own moments."""
        tail_weight = min(2 * float((peak.theta - self.theta).max(initial=0)), MOST_TAIL_WEIGHT)
        return self.value < peak.value + NEGLIGIBLE_DROP + tail_weight

"""The likelihood of counts over a field by Laplace's approximation: g(E y) = Xβ + offset + S(site) + noise.

With Σ = LL' the covariance of field and noise, this is a latent Gaussian model with the columns [X L] and independent
standard normal coefficients for L. At its mode it looks like Gaussian kriging of the working response η + u/W, with
errors of variance 1/W, where u is the score and W the observed information. That gives predictions, and gradients.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from modelkit.families.family import Family, Outcome
from modelkit.latent.blocks import Block
from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentModel, find_mode
from modelkit.latent.precision import DiagonalPrecision
from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Cholesky, ExactLikelihood, Observations, pilot_sample
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.search import Score
from modelkit.spatial.sites import Sites

JITTER = 1e-9  # noise, as a share of the sill, that lets Σ be factored with repeated sites or a smooth shape
LEAST_INFORMATION = 1e-12  # of a row; one with no trials has none
UNIT_PRECISION = np.zeros(1)  # the engine's θ = log λ


@dataclass(frozen=True, eq=False)
class Counts:
    """A response from a family, at sites."""

    sites: Sites
    X: FloatArray
    offset: FloatArray
    family: Family
    outcome: Outcome

    def sample(self, size: int) -> "Counts":
        rows, X = pilot_sample(self.sites, self.X, size)
        return Counts(self.sites[rows], X, self.offset[rows], self.family, self.outcome.take(rows))

    def with_trend(self, coef: FloatArray) -> "Counts":
        """With β known, and so part of the offset."""
        return replace(self, X=self.X[:, :0], offset=self.offset + self.X @ coef)

    def exact_values(self, model: CovarianceModel, eta: FloatArray) -> Observations:
        """The linear predictor, less the offset, as if it had been observed."""
        return Observations(self.sites, self.X, eta, JITTER * (model.field_variance + model.noise_variance))

    def root(self, model: CovarianceModel) -> FloatArray:
        """L"""
        return Cholesky.of(model, self.exact_values(model, self.offset)).L

    def latent_model(self, root: FloatArray) -> LatentModel:
        n, p = self.X.shape
        blocks = [Block(p), Block(n, DiagonalPrecision(np.ones((1, n))), fixed=(0.0,))]
        return LatentModel.build(blocks, [self.X, root], self.family, self.outcome, self.offset)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The Gaussian approximation at the mode."""

    counts: Counts
    laplace: Laplace

    @staticmethod
    def find(counts: Counts, root: FloatArray, near: Observations | None) -> "Approximation":
        """`near` is the working response of a similar model, to start from."""
        model, start = counts.latent_model(root), None
        if near is not None:
            squares = model.quadratic(np.zeros(model.layout.size), near.y, 1 / np.asarray(near.error_variance))
            start = squares.mode(UNIT_PRECISION).coef
        mode = find_mode(model, UNIT_PRECISION, start)
        if not mode.converged:
            raise np.linalg.LinAlgError("the field has no mode")
        return Approximation(counts, Laplace(model, mode))

    @cached_property
    def _information(self) -> tuple[FloatArray, FloatArray]:
        """W and dW/dη."""
        curvature = self.laplace.curvature
        assert curvature is not None
        return np.maximum(curvature.observed, LEAST_INFORMATION), curvature.observed_slope

    @cached_property
    def working(self) -> Observations:
        """The working response, less the offset."""
        counts, weights = self.counts, self._information[0]
        eta = self.laplace.in_memory.eta(self.laplace.mode.coef)
        response = eta - counts.offset + counts.family.scores(counts.outcome, eta) / weights
        return Observations(counts.sites, counts.X, response, 1 / weights)

    @cached_property
    def skew(self) -> FloatArray:
        """Var(η)·W'/2W. Times W, it is the slope of ½·log|H| in η, through which the mode's movement counts."""
        weights, slope = self._information
        return self.laplace.in_memory.columns.row_variances(self.laplace.observed_factor) * slope / (2 * weights)


@dataclass(eq=False)
class LaplaceLikelihood:
    """−log L. REML integrates over β too. ML maximises over β, which then is not quite at the joint mode."""

    counts: Counts
    restricted: bool
    _last: Observations | None = field(default=None, init=False)  # each mode is sought from the one before

    def approximate(self, model: CovarianceModel) -> tuple[Approximation, Observations, FloatArray]:
        """The approximation, its working response with the trend's columns, and β."""
        root = self.counts.root(model)
        found = Approximation.find(self.counts, root, self._last)
        working = self._last = found.working
        if self.restricted or not working.X.size:
            return found, working, found.laplace.mode.coef[: working.X.shape[1]]
        return self._at_best_trend(model, root, found)

    def _at_best_trend(
        self, model: CovarianceModel, root: FloatArray, joint: Approximation
    ) -> tuple[Approximation, Observations, FloatArray]:
        """Newton's step for β is the generalised least-squares fit to the working response less its skew."""
        X = self.counts.X
        coef, working = joint.laplace.mode.coef[: X.shape[1]], joint.working

        def at(coef: FloatArray) -> Approximation:
            return Approximation.find(self.counts.with_trend(coef), root, replace(working, y=working.y - X @ coef))

        found, share = at(coef), 1.0
        for _ in range(200):
            working = replace(found.working, X=X, y=found.working.y + X @ coef)
            step = ExactLikelihood(replace(working, y=found.working.y - found.skew), False).trend(model)
            size = float(np.linalg.norm(np.linalg.solve(step.root, step.coef)))  # in standard errors
            if share * size < 1e-5:
                return found, working, coef
            trial = at(coef + share * step.coef)
            if trial.laplace.value < found.laplace.value - 0.2 * share * size**2 + 1e-7:
                found, coef = trial, coef + share * step.coef
            else:
                share /= 2
        raise np.linalg.LinAlgError("the trend has no maximum")

    def value(self, parameters: CovarianceParameters, theta: FloatArray) -> float:
        return self.approximate(parameters.model(theta))[0].laplace.value

    def score(self, parameters: CovarianceParameters, theta: FloatArray) -> Score:
        found = self.approximate(parameters.model(theta))[0]
        gaussian = ExactLikelihood(found.working, True).score(parameters, theta, found.skew)
        return replace(gaussian, value=found.laplace.value)

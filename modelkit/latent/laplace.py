"""The marginal likelihood of θ by Laplace's approximation, which is exact for a linear model:

    −log L = (D + x'Sx)/(2φ) − lₛ(φ) + ½ log|H| − ½ log|S| − (M/2)·log(2πφ),

at the mode x, with deviance D, H = X'WX + S, and the observed information as W. REML integrates out all of x,
including the M coefficients with a flat prior. ML holds those fixed: M = 0, and H is that of the other coefficients.
The derivatives follow Wood (2011, Journal of the Royal Statistical Society B 73, 3-36).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.families.curvature import Curvature, curvature
from modelkit.families.irls import Working
from modelkit.latent.columns import Columns
from modelkit.latent.model import LatentModel, LatentSums, Mode, Total
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.bordered import BorderedFactor, BorderedMatrix, Patch


@dataclass(frozen=True)
class AtMode:
    """What every criterion needs: how the mode moves with θ."""

    model: LatentSums
    mode: Mode

    @property
    def theta(self) -> FloatArray:
        return self.mode.theta

    @property
    def in_memory(self) -> LatentModel:
        assert isinstance(self.model, LatentModel)
        return self.model

    @cached_property
    def curvature(self) -> Curvature | None:
        return curvature(self.model.family, self.mode.working) if isinstance(self.mode.working, Working) else None

    @cached_property
    def observed_gram(self) -> BorderedMatrix:
        if self.mode.working is None or self.model.family.is_canonical:
            return self.mode.gram
        return self.over_rows(lambda columns, bends: columns.cross_products(bends.observed))

    def over_rows(self, work: Callable[[Columns, Curvature], Total]) -> Total:
        """A sum over the rows of a model that is not linear."""
        assert self.mode.working is not None
        return self.model.add_up_at(self.mode.working, lambda part, at: work(part.columns, curvature(part.family, at)))

    @cached_property
    def observed_factor(self) -> BorderedFactor:
        """The factor of H."""
        same = self.observed_gram is self.mode.gram
        return self.mode.factor if same else self.mode.penalty.factor(self.observed_gram)

    @cached_property
    def slopes(self) -> list[Patch]:
        """Sₖ = ∂S/∂θₖ"""
        return self.model.layout.slopes(self.theta)

    @cached_property
    def pulls(self) -> FloatArray:
        """Sₖx, in columns."""
        return np.reshape([slope @ self.mode.coef for slope in self.slopes], (-1, len(self.mode.coef))).T

    @cached_property
    def movement(self) -> FloatArray:
        """dx/dθₖ = −H⁻¹Sₖx, in columns."""
        return -self.observed_factor.solve(self.pulls)

    @cached_property
    def traces(self) -> tuple[FloatArray, FloatArray]:
        """tr(ΣSₖ), and tr(ΣSⱼΣSₖ) for each pair, with the mode's own Σ."""
        return self.mode.factor.traces(self.slopes)

    @cached_property
    def prior_traces(self) -> tuple[FloatArray, FloatArray]:
        return self.model.layout.penalty_traces(self.theta)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, tr(Σ·X'WX) = p − tr(ΣS), if the precisions are log-linear."""
        layout = self.model.layout
        return layout.size - len(layout.constraints) - float(self.traces[0][layout.are_weights].sum())


@dataclass(frozen=True)
class Laplace(AtMode):
    """Minus the log marginal likelihood at one θ, with its derivatives."""

    restricted: bool = True
    given_scale: float | None = None  # if there is none, φ takes its best value for this θ

    @property
    def _integrated(self) -> int:
        return self.model.layout.flat_size if self.restricted else 0

    @cached_property
    def scale(self) -> float:
        return self.given_scale or self.model.saturated.best_scale(self.mode.penalised_deviance, self._integrated)

    @cached_property
    def _factor(self) -> BorderedFactor:
        if self.restricted:
            return self.observed_factor
        return BorderedFactor(self.mode.penalty.added_to(self.observed_gram), self.model.layout.fixed_effects)

    @cached_property
    def value(self) -> float:
        misfit = self.mode.penalised_deviance / (2 * self.scale) - self.model.saturated.log_likelihood(self.scale)
        log_dets = self._factor.log_det - self.model.layout.penalty_log_det(self.theta)
        return misfit + (log_dets - self._integrated * math.log(2 * math.pi * self.scale)) / 2

    @cached_property
    def _posterior_traces(self) -> tuple[FloatArray, FloatArray]:
        return self.traces if self._factor is self.mode.factor else self._factor.traces(self.slopes)

    @cached_property
    def roughness(self) -> FloatArray:
        """x'Sₖx/φ"""
        return np.asarray(np.einsum("i,ik->k", self.mode.coef, self.pulls) / self.scale)

    @cached_property
    def gradient(self) -> FloatArray:
        return (self.roughness + self._posterior_traces[0] - self.prior_traces[0]) / 2 + self._indirect

    @cached_property
    def _indirect(self) -> FloatArray:
        """The slope of ½ log|H| through W."""
        if self.mode.working is None:
            return np.zeros(len(self.theta))
        factor = self._factor
        slope = self.over_rows(lambda X, bends: X.transpose_times(bends.observed_slope * X.row_variances(factor)))
        return np.asarray(np.einsum("i,ik->k", slope, self.movement) / 2)

    @cached_property
    def hessian(self) -> FloatArray:
        """Exact for a linear model. It leaves out how W changes, and unknown ∂²S."""
        hessian = self.pulls.T @ self.movement / self.scale + (self.prior_traces[1] - self._posterior_traces[1]) / 2
        start = 0
        for _, precision, own in self.model.layout.precisions(self.theta):
            part = slice(start, start := start + len(own))
            hessian[part, part] += precision.bends(own, self.gradient[part], self._indirect[part])
        if self.given_scale is None and not self.model.family.scale_is_known:  # φ follows θ
            residual_df = self.model.saturated.n - self._integrated
            hessian -= np.outer(self.roughness, self.roughness) / (2 * residual_df)
        return np.asarray((hessian + hessian.T) / 2)

    @property
    def hessian_is_exact(self) -> bool:
        parts = self.model.layout.precisions(self.theta)
        return self.mode.working is None and all(precision.knows_bends for _, precision, own in parts if len(own))

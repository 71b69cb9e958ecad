"""The likelihood of g(E y) = Xβ + Zb + offset, with the effects integrated out by Laplace's approximation:

    −log L = −ℓ(η) + ½u'u + ½log|H|,    at the mode u for the given β and Ψ, with the observed information in H.

β is a parameter of the search, like Ψ. Taking it from the joint mode would be quicker, but shrinks it towards 0 where
groups are small. For a single effect, adaptive Gauss-Hermite quadrature corrects each group's integral.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelkit.families.curvature import curvature, observed_information
from modelkit.families.family import Family, NegativeBinomial, Outcome, RowTerms
from modelkit.families.irls import Step, Working, descend
from modelkit.families.theta import ThetaLikelihood, largest_theta
from modelkit.latent.grouped.effects import Effects, Root, Stacks
from modelkit.latent.grouped.elimination import EffectsFactor, Pattern
from modelkit.latent.scale import Saturated
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.optimise import jacobian

MODE_TOLERANCE = 1e-19  # log|H| is not stationary at the mode, so the mode needs twice the usual digits


@dataclass(frozen=True, eq=False)
class DispersedOutcome:
    """The outcome under one value of the family's dispersion α: log φ, or the negative binomial's log θ."""

    family: Family
    outcome: Outcome
    scale: float
    saturated: Saturated

    @cached_property
    def constant(self) -> float:
        """The log likelihood where μ = y."""
        return self.saturated.log_likelihood(self.scale)

    def terms(self, eta: FloatArray, observed: bool = False) -> RowTerms:
        """The rows' deviances, scores and information, over φ."""
        terms = np.empty((3, len(eta)))
        for rows in row_blocks(len(eta), width=8):
            own = self.family.row_terms(self.outcome.take(rows), eta[rows])
            if observed and not self.family.is_canonical:
                own = own._replace(weights=observed_information(self.family, own, eta[rows]))
            terms[0, rows], terms[1, rows], terms[2, rows] = own
        return RowTerms(*(terms if self.scale == 1 else terms / self.scale))

    def information_slopes(self, eta: FloatArray, terms: RowTerms) -> FloatArray:
        """The derivative in η of the observed information."""
        mu = self.family.link.inverse(eta)
        if self.family.is_canonical:
            return np.asarray(terms.weights * self.family.link.bends(eta, mu)[0])
        working = Working(eta, mu, self.terms(eta).weights, (self.outcome.y - mu) / self.family.link.slope(eta), 0.0)
        return curvature(self.family, working).observed_slope

    def dispersion_scores(self, eta: FloatArray, terms: RowTerms) -> FloatArray:
        """∂ℓ/∂α in each row, less that of the `constant`."""
        if not isinstance(self.family, NegativeBinomial):
            return terms.deviances / 2
        mu, theta = self.family.link.inverse(eta), self.family.theta
        excess = (self.outcome.y - mu) / (theta + mu)
        return np.asarray(theta * self.outcome.weights * (np.log1p(excess) - excess))

    def dispersion_slopes(self, eta: FloatArray, terms: RowTerms) -> tuple[float, FloatArray, FloatArray]:
        """The derivatives in α of the `constant`, the scores and the observed information."""
        if not isinstance(self.family, NegativeBinomial):
            slope = jacobian(lambda move: self.saturated.log_likelihood(self.scale * math.exp(move[0])), np.zeros(1))
            return float(slope[0]), -terms.scores, -terms.weights
        link, theta = self.family.link, self.family.theta
        mu, constant = link.inverse(eta), theta * ThetaLikelihood(self.outcome).derivatives(theta, self.outcome.y)[0]
        share, share_slope = mu / (theta + mu), theta * link.slope(eta) / (theta + mu) ** 2
        return constant, terms.scores * share, terms.weights * share - terms.scores * share_slope


@dataclass(frozen=True, eq=False)
class GeneralisedMixed:
    """The likelihood. Its other parameters are β and then α, if the family has one."""

    effects: Effects
    pattern: Pattern
    columns: FloatArray  # a row for each column of X, orthogonal and of a size that makes a change of 1 in β large
    family: Family
    outcome: Outcome
    offset: FloatArray | None
    start: FloatArray
    points: int = 1  # of the quadrature

    @property
    def rank(self) -> int:
        return len(self.columns)

    @cached_property
    def units(self) -> FloatArray:
        weights = self.response(self.start).terms(self.fixed_part(self.start)).weights
        return self.effects.typical_errors(self.effects.products(weights))

    @property
    def first_guess(self) -> FloatArray:
        return np.diag(self.units)

    @cached_property
    def ranges(self) -> FloatArray:
        lower, upper = np.full(len(self.start), -np.inf), np.full(len(self.start), np.inf)
        if isinstance(self.family, NegativeBinomial):
            upper[-1] = math.log(largest_theta(self.outcome.y))
        lower[self.rank :] = self.start[self.rank :] - 40
        return np.array([np.minimum(self.start, upper), lower, upper])

    @cached_property
    def _saturated(self) -> Saturated:
        return Saturated.of(self.family, self.outcome)

    def response(self, other: FloatArray) -> DispersedOutcome:
        if isinstance(self.family, NegativeBinomial):
            family = replace(self.family, theta=math.exp(other[-1]))
            return DispersedOutcome(family, self.outcome, 1.0, Saturated.of(family, self.outcome))
        scale = 1.0 if self.family.scale_is_known else float(np.exp(other[-1]))
        return DispersedOutcome(self.family, self.outcome, scale, self._saturated)

    def fixed_part(self, other: FloatArray) -> FloatArray:
        eta = other[: self.rank] @ self.columns
        return eta if self.offset is None else eta + self.offset

    def at(self, root: Root, other: FloatArray, near: "GeneralisedPoint | None" = None) -> "GeneralisedPoint":
        return GeneralisedPoint(self, root, other, near)


class _Linearised(NamedTuple):
    eta: FloatArray
    terms: RowTerms  # with the observed information
    deviance: float


class _Averages(NamedTuple):
    """Over each group's posterior, whose log density is g(u). Laplace's approximation puts all its mass at the mode."""

    correction: float  # of log L
    scores: FloatArray
    dispersion_score: float
    squares: FloatArray  # Σ u·(Λ'Z'·scores)'
    drift: FloatArray | float = 0.0  # the derivative of log L in each group's centre: E g'(u)
    stretch: FloatArray | float = 1.0  # and in the log of its spread, by row: 1 + E g'(u)·(u − mode)


class GeneralisedPoint:
    """−log L at one Ψ, β and α, with the mode of the effects."""

    def __init__(self, model: GeneralisedMixed, root: Root, other: FloatArray, near: "GeneralisedPoint | None") -> None:
        self.model, self.root, self.other, self.effects = model, root, other, model.effects
        self.response, self._fixed = model.response(other), model.fixed_part(other)
        self.coef, self.scale = other[: model.rank], self.response.scale
        end = descend(self._start(near), self._at, self._objective, self._propose, MODE_TOLERANCE)
        if not end.converged or end.step.solution is None:
            raise np.linalg.LinAlgError("the effects have no mode")
        self.u, (self.eta, self.terms, self.deviance) = end.coef, end.state
        self.products, self.factor = end.step.solution
        laplace = (self._objective(end.coef, end.state) + self.factor.log_det) / 2 - self.response.constant
        self.value = laplace if model.points == 1 else laplace - self._averages.correction

    # The mode, by Newton's method

    def _start(self, near: "GeneralisedPoint | None") -> tuple[FloatArray, _Linearised]:
        """The mode of the model as it is linearised at a point nearby; or else 0."""
        if near is not None:
            pulls = self.effects.transpose_times(near.terms.scores + near.terms.weights * (near.eta - self._fixed))
            factor = EffectsFactor(self.effects, self.model.pattern, near.products, self.root)
            u = factor.solve(self.effects.mixed(self.root.matrix.T, pulls))
            if (state := self._at(u)).deviance < 10 * near.deviance + 100:
                return u, state
        u = np.zeros(self.effects.size)
        if not np.isfinite((state := self._at(u)).deviance):
            raise np.linalg.LinAlgError("the means are not valid")
        return u, state

    def _at(self, u: FloatArray) -> _Linearised:
        eta = self._fixed + self.effects.times(self.effects.mixed(self.root.matrix, u))
        terms = self.response.terms(eta, observed=True)
        return _Linearised(eta, terms, float(terms.deviances.sum()))

    def _objective(self, u: FloatArray, state: _Linearised) -> float:
        return state.deviance + float(u @ u)

    def _propose(self, u: FloatArray, state: _Linearised) -> Step[tuple[Stacks, EffectsFactor] | None]:
        effects, weights = self.effects, state.terms.weights
        slope = effects.mixed(self.root.matrix.T, effects.transpose_times(state.terms.scores)) - u
        try:
            factor = EffectsFactor(effects, self.model.pattern, products := effects.products(weights), self.root)
            solution = products, factor
        except np.linalg.LinAlgError:  # away from the mode, the observed information may be negative
            factor, solution = (
                EffectsFactor(effects, self.model.pattern, effects.products(abs(weights)), self.root),
                None,
            )
        change = factor.solve(slope)
        rounding = 1e-3 * abs(float(np.einsum("i,i,i->", weights, state.eta, state.eta))) + 1
        return Step(change, float(change @ slope), self._objective(u, state) + rounding, solution)

    # Quadrature

    @cached_property
    def _averages(self) -> _Averages:
        if self.model.points > 1:
            return self._by_quadrature()
        return _Averages(
            0.0, self.terms.scores, float(self._dispersion_scores(self.eta, self.terms).sum()), self.moments[1]
        )

    def _dispersion_scores(self, eta: FloatArray, terms: RowTerms) -> FloatArray:
        has_dispersion = len(self.other) > self.model.rank
        return self.response.dispersion_scores(eta, terms) if has_dispersion else np.zeros(len(eta))

    def _by_quadrature(self) -> _Averages:
        """The nodes are centred at each group's mode, and spread by its curvature there."""
        groups, loadings = self.effects.cells[0, 0], self.root.matrix[0, 0] * self.effects.groupings[0].values[0]
        spread = np.sqrt(self.factor.inverse[0, 0][0, 0])
        shifts, least = loadings * spread[groups.of_row], groups.totals(self.terms.deviances) + self.u**2
        sums, scores = np.zeros((5, len(self.u))), np.zeros(len(self.eta))
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(self.model.points), strict=True):
            u, eta = self.u + node * spread, self.eta + node * shifts
            terms = self.response.terms(eta)
            mass = np.nan_to_num(weight * np.exp((node**2 + least - groups.totals(terms.deviances) - u**2) / 2))
            pull, by_dispersion = (
                groups.totals(loadings * terms.scores),
                groups.totals(self._dispersion_scores(eta, terms)),
            )
            sums[0] += mass
            sums[1:] += np.where(mass > 0, mass * [by_dispersion, u * pull, pull - u, (pull - u) * node * spread], 0)
            scores += np.nan_to_num(mass[groups.of_row] * terms.scores)
        by_dispersion, squares, drift, stretch = sums[1:] / sums[0]
        return _Averages(
            float(np.log(sums[0] / math.sqrt(2 * math.pi)).sum()),
            scores / sums[0, groups.of_row],
            float(by_dispersion.sum()),
            np.array([[squares.sum()]]),
            drift,
            1 + stretch[groups.of_row],
        )

    # Derivatives

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.factor.hat, self.effects.outer(self.u, self.u)

    @cached_property
    def _gradients(self) -> tuple[FloatArray, FloatArray]:
        """log|H| changes with W, and so with η. One solve with H, the `adjoint`, carries that through the mode."""
        effects, averages, terms = self.effects, self._averages, self.terms
        variances = effects.row_forms(self.factor.covariances) * averages.stretch
        skew = variances * self.response.information_slopes(self.eta, terms) / 2
        adjoint = self.factor.solve(effects.mixed(self.root.matrix.T, effects.transpose_times(skew)) - averages.drift)
        by_row = effects.times(effects.mixed(self.root.matrix, adjoint))
        hat = self.factor.hat if self.model.points == 1 else variances @ terms.weights
        through_mode = effects.outer(self.u, adjoint + averages.drift / 2)
        slope = self.root.unscaled(hat - averages.squares + through_mode + through_mode.T) / 2
        others = self.model.columns @ (skew - terms.weights * by_row - averages.scores)
        if len(self.other) > self.model.rank:
            constant, of_scores, of_weights = self.response.dispersion_slopes(self.eta, terms)
            explicit = constant + averages.dispersion_score
            others = np.append(others, variances @ of_weights / 2 + by_row @ of_scores - explicit)
        return slope, others

    @property
    def slope(self) -> FloatArray:
        return self._gradients[0]

    @property
    def other_slope(self) -> FloatArray:
        return self._gradients[1]

    @cached_property
    def modes(self) -> FloatArray:
        """−∂u/∂β, in rows."""
        return self.factor.solve(self._pulls)

    @cached_property
    def _pulls(self) -> FloatArray:
        return self.effects.mixed(
            self.root.matrix.T, self.effects.transpose_times(self.model.columns * self.terms.weights)
        )

    @property
    def coef_information(self) -> FloatArray:
        """X'V⁻¹X, which leaves out how W changes."""
        return np.asarray((self.model.columns * self.terms.weights) @ self.model.columns.T - self._pulls @ self.modes.T)

    def information(self, changes: FloatArray) -> FloatArray:
        own = slice(len(changes), len(changes) + self.model.rank)
        information = np.full((len(changes) + len(self.other),) * 2, np.nan)
        information[own, own] = self.coef_information
        return information

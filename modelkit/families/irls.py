"""Iteratively reweighted least squares: Fisher scoring for a generalised linear model.

Each step regresses the working response z = η + (y − μ)/μ' on the model with weights w·μ'²/V(μ), where μ' = dμ/dη,
and is halved until the (penalised) deviance does not rise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.family import Family, Outcome
from modelkit.numerics.arrays import FloatArray, row_blocks

MAX_HALVINGS = 40


class HasCoefficients(Protocol):
    @property
    def coef(self) -> FloatArray: ...


Solution = TypeVar("Solution", bound=HasCoefficients)


@dataclass(frozen=True)
class Working:
    """The model linearised at η."""

    eta: FloatArray
    mu: FloatArray
    weights: FloatArray
    residuals: FloatArray  # z − η
    deviance: float  # infinite if η is not valid


@dataclass(frozen=True)
class Scoring(Generic[Solution]):
    coef: FloatArray
    working: Working  # at `coef`
    solution: Solution  # the last weighted fit; at convergence, its weights are those at `coef`
    iterations: int
    converged: bool


def linearise(family: Family, outcome: Outcome, eta: FloatArray) -> Working:
    """Means, working weights, working residuals and the deviance, in blocks that stay in the cache."""
    mu, weights, residuals, deviance = np.empty_like(eta), np.empty_like(eta), np.empty_like(eta), 0.0
    for rows in row_blocks(len(eta), width=6):
        part, slope = outcome.take(rows), family.link.slope(eta[rows])
        mu[rows] = family.link.inverse(eta[rows])
        weights[rows] = part.weights * slope * (slope / family.variance(mu[rows]))
        residuals[rows] = (part.y - mu[rows]) / slope
        deviance += family.deviance(part, mu[rows])
    return Working(eta, mu, weights, residuals, deviance if np.isfinite(deviance) else np.inf)


def irls(
    family: Family,
    outcome: Outcome,
    solve: Callable[[FloatArray, FloatArray], Solution],
    predict: Callable[[FloatArray], FloatArray],
    *,
    offset: FloatArray | None = None,
    start: FloatArray | None = None,
    penalty: Callable[[FloatArray], float] = lambda coef: 0.0,
    tolerance: float = 1e-14,
    max_iterations: int = 100,
) -> Scoring[Solution]:
    """Minimise deviance + penalty.

    `solve(z, weights)` is the weighted (and penalised) least-squares fit, and `predict(coef)` is X·coef. The loop
    stops when a full step would lower the deviance by less than `tolerance` times its size.
    """

    def at(coef: FloatArray) -> Working:
        return linearise(family, outcome, predict(coef) if offset is None else predict(coef) + offset)

    def step_from(working: Working, with_residuals: bool = True) -> Solution:
        z = working.eta + working.residuals if with_residuals else working.eta
        return solve(z if offset is None else z - offset, working.weights)

    coef, current = _valid_start(family, outcome, at, step_from, start)
    for iteration in range(1, max_iterations + 1):
        solution = step_from(current)
        step, objective = solution.coef - coef, current.deviance + penalty(coef)
        size = objective + (0.1 if family.scale_is_known else 1e-10 * _sum_of_squares(current.eta, current.weights))
        gain = _sum_of_squares(predict(step), current.weights) + penalty(step)
        if gain <= tolerance * size:
            return Scoring(coef, current, solution, iteration, True)
        for _ in range(MAX_HALVINGS):
            trial = at(coef + step)
            change = trial.deviance + penalty(coef + step) - objective
            if change <= 1e-13 * size:
                break
            step = step / 2
        if change > 1e-13 * size or (change >= 0 and gain > 1e-12 * size):  # rounding, or the edge of the valid range
            return Scoring(coef, current, solution, iteration, gain <= 1e-8 * size)
        coef, current = coef + step, trial
    return Scoring(coef, current, solution, max_iterations, False)


def _sum_of_squares(values: FloatArray, weights: FloatArray) -> float:
    return float(np.einsum("i,i,i->", values, values, weights))


def _valid_start(
    family: Family,
    outcome: Outcome,
    at: Callable[[FloatArray], Working],
    step_from: Callable[[Working, bool], HasCoefficients],
    start: FloatArray | None,
) -> tuple[FloatArray, Working]:
    """The given start, or else one step from the data themselves, or else the fit to a constant mean."""
    if start is not None and np.isfinite((working := at(start)).deviance):
        return start, working
    near_data = family.start(outcome)
    constant = np.full(len(near_data), np.average(near_data, weights=outcome.weights))
    for mu, with_residuals in ((near_data, True), (constant, False)):
        guess = linearise(family, outcome, family.link.link(mu))
        if np.isfinite(guess.deviance):
            coef = step_from(guess, with_residuals).coef
            if np.isfinite((working := at(coef)).deviance):
                return coef, working
    raise ModelError(
        f"No coefficients were found that keep the {family.name} means valid under the {family.link.name} link. "
        "Add an intercept, or use another link."
    )

"""Iteratively reweighted least squares: Fisher scoring for a generalised linear model.

Each step regresses the working response z = η + (y − μ)/μ' on the model with weights w·μ'²/V(μ), where μ' = dμ/dη,
and is halved until the (penalised) deviance falls. `irls` takes any weighted fit, a penalised one too; scoring.py runs
the same loop on the blocks of a model matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.family import Family, Outcome
from modelkit.numerics.arrays import FloatArray, row_blocks

MAX_HALVINGS = 80
TOLERANCE = 1e-14


class HasCoefficients(Protocol):
    @property
    def coef(self) -> FloatArray: ...


Solution = TypeVar("Solution", bound=HasCoefficients)
State = TypeVar("State")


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


class Step(NamedTuple, Generic[Solution]):
    """What Fisher scoring proposes from some coefficients."""

    change: FloatArray
    gain: float  # the fall in the objective that it promises
    size: float  # of the objective, to judge the gain by
    solution: Solution


class Descent(NamedTuple, Generic[State, Solution]):
    coef: FloatArray
    state: State  # at `coef`
    step: Step[Solution]  # from `coef`, not taken
    iterations: int
    converged: bool


def descend(
    start: tuple[FloatArray, State],
    at: Callable[[FloatArray], State],
    objective: Callable[[FloatArray, State], float],
    propose: Callable[[FloatArray, State], Step[Solution]],
    tolerance: float = TOLERANCE,
    max_iterations: int = 100,
) -> Descent[State, Solution]:
    """Take the proposed steps until one promises less than `tolerance` times the objective's size.

    A step is halved until it keeps a tenth of its promise. `at(coef)` evaluates the model, and is the costly part.
    """
    coef, state = start
    for iteration in range(1, max_iterations + 1):
        step = propose(coef, state)
        if step.gain <= tolerance * step.size or iteration == max_iterations:
            return Descent(coef, state, step, iteration, step.gain <= tolerance * step.size)
        for halvings in range(MAX_HALVINGS):
            share = 0.5**halvings
            trial = coef + share * step.change
            trial_state = at(trial)
            fall = objective(coef, state) - objective(trial, trial_state)
            if kept_promise := fall >= 0.1 * share * step.gain - 1e-13 * step.size:
                break
        is_too_small_to_see = not halvings and step.gain <= 1e-12 * step.size
        if not kept_promise or (fall <= 0 and not is_too_small_to_see):  # rounding, or the valid range's edge
            break
        coef, state = trial, trial_state
    return Descent(coef, state, step, iteration, step.gain <= 1e-8 * step.size)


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
    tolerance: float = TOLERANCE,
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

    def objective(coef: FloatArray, working: Working) -> float:
        return working.deviance + penalty(coef)

    def propose(coef: FloatArray, working: Working) -> Step[Solution]:
        solution = step_from(working)
        change = solution.coef - coef
        floor = 0.1 if family.scale_is_known else 1e-10 * _sum_of_squares(working.eta, working.weights)
        gain = _sum_of_squares(predict(change), working.weights) + penalty(change)
        return Step(change, gain, objective(coef, working) + floor, solution)

    end = descend(
        _valid_start(family, outcome, at, step_from, start), at, objective, propose, tolerance, max_iterations
    )
    return Scoring(end.coef, end.state, end.step.solution, end.iterations, end.converged)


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
    raise no_valid_start(family)


def no_valid_start(family: Family) -> ModelError:
    return ModelError(
        f"No coefficients were found that keep the {family.name} means valid under the {family.link.name} link. "
        "Add an intercept, or use another link."
    )

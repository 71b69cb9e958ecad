"""Iteratively reweighted least squares: Fisher scoring for a generalised linear model.

Each step regresses the working response z = η + (y − μ)/μ' on the model with weights w·μ'²/V(μ), where μ' = dμ/dη,
and is halved until the (penalised) deviance falls. The start and the loop are here. scoring.py runs them on a model
matrix, and latent/model.py with a penalty.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.family import Family, Outcome
from modelkit.numerics.arrays import FloatArray, row_blocks

MAX_HALVINGS = 80
TOLERANCE = 1e-14

Solution = TypeVar("Solution")
State = TypeVar("State")
Evaluated = TypeVar("Evaluated", bound="RowSums")


class RowSums(Protocol):
    """The sums over the rows at some coefficients."""

    @property
    def deviance(self) -> float: ...

    @property
    def predictor_squares(self) -> float: ...


@dataclass(frozen=True)
class Working:
    """The model linearised at η."""

    eta: FloatArray
    mu: FloatArray
    weights: FloatArray
    residuals: FloatArray  # z − η
    deviance: float  # infinite if η is not valid

    @property
    def predictor_squares(self) -> float:
        """Σ Wη², which sets the size of rounding errors."""
        return float(np.einsum("i,i,i->", self.weights, self.eta, self.eta))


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
        for share, trial, trial_state in halved_steps(coef, step.change, at):
            fall = objective(coef, state) - objective(trial, trial_state)
            if kept_promise := fall >= 0.1 * share * step.gain - 1e-13 * step.size:
                break
        is_too_small_to_see = share == 1 and step.gain <= 1e-12 * step.size
        if not kept_promise or (fall <= 0 and not is_too_small_to_see):  # rounding, or the valid range's edge
            break
        coef, state = trial, trial_state
    return Descent(coef, state, step, iteration, step.gain <= 1e-8 * step.size)


def halved_steps(
    coef: FloatArray, change: FloatArray, at: Callable[[FloatArray], State]
) -> Iterator[tuple[float, FloatArray, State]]:
    """The whole step, half of it, and so on: each share, with the coefficients and the model there."""
    for halvings in range(MAX_HALVINGS):
        trial = coef + 0.5**halvings * change
        yield 0.5**halvings, trial, at(trial)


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


def valid_start(
    family: Family,
    given: FloatArray | None,
    regress: Callable[[float | None], FloatArray | None],
    mean: Callable[[], float],
    at: Callable[[FloatArray], Evaluated],
) -> tuple[FloatArray, Evaluated]:
    """The given start, or else one step from the data themselves, or else the fit to a constant `mean`.

    `regress` fits the `starting_response` for its argument, and gives None if it cannot.
    """

    def proposals() -> Iterator[FloatArray | None]:
        yield given
        yield regress(None)
        yield regress(mean())

    for coef in proposals():
        if coef is not None and np.isfinite((state := at(coef)).deviance):
            return coef, state
    raise ModelError(
        f"No coefficients were found that keep the {family.name} means valid under the {family.link.name} link. "
        "Add an intercept, or use another link."
    )


def starting_response(
    family: Family, outcome: Outcome, offset: FloatArray | None, mean: float | None
) -> tuple[FloatArray, FloatArray]:
    """What the first step regresses, and its weights: z at means near the data, or else η at a constant mean."""
    mu = family.start(outcome) if mean is None else np.full(len(outcome.y), mean)
    eta = family.link.link(mu)
    slope = family.link.slope(eta)
    z = eta + (outcome.y - mu) / slope if mean is None else eta
    return z if offset is None else z - offset, outcome.weights * slope * (slope / family.variance(mu))


def starting_total(family: Family, outcome: Outcome) -> float:
    """The weighted sum of the means near the data. Over the total weight, it is a valid constant mean."""
    return float(family.start(outcome) @ outcome.weights)

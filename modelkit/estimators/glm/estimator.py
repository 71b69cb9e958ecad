"""The glm estimator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import counted, warn
from modelkit.estimators.glm.results import GlmResults
from modelkit.estimators.glm.separation import Separation, find_separation, warn_of_separation
from modelkit.families.family import Binomial, NegativeBinomial, Poisson, make_family
from modelkit.families.outcome import read_outcome
from modelkit.families.scoring import Maximum, Problem, Scoring
from modelkit.families.theta import ThetaLikelihood, largest_theta
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.model_matrix import RowBlock
from modelkit.results.estimator import Abilities
from modelkit.results.generalised import df_of_tests
from modelkit.results.linear import warn_if_exact
from modelkit.results.parameters import Parameters
from modelkit.results.robust import robust_parameters
from modelkit.results.sandwich import SandwichEstimator
from modelkit.results.storage import remember

Kind = TypeVar("Kind", bound=Scoring)

MOST_ROUNDS = 100  # of β and θ in turn


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeneralisedLinearModel(SandwichEstimator):
    """Maximum likelihood for g(μ) = Xβ + offset with Var(y) = φ·V(μ)/w. The covariance is φ(X'WX)⁻¹.

    family: "gaussian" (the default), "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial",
        "quasipoisson" or "negbin", whose θ is estimated too. A binomial response is 0/1, boolean, two levels (the
        second is the event), cbind(successes, failures), or a proportion with the trials as weights.
    link: R's default for the family, or "identity", "log", "inverse", "sqrt", "1/mu^2", "logit", "probit", "cloglog"
        or "cauchit", where the family takes it.
    weights: a column's name or an array of prior weights w; by default 1.
    offset: a column's name or an array, added to Xβ with no coefficient.
    cov_type: None, or a sandwich covariance: "HC0" to "HC3", "cluster" with `groups`, or "HAC" with `lags`.

    >>> import modelkit as mk
    >>> fit = mk.Model("count ~ spray", mk.datasets.load("InsectSprays"), family="poisson").fit()
    >>> round(fit.deviance, 2), fit.df_resid
    (98.33, 66)
    """

    family: str = "gaussian"
    link: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None

    name = "glm"
    abilities = Abilities(
        offsets=True,
        examples=(
            ("event ~ x + z + g", {"family": "binomial"}),
            ("y ~ x * g", {"family": "gamma", "link": "log", "weights": "w", "cov_type": "HC3"}),
            ("count ~ x + offset(log(w))", {"family": "negbin"}),
        ),
    )

    def check_options(self) -> None:
        super().check_options()
        family = make_family(self.family, self.link)
        self._set("family", family.name)
        self._set("link", self.link and family.link.name)

    def fit(self, design: Design) -> GlmResults:
        family = make_family(self.family, self.link)
        problem = Problem(family, design.matrix, read_outcome(design, family), design.offset)
        if isinstance(family, NegativeBinomial):
            problem, maximum = with_theta(problem, partial(_best_theta, problem, ThetaLikelihood(problem.outcome)))
        else:
            maximum = problem.maximise()
        residuals, sums = row_figures(problem, maximum.solution.coef)
        separation = find_separation(problem, maximum, residuals)
        fit = self.conclude(design, problem, maximum, sums, separation)
        remember(fit.response, outcome=problem.outcome, deviance_residuals=residuals)
        return fit

    def conclude(
        self, design: Design, problem: Scoring, maximum: Maximum, sums: "Misfit", separation: Separation | None
    ) -> GlmResults:
        """The results, from the maximum and the sums over the rows there."""
        family, solution = problem.family, maximum.solution
        if separation:
            warn_of_separation(separation, design.names, isinstance(family, Binomial))
        warn_if_on_edge(problem, solution.coef)
        nobs, scale = problem.whole.count, 1.0
        if not family.scale_is_known:
            scale = sums.pearson / (nobs - solution.rank or math.nan)
            warn_if_exact(nobs, solution.rank, not separation and sums.pearson <= 1e-28 * sums.squares)
        df_resid = nobs - solution.rank
        df = math.inf if self.cov_type else df_of_tests(family, df_resid)  # a sandwich does not use the dispersion
        fit = GlmResults(
            design=design,
            estimator=self,
            converged=maximum.converged and not (separation and separation.is_complete),
            df_resid=df_resid,
            scale=scale,
            parameters=Parameters.of(design, solution.estimates, solution.unscaled.scaled(scale), df),
            deviance=sums.deviance,
            family=family,
            _solution=solution,
            _iterations=maximum.iterations,
            _runaway=separation.columns if separation else np.zeros(design.matrix.p, dtype=bool),
        )
        if self.cov_type:
            fit = replace(fit, parameters=robust_parameters(fit, self))
        remember(fit.response, scoring=problem)
        return fit


class Misfit(NamedTuple):
    deviance: float
    pearson: float  # χ², if the dispersion is to be estimated
    squares: float  # the same sum for the means, to tell an exact fit by


def warn_if_on_edge(problem: Scoring, coef: FloatArray) -> None:
    if rows := problem.rows_on_edge(coef):
        safe_link = "logit" if isinstance(problem.family, Binomial) else "log"
        warn(
            f"The fitted mean lies on the edge of what the {problem.family.link.name} link allows in "
            f"{counted(rows, 'row')}, so standard errors and tests do not hold. Use the {safe_link} link.",
            "edge",
        )


def row_figures(problem: Problem, coef: FloatArray) -> tuple[FloatArray, Misfit]:
    """The deviance residuals and the sums, in one pass."""
    family, centred, residuals = problem.family, problem.matrix.to_centred(coef), np.empty(problem.matrix.n)
    direction = np.sign(family.link.slope(np.ones(1)))  # under the inverse links, μ falls as η rises

    def of_block(block: RowBlock) -> FloatArray:
        outcome, eta = problem.outcome.take(block.rows), problem.predictor(block, centred)
        terms = family.row_terms(outcome, eta)
        residuals[block.rows] = np.copysign(np.sqrt(np.abs(terms.deviances)), direction * terms.scores)
        if family.scale_is_known:
            return np.zeros(2)
        mu = family.link.inverse(eta)
        precision = np.where(outcome.weights > 0, outcome.weights / family.variance(mu), 0)
        return np.array([np.nansum(precision * (outcome.y - mu) ** 2), np.nansum(precision * mu**2)])

    pearson, squares = np.sum(list(problem.matrix.map_blocks(of_block)), axis=0)
    return residuals, Misfit(float(np.einsum("i,i->", residuals, residuals)), float(pearson), float(squares))


def counted_means(problem: Problem, coef: FloatArray) -> FloatArray:
    """μ, with a harmless 1 in the rows of zero weight."""
    eta = problem.matrix @ coef if problem.offset is None else problem.matrix @ coef + problem.offset
    return np.where(problem.outcome.weights > 0, problem.family.link.inverse(eta), 1.0)


def _best_theta(
    problem: Problem, likelihood: ThetaLikelihood, coef: FloatArray, start: float | None
) -> tuple[float, float]:
    mu = counted_means(problem, coef)
    return likelihood.maximise(mu, start), largest_theta(mu)


def with_theta(
    problem: Kind, best_theta: Callable[[FloatArray, float | None], tuple[float, float]]
) -> tuple[Kind, Maximum]:
    """Maximise over β and θ in turn, from the Poisson fit. They are nearly orthogonal, so a few rounds suffice.

    `best_theta(β, start)` gives θ, and the θ that stands for infinity.
    """
    link = problem.family.link
    maximum, theta = replace(problem, family=Poisson(link)).maximise(), None
    iterations, settled = maximum.iterations, False
    for _ in range(MOST_ROUNDS):
        before, (theta, largest) = theta, best_theta(maximum.solution.coef, theta)
        problem = replace(problem, family=NegativeBinomial(link, theta))
        maximum = problem.maximise(maximum.solution.coef)
        iterations += maximum.iterations
        if settled := before is not None and abs(theta / before - 1) < 1e-7:
            break
    if theta is not None and theta > 0.99 * largest:
        warn(
            "The counts vary no more than Poisson counts, so theta has no finite estimate. Use family='poisson'.",
            "no-overdispersion",
        )
    return problem, replace(maximum, iterations=iterations, converged=maximum.converged and settled)

"""The glm estimator."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import counted, warn
from modelkit.estimators.glm.results import GlmResults
from modelkit.estimators.glm.separation import find_separation, warn_of_separation
from modelkit.families.family import Binomial, NegativeBinomial, Poisson, make_family
from modelkit.families.outcome import read_outcome
from modelkit.families.scoring import Maximum, Problem
from modelkit.families.theta import ThetaLikelihood, largest_theta
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.model_matrix import Block
from modelkit.results.estimator import Abilities
from modelkit.results.linear import warn_if_exact
from modelkit.results.sandwich import SandwichEstimator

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
        problem = Problem(family, read_outcome(design, family), design.matrix, design.offset)
        if isinstance(family, NegativeBinomial):
            problem, maximum = _with_theta(problem, design)
        else:
            maximum = problem.maximise()
        solution = maximum.solution
        residuals, pearson, squares = _row_figures(problem, solution.coef)
        separation = find_separation(problem, maximum, residuals)
        if separation:
            warn_of_separation(separation, design.names, isinstance(family, Binomial))
        _warn_if_on_edge(problem, solution.coef)

        nobs, scale = int(np.count_nonzero(problem.outcome.weights)), 1.0
        if not family.scale_is_known:
            scale = pearson / (nobs - solution.rank or math.nan)
            warn_if_exact(nobs, solution.rank, not separation and pearson <= 1e-28 * squares)
        results = GlmResults(
            design=design,
            estimator=self,
            converged=maximum.converged and not (separation and separation.is_complete),
            df_resid=nobs - solution.rank,
            scale=scale,
            deviance=float(np.einsum("i,i->", residuals, residuals)),
            family=problem.family,
            _outcome=problem.outcome,
            _coef=solution.estimates,
            _cov=solution.unscaled.scaled(scale),
            _solution=solution,
            _iterations=maximum.iterations,
            _deviance_residuals=residuals,
            _runaway=separation.columns if separation else np.zeros(design.matrix.p, dtype=bool),
        )
        return results._with_sandwich(self)


def _warn_if_on_edge(problem: Problem, coef: FloatArray) -> None:
    if rows := problem.rows_on_edge(coef):
        safe_link = "logit" if isinstance(problem.family, Binomial) else "log"
        warn(
            f"The fitted mean lies on the edge of what the {problem.family.link.name} link allows in "
            f"{counted(rows, 'row')}, so standard errors and tests do not hold. Use the {safe_link} link."
        )


def _row_figures(problem: Problem, coef: FloatArray) -> tuple[FloatArray, float, float]:
    """In one pass: the deviance residuals, Pearson's χ², and the same sum for the means, to tell an exact fit by."""
    family, centred, residuals = problem.family, problem.matrix.to_centred(coef), np.empty(problem.matrix.n)
    direction = np.sign(family.link.slope(np.ones(1)))  # under the inverse links, μ falls as η rises

    def of_block(block: Block) -> FloatArray:
        outcome, eta = problem.outcome.take(block.rows), problem.predictor(block, centred)
        terms = family.row_terms(outcome, eta)
        residuals[block.rows] = np.copysign(np.sqrt(np.abs(terms.deviances)), direction * terms.scores)
        if family.scale_is_known:
            return np.zeros(2)
        mu = family.link.inverse(eta)
        precision = np.where(outcome.weights > 0, outcome.weights / family.variance(mu), 0)
        return np.array([np.nansum(precision * (outcome.y - mu) ** 2), np.nansum(precision * mu**2)])

    pearson, squares = np.sum(list(problem.matrix.map_blocks(of_block)), axis=0)
    return residuals, float(pearson), float(squares)


def _with_theta(problem: Problem, design: Design) -> tuple[Problem, Maximum]:
    """Maximise over β and θ in turn, from the Poisson fit. They are nearly orthogonal, so a few rounds suffice."""
    link, likelihood = problem.family.link, ThetaLikelihood(problem.outcome)
    maximum, theta = replace(problem, family=Poisson(link)).maximise(), None
    iterations, settled = maximum.iterations, False
    for _ in range(MOST_ROUNDS):
        mu = link.inverse(design.plus_offset(design.matrix @ maximum.solution.coef))
        mu = np.where(problem.outcome.weights > 0, mu, 1.0)
        before, theta = theta, likelihood.maximise(mu, theta)
        problem = replace(problem, family=NegativeBinomial(link, theta))
        maximum = problem.maximise(maximum.solution.coef)
        iterations += maximum.iterations
        if settled := before is not None and abs(theta / before - 1) < 1e-7:
            break
    if theta is not None and theta > 0.99 * largest_theta(mu):
        warn("The counts vary no more than Poisson counts, so theta has no finite estimate. Use family='poisson'.")
    return problem, replace(maximum, iterations=iterations, converged=maximum.converged and settled)

"""Fit an additive model by MCMC or by INLA."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.errors import counted, warn
from modelkit.estimators.gam.credible import BayesianAdditiveResults
from modelkit.estimators.gam.posterior_checks import check_posterior, warn_of_tiny_groups
from modelkit.estimators.gam.priors import SCALE, Priors, principal_axes
from modelkit.estimators.gam.structure import Structure, assemble, require_rows
from modelkit.families.family import Family
from modelkit.formula.design import Design
from modelkit.latent.columns import Columns
from modelkit.latent.hyperposterior import Hyperposterior, Point
from modelkit.latent.inla import Integral, integrate
from modelkit.latent.mcmc import Bridge, Target, sample_latent
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.marginals import LARGEST_SKEWNESS, Marginals
from modelkit.results.posterior import SampledResults, parameter_names
from modelkit.runtime import generator
from modelkit.smooths.spec import Spec

if TYPE_CHECKING:
    from modelkit.estimators.gam.estimator import AdditiveModel

CHAINS, DRAWS, BURNIN = 4, 1000, 250
ROUGH_MARGINAL = 0.2  # a Monte Carlo error in log_marginal that deserves a warning


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class McmcResults(SampledResults, BayesianAdditiveResults):
    """The posterior of an additive model, as draws."""

    _kept: FloatArray  # the engine's coefficients, a row for each draw that was kept
    _thinning: int
    _bridge: Bridge

    @property
    def draws(self) -> dict[str, FloatArray]:
        """Arrays by chain and draw, as ArviZ takes them: one for each row of `posterior`.

        Unless the draws of a large model were thinned, "effect of <term>" also has the term at the points of `effect`.
        """
        draws, structure = super().draws, self._structure
        for j, term in enumerate(structure.terms if self._thinning == 1 else ()):
            columns = self._term_columns(j, term.basis.grid(term.values(self.design.inputs)))
            draws[f"effect of {term.label}"] = self._marginals(columns).means.reshape(*self._samples.shape[:2], -1)
        return draws

    @property
    def log_marginal(self) -> float:
        """log p(y), by bridge sampling. A flat prior counts as a density of 1; see `bayes_factor`."""
        with np.errstate(all="ignore"):
            value, error = self._bridge.estimate
        if error > ROUGH_MARGINAL:
            warn(f"The log marginal likelihood of {self.formula} has a Monte Carlo error of at least {error:.1g}.")
        return value + self._log_jacobian

    def _marginals(self, columns: Columns) -> Marginals:
        return Marginals.evenly((columns @ self._kept.T).T)

    def _draw_latent(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        j = rng.integers(len(self._kept))
        return self._kept[j], float(self._component_variances[SCALE][j, 0])

    def _method_lines(self) -> list[str]:
        thinned = f"To bound memory, intervals of effects and predictions, DIC and WAIC use {len(self._kept)} draws"
        return [f"MCMC: {self._chain_line()}", *[thinned] * (self._thinning > 1)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InlaResults(BayesianAdditiveResults):
    """The posterior of an additive model, by integrated nested Laplace approximations."""

    _integral: Integral

    @property
    def log_marginal(self) -> float:
        """log p(y), by the same integration. A flat prior counts as a density of 1; see `bayes_factor`."""
        return self._integral.log_marginal + self._log_jacobian

    def _marginals(self, columns: Columns) -> Marginals:
        return self._integral.latent.marginals(columns)

    def _draw_latent(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        return self._integral.latent.draw(rng)

    @cached_property
    def _coefficients(self) -> Marginals:
        shifted = self._integral.coefficients.shifted(self._structure.parametric(self._priors.shift))
        return shifted.part(slice(None), np.flatnonzero(~self._aliased))

    def _moments_of_parameters(self) -> tuple[FloatArray, FloatArray]:
        means, sds = np.reshape([margin.variance_moments() for margin in self._integral.margins], (-1, 2)).T
        return np.append(self._coefficients.mean, means), np.append(self._coefficients.sd, sds)

    def _quantiles(self, probabilities: FloatArray) -> FloatArray:
        variances = [np.exp(-margin.quantiles(1 - probabilities)) for margin in self._integral.margins]
        return np.column_stack([self._coefficients.quantiles(probabilities), *variances])

    def _method_lines(self) -> list[str]:
        if not self._psi.size:
            return ["INLA: no variances to integrate over"]
        return [f"INLA: {self._integral.design} of {counted(len(self._psi), 'point')}"]


@dataclass(frozen=True)
class _Problem:
    """What both methods start from."""

    design: Design
    options: "AdditiveModel"
    structure: Structure
    priors: Priors
    posterior: Hyperposterior
    peaks: list[Point]

    def fields(self, mean: FloatArray, cov: Covariance, variance_means: FloatArray) -> dict[str, Any]:
        """From the means of the engine's coefficients and of exp(−ψ), and the parametric coefficients' covariance."""
        structure, model, latent = self.structure, self.posterior.model, mean + self.priors.shift
        *variances, scale = self.posterior.variances(-np.log(variance_means)[None])[0]
        names = [name for name, aliased in zip(self.design.names, structure.aliased, strict=True) if not aliased]
        return {
            "design": self.design,
            "estimator": self.options,
            "family": model.family,
            "df_resid": model.saturated.n - self.peaks[0].laplace.edf,
            "scale": float(scale),
            "_outcome": model.outcome,
            "_coef": np.where(structure.aliased, np.nan, structure.parametric(latent)),
            "_cov": cov,
            "_structure": structure,
            "_latent": latent,
            "_fitted_eta": model.eta(mean),
            "_variances": np.array(variances[self.priors.coefficients is not None :]),
            "_posterior_names": parameter_names(names, list(self.priors.gammas)),
            "_priors": self.priors,
            "_hyperposterior": self.posterior,
        }


def fit_posterior(
    design: Design, options: "AdditiveModel", specs: list[Spec], family: Family
) -> BayesianAdditiveResults:
    basis = principal_axes(design.basis()) if options.coef_prior else design.basis()
    structure, model = assemble(design, specs, family, basis)
    priors = Priors.of(structure, model.is_linear, options.scale_prior, options.coef_prior)
    posterior = priors.posterior(structure, model)
    require_rows(posterior.model)
    peaks, converged = posterior.peaks()
    check_posterior(peaks[0], priors)
    problem = _Problem(design, options, structure, priors, peaks[0].posterior, peaks)
    if options.method == "MCMC":
        return _sample(problem)
    warn_of_tiny_groups(structure, model)
    return _integrate(problem, converged)


def _integrate(problem: _Problem, converged: bool) -> InlaResults:
    integral = integrate(problem.peaks, problem.structure.transform)
    skewness = integral.coefficients.skewness
    if skewness is not None and np.abs(skewness).max(initial=0) > LARGEST_SKEWNESS:
        name = problem.design.names[int(np.abs(skewness).argmax())]
        warn(f"The posterior of {name} is too skewed for INLA, as with very few events. Use method='MCMC'.")
    variance_means = np.array([margin.variance_moments()[0] for margin in integral.margins])
    return InlaResults(
        **problem.fields(integral.latent.mean, integral.covariance, variance_means),
        converged=converged and problem.peaks[0].laplace.mode.converged,
        _psi=integral.latent.psi,
        _integral=integral,
    )


def _sample(problem: _Problem) -> McmcResults:
    options, structure, target = problem.options, problem.structure, Target.around(problem.peaks)
    count, draws, rng = options.chains or CHAINS, options.draws or DRAWS, generator(options.seed)
    width = len(structure.transform) + len(problem.priors.gammas)
    require_memory(count * draws * (6.0 * width + 60), f"{count:,} chains of {draws:,} draws", "Ask for fewer.")
    chains, thinning = sample_latent(
        target, rng.spawn(count), draws, BURNIN if options.burnin is None else options.burnin
    )
    u, psi, log_targets, parametric, kept, means = zip(*chains, strict=True)
    mean, latent, variances = np.mean(means, axis=0), np.vstack(kept), np.exp(-np.array(psi))
    latent += mean - latent.mean(axis=0)  # thinned draws are centred on the mean of all
    deviations = np.vstack(parametric) - mean[structure.layout.positions[0]]
    cov = Covariance.from_matrix(deviations.T @ deviations / (len(deviations) - 1)).transformed(structure.transform)
    coefficients = np.array(parametric) @ structure.transform.T + structure.parametric(problem.priors.shift)
    return McmcResults(
        **problem.fields(mean, cov, variances.mean(axis=(0, 1))),
        _psi=np.vstack([chain[::thinning] for chain in psi]),
        _samples=np.concatenate([coefficients[:, :, ~structure.aliased], variances], axis=2),
        _kept=latent,
        _thinning=thinning,
        _bridge=Bridge(target, np.vstack(u), np.hstack(log_targets), int(rng.integers(2**63))),
    )._judged()

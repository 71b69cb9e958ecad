"""Fit an additive model by MCMC or by INLA."""

import itertools
from dataclasses import dataclass

import numpy as np

from modelkit.errors import counted, warn
from modelkit.estimators.gam.credible import BayesianAdditiveResults, Inference
from modelkit.estimators.gam.options import AdditiveOptions
from modelkit.estimators.gam.posterior_checks import check_posterior, warn_of_tiny_groups
from modelkit.estimators.gam.priors import SCALE, Priors, principal_axes
from modelkit.estimators.gam.structure import Structure, assemble, refusal_of_correlations, require_rows
from modelkit.families.family import Family
from modelkit.formula.design import Design
from modelkit.latent.columns import Columns
from modelkit.latent.hyperposterior import Hyperposterior, Point
from modelkit.latent.inla import Integral, integrate
from modelkit.latent.mcmc import Bridge, Target, sample_latent
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.marginals import LARGEST_SKEWNESS, Marginals
from modelkit.results.posterior import PosteriorParameters, SampledParameters, parameter_names
from modelkit.results.storage import remember
from modelkit.runtime import generator
from modelkit.smooths.spec import Spec

CHAINS, DRAWS, BURNIN = 4, 1000, 250
ROUGH_MARGINAL = 0.2  # a Monte Carlo error in log_marginal that deserves a warning


@dataclass(frozen=True, eq=False)
class _Sampled:
    """The posterior of an additive model, as draws."""

    psi: FloatArray
    kept: FloatArray  # the engine's coefficients, a row for each draw that was kept
    scales: FloatArray
    has_every_draw: bool
    bridge: Bridge
    chain_line: str

    def marginals(self, columns: Columns) -> Marginals:
        return Marginals.evenly((columns @ self.kept.T).T)

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        j = rng.integers(len(self.kept))
        return self.kept[j], float(self.scales[j])

    def log_marginal(self) -> float:
        with np.errstate(all="ignore"):
            value, error = self.bridge.estimate
        if error > ROUGH_MARGINAL:
            warn(f"The log marginal likelihood has a Monte Carlo error of at least {error:.1g}.", "monte-carlo-error")
        return value

    def lines(self) -> list[str]:
        thinned = f"To bound memory, intervals of effects and predictions, DIC and WAIC use {len(self.kept)} draws"
        return [self.chain_line] if self.has_every_draw else [self.chain_line, thinned]


@dataclass(frozen=True, eq=False)
class _Integrated:
    """The same, by integrated nested Laplace approximations."""

    integral: Integral
    has_every_draw = False

    @property
    def psi(self) -> FloatArray:
        return self.integral.latent.psi

    def marginals(self, columns: Columns) -> Marginals:
        return self.integral.latent.marginals(columns)

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        return self.integral.latent.draw(rng)

    def log_marginal(self) -> float:
        return self.integral.log_marginal

    def lines(self) -> list[str]:
        if not self.psi.size:
            return ["INLA: no variances to integrate over"]
        return [f"INLA: {self.integral.design} of {counted(len(self.psi), 'point')}"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _IntegratedParameters(PosteriorParameters):
    coefficients: Marginals
    integral: Integral

    def moments(self) -> tuple[FloatArray, FloatArray]:
        means, sds = np.reshape([margin.variance_moments() for margin in self.integral.margins], (-1, 2)).T
        return np.append(self.coefficients.mean, means), np.append(self.coefficients.sd, sds)

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        variances = [np.exp(-margin.quantiles(1 - probabilities)) for margin in self.integral.margins]
        return np.column_stack([self.coefficients.quantiles(probabilities), *variances])


@dataclass(frozen=True)
class _Problem:
    """What both methods start from."""

    design: Design
    options: AdditiveOptions
    structure: Structure
    priors: Priors
    posterior: Hyperposterior
    peaks: list[Point]

    def coefficients(self, mean: FloatArray) -> FloatArray:
        """The model matrix's, from the engine's."""
        return np.where(self.structure.aliased, np.nan, self.structure.parametric(mean + self.priors.shift))

    @property
    def unknowns(self) -> list[str]:
        names = list(itertools.compress(self.design.names, ~self.structure.aliased))
        return parameter_names(names, list(self.priors.gammas))

    def variances(self, psi: FloatArray) -> FloatArray:
        return self.priors.variances(self.structure, self.posterior, psi)

    def results(
        self, parameters: PosteriorParameters, inference: Inference, mean: FloatArray, variances: FloatArray, ok: bool
    ) -> BayesianAdditiveResults:
        """From the means of the engine's coefficients and of the `variances`, and from whether the method converged."""
        model = self.posterior.model
        *of_terms, scale = variances
        fit = BayesianAdditiveResults(
            design=self.design,
            estimator=self.options,
            converged=ok,
            family=model.family,
            df_resid=model.saturated.n - self.peaks[0].laplace.edf,
            scale=float(scale),
            parameters=parameters,
            _structure=self.structure,
            _latent=mean + self.priors.shift,
            _variances=np.array(of_terms),
            _priors=self.priors,
            _hyperposterior=self.posterior,
            _inference=inference,
        )
        remember(fit.response, outcome=model.outcome, eta=model.eta(mean))
        return fit


def fit_posterior(
    design: Design, options: AdditiveOptions, specs: list[Spec], family: Family
) -> BayesianAdditiveResults:
    basis = principal_axes(design.basis()) if options.coef_prior else design.basis()
    structure, model = assemble(design, specs, family, basis)
    if structure.correlated and options.method == "INLA":
        raise refusal_of_correlations(structure, "INLA", "'MCMC'")
    priors = Priors.of(structure, model, options.scale_prior, options.coef_prior)
    posterior = priors.posterior(structure, model)
    require_rows(posterior.model)
    peaks, converged = posterior.peaks()
    check_posterior(peaks[0], priors)
    problem = _Problem(design, options, structure, priors, peaks[0].posterior, peaks)
    if options.method == "MCMC":
        return _sample(problem)
    warn_of_tiny_groups(structure, model)
    return _integrate(problem, converged)


def _integrate(problem: _Problem, converged: bool) -> BayesianAdditiveResults:
    integral = integrate(problem.peaks, problem.structure.transform)
    skewness = integral.coefficients.skewness
    if skewness is not None and np.abs(skewness).max(initial=0) > LARGEST_SKEWNESS:
        name = problem.design.names[int(np.abs(skewness).argmax())]
        warn(
            f"The posterior of {name} is too skewed for INLA, as with very few events. Use method='MCMC'.",
            "rough-approximation",
        )
    variance_means = problem.variances(-np.log([margin.variance_moments()[0] for margin in integral.margins]))
    mean, structure = integral.latent.mean, problem.structure
    shifted = integral.coefficients.shifted(structure.parametric(problem.priors.shift))
    parameters = _IntegratedParameters.of(
        problem.design,
        problem.coefficients(mean),
        integral.covariance,
        unknowns=problem.unknowns,
        coefficients=shifted.part(slice(None), np.flatnonzero(~structure.aliased)),
        integral=integral,
    )
    converged = converged and problem.peaks[0].laplace.mode.converged
    return problem.results(parameters, _Integrated(integral), mean, variance_means, converged)


def _sample(problem: _Problem) -> BayesianAdditiveResults:
    options, structure, target = problem.options, problem.structure, Target.around(problem.peaks)
    count, draws, rng = options.chains or CHAINS, options.draws or DRAWS, generator(options.seed)
    width = len(structure.transform) + len(problem.priors.gammas)
    require_memory(count * draws * (6.0 * width + 60), f"{count:,} chains of {draws:,} draws", "Ask for fewer.")
    chains, thinning = sample_latent(
        target, rng.spawn(count), draws, BURNIN if options.burnin is None else options.burnin
    )
    u, psi, log_targets, parametric, kept, means = zip(*chains, strict=True)
    mean, latent, variances = np.mean(means, axis=0), np.vstack(kept), problem.variances(np.array(psi))
    latent += mean - latent.mean(axis=0)  # thinned draws are centred on the mean of all
    deviations = np.vstack(parametric) - mean[structure.layout.positions[0]]
    cov = Covariance.from_matrix(deviations.T @ deviations / (len(deviations) - 1)).transformed(structure.transform)
    coefficients = np.array(parametric) @ structure.transform.T + structure.parametric(problem.priors.shift)
    is_unknown = [name in problem.priors.gammas for name in (*structure.penalty_labels, SCALE)]
    others = structure.with_correlations(variances)[:, :, is_unknown]
    samples = np.concatenate([coefficients[:, :, ~structure.aliased], others], axis=2)
    parameters = SampledParameters.of(
        problem.design, problem.coefficients(mean), cov, unknowns=problem.unknowns, samples=samples
    )
    kept_psi = np.vstack([chain[::thinning] for chain in psi])
    bridge = Bridge(target, np.vstack(u), np.hstack(log_targets), int(rng.integers(2**63)))
    scales = problem.variances(kept_psi)[:, -1]
    inference = _Sampled(kept_psi, latent, scales, thinning == 1, bridge, parameters.chain_line)
    return problem.results(parameters, inference, mean, variances.mean(axis=(0, 1)), parameters.check_convergence())

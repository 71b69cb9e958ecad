"""A Dirichlet-process mixture: its options and its priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, check_number, counted, warn
from modelkit.estimators.dpm.gibbs import MixturePrior, sample_posterior
from modelkit.estimators.dpm.results import DpmResults
from modelkit.estimators.mixture.sample import VARIANCES, StandardSample, distinct_rows, k_means, label_means
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.chains import split_rhat
from modelkit.numerics.normal_mixture import Normals
from modelkit.results.estimator import Abilities, Estimator
from modelkit.runtime import MOST_SWEEPS, Seed, generator

CONCENTRATION_PRIOR = (2.0, 2.0)
VARIANCE_DF = 4.0
ROUGH_CLUSTERS = 5
LARGEST_RHAT = 1.2
_BRIEFLY = {"truncation": 12, "concentration": 0.5, "draws": 60, "burnin": 50, "seed": 4}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DirichletProcessMixture(Estimator):
    """The density ∫ N(μ, Σ) dG(μ, Σ) with G ~ DP(α, G₀), by truncated stick-breaking and blocked Gibbs sampling.

    variances: "separate" (the default) for a Σ to each component, or "common" for one Σ.
    concentration: a fixed α. By default α is random.
    concentration_prior: (shape, rate) of the gamma prior of a random α; (2, 2) by default.
    mean_prior: (mean, sd) of the normal prior of a component's mean; by default the data's mean and covariance.
    variance_prior: (df, sd), a guess at a component's sd that counts as df rows, at least 1. By default 4 rows with
        the covariance within five k-means clusters. Each mean and sd is one number, or one to a variable.
    truncation: the number of components that stand for the infinitely many; 30 by default.
    draws, burnin, seed: the sweeps that are kept (2000), those before them (500), and their seed.

    >>> import modelkit as mk
    >>> fit = mk.Model("~ eruptions", mk.datasets.load("faithful"), "dpm", draws=300, burnin=100, seed=1).fit()
    >>> low, gap, high = fit.predict({"eruptions": [2, 3, 4.4]})
    >>> low > 5 * gap < high
    True
    """

    variances: str = "separate"
    concentration: float | None = None
    concentration_prior: tuple[float, float] | None = None
    mean_prior: tuple[ArrayLike, ArrayLike] | None = None
    variance_prior: tuple[float, ArrayLike] | None = None
    truncation: int = 30
    draws: int = 2000
    burnin: int = 500
    seed: Seed = None

    name = "dpm"
    abilities = Abilities(
        response=False, factors=False, examples=(("~ x", _BRIEFLY), ("~ x + z", {**_BRIEFLY, "variances": "common"}))
    )

    def check_options(self) -> None:
        self._choose("variances", VARIANCES)
        for option, least in (("truncation", 2), ("draws", 20), ("burnin", 0)):
            self._set(option, check_count(option, getattr(self, option), least=least, most=MOST_SWEEPS))
        if self.concentration is not None:
            if self.concentration_prior is not None:
                raise ModelError("Give concentration to fix it, or concentration_prior to estimate it, but not both.")
            self._set("concentration", check_number("concentration", self.concentration, above=0))
        if self.concentration_prior is not None:
            pair = _pair("concentration_prior", self.concentration_prior, "shape, rate")
            self._set("concentration_prior", tuple(check_number("concentration_prior", x, above=0) for x in pair))
        if self.mean_prior is not None:
            mean, sd = _pair("mean_prior", self.mean_prior, "mean, sd")
            self._set("mean_prior", (_numbers("mean_prior's mean", mean, -np.inf), _numbers("mean_prior's sd", sd, 0)))
        if self.variance_prior is not None:
            df, sd = _pair("variance_prior", self.variance_prior, "df, sd")
            if check_number("variance_prior's df", df) < 1:
                raise ModelError(f"variance_prior's df must be at least 1, not {df}: empty components draw from it.")
            self._set("variance_prior", (float(df), _numbers("variance_prior's sd", sd, 0)))
        generator(self.seed)

    def fit(self, design: Design) -> DpmResults:
        sample = StandardSample.of(design, self.name)
        what = f"Keeping {self.draws:,} draws of {self.truncation:,} components"
        require_memory(6 * self.draws * self.truncation * (len(sample.centre) + 1) ** 2, what, "Ask for fewer.")
        if self.variance_prior is None and (distinct := distinct_rows(sample.points)) < min(20, design.n / 3):
            warn(
                f"The {design.n} rows have only {distinct} different values, and the density may put "
                "a spike on each. Set variance_prior to the smoothness that you expect.",
                "ties",
            )
        draws = sample_posterior(sample.points, self._prior(sample), self.draws, self.burnin, generator(self.seed))
        weights, sizes = np.array([draw.normals.weights for draw in draws]), np.array([draw.sizes for draw in draws])
        if weights[:, -1].mean() > 0.01 or np.mean(sizes[:, -1] > 0) > 0.5:
            warn(
                f"The truncation binds: the last of {self.truncation} components has {weights[:, -1].mean():.2%} of "
                f"the weight, and holds rows in {np.mean(sizes[:, -1] > 0):.0%} of the draws. Raise truncation.",
                "truncation",
            )
        llfs = np.array([draw.llf for draw in draws]) + sample.log_jacobian
        if not (converged := split_rhat(llfs) < LARGEST_RHAT):
            warn(
                f"The chain did not converge: its two halves differ in log likelihood (R-hat {split_rhat(llfs):.2f}). "
                "Raise burnin and draws.",
                "not-converged",
            )
        means = np.concatenate([draw.normals.means for draw in draws])
        covariances = np.concatenate([draw.normals.covariances for draw in draws])
        return DpmResults(
            design=design,
            estimator=self,
            converged=converged,
            _normals=sample.in_data_units(Normals(weights.ravel(), means, covariances)),
            _sizes=sizes,
            _concentrations=np.array([draw.concentration for draw in draws]),
            _llfs=llfs,
        )

    def _prior(self, sample: StandardSample) -> MixturePrior:
        """The priors in the sample's standard units."""
        n, d = sample.points.shape
        correlation = sample.points.T @ sample.points / n
        mean: FloatArray
        mean, mean_covariance, df, guess = (
            np.zeros(d),
            correlation,
            VARIANCE_DF,
            _within_clusters(sample) + 1e-6 * correlation,
        )
        if self.mean_prior is not None:
            mean, sd = (_for_each_variable("mean_prior", part, d) for part in self.mean_prior)
            mean, mean_covariance = (mean - sample.centre) / sample.spread, np.diag((sd / sample.spread) ** 2)
        if self.variance_prior is not None:
            df, sd = self.variance_prior[0], _for_each_variable("variance_prior", self.variance_prior[1], d)
            guess = np.diag((sd / sample.spread) ** 2)
        return MixturePrior(
            mean=mean,
            mean_covariance=mean_covariance,
            df=df + d - 1,  # each variance then has `df` degrees of freedom
            scatter=df * guess,
            concentration=self.concentration or self.concentration_prior or CONCENTRATION_PRIOR,
            truncation=self.truncation,
            common=self.variances == "common",
        )


def _within_clusters(sample: StandardSample) -> FloatArray:
    """The pooled covariance of a few k-means clusters. The total covariance would blur clusters that lie far apart."""
    points, rng = sample.points, np.random.default_rng(0)  # the prior must not depend on the seed
    count = int(np.clip(distinct_rows(points) // (2 * points.shape[1] + 2), 1, ROUGH_CLUSTERS))
    covariances = []
    for _ in range(5):
        labels = k_means(points, count, rng)
        deviations = points - label_means(points, labels, count)[labels]
        covariances.append(deviations.T @ deviations / len(points))
    return min(covariances, key=np.trace)


def _pair(option: str, value: Any, parts: str) -> tuple[Any, Any]:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ModelError(f"{option} must be a pair ({parts}), not {value!r:.80}.")
    return value[0], value[1]


def _numbers(option: str, value: Any, above: float) -> float | tuple[float, ...]:
    if isinstance(value, str) or not np.iterable(value):
        return check_number(option, value, above=above)
    return tuple(check_number(option, number, above=above) for number in value)


def _for_each_variable(option: str, value: ArrayLike, d: int) -> FloatArray:
    numbers = np.asarray(value, dtype=float)
    if numbers.ndim and len(numbers) != d:
        raise ModelError(
            f"{option} has {len(numbers)} numbers for {counted(d, 'variable')}. Give one, or one for each."
        )
    return np.broadcast_to(numbers, d)

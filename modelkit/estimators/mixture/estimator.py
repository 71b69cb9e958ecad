"""A finite mixture: its options, and the choice of the number of components."""

import math
from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError, check_count, counted, warn
from modelkit.estimators.mixture.em import FINAL, Run, by_rising_mean, climb
from modelkit.estimators.mixture.results import MixtureResults, parameter_count
from modelkit.estimators.mixture.sample import VARIANCES, StandardSample, distinct_rows
from modelkit.estimators.mixture.search import promising_runs
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.normal_mixture import Normals
from modelkit.results.estimator import Abilities, Estimator
from modelkit.runtime import Seed, generator

MOST_COMPONENTS = 9  # that "auto" tries
PATIENCE = 3  # "auto" stops when this many further components have not lowered BIC


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GaussianMixture(Estimator):
    """The density Σ πₖ·N(μₖ, Σₖ) of the variables in a one-sided formula, by maximum likelihood with EM.

    components: their number, a list of numbers to choose from by BIC, or "auto" (the default) to choose from 1 to 9.
    variances: "separate" (the default) for a Σₖ to each component, or "common" for one Σ.
    starts: the number of starting points, 20 by default; the most likely run is kept.
    seed: for the random starts.

    >>> import modelkit as mk
    >>> fit = mk.Model("~ waiting", mk.datasets.load("faithful"), "mixture", components=2, seed=1).fit()
    >>> fit.components["mean"].round(1).tolist()
    [54.6, 80.1]
    """

    components: int | str | tuple[int, ...] = "auto"
    variances: str = "separate"
    starts: int = 20
    seed: Seed = None

    name = "mixture"
    abilities = Abilities(
        response=False,
        factors=False,
        examples=(
            ("~ x", {"components": 2, "starts": 2, "seed": 1}),
            ("~ x + z", {"components": (1, 2), "variances": "common", "starts": 2, "seed": 1}),
        ),
    )

    def check_options(self) -> None:
        if isinstance(self.components, str):
            self._choose("components", ("auto",))
        elif np.iterable(self.components):
            self._set("components", tuple(sorted({check_count("components", count) for count in self.components})))
            if not self.components:
                raise ModelError("components is an empty list. Give a number, several to choose from, or 'auto'.")
        else:
            self._set("components", check_count("components", self.components))
        self._choose("variances", VARIANCES)
        self._set("starts", check_count("starts", self.starts))
        generator(self.seed)

    def fit(self, design: Design) -> MixtureResults:
        require_memory(3000.0 * self.starts, f"Comparing {self.starts:,} starts", "Use fewer.")
        sample, common = StandardSample.of(design, self.name), self.variances == "common"
        points, seeds = sample.points, generator(self.seed).integers(2**62, size=self.starts).tolist()
        runs = self._candidates(points, seeds)
        finished: set[int] = set()
        while runs and (best := min(runs, key=lambda count: self._bic(points, runs[count]))) not in finished:
            run = climb(points, runs.pop(best), common, FINAL) or self._next_best(points, best, seeds)
            if run:
                runs[best] = by_rising_mean(run)
                finished.add(best)
        if not runs:
            raise ModelError(
                "In every start a component shrank onto a few rows or ties, where the likelihood has no maximum. "
                f"Use fewer components{'' if common else ' or variances=' + repr('common')}, or look for outliers."
            )
        self._warn_of_doubts(runs, best, self._counts(points))
        _warn_if_spurious(runs[best].path[-1], len(points))
        return MixtureResults(
            design=design,
            estimator=self,
            converged=runs[best].converged,
            _path=tuple(map(sample.in_data_units, runs[best].path)),
            _llfs=np.array(runs[best].llfs) + sample.log_jacobian,
            _llf_by_count={count: runs[count].llfs[-1] + sample.log_jacobian for count in sorted(runs)},
            _common=common,
        )

    def _candidates(self, points: FloatArray, seeds: list[int]) -> dict[int, Run]:
        """The best run for each number of components that has one."""
        runs: dict[int, Run] = {}
        for count in self._counts(points):
            best = min(runs, key=lambda tried: self._bic(points, runs[tried]), default=count)
            if self.components == "auto" and count > best + PATIENCE:
                break
            if run := next(promising_runs(points, count, self.variances == "common", seeds), None):
                runs[count] = run
        return runs

    def _next_best(self, points: FloatArray, count: int, seeds: list[int]) -> Run | None:
        """The first run that reaches the top, when the most promising one has collapsed on the way."""
        common = self.variances == "common"
        finals = (climb(points, run, common, FINAL) for run in promising_runs(points, count, common, seeds))
        return next(filter(None, finals), None)

    def _counts(self, points: FloatArray) -> list[int]:
        """The numbers of components to try. More than the distinct rows can carry are refused."""
        d = points.shape[1]
        distinct = distinct_rows(points)
        most = distinct - d if self.variances == "common" else distinct // (d + 1)
        if isinstance(self.components, str):
            return list(range(1, min(most, MOST_COMPONENTS) + 1))
        counts = [self.components] if isinstance(self.components, int) else list(self.components)
        if counts[-1] > most:
            raise ModelError(
                f"components={counts[-1]} is too many: {distinct} distinct rows of {counted(d, 'variable')} allow at "
                f"most {most} with {self.variances} variances."
            )
        require_memory(3 * len(points) * counts[-1], f"A mixture of {counts[-1]:,} components", "Use fewer.")
        return counts

    def _bic(self, points: FloatArray, run: Run) -> float:
        count, d = run.path[-1].means.shape
        return -2 * run.llfs[-1] + math.log(len(points)) * parameter_count(count, d, self.variances == "common")

    def _warn_of_doubts(self, runs: dict[int, Run], best: int, counts: list[int]) -> None:
        if not runs[best].converged:
            warn(
                f"EM did not converge: the likelihood is nearly level, as with too many components ({best}).",
                "not-converged",
            )
        if self.components == "auto" and best == MOST_COMPONENTS:
            warn(
                f"BIC is least at {best} components, the most that 'auto' tries. Try components=range(1, 21).",
                "search-limit",
            )
        asked = (
            self.components if isinstance(self.components, tuple) else [count for count in counts if count <= best + 1]
        )
        lost = [count for count in asked if count not in runs]
        if lost and not isinstance(self.components, int):
            warn(
                f"With {', '.join(map(str, lost))} components, one always shrank onto a few rows or ties, so BIC "
                "chose among the other numbers. Look for outliers and ties.",
                "variance-undetermined",
            )


def _warn_if_spurious(normals: Normals, n: int) -> None:
    """A few rows that happen to lie close together, or near a line, give the likelihood a peak of no meaning."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(np.einsum("k,kij->ij", normals.weights, normals.covariances)))
    narrowest = np.sqrt(np.linalg.eigvalsh(inverse_root @ normals.covariances @ inverse_root.T)[:, 0])
    sizes = n * normals.weights
    for k in np.flatnonzero((narrowest < 0.2) & (sizes < 3 * (normals.means.shape[1] + 1))):
        warn(
            f"Component {k + 1} is very narrow and rests on about {sizes[k]:.0f} rows, so it may be a chance cluster. "
            "Compare with fewer components, or with variances='common'.",
            "variance-undetermined",
        )

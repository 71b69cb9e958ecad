"""The kriged surface at new sites: from one covariance, or from a mixture over its posterior."""

import weakref
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.families.links import IDENTITY, Link
from modelkit.families.prediction import mixed_count_limits, prediction_limits
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.marginals import Marginals
from modelkit.results.predictor import Band, Predictor, symmetric_band
from modelkit.runtime import current_settings, run_tasks, running
from modelkit.spatial.surface import Surface, Targets

COMPONENTS = 200  # draws that predictions mix over; twice as many for counts, whose field is drawn too
TARGETS_AT_ONCE = 10_000


class FitSettings:
    """The `progress` and `executor` given to fit(), for later predictions. A pickle does not carry them."""

    def __init__(self, progress: bool | None = None, executor: Executor | None = None) -> None:
        self.progress = progress
        self._executor = None if executor is None else weakref.ref(executor)

    def __reduce__(self) -> tuple[Any, ...]:
        return FitSettings, ()

    def open_executor(self) -> Executor | None:
        executor = self._executor() if self._executor else None
        try:
            if executor is not None:
                executor.submit(int).cancel()
        except Exception:  # each kind of executor has its own way to say that it has been shut down
            return None
        return executor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FieldPredictor(Predictor):
    """η = Xβ + offset + S(site), given the data. Kriging weighs the observations themselves, so this holds them."""

    survey: Survey
    surface: Surface  # of the data, or for counts of their working response
    settings: FitSettings = field(default_factory=lambda: FitSettings(*current_settings()))

    @contextmanager
    def running(self, progress: bool | None = None, executor: Executor | None = None) -> Iterator[None]:
        """Run with these settings; failing them with those in force, or else with the fit's."""
        outer_progress, outer_executor = current_settings()
        bar = next((wish for wish in (progress, outer_progress) if wish is not None), self.settings.progress)
        if executor is None:
            executor = outer_executor or self.settings.open_executor()
        with running(bar, executor), explaining_singularity():
            yield

    def linear(self, rows: Rows) -> FloatArray:
        return self.moments(rows, with_variance=False)[0]

    def moments(self, rows: Rows, with_variance: bool = True) -> tuple[FloatArray, FloatArray]:
        if not rows.n:
            return np.zeros(0), np.zeros(0)
        with self.running():
            mean, variance = self._kriged(self.survey.targets(rows), with_variance)
        return self.survey.base(rows) + mean, variance

    def observation_band(self, rows: Rows, alpha: float) -> Band:
        """A new count has a log-normal mean; its limits are those of the negative binomial with the same moments."""
        eta, variance = self.moments(rows)
        variance, multiplier = variance + self.surface.model.noise_variance, critical_value(alpha, self.df)
        if self.family is None or self.link is IDENTITY:
            return symmetric_band(eta, np.sqrt(variance), multiplier)
        mean = np.exp(eta + variance / 2)
        spread = mean + mean**2 * np.expm1(variance)
        lower, upper = prediction_limits(self.family, mean, spread, multiplier)
        return {"fit": np.exp(eta), "se": np.sqrt(spread), "lwr": lower, "upr": upper}

    def conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator, noisy: bool) -> FloatArray:
        """Draws of η less the survey's base, given the data; if `noisy`, with the nugget's noise."""
        return self.surface.simulate(targets, count, rng, noisy)

    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        means, variance = self.surface.predict(targets, with_variance)
        return means[:, 0], variance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixturePredictor(FieldPredictor):
    """A mixture of kriging distributions, one for each of many posterior draws. Limits are its quantiles."""

    components: tuple[Surface, ...]

    def band(self, rows: Rows, alpha: float, on_link: bool = False) -> Band:
        return self._band(rows, alpha, IDENTITY if on_link else self.link, noisy=False)

    def observation_band(self, rows: Rows, alpha: float) -> Band:
        return self._band(rows, alpha, self.link, noisy=True)

    def _band(self, rows: Rows, alpha: float, link: Link, noisy: bool) -> Band:
        targets, base, answers = self.survey.targets(rows), self.survey.base(rows), np.empty((4, rows.n))
        nuggets = np.array([[surface.model.noise_variance * noisy] for surface in self.components])
        for some in row_blocks(rows.n, COMPONENTS, TARGETS_AT_ONCE):
            with self.running():
                means, variances = self._mixture(targets[some], True)
            mixture = Marginals.evenly(base[some] + means, variances + nuggets)
            band = _new_count(mixture, alpha) if noisy and link is not IDENTITY else _of_mean(mixture, link, alpha)
            answers[:, some] = link.inverse(mixture.mean), *band
        return dict(zip(("fit", "se", "lwr", "upr"), answers, strict=True))

    def conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator, noisy: bool) -> FloatArray:
        """Each draw comes from a component of its own, as far as they go, and has that component's nugget."""
        chosen = np.resize(rng.permutation(len(self.components)), count)
        used, counts = np.unique(chosen, return_counts=True)
        tasks = list(zip([self.components[j] for j in used], counts.tolist(), rng.spawn(len(used)), strict=True))
        simulate, draws = partial(_simulate_one, targets, noisy), np.empty((len(targets), count))
        draws[:, np.argsort(chosen)] = np.hstack(run_tasks(simulate, tasks, "Simulating"))
        return draws

    def _mixture(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        """Means and variances, with a row for each component."""
        answers = np.array(run_tasks(partial(_predict_one, targets, with_variance), self.components, "Kriging"))
        return answers[:, :, 0], answers[:, :, 1]

    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        mean, variance = np.empty((2, len(targets)))
        for rows in row_blocks(len(targets), COMPONENTS, TARGETS_AT_ONCE):
            means, variances = self._mixture(targets[rows], with_variance)
            mean[rows], variance[rows] = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
        return mean, variance


def _predict_one(targets: Targets, with_variance: bool, surface: Surface) -> FloatArray:
    return np.column_stack(replace(surface).predict(targets, with_variance))  # a copy, so that no factor is kept


def _simulate_one(targets: Targets, noisy: bool, task: tuple[Surface, int, np.random.Generator]) -> FloatArray:
    surface, count, rng = task
    return replace(surface).simulate(targets, count, rng, noisy)


def _of_mean(eta: Marginals, link: Link, alpha: float) -> FloatArray:
    """The standard error and the limits of the mean whose link is this mixture."""
    limits = link.inverse(eta.quantiles(np.array([alpha / 2, 1 - alpha / 2])))
    return np.vstack([eta.sd * link.slope(eta.mean), limits])


def _new_count(eta: Marginals, alpha: float) -> FloatArray:
    """The standard deviation and the limits of a Poisson count whose log mean is this mixture of normals."""
    assert eta.variances is not None
    mean, square = (eta.weights @ np.exp(power * eta.means + power**2 * eta.variances / 2) for power in (1, 2))
    limits = mixed_count_limits(np.exp(eta.spread_evenly(2000)), None, alpha)
    return np.vstack([np.sqrt(mean + square - mean**2), limits])

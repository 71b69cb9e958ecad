"""A field with a known covariance, given its observations: the source of all predictions and simulations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from modelkit.errors import counted, warn
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.runtime import run_tasks
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import ExactLikelihood, Observations, Trend
from modelkit.spatial.prediction import GlobalKriging, LocalKriging, Prediction
from modelkit.spatial.simulation import draw_field
from modelkit.spatial.sites import Sites
from modelkit.spatial.vecchia import VecchiaLikelihood

MOST_TASKS = 50  # an executor of processes gets a copy of the predictor with each


@dataclass(frozen=True, eq=False)
class Targets:
    """Places to predict at. Their rows of the trend are matrix·transform, written out a block at a time."""

    sites: Sites
    matrix: ModelMatrix
    transform: FloatArray

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: slice | IntArray) -> "Targets":
        return Targets(self.sites[rows], self.matrix.take(rows), self.transform)

    @property
    def X(self) -> FloatArray:
        return self.matrix @ self.transform if self.transform.size else np.zeros((len(self), 0))


def in_tasks(work: Callable[[Targets], FloatArray], targets: Targets, block_size: int) -> FloatArray:
    """`work` on blocks of neighbouring targets, spread over the executor in force. The blocks never depend on it."""
    order = targets.sites.local_order()
    size = block_size * math.ceil(len(targets) / block_size / MOST_TASKS)
    tasks = [targets[order[start : start + size]] for start in range(0, len(targets), size)]
    pieces = run_tasks(partial(_by_block, work, block_size), tasks, "Kriging")
    answers = np.empty((len(targets), pieces[0].shape[1]))
    for start, piece in zip(range(0, len(targets), size), pieces, strict=True):
        answers[order[start : start + size]] = piece
    return answers


def _by_block(work: Callable[[Targets], FloatArray], size: int, targets: Targets) -> FloatArray:
    return np.concatenate([work(targets[start : start + size]) for start in range(0, len(targets), size)])


def _means_and_variance(predictor: GlobalKriging | LocalKriging, with_variance: bool, targets: Targets) -> FloatArray:
    return np.column_stack(predictor.predict(targets.sites, targets.X, with_variance))


def likelihood_of(data: Observations, restricted: bool, neighbors: int | None) -> ExactLikelihood | VecchiaLikelihood:
    return ExactLikelihood(data, restricted) if neighbors is None else VecchiaLikelihood(data, restricted, neighbors)


@dataclass(frozen=True, eq=False)
class Surface:
    """Trend plus field. With `neighbors`, which is less than the number of sites, nothing is n by n."""

    model: CovarianceModel
    data: Observations
    neighbors: int | None = None
    coef: FloatArray | None = None  # β, where its estimate is not that of generalised least squares

    def __reduce__(self) -> tuple[Any, ...]:
        return Surface, (self.model, self.data, self.neighbors, self.coef)  # the factor is far larger than the data

    @cached_property
    def trend(self) -> Trend:
        """The generalised least-squares fit to all sites."""
        return likelihood_of(self.data, False, self.neighbors).trend(self.model)

    def _predictor(self, values: FloatArray | None) -> GlobalKriging | LocalKriging:
        values, coef = (self.data.y[:, None], self.coef) if values is None else (values, None)
        if self.neighbors is None:
            return GlobalKriging.of(self.model, self.data.sites, self.trend, values, coef)
        return LocalKriging(self.model, self.data, self.neighbors, values)

    def predict(self, targets: Targets, with_variance: bool = True, values: FloatArray | None = None) -> Prediction:
        """From the observations, or from each column of other `values` at their sites."""

        def by(predictor: GlobalKriging | LocalKriging, rows: slice | IntArray) -> Prediction:
            work = partial(_means_and_variance, predictor, with_variance)
            answers = in_tasks(work, targets[rows], predictor.block_size)
            return answers[:, :-1], answers[:, -1]

        return self._completed(self._predictor(values), by)

    def left_out(self, rows: IntArray) -> Prediction:
        """The prediction of each of these observations from the others, and the variance of its error."""
        predictor = self._predictor(self.data.y[:, None])
        if isinstance(predictor, GlobalKriging):
            errors, variance = predictor.left_out()
            return self.data.y[rows, None] - errors[rows], variance[rows]

        def by(local: GlobalKriging | LocalKriging, some: slice | IntArray) -> Prediction:
            assert isinstance(local, LocalKriging)
            return local.left_out(rows[some])

        means, variance = self._completed(predictor, by)
        return means, variance + np.broadcast_to(self.model.noise_variance + self.data.error_variance, len(self.data))[
            rows
        ]

    def _completed(
        self,
        predictor: GlobalKriging | LocalKriging,
        by: Callable[[GlobalKriging | LocalKriging, slice | IntArray], Prediction],
    ) -> Prediction:
        """Predict, and turn to the overall trend where the neighbours do not determine their own."""
        means, variance = by(predictor, slice(None))
        open_rows = np.flatnonzero(np.isnan(variance))
        if len(open_rows) and isinstance(predictor, LocalKriging):
            trend = self.trend
            coef = trend.root @ (trend.Q.T @ trend.whitening.whiten(predictor.values))
            means[open_rows], variance[open_rows] = by(replace(predictor, overall=(coef, trend.root)), open_rows)
            warn(
                f"In {counted(len(open_rows), 'row')} the {self.neighbors} nearest sites do not determine the trend "
                "(they lack a level, say), so the trend of all sites is used there. More neighbors would avoid that.",
                "not-estimable",
            )
        return means, variance

    def simulate(self, targets: Targets, count: int, rng: np.random.Generator, noisy: bool) -> FloatArray:
        """Conditional draws: the prediction, plus the error that kriging makes on an unconditional draw.

        If `noisy`, each has the nugget's noise on top.
        """
        n = len(self.data)
        field = draw_field(self.model, self.data.sites.joined(targets.sites), count, rng)
        noise = np.sqrt(np.reshape(self.model.noise_variance + self.data.error_variance, (-1, 1)))
        observed = field[:n] + noise * rng.standard_normal((n, count))
        draws = self.predict(targets, False)[0] + field[n:] - self.predict(targets, False, observed)[0]
        return draws + math.sqrt(self.model.noise_variance) * rng.standard_normal(draws.shape) if noisy else draws

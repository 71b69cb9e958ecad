"""How well a fit predicts rows that it has not seen: cross-validation, and the bootstrap's optimism."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modelkit.analysis.gate import ability
from modelkit.analysis.held_out import Loss, Relearner, has_fixed_span, row_labels
from modelkit.analysis.linear_refits import LinearRefits, is_plain_least_squares
from modelkit.analysis.resampling import Blocks, Clusters, Failures, Task, Units, split_into_tasks, units_of
from modelkit.errors import ModelError, check_count, counted, warn
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.report.display import Composite, Display, Paragraph
from modelkit.report.layouts import named_values
from modelkit.results.abilities import LeavesOneOut, Leverages
from modelkit.results.base import Results
from modelkit.results.regression import RegressionResults
from modelkit.results.response import LossFunction
from modelkit.runtime import Seed, generator, run_tasks, running

__all__ = ["CrossValidation", "PredictionError", "cross_validate", "prediction_error"]

FOLDS = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Assessment(Composite):
    _heading: str
    _notes: tuple[str, ...]
    _warnings: tuple[str, ...]

    def _framed(self, figures: dict[str, float]) -> list[Display | str]:
        remarks = [*self._notes, *(f"Warning: {message}" for message in self._warnings)]
        table = named_values(figures, figures.values(), 4, gap=2)
        return [self._heading, "", table, *[""] * bool(remarks), *map(Paragraph, remarks)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CrossValidation(_Assessment):
    """`error` is the mean loss of the held-out predictions, and `se` its standard error from the spread over folds.

    `apparent` is the same mean for the fit's own rows, and `n_failed` the number of rows that got no prediction.
    """

    error: float
    se: float
    apparent: float
    n_failed: int
    _rows: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """For each row its `fold`, the `observed` response, the held-out prediction `fit`, and the `loss`."""
        return self._rows.copy()

    def _parts(self) -> list[Display | str]:
        return self._framed({"error": self.error, "std. error": self.se, "apparent": self.apparent})


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PredictionError(_Assessment):
    """`apparent` is the mean loss on the fit's own rows, and `optimism` the amount by which that flatters the fit."""

    apparent: float
    optimism: float
    n_failed: int

    @property
    def error(self) -> float:
        """The estimate of the loss on new rows: apparent + optimism."""
        return self.apparent + self.optimism

    def _parts(self) -> list[Display | str]:
        return self._framed({"apparent": self.apparent, "optimism": self.optimism, "error": self.error})


def cross_validate(
    fit: Results,
    folds: int | str | None = None,
    *,
    groups: object = None,
    loss: str | LossFunction | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> CrossValidation:
    """The mean loss of predicting each part of the data from a fit to the other parts.

    folds: the number of parts (10 by default), or "loo" to leave out one row or group at a time.
    groups: a column's name or an array; rows of one group stay in one fold. By default, the fit's clusters.
    loss: "squared", "absolute", "deviance", "misclassification", or a function of the observed and the predicted
        values that gives each row's loss. By default it is "squared", and for a quantile the check loss.
    seed, progress, executor: a seed gives the same answer with any concurrent.futures executor, or with none.

    >>> import modelkit as mk
    >>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> round(mk.cross_validate(fit, folds="loo").error, 4)
    0.2479
    """
    relearner, rng = Relearner.of(fit, "cross_validate", random="new"), generator(seed)
    fit, measure = relearner.fit, Loss.of(relearner.fit, loss)
    units = units_of(fit) if groups is None else Clusters.of(row_labels(fit.design, groups), units_of(fit).rows)
    count = _number_of_folds(folds, units)
    fold, one_by_one = _assign_folds(units, count, rng), count == len(units.rows)
    with running(progress, executor):
        closed_form = _leave_one_out(fit, units.rows) if one_by_one else None
        predicted, notes, problems = closed_form or _predict_folds(relearner, units.rows, fold, rng)
    done = ~np.isnan(predicted)
    if len(np.unique(fold[done])) < 2:
        raise ModelError(f"Fewer than two folds could be predicted. {' '.join(problems)}")
    if not done.all():
        problems = [
            f"{counted(int((~done).sum()), 'row')} got no prediction, and the error leaves them out.",
            *problems,
        ]
    warnings = [" ".join(problems)] if problems else []
    for message in warnings:
        warn(message, "failed-folds")
    rows, losses = units.rows, np.full(len(fold), np.nan)
    losses[done] = measure(rows[done], predicted[done])
    error, se = _mean_and_se(losses[done], measure.weights[rows[done]], fold[done])
    columns = {"fold": fold + 1, "observed": fit.response.observed[rows], "fit": predicted, "loss": losses}
    return CrossValidation(
        error=error,
        se=se,
        apparent=measure.mean(rows, relearner.fitted[rows]),
        n_failed=int((~done).sum()),
        _rows=pd.DataFrame(columns, fit.design.index[rows]).iloc[np.argsort(rows)],
        _heading=f"Cross-validation of {fit.formula}\n{_describe(units, count)}; {measure.name}",
        _notes=tuple(notes),
        _warnings=tuple(warnings),
    )


def _number_of_folds(folds: object, units: Units) -> int:
    if units.count < 2:
        raise ModelError(f"Cross-validation needs at least 2 {units.noun}s, and there is 1.")
    if isinstance(folds, str) and folds.lower() == "loo":
        return units.count
    if isinstance(folds, str) or pd.api.types.is_list_like(folds):
        raise ModelError("folds must be a number or 'loo'. For folds of your own, pass groups= and folds='loo'.")
    count = min(FOLDS, units.count) if folds is None else check_count("folds", folds, least=2)
    if count > units.count:
        raise ModelError(f"{counted(units.count, units.noun)} cannot fill {count} folds. Use fewer, or folds='loo'.")
    return count


def _assign_folds(units: Units, count: int, rng: np.random.Generator) -> IntArray:
    """The fold of each of the units' rows. A series is cut into stretches, and other units are dealt at random."""
    in_order = np.arange(units.count) * count // units.count
    if isinstance(units, Blocks):
        return in_order
    return units.spread(in_order if count == units.count else rng.permutation(in_order))


def _describe(units: Units, count: int) -> str:
    if count == units.count:
        return f"Each of {counted(count, units.noun)} left out in turn"
    return f"{count} folds of {'neighbouring rows' if isinstance(units, Blocks) else str(units) + ' in all'}"


def _leave_one_out(fit: RegressionResults, rows: IntArray) -> tuple[FloatArray, list[str], list[str]] | None:
    """The predictions, notes and problems, if there is a closed form. For least squares it is y − e / (1 − h)."""
    if own := fit.find(LeavesOneOut):
        return own.predictions()[rows], [own.note], []
    if not (is_plain_least_squares(fit) and has_fixed_span(fit.design)):
        return None
    unexplained = 1 - ability(fit, Leverages).values()[rows]
    errors = fit.response.residuals()[rows] / np.where(unexplained > 0, unexplained, np.nan)
    alone = [] if unexplained.all() else ["A row of leverage 1, such as the only one of a level, cannot be predicted."]
    return fit.response.observed[rows] - errors, [], alone


def _predict_folds(
    relearner: Relearner, rows: IntArray, fold: IntArray, rng: np.random.Generator
) -> tuple[FloatArray, list[str], list[str]]:
    seeds = rng.integers(2**62, size=fold.max() + 1).tolist()
    outcomes = run_tasks(_FoldJob(relearner, rows, fold), list(enumerate(seeds)), "Cross-validation")
    predicted = np.empty(len(rows))
    predicted[np.argsort(fold, kind="stable")] = np.concatenate([values for values, _ in outcomes])
    return predicted, [], list(dict.fromkeys(problem for _, problems in outcomes for problem in problems))[:2]


@dataclass(frozen=True)
class _FoldJob:
    relearner: Relearner
    rows: IntArray
    fold: IntArray

    def __call__(self, task: tuple[int, int]) -> tuple[FloatArray, list[str]]:
        held_out, rng = self.fold == task[0], np.random.default_rng(task[1])
        try:
            design = self.relearner.design(np.sort(self.rows[~held_out]))
            return self.relearner.predict(design, self.rows[held_out], rng)
        except ModelError as error:
            return np.full(held_out.sum(), np.nan), [f"In a training part: {error}"]


def _mean_and_se(losses: FloatArray, weights: FloatArray, fold: IntArray) -> tuple[float, float]:
    """A weighted mean, with the standard error that it would have if the folds were independent clusters."""
    mean, count = float(np.average(losses, weights=weights)), len(np.unique(fold))
    if math.isinf(mean):
        return mean, math.inf
    by_fold = np.bincount(fold, weights * (losses - mean)) / weights.sum()
    return mean, math.sqrt(count / (count - 1) * np.sum(by_fold**2))


def prediction_error(
    fit: Results,
    *,
    B: int = 1000,
    loss: str | LossFunction | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> PredictionError:
    """Efron's estimate of the loss on new rows: the apparent loss plus its optimism.

    The optimism is the mean, over `B` resamples, of the loss that the resample's fit has on the original rows, less
    that on its own. The other options are those of `cross_validate`.

    >>> import modelkit as mk
    >>> fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    >>> round(mk.prediction_error(fit, seed=1).error, 2)
    0.25
    """
    relearner, count = Relearner.of(fit, "prediction_error", random="population"), check_count("B", B, least=2)
    fit, measure = relearner.fit, Loss.of(relearner.fit, loss)
    require_memory(5 * count, f"Keeping {count:,} replicates", "Lower B.")
    units = units_of(fit)
    apparent = measure.mean(units.rows, relearner.fitted[units.rows])
    job = _OptimismJob(relearner, units, measure, LinearRefits.of(fit, units) if has_fixed_span(fit.design) else None)
    with running(progress, executor):
        outcomes = run_tasks(job, split_into_tasks(count, seed), "Optimism")
    failures = sum((failed for _, failed in outcomes), Failures())
    failures.require_enough(count)
    for message in failures.messages(count):
        warn(message)
    return PredictionError(
        apparent=apparent,
        optimism=float(np.mean([value for values, _ in outcomes for value in values])),
        n_failed=failures.count,
        _heading=f"Prediction error of {fit.formula}\n{count} resamples of {units}; {measure.name}",
        _notes=("The predictions are for new groups, without random effects.",) if relearner.options else (),
        _warnings=tuple(failures.messages(count)),
    )


@dataclass(frozen=True)
class _OptimismJob:
    relearner: Relearner
    units: Units
    loss: Loss
    refits: LinearRefits | None

    def __call__(self, task: Task) -> tuple[list[float], Failures]:
        rng, values, failures = np.random.default_rng(task.seed), [], Failures()
        for size in self.refits.batch_sizes(task.count) if self.refits else [1] * task.count:
            draws = [self.units.draw(rng) for _ in range(size)]
            for draw, predicted in zip(draws, self._solved_at_once(draws), strict=True):
                try:
                    predicted = self._refitted(draw, rng) if predicted is None else predicted
                except ModelError as error:
                    failures.add(error)
                else:
                    values.append(self._optimism(draw, predicted))
        return values, failures

    def _solved_at_once(self, draws: list[IntArray]) -> list[Any]:
        """Each draw's predictions for the original rows; None where it needs a fit of its own."""
        if self.refits is None:
            return [None] * len(draws)
        solved = self.refits.solve(self.refits.counts(draws))
        changes = solved.steps @ self.refits.joined[:, :-1].T / self.refits.root_weights
        predictions = self.relearner.fitted[self.units.rows] + changes
        return [None if doubtful else row for doubtful, row in zip(solved.doubtful, predictions, strict=True)]

    def _refitted(self, draw: IntArray, rng: np.random.Generator) -> FloatArray:
        design = self.units.relabel(self.relearner.design(self.units.rows_of(draw)), draw)
        predicted, problems = self.relearner.predict(design, self.units.rows, rng)
        if np.isnan(predicted).any():
            raise ModelError(" ".join(problems))
        return predicted

    def _optimism(self, draw: IntArray, predicted: FloatArray) -> float:
        losses, weights = self.loss(self.units.rows, predicted), self.loss.weights[self.units.rows]
        drawn = weights * self.units.times_drawn(draw)
        return float(weights @ losses / weights.sum() - drawn @ np.where(drawn > 0, losses, 0) / drawn.sum())

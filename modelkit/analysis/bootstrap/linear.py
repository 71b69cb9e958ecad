"""The coefficients of a least-squares fit, bootstrapped a batch at a time. The draws are those of any other fit."""

from dataclasses import dataclass, replace

import numpy as np

from modelkit.analysis.bootstrap.fits import FitScheme, Pairs, standard_errors
from modelkit.analysis.bootstrap.job import Batch, Job, gather
from modelkit.analysis.linear_refits import LinearRefits
from modelkit.analysis.resampling import Failures, Task
from modelkit.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class LeastSquaresJob(Job):
    refits: LinearRefits

    @staticmethod
    def instead_of(job: Job) -> Job:
        """The faster job if there is one. It leaves dear standard errors to be found if they are asked for."""
        refits = LinearRefits.of(job.scheme.fit, job.scheme.units) if isinstance(job.scheme, FitScheme) else None
        if refits is None:
            return job
        fit = refits.fit
        is_classical = np.array_equal(fit.parameters.cov.root, refits.solution.unscaled.scaled(fit.scale).root)
        return LeastSquaresJob(
            **vars(job if is_classical and not refits.is_wide else replace(job, se=None)), refits=refits
        )

    def with_errors(self) -> Job:
        return Job.of(self.scheme, self.statistic, standard_errors)

    def __call__(self, task: Task) -> Batch:
        rng, batches = np.random.default_rng(task.seed), []
        for size in self.refits.batch_sizes(task.count):
            draws = [self.scheme.draw(rng) for _ in range(size)]
            batches += self._for_rows(draws, rng) if isinstance(self.scheme, Pairs) else [self._for_responses(draws)]
        return gather(batches)

    def _for_rows(self, draws: list[IntArray], rng: np.random.Generator) -> list[Batch]:
        counts, transform = self.refits.counts(draws), self.refits.transform
        steps, inverses, rss, doubtful = self.refits.solve(counts)
        variances = None
        if inverses is not None:
            scales = rss / (counts.sum(axis=1) - steps.shape[1])
            variances = np.einsum("bij,ij->bi", transform @ inverses, transform) * scales[:, None]
        batch = self._batch(steps, variances)
        if not doubtful.any():
            return [batch]
        return [self.replicate(draw, rng) if doubtful[j] else _row(batch, j) for j, draw in enumerate(draws)]

    def _for_responses(self, draws: list[FloatArray]) -> Batch:
        refits, basis = self.refits, self.refits.joined[:, :-1]
        errors = (np.array(draws) - refits.fit.response.mu[refits.units.rows]) * refits.root_weights
        steps = errors @ basis
        scales = np.sum((errors - steps @ basis.T) ** 2, axis=1) / refits.fit.df_resid
        return self._batch(steps, np.outer(scales, refits.solution.unscaled.variances()))

    def _batch(self, steps: FloatArray, variances: FloatArray | None) -> Batch:
        errors = None if self.se is None or variances is None else np.where(self.defined, np.sqrt(variances), np.nan)
        return Batch(self.estimate + steps @ self.refits.transform.T, errors, Failures())


def _row(batch: Batch, position: int) -> Batch:
    return Batch(batch.values[[position]], None if batch.errors is None else batch.errors[[position]], Failures())

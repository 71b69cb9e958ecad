"""The bootstrap of a statistic or a fit."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from modelkit.analysis.bootstrap.fits import FIT_KINDS, FitScheme, estimates, fit_scheme, standard_errors
from modelkit.analysis.bootstrap.ideal import IdealBootstrap, ideal_bootstrap
from modelkit.analysis.bootstrap.job import Job, gather
from modelkit.analysis.bootstrap.linear import LeastSquaresJob
from modelkit.analysis.bootstrap.results import Bootstrap
from modelkit.analysis.bootstrap.samples import SampleScheme, sample_scheme
from modelkit.analysis.gate import is_model
from modelkit.analysis.resampling import split_into_tasks
from modelkit.errors import ModelError, check_choice, check_count, warn
from modelkit.numerics.arrays import require_memory
from modelkit.results.regression import RegressionResults
from modelkit.runtime import Seed, run_tasks, running

__all__ = ["Bootstrap", "IdealBootstrap", "bootstrap"]

REPLICATES = 2000


def bootstrap(
    data: object,
    statistic: Callable[..., Any] | None = None,
    *,
    B: int | None = None,
    kind: str | None = None,
    se: Callable[..., Any] | None = None,
    sampler: Callable[[np.random.Generator], Any] | None = None,
    block: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Any:
    """The sampling distribution of a statistic, from its values on `B` data sets like this one (2,000 by default).

    data: a sample, a tuple of independent samples, a frame, or a fit.
    statistic: a function of the data (one argument for each sample) that gives one number or several. For a fit it is
        by default the coefficients.
    kind: for a fit, "pairs" (the default: rows, whole clusters or blocks of a series), "residual", "wild" or
        "parametric". For np.mean or np.median of a sample, "exact" gives the ideal bootstrap, without simulation.
    se: a function like `statistic` that gives its standard errors, for conf_int(method="t").
    sampler: a function of a numpy Generator that gives new data, for a parametric bootstrap.
    block: the number of neighbouring rows that are drawn together, for a series.
    seed, progress, executor: a seed gives the same answer with any concurrent.futures executor, or with none.

    >>> import numpy as np
    >>> import modelkit as mk
    >>> rain = mk.datasets.load("precip").precip
    >>> mk.bootstrap(rain, np.mean, seed=1).conf_int().round().to_numpy().tolist()
    [[32.0, 38.0]]
    """
    for name, function in {"statistic": statistic, "se": se, "sampler": sampler}.items():
        if function is not None and not callable(function):
            raise ModelError(
                f"{name} must be a function, not {function!r:.60}. Options go by keyword; two samples go in a tuple."
            )
    kind = kind if kind is None else check_choice("kind", kind, (*FIT_KINDS, "exact"))
    if kind == "exact" and not is_model(data):
        unused = {"B": B, "se": se, "sampler": sampler, "block": block, "seed": seed, "executor": executor}
        for name in (name for name, value in unused.items() if value is not None):
            raise ModelError(f"kind='exact' draws nothing, so it has no use for {name}.")
        return ideal_bootstrap(sample_scheme(data), _required(statistic))
    count = REPLICATES if B is None else check_count("B", B, least=2)
    if is_model(data):
        if sampler is not None:
            raise ModelError("A fit needs no sampler: kind='parametric' draws from the fitted model.")
        job = _fit_job(fit_scheme(data, kind, block), statistic, se)
    else:
        job = Job.of(_samples(data, kind, sampler, block), _required(statistic), se)
    require_memory(5 * count * len(job.names), f"Keeping {count:,} replicates", "Lower B, or give a smaller statistic.")
    tasks = split_into_tasks(count, seed)
    with running(progress, executor):
        batch = gather(run_tasks(job, tasks, "Bootstrap"))
    batch.failures.require_enough(count)
    result = Bootstrap(_job=job, _batch=batch, _tasks=tasks, _progress=progress)
    for message in result._doubts():
        warn(message)
    return result


def _fit_job(scheme: FitScheme, statistic: Callable[..., Any] | None, se: Callable[..., Any] | None) -> Job:
    if statistic is not None or se is not None or not isinstance(scheme.fit, RegressionResults):
        return Job.of(scheme, statistic or estimates, se)
    return LeastSquaresJob.instead_of(Job.of(scheme, estimates, standard_errors))


def _required(statistic: Callable[..., Any] | None) -> Callable[..., Any]:
    if statistic is None:
        raise ModelError("Say which statistic to bootstrap, as in mk.bootstrap(x, np.median); or pass a fit.")
    return statistic


def _samples(data: object, kind: str | None, sampler: Any, block: int | None) -> SampleScheme:
    if kind in ("residual", "wild"):
        raise ModelError(f"kind={kind!r} needs a fit. Pass Model(formula, data).fit().")
    if kind is not None and (kind == "parametric") != (sampler is not None):
        raise ModelError(
            "For samples, kind='parametric' and sampler= go together: sampler=lambda rng: rng.normal(...)."
        )
    return sample_scheme(data, sampler, block)

"""How long work is run: seeds, progress bars and executors."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

import numpy as np

from modelkit.errors import ModelError

Seed: TypeAlias = "int | np.random.Generator | None"
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

SECONDS_BEFORE_BAR = 2.0

_settings: ContextVar[tuple[bool | None, Executor | None]] = ContextVar("run_settings", default=(None, None))


def generator(seed: Seed) -> np.random.Generator:
    """A random generator for `seed`, which leaves numpy's global state alone."""
    whole = isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (whole or seed is None or isinstance(seed, np.random.Generator)):
        raise ModelError(f"seed must be a whole number of at least 0 or a numpy Generator, not {seed!r:.80}.")
    return np.random.default_rng(seed)


@contextmanager
def running(progress: bool | None = None, executor: Executor | None = None) -> Iterator[None]:
    """Make `progress` and `executor` those that `progress_bar` and `run_tasks` use inside the block."""
    if not (progress is None or isinstance(progress, bool)):
        raise ModelError(f"progress must be True, False or None (a bar only on long work), not {progress!r:.80}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r:.80}.")
    token = _settings.set((progress, executor))
    try:
        yield
    finally:
        _settings.reset(token)


def current_settings() -> tuple[bool | None, Executor | None]:
    """The `progress` and `executor` in force."""
    return _settings.get()


@contextmanager
def progress_bar(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """A function that reports finished steps. By default a bar appears once the work has taken two seconds."""
    wanted, _ = _settings.get()
    if wanted is False:
        yield lambda steps: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        if wanted:
            raise ModelError("progress=True needs tqdm: install modelkit's 'notebook' extra.") from None
        yield lambda steps: None
        return
    with tqdm(total=total, desc=label, leave=False, delay=0 if wanted else SECONDS_BEFORE_BAR) as bar:
        yield bar.update


def run_tasks(work: Callable[[Task], Outcome], tasks: Sequence[Task], label: str) -> list[Outcome]:
    """`work(task)` for each task, in order, on the executor in force. For processes, both must survive pickle."""
    _, executor = _settings.get()
    futures = [executor.submit(_run_alone, work, task) for task in tasks] if executor else []
    outcomes = []
    try:
        with progress_bar(len(tasks), label) as advance:
            for position, task in enumerate(tasks):
                outcomes.append(futures[position].result() if futures else _run_alone(work, task))
                advance(1)
    finally:
        for future in futures:  # an error or an interrupt must leave nothing queued
            future.cancel()
    return outcomes


def _run_alone(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    with running(progress=False), np.errstate(all="ignore"):
        return work(task)

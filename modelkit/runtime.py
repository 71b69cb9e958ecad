"""How long work is run: seeds, progress bars and executors."""

import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.threads import limit_blas, sharing_cores

Seed: TypeAlias = "int | np.random.Generator | None"
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
MarkovChain: TypeAlias = Callable[[np.random.Generator, Callable[[int], object]], Outcome]

SECONDS_BEFORE_BAR = 2.0
MOST_SWEEPS = 10**8  # of a sampler. A burn-in keeps nothing, so the memory guard does not bound it.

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
    """A function that reports finished steps. By default a bar appears after two seconds, if someone is watching."""
    wanted, _ = _settings.get()
    if wanted is False or not _can_write() or not (wanted or _is_watched()):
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


def _can_write() -> bool:
    """A program without a console has no standard error stream, and a daemon may have closed it."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _is_watched() -> bool:
    """Whether the standard error stream goes to a terminal or a live notebook, where a bar can redraw itself."""
    streams = sys.modules.get("ipykernel.iostream")
    if streams and isinstance(sys.stderr, streams.OutStream):
        # A front end with a user offers to answer input(). nbconvert and its like, which only keep a record, do not.
        request = sys.modules["ipykernel.kernelbase"].Kernel.instance().get_parent("shell")
        return bool(request.get("content", {}).get("allow_stdin"))
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError):  # a stand-in that only writes to a log
        return False


def run_tasks(work: Callable[[Task], Outcome], tasks: Sequence[Task], label: str) -> list[Outcome]:
    """`work(task)` for each task, in order, on the executor in force. For processes, both must survive pickle."""
    _, executor = _settings.get()
    outcomes = []
    with ExitStack() as cleanup:
        futures = _submit(executor, work, tasks, cleanup) if executor and len(tasks) else []
        advance = cleanup.enter_context(progress_bar(len(tasks), label))
        for position, task in enumerate(tasks):
            outcomes.append(futures[position].result() if futures else _run_alone(work, task))
            advance(1)
    return outcomes


def run_chains(chain: MarkovChain[Outcome], rngs: Sequence[np.random.Generator], steps: int) -> list[Outcome]:
    """`chain(rng, advance)` for each generator, on the executor in force. A chain reports `steps` to `advance`."""
    if current_settings()[1] is not None:
        return run_tasks(partial(_run_repeatably, chain, int), rngs, "Chains")
    with progress_bar(len(rngs) * steps, "Sampling") as advance:
        return [_run_repeatably(chain, advance, rng) for rng in rngs]


def _run_repeatably(chain: MarkovChain[Outcome], advance: Callable[[int], object], rng: np.random.Generator) -> Outcome:
    with repeatably():
        return chain(rng, advance)


def repeatably() -> AbstractContextManager[None]:
    """Make a seed give one chain on any number of cores, by keeping BLAS to one thread inside the block.

    BLAS rounds differently on each number of threads. That can turn an eigenvector round, or a rejection into an
    acceptance, and from there on the chain is another.
    """
    return limit_blas(1)


def _submit(
    executor: Executor, work: Callable[[Task], Outcome], tasks: Sequence[Task], cleanup: ExitStack
) -> list[Future[Outcome]]:
    from concurrent.futures import ProcessPoolExecutor

    # Threads share BLAS's limit, so it is held for them all from here. A forked process would keep it for good.
    if not isinstance(executor, ProcessPoolExecutor):
        cleanup.enter_context(sharing_cores(len(tasks)))
    futures = []
    for task in tasks:
        futures.append(executor.submit(_run_among, len(tasks), work, task))
        cleanup.callback(futures[-1].cancel)  # an error or an interrupt must leave nothing queued
    return futures


def _run_among(count: int, work: Callable[[Task], Outcome], task: Task) -> Outcome:
    """An executor does not tell how many workers it has, so all `count` tasks are taken to run at once."""
    with sharing_cores(count):
        return _run_alone(work, task)


def _run_alone(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    with running(progress=False), np.errstate(all="ignore"):
        return work(task)

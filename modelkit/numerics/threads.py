"""Blocks of array work on several cores. numpy and LAPACK release the interpreter's lock while they compute."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

Block = TypeVar("Block")
Value = TypeVar("Value")

MOST_THREADS = 8  # beyond that, memory is the limit

_most_threads = contextvars.ContextVar("most_threads", default=MOST_THREADS)
_blas_owner = threading.RLock()


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, MOST_THREADS, int(asked) if asked.isdigit() else cores), 1)


@contextmanager
def _at_most(threads: int) -> Iterator[None]:
    token = _most_threads.set(min(threads, _most_threads.get()))
    try:
        yield
    finally:
        _most_threads.reset(token)


def one_thread() -> AbstractContextManager[None]:
    """Start no threads inside the block, since it is itself one of several that run at once."""
    return _at_most(1)


@contextmanager
def limit_blas(threads: int) -> Iterator[None]:
    """Lower BLAS's number of threads inside the block.

    Unless it runs on OpenMP, BLAS has one limit for the whole process. The first thread to ask sets and restores it.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas")
    with ExitStack() as undo:
        if _blas_owner.acquire(blocking=False):
            undo.callback(_blas_owner.release)
        else:
            libraries = libraries.select(threading_layer="openmp")
        if above := [library["filepath"] for library in libraries.info() if (library["num_threads"] or 1) > threads]:
            undo.enter_context(libraries.select(filepath=above).limit(limits=threads))
        yield


@contextmanager
def sharing_cores(tasks: int) -> Iterator[None]:
    """Keep our threads, and BLAS's, to the share of one of `tasks` that may run at once."""
    share = max(thread_count() // tasks, 1)
    with _at_most(share), limit_blas(share):
        yield


def map_blocks(work: Callable[[Block], Value], blocks: Iterable[Block], fewest: int = 2) -> Iterator[Value]:
    """`work(block)` for each block, in order, so that a sum of the values is the same on any number of cores.

    Only a few blocks are under way at a time, which bounds the memory and lets an interrupt stop the work at once.
    Starting threads can take milliseconds, so quick work names the `fewest` blocks that repay it.
    """
    blocks = list(blocks)
    threads = 1 if len(blocks) < fewest else min(thread_count(), _most_threads.get())
    if threads == 1:
        yield from map(work, blocks)
        return

    def run(block: Block) -> Value:
        with one_thread():
            return work(block)

    pending: deque[Future[Value]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            pending.append(pool.submit(contextvars.copy_context().run, run, block))  # carries np.errstate along
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

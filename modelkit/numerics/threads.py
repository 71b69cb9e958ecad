"""Blocks of array work on several cores. numpy and LAPACK release the interpreter's lock while they compute."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Block = TypeVar("Block")
Value = TypeVar("Value")

MOST_THREADS = 8  # beyond that, memory is the limit

_inside_a_thread = contextvars.ContextVar("inside_a_thread", default=False)


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, MOST_THREADS, int(asked) if asked.isdigit() else cores), 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Start no threads inside the block, since it is itself one of several that run at once."""
    token = _inside_a_thread.set(True)
    try:
        yield
    finally:
        _inside_a_thread.reset(token)


def map_blocks(work: Callable[[Block], Value], blocks: Iterable[Block], fewest: int = 2) -> Iterator[Value]:
    """`work(block)` for each block, in order, so that a sum of the values is the same on any number of cores.

    Only a few blocks are under way at a time, which bounds the memory and lets an interrupt stop the work at once.
    Starting threads can take milliseconds, so quick work names the `fewest` blocks that repay it.
    """
    blocks = list(blocks)
    threads = 1 if len(blocks) < fewest or _inside_a_thread.get() else thread_count()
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

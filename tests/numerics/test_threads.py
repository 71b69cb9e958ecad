import threading

import numpy as np
import pytest

from modelkit.numerics import threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)


def test_values_come_in_order_and_numpy_stays_quiet():
    with np.errstate(all="ignore"):
        values = list(threads.map_blocks(lambda k: np.float64(1) / k, range(50)))
    assert values == [np.inf, *(1 / k for k in range(1, 50))]


def test_an_error_stops_the_work_and_leaves_no_thread():
    before, started = threading.active_count(), []

    def work(k):
        started.append(k)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_blocks(work, range(1000)))
    assert len(started) < 10
    assert threading.active_count() == before


@pytest.mark.parametrize(("count", "is_here"), [(7, True), (8, False)])
def test_a_few_blocks_start_no_thread(count, is_here):
    workers = set(threads.map_blocks(lambda _: threading.current_thread(), range(count), fewest=8))
    assert (threading.current_thread() in workers) == is_here

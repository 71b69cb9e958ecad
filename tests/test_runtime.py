"""Where progress bars appear, and how tasks share the cores."""

import io
import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import nbclient
import nbformat
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import modelkit as mk
from modelkit import runtime
from modelkit.numerics import threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work_with(stream, progress, monkeypatch):
    monkeypatch.setattr(runtime, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    with runtime.running(progress):
        assert runtime.run_tasks(abs, [-1, -2], "Working") == [1, 2]


@pytest.mark.parametrize("progress", [None, True, False])
@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_a_bar_appears_unasked_only_on_a_terminal(kind, progress, monkeypatch):
    work_with(stream := kind(), progress, monkeypatch)
    assert ("Working" in stream.getvalue()) == (kind is Terminal if progress is None else progress)


@pytest.mark.parametrize("progress", [None, True])
def test_work_needs_no_proper_stream(progress, monkeypatch):
    closed, written = io.StringIO(), []
    closed.close()
    for stream in (None, closed, SimpleNamespace(write=written.append, flush=lambda: None)):
        work_with(stream, progress, monkeypatch)
    assert bool(written) == bool(progress)


def test_a_bar_appears_in_a_live_notebook_but_not_in_a_recorded_one():
    code = "from modelkit import runtime; runtime.SECONDS_BEFORE_BAR = 0; runtime.run_tasks(abs, [1], 'Working')"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for _ in range(2)])
    client = nbclient.NotebookClient(notebook, timeout=120)
    with client.setup_kernel():
        recorded = client.execute_cell(notebook.cells[0], 0)
        client.kc.allow_stdin = True  # as a front end with a user has it
        live = client.execute_cell(notebook.cells[1], 1)
    assert ["Working" in str(cell.outputs) for cell in (recorded, live)] == [False, True]


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def threads_at_hand(_):
    ours = set(threads.map_blocks(lambda _: threading.get_ident(), range(64)))
    return ours == {threading.get_ident()}, blas_threads()


@pytest.fixture
def four_cores(monkeypatch):
    if not blas_threads():
        pytest.skip("this BLAS has no limit to set")
    monkeypatch.setattr(threads, "thread_count", lambda: 4)
    with threadpool_limits(4, "blas"):
        yield


@pytest.mark.parametrize(("tasks", "share"), [(1, 4), (2, 2), (9, 1)])
def test_tasks_on_threads_share_the_cores_and_give_them_back(tasks, share, four_cores):
    with ThreadPoolExecutor(3) as pool, runtime.running(executor=pool):
        assert runtime.run_tasks(threads_at_hand, range(tasks), "") == [(share == 1, {share})] * tasks
        assert pool.submit(threads_at_hand, 0).result() == (False, {4})


def test_tasks_on_processes_share_the_cores_and_give_them_back(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool, runtime.running(executor=pool):
        during = runtime.run_tasks(threads_at_hand, range(8), "")
        after = pool.submit(blas_threads).result()
    assert all(is_alone and blas <= {1} for is_alone, blas in during)
    assert not after or min(after) >= threads.thread_count()


def test_the_limit_on_blas_never_rises_and_is_restored_after_an_error(four_cores):
    with threads.limit_blas(8):
        assert blas_threads() == {4}
    with pytest.raises(ZeroDivisionError), ThreadPoolExecutor(2) as pool, runtime.running(executor=pool):
        runtime.run_tasks(lambda k: 1 / k, range(9), "")
    assert blas_threads() == {4}


def sampled_fits(executor=None):
    rng = np.random.default_rng(0)
    data = {"x": rng.random(400), "z": rng.random(400), "y": rng.normal(size=400), "count": rng.poisson(2, 400)}
    brief, sites = {"draws": 20, "burnin": 5, "seed": 1}, {"estimator": "krige", "coords": ["x", "z"]}
    covariance, few = mk.spatial.Exponential(range=0.2, nugget=0.1), {name: rows[:140] for name, rows in data.items()}
    models = [
        mk.Model("y ~ s(x, z, k=120)", data, method="MCMC", chains=2, **brief),
        mk.Model("y ~ 1", few, covariance=covariance, method="MCMC", chains=2, **sites, **brief),
        mk.Model("count ~ 1", few, covariance=covariance, family="poisson", method="MCML", **sites, **brief),
    ]
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):  # the chains are short
        return [model.fit(progress=False, executor=executor).params.tolist() for model in models]


def test_a_seed_gives_one_chain_on_any_number_of_threads(four_cores):
    with threadpool_limits(1, "blas"):
        alone = sampled_fits()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        assert sampled_fits() == alone == sampled_fits(pool)

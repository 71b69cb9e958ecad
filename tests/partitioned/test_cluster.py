"""On a real cluster: two worker processes on loopback."""

import logging
import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import modelkit as mk
from modelkit.partitioned.passes import _Work
from tests.partitioned.frames import EDGES, assert_same_fit, rows, split


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # for its few HTTP routes, which are always on
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def on_the_cluster(in_this_thread, client):
    with dask.config.set(scheduler="distributed"):
        yield


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ poly(same(x), 2) * g + z", {"cov_type": "HC3"}),
        ("y ~ g * flag + same(x)", {"estimator": "aov"}),
        ("count ~ same(x) + g", {"family": "poisson"}),
        ("event ~ g + s(same(x), bs = 'cr')", {"family": "binomial"}),
    ],
)
def test_the_workers_fit_parquet_files(formula, options, tmp_path):
    dd.from_pandas(rows(), 4).to_parquet(tmp_path)
    here = os.getpid()

    def only_in_workers(x):
        assert os.getpid() != here or len(x) < 200  # the client sees a few rows, for the levels
        return x

    got = mk.Model(formula, dd.read_parquet(tmp_path), functions={"same": only_in_workers}, **options).fit()
    wanted = mk.Model(formula, rows(), functions={"same": lambda x: x}, **options).fit()
    assert_same_fit(got, wanted, rtol=1e-6)
    pd.testing.assert_series_equal(got.resid.compute(), wanted.resid, atol=1e-7)


def test_a_worker_passes_on_its_work_untouched_by_the_tasks_that_it_runs():
    cache = []
    on_first = pickle.loads(pickle.dumps(_Work(lambda: cache.append(0) or len(cache))))
    assert [on_first(), on_first()] == [1, 2]
    assert pickle.loads(pickle.dumps(on_first))() == 1


def test_a_warning_comes_back_from_a_worker_with_its_code():
    with pytest.warns(mk.ModelWarning, match="not a whole number") as caught:
        fit = mk.Model("size ~ x", split(rows()), family="poisson").fit()
    with pytest.warns(mk.ModelWarning) as in_memory:
        mk.Model("size ~ x", rows(), family="poisson").fit()
    codes = [each.message.code for each in in_memory]
    assert [each.message.code for each in caught] == [each.code for each in fit.warnings] == codes != ["other"]


def test_a_refusal_comes_back_from_a_worker():
    with pytest.raises(mk.ModelError, match="weights are negative"):
        mk.Model("y ~ x", split(rows()).persist(), weights="z")


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_every_scheduler_gives_the_same_digits(scheduler):
    model = mk.Model("y ~ x * g + z", split(rows()))
    on_workers = model.fit().tidy()
    with dask.config.set(scheduler=scheduler):
        pd.testing.assert_frame_equal(model.fit().tidy(), on_workers, check_exact=True)


def bootstrap(executor):
    fit = mk.Model("count ~ x", rows()[:200], family="poisson").fit()
    return mk.bootstrap(fit, B=60, seed=1, executor=executor).replicates


def cross_validation(executor):
    fit = mk.Model("event ~ x + z", rows()[:200], family="binomial").fit()
    return pd.Series([mk.cross_validate(fit, seed=1, executor=executor).error])


def gam_chains(executor):
    model = mk.Model("y ~ s(x, bs = 'cr', k = 5)", rows()[::20], method="MCMC", chains=2, draws=100, burnin=20, seed=1)
    return np.concatenate([draws.ravel() for draws in model.fit(executor=executor).draws.values()])


def kriging_chains(executor):
    model = mk.Model(
        "y ~ 1", rows()[1:800:20], "krige", coords=["x", "w"], method="MCMC", chains=2, draws=60, burnin=20, seed=1
    )
    return np.concatenate([draws.ravel() for draws in model.fit(executor=executor).draws.values()])


def kriging_prediction(executor):
    shape = mk.spatial.Spherical(psill=0.59, range=897, nugget=0.05)
    fit = mk.Model("log(zinc) ~ dist", mk.datasets.load("meuse"), "krige", coords=["x", "y"], covariance=shape).fit()
    return fit.predict_interval(mk.datasets.load("meuse_grid"), executor=executor)


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")  # the chains are short
@pytest.mark.parametrize("work", [bootstrap, cross_validation, gam_chains, kriging_chains, kriging_prediction])
def test_the_executor_gives_the_same_results_for_the_same_seed(work, client, monkeypatch):
    executor, tasks = client.get_executor(), []
    submit = executor.submit
    monkeypatch.setattr(executor, "submit", lambda *call: tasks.append(call) or submit(*call))
    np.testing.assert_allclose(work(executor), work(None), rtol=1e-12)
    assert len(tasks) > 1


def test_a_worker_stops_in_the_middle_of_a_fit(client, tmp_path):
    def read(j):
        """The fourth time that the last partition is read, in the second iteration, its worker dies."""
        if j == len(EDGES) - 2:
            times = len(list(tmp_path.iterdir()))
            (tmp_path / str(times)).write_text(str(os.getpid()))
            if times == 3:
                os._exit(1)
        return frame.iloc[EDGES[j] : EDGES[j + 1]]

    frame, before = rows(), set(client.run(os.getpid).values())
    data = dd.from_map(read, range(len(EDGES) - 1), meta=frame.iloc[:0], enforce_metadata=False)
    model = mk.Model("event ~ x + z + g", data, family="binomial")
    disturbed = model.fit()
    assert before - set(client.run(os.getpid).values()) == {int((tmp_path / "3").read_text())}
    pd.testing.assert_frame_equal(disturbed.tidy(), model.fit().tidy(), check_exact=True)
    assert_same_fit(disturbed, mk.Model(disturbed.formula, frame, family="binomial").fit(), rtol=1e-6)

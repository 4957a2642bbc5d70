"""Tasks on threads, on processes and on a real Dask cluster, which listens on loopback alone."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import psutil
import pytest
import threadpoolctl
from grids import LOC, simulated, tiny_mesh

import pyfns
from pyfns.errors import InputError, PyfnsWarning, warn
from pyfns.inference.specification import backend_of
from pyfns.models.model import elements_of
from pyfns.support.parallel import connect, run_all
from pyfns.support.threads import serial_blas


@pytest.fixture(scope="module")
def fits():
    mesh = tiny_mesh()
    data, models = simulated(mesh), {"NF-S": pyfns.Model(nu=1), "F-NS": pyfns.Model(nonstationary=3)}
    return {name: pyfns.fit("z ~ depth", data, loc=LOC, mesh=mesh, model=m) for name, m in models.items()}


@pytest.fixture(scope="module")
def serial(fits):
    return pyfns.compare(fits, folds=4, seed=0)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            env={"PYFNS_THREADS": ""},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(result, serial):
    close = {"rtol": 1e-8, "atol": 1e-8}
    pd.testing.assert_frame_equal(result.table, serial.table, **close)
    for name, expected in serial.validations.items():
        pd.testing.assert_frame_equal(result.validations[name].predictions, expected.predictions, **close)
        pd.testing.assert_frame_equal(result.validations[name].folds, expected.folds, **close)
    assert result.verdict == serial.verdict


def resources(_):
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return backend_of("cpu", None).threads, max(blas)


def doubtful(task):
    warn("Look again.")
    if task == "bad":
        raise InputError("No good.")
    return task


def analyses(_):
    return elements_of.cache_info().misses


def slowly(path):
    path.touch()
    time.sleep(0.1)


class Backwards:
    """An executor that runs nothing until it has `count` tasks, and then the last one first."""

    def __init__(self, count):
        self.count, self.jobs = count, []

    def submit(self, job):
        self.jobs.append((Future(), job))
        if len(self.jobs) == self.count:
            threading.Thread(target=lambda: [f.set_result(job()) for f, job in self.jobs[::-1]]).start()
        return self.jobs[-1][0]


@dataclass
class Fatal:
    """A job that does its work and then, the first time, kills the worker that it runs on."""

    job: object
    marker: object

    def __call__(self):
        result = self.job()
        if not self.marker.exists():
            self.marker.write_text(str(os.getpid()))
            psutil.Process().kill()
        return result


class Killing:
    """An executor whose third job is `Fatal`."""

    def __init__(self, executor, marker):
        self.executor, self.marker, self.count = executor, marker, 0

    def submit(self, job):
        self.count += 1
        return self.executor.submit(Fatal(job, self.marker) if self.count == 3 else job)


def test_results_come_once_each_as_they_finish():
    gate = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        results = run_all(lambda task: task or gate.wait(30), [0, "quick"], pool)
        assert next(results) == (1, "quick")
        gate.set()
        assert list(results) == [(0, True)]
    assert list(run_all(abs, iter([-1, -1, 2]))) == [(0, 1), (1, 1), (2, 2)]
    assert list(run_all(abs, [], pool)) == []


@pytest.mark.parametrize("how", ["error", "interrupt", "close"])
def test_the_rest_are_cancelled(how):
    started, gate = [], threading.Event()

    def work(task):
        started.append(task)
        if task == 0:
            return 1 / (how != "error")
        if how == "interrupt":
            proceed.wait(30)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return gate.wait(30)

    proceed = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        results = run_all(work, range(20), pool)
        with pytest.raises(
            {"error": ZeroDivisionError, "interrupt": KeyboardInterrupt}.get(how, StopIteration)
        ):
            next(results)
            threading.Timer(0.05, proceed.set).start()
            if how == "close":
                results.close()
            next(results)
        gate.set()
    assert started in ([0], [0, 1])


def test_an_executor_that_gives_up_is_reported():
    class GivingUp:
        def submit(self, job):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    with pytest.raises(ConnectionError, match="2 of 2 tasks unfinished"):
        list(run_all(abs, [1, 2], GivingUp()))


def test_progress_goes_to_standard_error(capsys):
    assert len(list(run_all(abs, [1, 2], progress=True))) == 2
    out, err = capsys.readouterr()
    assert not out and "0/2" in err


@pytest.mark.parametrize(("workers", "share"), [(1, 4), (2, 2), (8, 1)])
def test_a_pool_divides_the_cores(workers, share, monkeypatch):
    monkeypatch.setenv("PYFNS_THREADS", "4")
    with ThreadPoolExecutor(workers) as pool:
        assert {result for _, result in run_all(resources, range(3), pool)} == {(share, 1)}
        assert pool.submit(backend_of, "cpu", None).result().threads == 4


def test_one_thread_may_limit_blas_and_another_lift_the_limit():
    before, limit = resources(None)[1], serial_blas()
    with serial_blas():
        pass
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.__enter__).result()
        inside = resources(None)[1]
        limit.__exit__(None, None, None)
        assert (inside, resources(None)[1]) == (1, before)


def test_threads_and_any_order_give_the_serial_result(fits, serial):
    with ThreadPoolExecutor(3) as pool:
        assert_same(pyfns.compare(fits, folds=4, seed=0, executor=pool), serial)
    assert_same(pyfns.compare(fits, folds=4, seed=0, executor=Backwards(8)), serial)


def test_processes_give_the_serial_result_and_their_warnings(fits, serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(pyfns.compare(fits, folds=4, seed=0, executor=pool), serial)
        assert dict(run_all(analyses, [0], pool)) == {0: 1}
        with pytest.warns(PyfnsWarning, match="Look again") as heard:
            assert dict(run_all(doubtful, "aa", pool)) == {0: "a", 1: "a"}
    assert len(heard) == 2


def test_a_cluster_gives_the_serial_result(client, fits, serial):
    with connect(client.scheduler.address) as executor:
        assert_same(pyfns.compare(fits, folds=4, seed=0, executor=executor), serial)
    assert max(client.run(analyses, None).values()) == 1
    assert {result for _, result in run_all(resources, range(4), client)} == {(1, 1)}
    for pid in [os.getpid(), *client.run(os.getpid).values()]:
        listening = [c for c in psutil.Process(pid).net_connections() if c.status == psutil.CONN_LISTEN]
        assert {c.laddr.ip for c in listening} == {"127.0.0.1"}


def test_a_cluster_runs_equal_tasks_apart_and_passes_on_warnings_and_errors(client):
    executor = client.get_executor()
    draws = [value for _, value in run_all(lambda _: np.random.default_rng().random(), [0] * 4, executor)]
    assert len(set(draws)) == 4
    with pytest.warns(PyfnsWarning, match="Look again") as heard:
        assert dict(run_all(doubtful, [(abs, -1)] * 3, executor)) == dict.fromkeys(range(3), (abs, -1))
    assert len(heard) == 3
    with pytest.raises(InputError, match="No good"):
        list(run_all(doubtful, ["bad"], executor))


def test_a_cluster_drops_cancelled_tasks(client, tmp_path):
    results = run_all(slowly, [tmp_path / str(i) for i in range(100)], client)
    next(results)
    results.close()
    while any(client.processing().values()):
        time.sleep(0.05)
    assert len(list(tmp_path.iterdir())) < 100


def test_a_killed_worker_loses_nothing_and_doubles_nothing(client, fits, serial, tmp_path):
    before, marker = client.run(os.getpid).values(), tmp_path / "killed"
    assert_same(pyfns.compare(fits, folds=4, seed=0, executor=Killing(client.get_executor(), marker)), serial)
    killed = int(marker.read_text())
    assert killed in before and killed not in client.run(os.getpid).values()


def test_a_scheduler_that_does_not_answer():
    pytest.importorskip("distributed")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers at"), connect(address, timeout=0.2):
            pass


def test_a_scheduler_without_workers_draws_a_warning():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, **options) as cluster, warnings.catch_warnings():
        warnings.simplefilter("error", PyfnsWarning)
        with pytest.raises(PyfnsWarning, match="has no workers"), connect(cluster.scheduler_address):
            pass


def test_bad_addresses_and_a_missing_extra_are_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    for address, message in [
        ("", "Give one such as"),
        (None, "Give one"),
        ("127.0.0.1:0", r"-m pip install .*\[distributed\]"),
    ]:
        with pytest.raises(InputError, match=message), connect(address):
            pass
    for executor in ("threads", ThreadPoolExecutor):
        with pytest.raises(InputError, match=r"Give a concurrent\.futures executor"):
            list(run_all(abs, [1], executor))

"""Where the work runs changes no result, and simlab leaves its caller's process as it was."""

import gc
import multiprocessing
import os
import platform
import subprocess
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import simlab
from simlab.runner import compute, parallel, tasks
from tests.helpers import study

SWEEP = {"dgp.n": [100, 200], "method.sieve.dim": [3, 4]}
slow = pytest.mark.slow


@pytest.fixture
def on_threads(monkeypatch):
    """Any built-in work is worth two threads, unless `jobs` is set."""
    monkeypatch.setattr(parallel, "_WORTH_THREADS", 0)
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)


@pytest.fixture
def computing_threads(monkeypatch):
    """The threads of this process that apply a method to more than a trial replication."""
    threads = set()
    apply = compute.apply

    def spy(cell, batch):
        if batch.count > 1:
            threads.add(threading.current_thread())
        return apply(cell, batch)

    monkeypatch.setattr(compute, "apply", spy)
    return threads


def process_state():
    return {
        "threads": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count() > 0),
        "numpy": (np.getbufsize(), np.geterr()),
        "environment": dict(os.environ),
        "filters": list(warnings.filters),
    }


def process_id(sample):
    return os.getpid()


def process_ids(results):
    return set(results.replications()["functional/estimate"])


def test_short_work_on_threads_gives_the_summary_of_one(on_threads, computing_threads):
    threaded = simlab.run("npiv", sweep=SWEEP, reps=50, progress=False)
    assert computing_threads
    assert threading.current_thread() not in computing_threads
    assert threaded.summary.equals(study("npiv", reps=50, sweep=SWEEP).summary)


def test_a_moments_work_stays_in_the_calling_thread_whatever_joblib_is_told(computing_threads):
    with joblib.parallel_config("threading", n_jobs=2):
        simlab.run("npiv", reps=20, progress=False)
    assert computing_threads == {threading.current_thread()}


def test_python_that_turns_out_slow_moves_to_workers(monkeypatch):
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)
    monkeypatch.setattr(parallel, "_WARMING_UP", 1e-9)
    monkeypatch.setattr(parallel, "_WORTH_WORKERS_FOR_PYTHON", 0)
    first, *rest = simlab.run("npiv", process_id, reps=5, progress=False).replications()[
        "functional/estimate"
    ]
    assert first == os.getpid()
    assert os.getpid() not in rest


@pytest.mark.parametrize("jobs", [1, 2])
def test_work_that_a_task_hands_back_is_done_in_the_end(monkeypatch, jobs):
    monkeypatch.setattr(tasks, "_PATIENCE", 0)
    monkeypatch.setattr(tasks, "_PYTHON_BATCH_REPS", 3)
    results = simlab.run("npiv", lambda sample: sample["y1"][0], reps=30, jobs=jobs, progress=False)
    assert results.replications()["functional/estimate"][29] == results.sample(0, 29).y1[0]


def test_studies_that_overlap_in_threads_leave_the_process_as_it_was(monkeypatch):
    """The study that begins first also ends first, so that the other one has only met the limits of simlab."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    apply = compute.apply

    def in_turn(cell, batch):
        if batch.count > 1:
            announce, wait_for = (
                (first_began, second_began) if cell.seed == 1 else (second_began, first_ended)
            )
            announce.set()
            assert wait_for.wait(100)
            assert all(pool["num_threads"] == 1 for pool in threadpool_info())
        return apply(cell, batch)

    alone = study("npiv", reps=20, seed=2)
    monkeypatch.setattr(compute, "apply", in_turn)
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = process_state()
        first = pool.submit(study, "npiv", reps=20, seed=1)
        assert first_began.wait(100)
        second = pool.submit(study, "npiv", reps=20, seed=2)
        first.result()
        first_ended.set()
        assert second.result().summary.equals(alone.summary)
        assert process_state() == before


@slow
def test_studies_in_threads_take_turns_with_the_workers(on_threads):
    def run(seed, jobs):
        return simlab.run("npiv", reps=40, seed=seed, jobs=jobs, progress=False).summary

    expected = [run(seed, 1) for seed in range(4)]
    before = process_state()
    in_threads = joblib.Parallel(4, "threading")
    summaries = in_threads(joblib.delayed(run)(*arguments) for arguments in enumerate([2, 2, None, None]))
    assert all(summary.equals(other) for summary, other in zip(summaries, expected, strict=True))
    assert process_state() == before


def ids_in_a_pool(backend):
    return os.getpid(), process_ids(simlab.run("npiv", process_id, reps=4, jobs=2, backend=backend))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_worker_of_a_multiprocessing_pool_computes_by_itself():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for worker, ids in pool.map(ids_in_a_pool, ["local", "dask"]):
            assert ids == {worker}


@pytest.mark.parametrize("jobs", [1, None])
def test_memory_is_flat_in_the_number_of_batches(monkeypatch, on_threads, jobs):
    """The samples alone come to 25 MB. A batch takes about 10, and two threads hold two."""
    monkeypatch.setattr(tasks, "_BATCH_REPS", 4)
    peaks = []
    apply = compute.apply

    def measured(cell, batch):
        if batch.count > 1 and not tracemalloc.is_tracing():
            tracemalloc.start()
        peaks.append(tracemalloc.get_traced_memory()[1])
        return apply(cell, batch)

    monkeypatch.setattr(compute, "apply", measured)
    gc.disable()  # so that only simlab collects
    try:
        simlab.run("npiv", settings={"dgp.n": 4000}, reps=128, jobs=jobs, progress=False)
    finally:
        gc.enable()
        tracemalloc.stop()
    assert max(peaks) < (15e6 if jobs == 1 else 24e6)


@slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc")
def test_the_callers_allocator_still_returns_freed_memory():
    script = """
import psutil, simlab
simlab.run("probit", reps=10, jobs=1, progress=False)
before = psutil.Process().memory_info().rss
blocks = [bytearray(20_000_000) for _ in range(10)]
del blocks
assert psutil.Process().memory_info().rss - before < 70_000_000
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@slow
def test_a_notebooks_event_loop_is_no_obstacle():
    import asyncio

    async def cell(backend):
        return process_ids(simlab.run("npiv", process_id, reps=4, jobs=2, backend=backend, progress=False))

    for backend in ("local", "dask"):
        assert os.getpid() not in asyncio.run(cell(backend))

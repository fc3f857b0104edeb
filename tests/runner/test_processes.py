"""Interruptions, dead workers and clusters, with real processes."""

import errno
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil
import pytest

import simlab
from tests.helpers import write

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

STUDY = [
    "run",
    "dgp=npiv",
    "dgp.n=50",
    "method=sieve_iv,gated.py:mean",
    "reps=400",
    "figures=false",
    "progress=false",
]
GATED = """
import os, time
def mean(sample):
    while sample["y1"][0] > 2 and os.path.exists(os.environ["GATE"]):
        time.sleep(0.01)
    return sample["y1"].mean()
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
RESUME = "finished chunks are saved: to resume, run the same command with out=a"
slow = pytest.mark.slow


@contextmanager
def started(*arguments, module="simlab", **options):
    """A process in a group of its own, all of which ends with the test."""
    command = [sys.executable, *(["-m", module] if module else []), *arguments]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finished(process):
    error = process.communicate(timeout=150)[1]
    return process.returncode, error


def wait_for(condition):
    deadline = time.monotonic() + 150
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def chunks():
    return {path: path.stat().st_mtime_ns for path in Path("a/store").glob("*/*.parquet")}


def workers(process):
    return [
        child
        for child in psutil.Process(process.pid).children()
        if "LokyProcess" in " ".join(child.cmdline())
    ]


def dask_scheduler(stack):
    """A scheduler on the loopback interface, and a client of it."""
    from distributed import Client

    arguments = ["scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", "scheduler.json"]
    process = stack.enter_context(started(*arguments, module="dask", stderr=subprocess.DEVNULL))
    client = stack.enter_context(Client(scheduler_file="scheduler.json", set_as_default=False, timeout=60))
    return process, client


def dask_worker(stack, client, folder):
    arguments = ["worker", client.scheduler.address, *LOOPBACK, "--no-nanny", "--nthreads", "1"]
    return stack.enter_context(started(*arguments, module="dask", stderr=subprocess.DEVNULL, cwd=folder))


@pytest.fixture
def gate(monkeypatch):
    """While this file exists, a few replications hang, so that the study is caught half way."""
    write("gated.py", GATED)
    monkeypatch.setenv("GATE", str(Path("gate").absolute()))
    return write("gate", "")


@pytest.fixture
def clean(cli, gate):
    gate.unlink()
    assert cli(" ".join([*STUDY, "out=clean"])).status == 0
    gate.touch()
    return Path("clean/summary.csv").read_bytes()


@pytest.mark.parametrize(
    ("sent", "status"),
    [("SIGINT", 130), pytest.param("SIGTERM", 143, marks=slow), pytest.param("SIGKILL", -9, marks=slow)],
)
def test_a_stopped_run_resumes(cli, gate, clean, sent, status):
    with started(
        *STUDY, "jobs=2", "out=a", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_for(chunks)
        children = workers(process)
        (os.killpg if sent == "SIGINT" else os.kill)(
            process.pid, getattr(signal, sent)
        )  # Ctrl-C reaches the group
        exit_status, error = finished(process)
        wait_for(lambda: not any(x.is_running() and x.status() != psutil.STATUS_ZOMBIE for x in children))
    assert exit_status == status
    if sent != "SIGKILL":
        assert error == f"simlab: interrupted; {RESUME}\n"
    saved = chunks()
    gate.unlink()
    assert not Path("a/summary.csv").exists()
    assert cli(" ".join([*STUDY, "out=a"])).status == 0
    assert saved.items() < chunks().items()
    assert Path("a/summary.csv").read_bytes() == clean


@slow
def test_ctrl_c_while_workers_start_prints_one_line(gate):
    with started(
        *STUDY, "jobs=2", "out=a", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_for(lambda: len(workers(process)) == 2)
        time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        status, error = finished(process)
    assert (status, error.count("\n")) == (130, 1), error


@slow
def test_a_run_that_cannot_write_resumes(cli):
    """A limit on the size of files fails a write half way, as a full disk does."""
    import resource

    study = " ".join([*STUDY, "method=sieve_iv reps=2000 jobs=1"])
    cli(f"{study} shard=1/4 out=a")
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (12_000, 12_000))
    with started(*study.split(), "out=a", preexec_fn=limit) as process:
        status, error = finished(process)
    assert (status, error.count("\n")) == (2, 1), error
    assert "to resume" in error
    saved = chunks()
    assert cli(f"{study} out=a").status == cli(f"{study} out=clean").status == 0
    assert saved.items() < chunks().items()
    assert Path("a/summary.csv").read_bytes() == Path("clean/summary.csv").read_bytes()


@slow
def test_a_second_process_is_refused_and_a_dead_worker_is_replaced(refused, gate, clean):
    with started(*STUDY, "jobs=2", "out=a") as process:
        wait_for(chunks)
        process.send_signal(signal.SIGSTOP)
        assert "in use by another simlab" in refused(" ".join([*STUDY, "out=a"]))
        for worker in workers(process):
            worker.kill()
        gate.unlink()
        process.send_signal(signal.SIGCONT)
        status, error = finished(process)
    assert status == 0
    assert "a worker died" in error
    assert Path("a/summary.csv").read_bytes() == clean


@slow
def test_workers_that_keep_dying_end_the_run_with_a_way_to_resume():
    with pytest.raises(simlab.SimlabError, match=r"workers died 4 times.*out=a"):
        simlab.run("npiv", lambda sample: os._exit(1), reps=20, jobs=2, out="a", progress=False)


@slow
def test_workers_use_one_thread_whatever_is_exported():
    script = """
import simlab, threadpoolctl
def threads(sample):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
for jobs in (1, 2):
    stored = simlab.run("npiv", threads, reps=8, jobs=jobs, progress=False).replications()
    assert (stored["functional/estimate"] == 1).all()
"""
    with started(
        write("script.py", script), module=None, env=os.environ | {"OPENBLAS_NUM_THREADS": "8"}
    ) as process:
        assert finished(process) == (0, "")


@slow
def test_a_script_needs_no_guard_for_dask():
    script = (
        "import simlab; simlab.run('npiv', lambda s: 1.0, reps=8, jobs=1, backend='dask', progress=False)"
    )
    with started(write("script.py", script), module=None) as process:
        assert finished(process) == (0, "")


@slow
def test_the_heartbeats_of_dask_leave_the_global_generator_alone():
    def disturbed(sample):
        before = random.getstate()
        time.sleep(0.05)
        return float(random.getstate() != before)

    stored = simlab.run("npiv", disturbed, reps=60, jobs=1, backend="dask", progress=False).replications()
    assert (stored["functional/estimate"] == 0).all()


@slow
def test_a_dask_cluster_names_a_missing_module_and_survives_the_loss_of_a_worker(
    gate, clean, tmp_path_factory
):
    homes = [tmp_path_factory.mktemp("worker") for _ in range(2)]
    with ExitStack() as stack:
        _, client = dask_scheduler(stack)
        address = client.scheduler.address
        victim, _ = (dask_worker(stack, client, home) for home in homes)
        client.wait_for_workers(2, timeout=60)
        write("only_here.py", "def est(sample): return 1.0")
        script = f"import simlab, only_here; simlab.run('npiv', only_here.est, backend='dask', scheduler='{address}')"
        with started(write("script.py", script), module=None) as process:
            assert "cannot import only_here" in finished(process)[1]
        process = stack.enter_context(started(*STUDY, "backend=dask", f"scheduler={address}", "out=a"))
        wait_for(chunks)
        assert not Path("a/summary.csv").exists()
        victim.kill()
        gate.unlink()
        status, error = finished(process)
    assert status == 0, error
    assert Path("a/summary.csv").read_bytes() == clean
    assert not any(list(home.rglob("*.parquet")) for home in homes)


@slow
def test_a_task_that_keeps_killing_dask_workers_ends_the_run(monkeypatch):
    import dask

    monkeypatch.setattr("simlab.runner.runner.RETRIES", 0)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(simlab.SimlabError, match=r"workers died.*out=a"),
    ):
        simlab.run("npiv", lambda _: os._exit(1), reps=2, jobs=1, backend="dask", out="a", progress=False)


@slow
def test_a_local_dask_cluster_of_one_computes_elsewhere_and_leaves_the_environment_alone():
    before = dict(os.environ)
    results = simlab.run("npiv", lambda _: os.getpid(), reps=4, jobs=1, backend="dask", progress=False)
    assert os.getpid() not in set(results.replications()["functional/estimate"])
    assert os.environ == before


@slow
def test_a_lost_scheduler_gets_one_line_and_the_run_resumes(cli, gate, clean):
    with ExitStack() as stack:
        scheduler, client = dask_scheduler(stack)
        dask_worker(stack, client, ".")
        client.wait_for_workers(1, timeout=60)
        address = client.scheduler.address
        client.close()
        process = stack.enter_context(started(*STUDY, "backend=dask", f"scheduler={address}", "out=a"))
        wait_for(chunks)
        scheduler.kill()
        status, error = finished(process)
    assert (status, error) == (2, f"simlab: the Dask scheduler at {address} was lost; {RESUME}\n")
    gate.unlink()
    assert cli(" ".join([*STUDY, "out=a"])).status == 0
    assert Path("a/summary.csv").read_bytes() == clean


@slow
@pytest.mark.parametrize("refusal", ["ENOSYS", "ENOLCK"])
def test_without_locks_a_killed_run_resumes_on_its_host(cli, gate, clean, refusal, without_locks):
    script = f"""
import errno, fcntl, sys, simlab.cli
def flock(*_): raise OSError(errno.{refusal}, "no locks")
fcntl.flock = flock
simlab.cli.main()
"""
    with started(write("script.py", script), *STUDY, "jobs=1", "out=a", module=None) as process:
        wait_for(chunks)
        process.kill()
    assert Path("a/store/lock.owner").exists()
    gate.unlink()
    without_locks(getattr(errno, refusal))
    assert cli(" ".join([*STUDY, "out=a"])).status == 0
    assert Path("a/summary.csv").read_bytes() == clean

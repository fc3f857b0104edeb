"""Where tasks run: in this process, in joblib's worker processes, or through joblib on a Dask cluster."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import Parallel, cpu_count, delayed, parallel_config

from ..core.errors import SimlabError, describe
from ..signals import handled
from .compute import Done, Task, perform
from .options import Execution

Dispatch = Callable[[Sequence[Task]], Iterator[Done]]
_WORTH_WORKERS = 1.5  # seconds of work; less is done before workers could start


def worker_count(options: Execution) -> int:
    return cpu_count() if options.jobs in (None, -1) else int(options.jobs or 1)


def is_lost_worker(error: BaseException) -> bool:
    names = {kind.__name__ for kind in type(error).__mro__}  # by name, since Dask may not be installed
    return bool(names & {"TerminatedWorkerError", "KilledWorker", "CancelledError", "CommClosedError"})


def _watch(parent: int) -> None:
    """Runs in each new worker: Ctrl-C is the main process's business, and its death is the worker's."""

    def wait() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _through_joblib(tasks: Sequence[Task], jobs: int, ahead: int | str) -> Iterator[Done]:
    parallel = Parallel(
        jobs, return_as="generator_unordered", batch_size=1, pre_dispatch=ahead, max_nbytes=None
    )
    # Workers that start here inherit this, so Ctrl-C cannot catch one in the middle of its imports.
    with handled(signal.SIGINT, signal.SIG_IGN):
        results = parallel(delayed(perform)(task) for task in tasks)
    try:
        yield from results
    finally:
        with warnings.catch_warnings():  # that tasks were cancelled is no news after an interrupt
            warnings.simplefilter("ignore")
            results.close()


@contextmanager
def dispatcher(options: Execution) -> Iterator[Dispatch]:
    """A function that performs tasks, and yields each result as it arrives."""
    jobs = worker_count(options)
    if options.backend == "dask":
        with _dask(options.scheduler, jobs):
            yield lambda tasks: _through_joblib(tasks, -1, 1024)
        return

    def dispatch(tasks: Sequence[Task]) -> Iterator[Done]:
        seconds = sum(task.seconds * len(task.reps) for task in tasks)
        if jobs == 1 or (options.jobs is None and seconds < _WORTH_WORKERS):
            return map(perform, tasks)
        return _through_joblib(tasks, jobs, "3 * n_jobs")

    workers = parallel_config("loky", inner_max_num_threads=1, initializer=_watch, initargs=(os.getpid(),))
    with workers, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A worker stopped while")  # joblib renews one that has grown
        yield dispatch


@contextmanager
def _dask(scheduler: str | None, jobs: int) -> Iterator[None]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise SimlabError('backend=dask needs the extra dask; run pip install "dask[distributed]"') from None
    with ExitStack() as stack:
        cluster: Any = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(Client(cluster, timeout=15))
        except (OSError, ValueError) as error:
            fix = "check the address, as in tcp://HOST:8786"
            raise SimlabError(f"scheduler={scheduler} does not answer ({describe(error)}); {fix}") from None
        if not client.nthreads():
            logging.getLogger("simlab").warning(f"scheduler={scheduler} has no workers yet; waiting for one")
            client.wait_for_workers(1)
        backend = stack.enter_context(parallel_config("dask"))["backend"]
        # With one worker joblib would compute here, and not on the cluster.
        backend.effective_n_jobs = lambda n_jobs: max(2, sum(client.nthreads().values()))
        yield

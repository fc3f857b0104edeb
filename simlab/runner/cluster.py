"""All of simlab's calls of Dask: a cluster as a backend of `joblib.Parallel`.

joblib has a Dask backend, but it does not serve a long run. It waits for ever for a task that has killed its
workers, and it computes in the calling process if the cluster has one thread at the start. `Cluster` is made by
joblib's interface for custom backends instead, over Dask's `concurrent.futures` executor.
"""

import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError
from joblib import ParallelBackendBase

from ..errors import SimlabError, describe
from ..user.faults import Fault
from .memory import keep_freed_memory

LOST_TASK = (KilledWorker, CancelledError, CommClosedError)  # what a task raises that will have no result
_CONNECT_SECONDS = 15

log = logging.getLogger("simlab")


class Cluster(ParallelBackendBase):
    """The workers of a Dask scheduler, as a backend of joblib."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__(nesting_level=0)
        self._client = client
        self._address = client.scheduler.address
        self._executor = client.get_executor(pure=False)
        self._threads = 0
        self._threads_in_use = 0  # as many as the present call of Parallel keeps busy
        self.count_threads()
        if not self._threads:
            log.warning(f"scheduler={self._address} has no workers yet; waiting for one")
            with self._talking():
                client.wait_for_workers(1)
            self.count_threads()

    def count_threads(self) -> None:
        """Ask the scheduler how many threads its workers have now."""
        with self._talking():
            self._threads = sum(self._client.nthreads().values())

    def has_not_grown(self) -> bool:
        """Say whether the present call of `Parallel` still keeps busy all the threads that were last counted."""
        return self._threads <= self._threads_in_use

    def require(self, modules: Sequence[str]) -> None:
        """Refuse to go on if a worker cannot import one of the modules."""

        def lacking() -> list[str]:  # local, so that it is sent by value to a worker that may lack simlab
            return [name for name in modules if name not in sys.modules and not find_spec(name)]

        with self._talking():
            lacking_by_worker = self._client.run(lacking)
        for worker, names in lacking_by_worker.items():
            if not names:
                continue
            fix = "install it there"
            if names[0] != "simlab":
                fix += ", or name your function as FILE.py:FUNCTION"
            raise SimlabError(f"the Dask worker {worker} cannot import {names[0]}; {fix}")

    def check_connection(self) -> None:
        """Stop the run if the scheduler has gone."""
        if self._client.status != "running":
            raise self._lost() from None

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Report any failure of the network meanwhile as the loss of the scheduler."""
        self.check_connection()
        try:
            yield
        except OSError:
            raise self._lost() from None

    def _lost(self) -> Fault:
        return Fault(f"the Dask scheduler at {self._address} was lost")

    # The methods that joblib calls

    def configure(self, n_jobs: int = 1, parallel: Any = None, **_: Any) -> int:
        self._threads_in_use = max(2, self._threads)  # with 1, Parallel would compute in this process
        return self._threads_in_use

    def effective_n_jobs(self, n_jobs: int) -> int:
        return self._threads_in_use

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        """Any error goes through the future, since this is mostly called in a thread of Dask's."""
        try:
            self.check_connection()
            future = self._executor.submit(_on_worker, func, os.getpid())
        except Exception as error:
            future = Future()
            future.set_exception(error)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()


def _on_worker(call: Callable[[], Any], main_pid: int) -> Any:
    if os.getpid() != main_pid:  # a cluster's workers may be threads of the caller's process
        keep_freed_memory()
    return call()


@contextmanager
def connect(scheduler: str) -> Iterator[Cluster]:
    """Connect to a running scheduler. Closing the connection cancels the tasks that are under way."""
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        fix = "check the address, as in tcp://HOST:8786"
        raise SimlabError(f"scheduler={scheduler} does not answer ({describe(error)}); {fix}") from None

    def is_connected(_: logging.LogRecord) -> bool:
        """Dask logs tracebacks as it gives up on a lost scheduler, of which one line tells the user instead."""
        return client.status == "running"

    dask_log = logging.getLogger("distributed.client")
    dask_log.addFilter(is_connected)
    try:
        yield Cluster(client)
    finally:
        client.close()
        dask_log.removeFilter(is_connected)


@contextmanager
def start_locally(jobs: int) -> Iterator[Cluster]:
    """Start a cluster of `jobs` workers on this machine, which listens on the loopback interface only."""
    with (
        _environment_restored(),
        _script_hidden(),  # throughout, since a worker that dies is replaced
        LocalCluster(
            n_workers=jobs,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as local,
        connect(local.scheduler_address) as cluster,
    ):
        yield cluster


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes settings such as OMP_NUM_THREADS to its workers by leaving them in this process's environment."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep the workers from running the user's script again, so that it needs no ``__main__`` guard.

    A process that Dask spawns runs the main script if it can find it. `distributed.SubprocessCluster` would not,
    but its processes outlive a main process that is killed.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)

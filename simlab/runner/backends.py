"""Where tasks run, if not in this process: in loky's worker processes, or on a Dask cluster."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any, Protocol

from ..errors import SimlabError, describe
from ..signals import deferred
from ..user.shipping import ONE_THREAD
from .forks import watch_parent
from .options import Execution

_IDLE = 300  # seconds for which workers wait for another study

_kept: dict[int, Any] = {}  # loky's executor, by its number of workers


class Workers(Protocol):
    @property
    def room(self) -> int:
        """How many tasks to keep under way."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def require(self, modules: Sequence[str]) -> None:
        """Refuse if a worker lacks one."""

    def abandon(self) -> None:
        """End the tasks that are under way."""


def worker_count(options: Execution) -> int:
    from joblib import cpu_count

    return cpu_count() if options.jobs in (None, -1) else int(options.jobs or 1)


def is_lost_worker(error: BaseException) -> bool:
    names = {kind.__name__ for kind in type(error).__mro__}  # by name, since Dask may not be installed
    return bool(names & {"TerminatedWorkerError", "KilledWorker", "CancelledError", "CommClosedError"})


class _Local:
    """The processes start with the first task, and stay for the next study."""

    def __init__(self, jobs: int) -> None:
        self._jobs, self.room = jobs, 2 * jobs

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        from joblib.externals.loky import ProcessPoolExecutor

        if self._jobs not in _kept:
            self.abandon()
            _start_trackers()
            _kept[self._jobs] = ProcessPoolExecutor(
                self._jobs, timeout=_IDLE, initializer=watch_parent, initargs=(os.getpid(),), env=ONE_THREAD
            )
        with deferred(signal.SIGINT):  # workers inherit this, so Ctrl-C cannot catch one in its imports
            return _kept[self._jobs].submit(function, *arguments)

    def require(self, modules: Sequence[str]) -> None:
        pass

    def abandon(self) -> None:
        while _kept:
            _kept.popitem()[1].shutdown(kill_workers=True)


def _start_trackers() -> None:
    """Starting multiprocessing's resource tracker unblocks signals, so it must not coincide with a worker's."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()


class _Cluster:
    def __init__(self, client: Any, address: str | None) -> None:
        self._client, self._address = client, address
        self.submit = client.get_executor(pure=False).submit

    @property
    def room(self) -> int:
        return 3 * max(1, sum(self._client.nthreads().values()))

    def require(self, modules: Sequence[str]) -> None:
        def lacking() -> list[str]:
            return [name for name in modules if name not in sys.modules and not find_spec(name)]

        for worker, names in self._client.run(lacking).items() if self._address else ():
            for name in names:
                fix = "install it there" + ", or name your function as FILE.py:FUNCTION" * (name != "simlab")
                raise SimlabError(f"the Dask worker {worker} cannot import {name}; {fix}")

    def abandon(self) -> None:
        pass  # closing the client cancels them


@contextmanager
def workers(options: Execution) -> Iterator[Workers]:
    with ExitStack() as stack:
        if options.backend == "dask":
            yield _Cluster(_client(stack, options.scheduler, worker_count(options)), options.scheduler)
            return
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "A worker stopped while")  # loky renews one that has grown
        yield _Local(worker_count(options))


@contextmanager
def _without_script() -> Iterator[None]:
    """A process that Dask spawns runs the main script again if it can find it, and has no need of it."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)


def _client(stack: ExitStack, scheduler: str | None, jobs: int) -> Any:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise SimlabError('backend=dask needs the extra dask; run pip install "dask[distributed]"') from None
    cluster: Any = scheduler
    if not scheduler:
        stack.enter_context(_without_script())  # throughout, since a worker that dies is replaced
        cluster = stack.enter_context(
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
    return client

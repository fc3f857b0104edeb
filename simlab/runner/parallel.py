"""Performing a schedule's tasks with `joblib.Parallel`.

Every task takes one path, `_round`, and only joblib's backend differs:

==========  ================================================================================================
sequential  With ``jobs=1``, for a moment's work, and for the user's Python until it turns out to be slow.
threading   For a few seconds of built-in work, most of which is in NumPy and kernels that release the GIL.
loky        For anything longer, or if `jobs` is set. Each worker process takes over a second to start.
Dask        With ``backend=dask``; see `cluster`.
==========  ================================================================================================

`Parallel` stops drawing tasks once it has been told that there are none, whereas a slow task may hand work back
later. So the work goes in rounds, until nothing is left. Usually there is one.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import cloudpickle
import psutil
from joblib import Parallel, cpu_count, delayed, parallel_config
from joblib.externals.loky.process_executor import TerminatedWorkerError

from ..errors import SimlabError
from ..signals import deferred
from ..user.faults import Fault
from ..user.identity import warn_once
from ..user.shipping import Sender
from .memory import keep_freed_memory, old_objects_set_aside
from .options import Execution
from .tasks import Schedule
from .work import Outcome, Task, perform, perform_sent

Outcomes = Generator[Outcome, None, None]
Packer = Callable[[Task], Callable[[], Outcome]]  # turns a task into the call that a backend is to make

# Seconds of work on one core
_WORTH_THREADS = 0.2
_WORTH_WORKERS = 5.0  # rather than threads
_WORTH_WORKERS_FOR_PYTHON = 1.5  # rather than one core
_WARMING_UP = 0.4  # until then the times of the user's Python are not believed, as first calls import things

_MOST_THREADS = 4  # more would only wait for the GIL

# A process has one set of local workers, which uses all cores. Studies in several threads take turns with it.
_LOCAL_WORKERS = threading.Lock()


class WorkerDied(Exception):
    """A worker ended in the middle of a task, and the tasks under way are lost."""


def worker_count(options: Execution) -> int:
    """Return how many cores of this machine a study may use."""
    if _is_daemon():
        return 1
    if options.jobs is None or options.jobs == -1:
        return cpu_count()
    return options.jobs


def _is_daemon() -> bool:
    """Say whether this process may start no others, as in a worker of `multiprocessing.Pool`."""
    return multiprocessing.current_process().daemon


def outcomes(schedule: Schedule, options: Execution) -> Outcomes:
    """Perform all of a schedule's tasks, and yield each outcome as it arrives.

    Closing the generator, or an exception such as Ctrl-C, ends the tasks that workers have under way.

    Raises
    ------
    WorkerDied
        If one does. The schedule is of no further use then.
    """
    if options.backend == "dask" and (options.scheduler or not _is_daemon()):
        yield from _on_dask(schedule, options)
        return
    jobs = worker_count(options)
    pack = _local_packer(schedule) if jobs > 1 else None
    if pack is None:
        yield from _in_this_thread(schedule)
        return
    if options.jobs is None:
        yield from _short_work(schedule, jobs)
    if schedule.reps_left:
        yield from _on_loky(schedule, jobs, pack)


def _round(
    schedule: Schedule, parallel: Parallel, pack: Packer, proceed: Callable[[], bool] = lambda: True
) -> Outcomes:
    """Perform tasks until the schedule has none to hand out, or until `proceed` says to take no more.

    A task is cut only when `Parallel` asks for it, so its size follows from the times that are known by then.
    """
    under_way: dict[int, Task] = {}
    lock = threading.Lock()  # Parallel asks from threads of its own

    def calls() -> Iterator[Any]:
        for number in count():
            with lock:
                task = schedule.take() if proceed() else None
            if task is None:
                return
            under_way[number] = task
            yield delayed(_numbered)(number, pack(task))

    results = None
    with parallel:
        try:
            with deferred(
                signal.SIGINT
            ):  # new workers inherit this, so Ctrl-C cannot catch one in its imports
                results = parallel(calls())
            for number, outcome in results:
                task = under_way.pop(number)
                if not outcome.fault:
                    with lock:
                        schedule.finish(task, outcome)
                yield outcome
        except BaseException:
            if results is not None:
                # Parallel ends its tasks at any exception. If it were only closed, it would warn of them too.
                with suppress(_Abandoned):
                    results.throw(_Abandoned)
            raise


class _Abandoned(Exception):
    """Tells `Parallel` that its further results are not wanted."""


def _numbered(number: int, call: Callable[[], Outcome]) -> tuple[int, Outcome]:
    """Outcomes arrive in any order, so each carries the number of its task."""
    return number, call()


def _parallel(backend: Any, jobs: int, **backend_options: Any) -> Parallel:
    """Make a `Parallel` that depends on no `parallel_config` of the caller's, and leaves none for the user's Python."""
    with parallel_config(backend, **backend_options):
        return Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None, verbose=0)


# In this process


def _in_this_thread(schedule: Schedule, proceed: Callable[[], bool] = lambda: True) -> Outcomes:
    return _round(schedule, _parallel("sequential", 1), lambda task: partial(perform, task), proceed)


def _short_work(schedule: Schedule, jobs: int) -> Outcomes:
    """Perform the tasks here if, or as long as, they would be done before workers had repaid their start."""

    def python_is_quick() -> bool:
        return schedule.seconds_spent < _WARMING_UP or schedule.seconds_left < _WORTH_WORKERS_FOR_PYTHON

    if schedule.python_objects:
        yield from _in_this_thread(schedule, python_is_quick)
    elif schedule.seconds_left < _WORTH_THREADS:
        yield from _in_this_thread(schedule)
    elif schedule.seconds_left < _WORTH_WORKERS:
        threads = _parallel("threading", min(jobs, _MOST_THREADS))
        with old_objects_set_aside():
            yield from _round(schedule, threads, lambda task: partial(_perform_copy, task))


def _perform_copy(task: Task) -> Outcome:
    """A thread works on a copy of the cells, as a worker does, so that no DGP or method needs to be thread-safe."""
    return perform(pickle.loads(cloudpickle.dumps(task)), beside_threads=True)


# On workers


def _packer(schedule: Schedule, same_machine: bool) -> tuple[Packer, list[str]]:
    """Return how to send a task to a worker, and the modules that the user's Python needs there.

    That Python is packed now, before any call has changed it. A `Fault` says that it cannot be sent.
    """
    if not schedule.python_objects:
        return lambda task: partial(perform, task), []
    sender = Sender(schedule.python_objects)
    parcel = sender.parcel(same_machine)

    def pack(task: Task) -> Callable[[], Outcome]:
        if task.has_python:
            return partial(perform_sent, parcel, sender.letter(task))
        return partial(perform, task)

    return pack, sender.imports


def _local_packer(schedule: Schedule) -> Packer | None:
    """Return how to send a task to a local worker, or warn and return None if the user's Python cannot be sent."""
    try:
        pack, _ = _packer(schedule, same_machine=True)
    except Fault as fault:
        warn_once(f"{fault}, so it runs in this process alone; make such things inside the function")
        return None
    return pack


def _on_loky(schedule: Schedule, jobs: int, pack: Packer) -> Outcomes:
    """Perform the tasks in joblib's worker processes, which then stay for five minutes for the next study."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        # Its start unblocks Ctrl-C, so it must not be left to coincide with that of a worker.
        resource_tracker.ensure_running()
    parallel = _parallel(
        "loky",
        jobs,
        inner_max_num_threads=1,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        nesting_level=0,  # or else joblib would run the tasks here, if the caller is in one of its threads
    )
    with _LOCAL_WORKERS, _quiet_renewals():
        try:
            while schedule.reps_left:
                yield from _round(schedule, parallel, pack)
        except TerminatedWorkerError as error:
            raise WorkerDied from error


@contextmanager
def _quiet_renewals() -> Iterator[None]:
    """loky replaces a worker whose memory has grown. It warns of that, although nothing is lost.

    `warnings.catch_warnings` would also undo whatever other threads do to the filters meanwhile.
    """
    filters: Any = warnings.filters
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given", UserWarning, "joblib")
    added = filters[0]
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(added)


def _start_worker(main_pid: int) -> None:
    """Prepare a new worker process. Ctrl-C is left to the main process, with which the worker ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(main_pid,), daemon=True).start()
    keep_freed_memory()


def _exit_after(pid: int) -> None:
    """Wait for a process to end, and then end this one. On Windows that process need not be the parent."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _on_dask(schedule: Schedule, options: Execution) -> Outcomes:
    """Perform the tasks on a running Dask cluster, or on a local one that is started for them."""
    try:
        from .cluster import LOST_TASK, connect, start_locally
    except ImportError:
        raise SimlabError('backend=dask needs the extra dask; run pip install "dask[distributed]"') from None

    pack, modules = _packer(schedule, same_machine=False)
    with ExitStack() as stack:
        if options.scheduler:
            cluster = stack.enter_context(connect(options.scheduler))
            cluster.require(["simlab", *modules])
        else:
            stack.enter_context(_LOCAL_WORKERS)
            cluster = stack.enter_context(start_locally(worker_count(options)))
        try:
            while schedule.reps_left:
                # Parallel counts the workers once, so a round ends when more have joined.
                with closing(
                    _round(schedule, _parallel(cluster, -1), pack, cluster.has_not_grown)
                ) as arrivals:
                    for outcome in arrivals:
                        yield outcome
                        cluster.count_threads()
        except LOST_TASK as error:
            cluster.check_connection()
            raise WorkerDied from error

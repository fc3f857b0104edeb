"""Performing a schedule's tasks: in this process while that is quicker, and else on workers."""

import threading
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from functools import partial

from ..user.faults import Fault
from ..user.identity import warn_once
from ..user.shipping import Parcel, Sender
from .backends import Workers, worker_count
from .forks import forked
from .options import Execution
from .schedule import Schedule
from .work import Done, Task, perform, perform_sent

_WORTH_WORKERS = 1.5  # seconds of work; less is done before workers could start
_FORKED = 0.2, 5.0  # seconds of work for which forks are quicker than either
_WARMING = 0.4  # seconds for which the times of Python's first calls are not believed


class _Sent:
    """The tasks that are with workers."""

    def __init__(self, schedule: Schedule, pool: Workers, options: Execution) -> None:
        self._schedule, self._pool, self._options = schedule, pool, options
        self._parcel: tuple[Sender, Parcel] | None = None
        self.tasks: dict[Future[Done], Task] = {}

    def pack(self) -> None:
        sender = Sender(self._schedule.code) if self._schedule.code else None
        self._pool.require(["simlab", *(sender.imports if sender else ())])
        self._parcel = (sender, sender.parcel(self._options.backend == "local")) if sender else None

    def top_up(self) -> None:
        room = self._pool.room
        while len(self.tasks) < room and (task := self._schedule.take()):
            try:
                self.tasks[self._submit(task)] = task
            except Exception as error:  # raised in the main thread, when it looks for the result
                self.tasks[failed := Future[Done]()] = task
                return failed.set_exception(error)

    def _submit(self, task: Task) -> Future[Done]:
        if self._parcel and task.python:
            return self._pool.submit(perform_sent, self._parcel[1], self._parcel[0].letter(task))
        return self._pool.submit(perform, task)


def dispatched(
    schedule: Schedule, pool: Workers, options: Execution, may_fork: bool
) -> Generator[Done | None, None, None]:
    """Each result as it arrives, and None for each second without one."""
    sent, alone = _Sent(schedule, pool, options), options.backend == "local" and worker_count(options) == 1
    undecided = options.backend == "local" and options.jobs is None

    def finished(task: Task, done: Done) -> Done:
        if not done.fault:
            schedule.finish(task, done)
        return done

    try:
        if not alone:
            sent.pack()
    except Fault as fault:
        if options.backend != "local":
            raise
        warn_once(f"{fault}, so it runs in this process alone; make such things inside the function")
        alone = True
    try:
        if may_fork and undecided and not schedule.code and _FORKED[0] < schedule.seconds < _FORKED[1]:
            tasks = list(iter(schedule.take, None))
            with closing(
                forked([partial(perform, task) for task in tasks], worker_count(options))
            ) as results:
                yield from map(finished, tasks, results)
        while alone or (undecided and not sent.tasks and _is_quick(schedule)):
            if not (task := schedule.take()):
                return
            # If the user's Python turns out slow, the workers start while this process is still at it.
            timer = threading.Timer(_WARMING + 2 * task.seconds * len(task.reps), sent.top_up)
            try:
                if schedule.code and not alone:
                    timer.start()
                done = perform(task)
            finally:
                timer.cancel()
                if timer.is_alive():
                    timer.join()
            yield finished(task, done)
        sent.top_up()
        while sent.tasks:
            ready = wait(sent.tasks, 1, FIRST_COMPLETED).done
            for future in sorted(ready, key=lambda future: future.cancelled() or bool(future.exception())):
                done = future.result()
                yield finished(sent.tasks.pop(future), done)
            sent.top_up()
            yield None
    except BaseException:
        if not alone:
            pool.abandon()
        raise


def _is_quick(schedule: Schedule) -> bool:
    return schedule.seconds < _WORTH_WORKERS or (bool(schedule.code) and schedule.spent < _WARMING)

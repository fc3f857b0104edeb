"""The logger of the warnings that a report repeats: those about a study or a fit, and not about the machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class _Recorder(logging.LoggerAdapter[logging.Logger]):
    """A handler would not do: it hears nothing once the caller has raised the logger's level."""

    def warning(self, msg: object, *args: object, **kwargs: Any) -> None:
        if (warnings := _recorded.get()) is not None:
            warnings.append(str(msg))
        super().warning(msg, *args, **kwargs)


log = _Recorder(logging.getLogger("simlab"))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The list of the warnings that this thread gives to `log` meanwhile."""
    outer = _recorded.get()
    warnings: list[str] = []
    token = _recorded.set(warnings)
    try:
        yield warnings
    finally:
        _recorded.reset(token)
        if outer is not None:
            outer.extend(warnings)

"""The logger of the warnings that a report repeats.

`log` is for warnings about a study or a fit, such as a setting with no effect. Those about the machine, such as a
worker's death, go straight to ``logging.getLogger("simlab")``. Both reach the user through that logger.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class _Recorder(logging.LoggerAdapter[logging.Logger]):
    """Logs as usual, and adds each warning to the list of `recorded_warnings`.

    A handler would not do: it hears nothing once the caller has raised the logger's level.
    """

    def warning(self, msg: object, *args: object, **kwargs: Any) -> None:
        warnings = _recorded.get()
        if warnings is not None:
            warnings.append(str(msg))
        super().warning(msg, *args, **kwargs)


log = _Recorder(logging.getLogger("simlab"))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the warnings that this thread gives to `log` meanwhile. An enclosing collection gets them too."""
    outer = _recorded.get()
    warnings: list[str] = []
    token = _recorded.set(warnings)
    try:
        yield warnings
    finally:
        _recorded.reset(token)
        if outer is not None:
            outer.extend(warnings)

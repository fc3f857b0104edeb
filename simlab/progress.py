"""Private. A progress bar for loops over the cells, which appears only if the loop is slow."""

import sys
from collections.abc import Collection, Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def with_progress(items: Collection[T], doing: str, shown: bool) -> Iterable[T]:
    """Iterate over `items`, with a bar that says what simlab is `doing` if progress is `shown`."""
    return tqdm(
        items,
        bar_format=doing + " {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left",
        disable=not shown,
        delay=1 if len(items) >= 1000 else 10,  # a first run also waits for the compiler
        mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 2,
    )

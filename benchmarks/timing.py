"""What the benchmarks share."""

import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from time import perf_counter, process_time


def seconds(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def processor_seconds(work: Callable[..., object], *arguments: object) -> float:
    """Unlike the time on the clock, this changes little when other programs run."""
    start = process_time()
    work(*arguments)
    return process_time() - start


def seconds_each(work: Callable[[], object], budget: float) -> float:
    """The mean processor time of repeated calls, after one that warms up."""
    work()
    start, calls = process_time(), 0
    while not calls or process_time() < start + budget:
        work()
        calls += 1
    return (process_time() - start) / calls


def in_turns(
    first: Callable[[], float], second: Callable[[], float], rounds: int = 1, budget: float = 0
) -> tuple[float, float, float]:
    """The medians of two timings and of second / first, taken in turns so that a drifting machine slows both alike.

    A round is two turns of each. More `rounds` follow until a `budget` of seconds is spent.
    """
    pairs, stop = [], perf_counter() + budget
    while len(pairs) < 2 * rounds or perf_counter() < stop:
        a, b, c, d = first(), second(), second(), first()
        pairs += [(a, b, b / a), (d, c, c / d)]
    return tuple(map(median, zip(*pairs, strict=True)))


def chosen(name: str, parts: Sequence[str]) -> bool:
    """Whether the command line asks for a row, as it does for all if it names none."""
    return not parts or any(part.lower() in name.lower() for part in parts)


def digits(value: float | None) -> str:
    return "" if value is None else f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def print_row(cells: Sequence[object], heading: bool = False) -> None:
    """A line of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if heading:
        print("|:--" + "|--:" * (len(cells) - 1) + "|")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.open() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"

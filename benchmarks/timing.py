"""What the benchmarks share."""

import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from time import perf_counter


def seconds(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def seconds_each(work: Callable[[], object], budget: float) -> float:
    """The mean time of repeated calls, after one that warms up."""
    work()
    times = [seconds(work)]
    while sum(times) < budget:
        times.append(seconds(work))
    return sum(times) / len(times)


def in_turns(first: Callable[[], float], second: Callable[[], float]) -> tuple[float, float]:
    """The means of two timings, taken in turns so that a drifting machine slows both alike."""
    timings = {first: [], second: []}
    for timing in (first, second, second, first) * 2:
        timings[timing].append(timing())
    return fmean(timings[first]), fmean(timings[second])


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

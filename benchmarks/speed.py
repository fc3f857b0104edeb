"""Each paper's tables on one core: simlab, a plain loop, a library, and the floor.

    python -m benchmarks.speed [PART OF A NAME ...]

simlab's time runs from reading the configs to the comparison with print, with the store written and the
kernels already compiled. The floor is the time to draw the random numbers, and nothing else.
"""

import sys
from functools import partial
from statistics import geometric_mean

import numpy as np
from threadpoolctl import threadpool_limits

import simlab
from simlab.runner.memory import keep_freed_memory

from .loops import PAPERS, TABLE_7_2, Case
from .timing import chosen, digits, in_turns, machine, print_row, processor_seconds, seconds_each


def measure(case: Case) -> float:
    """Print a case's row, and return its speed-up over the plain loop."""
    rng, fastest = np.random.default_rng(0), np.random.Generator(np.random.SFC64(0))

    def study(reps: int) -> object:
        return simlab.reproduce(*case.tables, reps=reps, jobs=1, progress=False).comparison

    def draws() -> None:
        fastest.standard_normal(case.normals)
        fastest.random(case.uniforms)

    study(10)
    ours, plain, ratio = in_turns(
        lambda: processor_seconds(study, case.reps) / case.reps,
        partial(seconds_each, partial(case.plain, rng), 3),
        rounds=2,
        budget=150,
    )
    floor = seconds_each(draws, 0.2)
    library = seconds_each(partial(case.library, rng), 1.5) if case.library else None
    times = [digits(time and 1000 * time) for time in (ours, plain, library, floor)]
    ratios = [f"{ratio:.1f}", f"{library / ours:.0f}" if library else ""]
    print_row([case.name, f"{case.reps:,}", *times, *ratios])
    return ratio


def main(names: list[str]) -> None:
    print(f"Milliseconds of processor time per replication of all rows. {machine()}.\n")
    times, ratios = ["simlab", "Plain loop", "Library", "Floor"], ["Plain / simlab", "Library / simlab"]
    print_row(["Tables", "Replications", *times, *ratios], heading=True)
    cases = [case for case in (*PAPERS, TABLE_7_2) if chosen(case.name, names)]
    with threadpool_limits(1):
        gains = [gain for case in cases if (gain := measure(case)) and case in PAPERS]
    if len(gains) == len(PAPERS):
        print(f"\nGeometric mean of plain / simlab over the five papers: {geometric_mean(gains):.1f}")


if __name__ == "__main__":
    keep_freed_memory()  # as the command and its workers do
    main(sys.argv[1:])

"""Each paper's tables on one core: simlab, a plain loop, a library, and the floor.

    python -m benchmarks.speed [PART OF A NAME ...]

simlab's time runs from reading the configs to the comparison with print, with the store written and the
kernels already compiled. The floor is the time to draw the random numbers, and nothing else.
"""

import sys
from statistics import geometric_mean

import numpy as np
from threadpoolctl import threadpool_limits

import simlab

from .loops import PAPERS, TABLE_7_2, Case
from .timing import machine, print_row, seconds, seconds_each


def measure(case: Case) -> float:
    """Print a case's row, and return its speed-up over the plain loop."""
    rng, fastest = np.random.default_rng(0), np.random.Generator(np.random.SFC64(0))

    def study(reps: int) -> object:
        return simlab.reproduce(*case.tables, reps=reps, jobs=1, progress=False).comparison

    def draws() -> None:
        fastest.standard_normal(case.normals)
        fastest.random(case.uniforms)

    study(10)
    before = seconds_each(lambda: case.plain(rng), 2)  # on both sides of simlab, in case the machine drifts
    ours = seconds(lambda: study(case.reps)) / case.reps
    plain, floor = (before + seconds_each(lambda: case.plain(rng), 2)) / 2, seconds_each(draws, 0.3)
    library = seconds_each(lambda: case.library(rng), 3) if case.library else None
    times = [f"{1000 * time:.3g}" if time else "" for time in (ours, plain, library, floor)]
    ratios = [
        f"{ratio:.3g}" if ratio else "" for ratio in (plain / ours, library and library / ours, ours / floor)
    ]
    print_row([case.name, f"{case.reps:,}", *times, *ratios])
    return plain / ours


def main(names: list[str]) -> None:
    print(f"Milliseconds per replication of all rows. {machine()}.\n")
    ratios = ["plain / simlab", "library / simlab", "simlab / floor"]
    print_row(["tables", "replications", "simlab", "plain loop", "library", "floor", *ratios], heading=True)
    cases = [case for case in (TABLE_7_2, *PAPERS) if not names or any(name in case.name for name in names)]
    with threadpool_limits(1):
        gains = [gain for case in cases if (gain := measure(case)) and case in PAPERS]
    if len(gains) == len(PAPERS):
        print(f"\nGeometric mean of plain / simlab over the five papers: {geometric_mean(gains):.3g}")


if __name__ == "__main__":
    main(sys.argv[1:])

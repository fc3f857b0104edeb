"""The study londschien_buhlmann_2024 against its plain loop: python -m benchmarks.weak_instruments [REPS]

simlab's time is that of the whole of simlab.run on one core, with its set-up, its store and its summary. Both are
processor times.
"""

import sys

from threadpoolctl import threadpool_limits

import simlab

from .plain.weak_instruments import loop
from .timing import digits, machine, print_row, processor_seconds


def with_simlab(reps):
    return simlab.run(study="londschien_buhlmann_2024", reps=reps, jobs=1, progress=False).summary


def main(reps=2000):
    with_simlab(2)
    plain, ours = processor_seconds(loop, reps), processor_seconds(with_simlab, reps)
    print(f"{machine()}; {reps:,} replications\n")
    print_row(["Study", "Plain loop (s)", "simlab (s)", "Times faster"], heading=True)
    print_row(["londschien_buhlmann_2024", digits(plain), digits(ours), digits(plain / ours)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

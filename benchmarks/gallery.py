"""Five studies of the gallery against their plain loops: python -m benchmarks.gallery [PART OF A STUDY'S NAME ...]

simlab's time is that of the whole of simlab.run on one core, with its set-up, its store and its summary. A loop only
computes. Both are processor times, after a run that compiles. The exit status is 1 if a loop is the faster.
"""

import sys
from functools import partial

from threadpoolctl import threadpool_limits

import simlab

from .plain import bias_correction, chen_lee, lazarus_lewis_stock_watson, partitioning, weak_instruments
from .timing import chosen, digits, in_turns, machine, print_row, processor_seconds

STUDIES = {  # each with its loop, and the study's own replications, of which the last takes a fifth
    "cattaneo_farrell_2013": (partitioning.loop, 5000),
    "cattaneo_farrell_feng_2020_rbc": (bias_correction.loop, 5000),
    "chen_lee_2018": (chen_lee.loop, 2000),
    "lazarus_lewis_stock_watson_2018": (lazarus_lewis_stock_watson.loop, 10_000),
    "londschien_buhlmann_2024": (weak_instruments.loop, 5000),
}


def with_simlab(study, reps):
    return simlab.run(study=study, reps=reps, jobs=1, progress=False).summary


def main(parts):
    print(f"{machine()}\n")
    print_row(["Study", "Replications", "Plain loop (s)", "simlab (s)", "Times faster"], heading=True)
    ratios = []
    for study, (loop, reps) in STUDIES.items():
        if not chosen(study, parts):
            continue
        with_simlab(study, 2)
        loop(2)
        ours, plain, ratio = in_turns(
            partial(processor_seconds, with_simlab, study, reps), partial(processor_seconds, loop, reps)
        )
        print_row([f"`{study}`", f"{reps:,}", digits(plain), digits(ours), digits(ratio)])
        ratios.append(ratio)
    return int(any(ratio < 1 for ratio in ratios))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(sys.argv[1:]))

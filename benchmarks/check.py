"""The time of a check beside that of a one-cell study of its size: python -m benchmarks.check [REPS]

The data are one sample of a DGP like the Engel curve of 628 households without children. The study runs the fit's
method on that DGP itself. Both are processor times on one core, with the set-up and the summary. The check's includes
the making of its world.
"""

import logging
import sys
from functools import partial

from threadpoolctl import threadpool_limits

import simlab

from .timing import in_turns, machine, print_row, processor_seconds

DGP = {
    "n": 628,
    "functions": {"h": "0.2 - 0.08 * x + 0.02 * x**2"},
    "draw": {
        "w, v": "mvnormal([[1, 0], [0, 1]])",
        "x": "0.25 * w + 0.4 * v",
        "y": "h(x) + 0.02 * v + normal(sd=0.08)",
    },
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]},
}
BANDS = {"method.curve.points": 101, "method.curve.bands": "uniform"}
RULE = {
    "method.sieve": {"kind": "spline", "knots": "quantile", "dim": "fit", "min_dim": 4, "max_dim": 30},
    "method.instrument_sieve": {"kind": "spline", "knots": "quantile"},
    "method.variance": "hc3",
}
CASES = {  # the keys of the fit, and those of a study of the same method
    "A quadratic": ({"method.sieve.dim": 3}, {"method.sieve.dim": 3}),
    "The default rule": ({}, RULE),
}


def check(data, settings, reps):
    fitted = simlab.fit(data, outcome="y", nonparametric="x", instruments="w", settings=settings)
    return processor_seconds(lambda: fitted.check(reps=reps, jobs=1, progress=False).summary)


def study(settings, reps):
    run = partial(simlab.run, DGP, settings=BANDS | settings, reps=reps, jobs=1, progress=False)
    return processor_seconds(lambda: run().summary)


def main(reps=1000):
    logging.getLogger("simlab").setLevel(logging.ERROR)
    data = simlab.sample(DGP)
    print(f"{machine()}; {reps:,} replications\n")
    print_row(["Sieve IV", "Study (s)", "Check (s)", "Ratio"], heading=True)
    for name, (of_fit, of_study) in CASES.items():
        study(of_study, 2)  # which compiles the kernels
        timings = in_turns(partial(study, of_study, reps), partial(check, data, of_fit, reps))
        print_row([name, *(f"{value:.2f}" for value in timings)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

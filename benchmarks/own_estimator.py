"""What simlab adds to an estimator of about a millisecond: python -m benchmarks.own_estimator [REPS]

The bare loop draws each sample with NumPy, calls the estimator, and keeps what it returns. simlab's time is that
of the whole of simlab.run on one core, with its set-up, its store and its summary. Both are processor times.
"""

import logging
import sys
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial
from threadpoolctl import threadpool_limits

import simlab

from .timing import in_turns, machine, print_row, processor_seconds

N, GRID = 500, np.linspace(-0.95, 0.95, 41)
DESIGN = {
    "n": N,
    "functions": {"h": "sin(2 * x)"},
    "draw": {"x": "uniform(-1, 1)", "y": "h(x) + normal()"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}


def draw(rng, n):
    x = rng.uniform(-1, 1, n)
    return {"x": x, "y": np.sin(2 * x) + rng.normal(size=n)}


def reweighted(sample, steps):
    """A robust cubic, whose number of steps sets its time."""
    X, y, weights = np.vander(sample["x"], 4, True), sample["y"], np.ones(N)
    for _ in range(steps):
        coef = np.linalg.solve(X.T * weights @ X, X.T * weights @ y)
        weights = 1 / np.maximum(np.abs(y - X @ coef), 1.345)
    return coef


def scalar(sample, steps):
    return reweighted(sample, steps)[0], 0.07


def curve(sample, steps):
    return {"h": Polynomial(reweighted(sample, steps))}


def jittered(sample, steps):
    return reweighted(sample, steps)[0] + 1e-9 * np.random.normal()  # noqa: NPY002


CASES = {
    "An estimate with its standard error": (DESIGN, scalar),
    "The same, on a Python DGP": (DESIGN | {"draw": draw}, scalar),
    "A fitted function": (DESIGN, curve),
    "An estimator that draws from np.random": (DESIGN, jittered),
}


def bare_loop(estimator, reps):
    rng, kept = np.random.default_rng(0), []
    for _ in range(reps):
        result = estimator(draw(rng, N))
        kept.append((result["h"](GRID), result["h"](0.0)) if isinstance(result, dict) else result)
    return kept


def with_simlab(design, estimator, reps):
    return simlab.run(design, estimator, reps=reps, jobs=1, progress=False).summary


def steps_of_a_millisecond():
    """When the machine is at its fastest."""
    steps = 20
    for _ in range(3):
        seconds = min(processor_seconds(bare_loop, partial(scalar, steps=steps), 50) for _ in range(30))
        steps = round(steps * 0.05 / seconds)
    return steps


def main(reps=1000):
    logging.getLogger("simlab").setLevel(logging.ERROR)
    steps = steps_of_a_millisecond()
    print(f"{machine()}; {reps:,} replications\n")
    print_row(["Case", "Bare loop (ms)", "simlab (ms)", "Added"], heading=True)
    for name, (design, function) in CASES.items():
        estimator = partial(function, steps=steps)
        with_simlab(design, estimator, 2)
        bare, ours, ratio = in_turns(
            partial(processor_seconds, bare_loop, estimator, reps),
            partial(processor_seconds, with_simlab, design, estimator, reps),
            rounds=10,
        )
        print_row([name, f"{1e3 * bare / reps:.2f}", f"{1e3 * ours / reps:.2f}", f"{ratio - 1:.0%}"])


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

"""Everyday studies on one core, against a careful NumPy loop.

    python -m benchmarks.everyday [--plain-allocator] [PART OF A NAME ...]

simlab's time is that of the whole of simlab.run, with its set-up, its store and its summary. Both sides draw their
samples, and estimate one number with its error or its p-value. Both have the allocator of the command and its workers,
unless --plain-allocator leaves it as a Python session has it.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import simlab
from simlab.runner.memory import keep_freed_memory

from .plain import everyday as plain
from .timing import chosen, digits, in_turns, machine, print_row, processor_seconds, seconds_each

BINARY = {
    "n": 1000,
    "functions": {"h1": "sin(2 * x)", "h2": "x ** 2"},
    "draw": {
        "x1": "uniform(-1, 1)",
        "x2": "uniform(-1, 1)",
        "y": "uniform(0, 1) < logistic(h1(x1) + h2(x2))",
    },
}
REGRESSION = {
    "n": 750,
    "functions": {"h": "sin(2 * x)"},
    "draw": {"x": "uniform(-1, 1)", "y": "h(x) + normal()"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}
CLUSTERED = {
    "n": 1000,
    "draw": {
        "g": "groups(size=20)",
        "x": "normal(by=g) + normal()",
        "y": "1 + 0.5 * x + normal(by=g) + normal()",
    },
    "roles": {"outcome": "y", "linear": {"x": 0.5}, "cluster": "g"},
}
WAVY = {
    "n": 1250,
    "functions": {"h": "sin(7 * x)"},
    "draw": {
        "z": "normal()",
        "v": "normal()",
        "w": "normcdf(z)",
        "x": "normcdf(z + 0.1 * v)",
        "y": "h(x) + 0.3 * v",
    },
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]},
}
BANDS = {"over": [0.05, 0.95], "points": 100, "derivative": True, "bands": "uniform", "draws": 1000}
AT_ZERO = {"functional.at": [0], "targets": ["functional"]}


def _binary(**role: str) -> dict[str, Any]:
    return BINARY | {"roles": {"nonparametric": {"x1": "h1", "x2": "h2"}, **role}}


@dataclass(frozen=True)
class Study:
    name: str
    loop: Callable[..., tuple[float, float]]
    reps: int  # about two seconds' worth
    settings: Mapping[str, Any] = field(default_factory=lambda: AT_ZERO)
    method: str = "sieve_iv"
    dgp: Any = "npiv"
    draw: Callable[..., dict[str, np.ndarray]] = plain.npiv
    columns: tuple[str, str] = ("functional/estimate", "functional/se")  # what the loop returns

    def run(self, reps: int) -> Any:
        settings = {f"method.{key}": value for key, value in self.settings.items()}
        return simlab.run(self.dgp, self.method, settings=settings, reps=reps, jobs=1, progress=False)


def _bootstrap(test: str, reps: int) -> Study:
    columns = "functional/estimate", f"functional/{test}.pvalue"
    return Study(f"`{test}`", getattr(plain, test), reps, AT_ZERO | {"tests": [test]}, columns=columns)


STUDIES = [
    Study("One cell of `sieve_iv`", plain.one_cell, 20_000),
    _bootstrap("bootstrap_t", 800),
    _bootstrap("bootstrap_sqlr", 800),
    _bootstrap("bootstrap_score", 2000),
    Study(
        "A cross-validated spline",
        plain.cross_validated,
        2500,
        AT_ZERO | {"sieve.kind": "spline", "sieve.dim": "cv"},
    ),
    Study("`weighting=continuous`", plain.continuous, 2000, AT_ZERO | {"weighting": "continuous"}),
    Study(
        "A written residual",
        plain.written_residual,
        4000,
        method="sieve_md",
        dgp=_binary(residual="y - logistic(h1(x1) + h2(x2))"),
        draw=plain.binary,
    ),
    Study(
        "Quantile regression",
        plain.median,
        6000,
        method="sieve_quantile",
        dgp=REGRESSION,
        draw=plain.regression,
    ),
    Study(
        "`sieve_m`, a logit",
        plain.logit,
        3000,
        method="sieve_m",
        dgp=_binary(loglik="log(logistic((2 * y - 1) * (h1(x1) + h2(x2))))"),
        draw=plain.binary,
    ),
    Study(
        "Clustered OLS",
        plain.clustered,
        20_000,
        {"variance": "cluster", "targets": ["x"]},
        method="ols",
        dgp=CLUSTERED,
        draw=plain.grouped,
        columns=("x/estimate", "x/se"),
    ),
    Study(
        "`dim=adaptive`, with bands",
        plain.adaptive_bands,
        100,
        {"sieve.dim": "adaptive", "curve": BANDS, "targets": ["h", "h'"]},
        dgp=WAVY,
        draw=plain.wavy,
    ),
]


def measure(study: Study) -> float:
    """Print a study's row, and return its speed-up."""
    rng = np.random.default_rng(0)
    study.run(10)
    ours, loop, ratio = in_turns(
        lambda: processor_seconds(lambda: study.run(study.reps).summary) / study.reps,
        partial(seconds_each, lambda: study.loop(study.draw(rng), rng), 1),
        rounds=3,
    )
    print_row([study.name, f"{study.reps:,}", *map(digits, (1000 * ours, 1000 * loop)), f"{ratio:.1f}"])
    return ratio


def main(names: list[str]) -> None:
    print(f"Milliseconds of processor time per replication. {machine()}.\n")
    print_row(["Study", "Replications", "simlab", "Plain loop", "Plain / simlab"], heading=True)
    gains = [measure(study) for study in STUDIES if chosen(study.name, names)]
    if len(gains) == len(STUDIES):
        print(f"\nGeometric mean of plain / simlab: {geometric_mean(gains):.1f}")


if __name__ == "__main__":
    if "--plain-allocator" not in sys.argv:
        keep_freed_memory()
    with threadpool_limits(1):
        main([word for word in sys.argv[1:] if not word.startswith("--")])

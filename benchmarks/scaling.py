"""How time and memory grow: with sweeps, workers, replications and n.

    python -m benchmarks.scaling [nested] [workers] [memory] [fit] [help]

Memory is the peak resident size of a new process, so this needs Linux or macOS.
"""

import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from statistics import median
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

import simlab

from .timing import in_turns, machine, print_row, seconds

NO_CURVE = {"method.curve.points": 0}
OWN = {
    "n": 500,
    "functions": {"h": "sin(2 * x)"},
    "draw": {"w": "uniform(-1, 1)", "u": "normal()", "x": "w + 0.2 * u", "y": "h(x) + u"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]},
}


def study(dgp: Any, reps: int, jobs: int = 1, **options: Any) -> float:
    """Seconds from the config to the summary."""
    return seconds(lambda: simlab.run(dgp, reps=reps, jobs=jobs, progress=False, **options).summary)


def nested() -> None:
    print_row(["npiv, 20,000 replications", "dim 10, s", "dims 3 to 10, s", "ratio"], heading=True)
    for method in ("sieve_iv", "sieve_ls"):
        study("npiv", 10, method=method)
        largest, sweep, ratio = in_turns(
            partial(study, "npiv", 20_000, method=method, sweep={"method.sieve.dim": [10]}),
            partial(study, "npiv", 20_000, method=method, sweep={"method.sieve.dim": range(3, 11)}),
        )
        print_row([method, f"{largest:.2f}", f"{sweep:.2f}", f"{ratio:.2f}"])


def in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def end_workers() -> None:
    """joblib keeps idle workers for five minutes, and a pool's process waits for them before it exits."""
    workers = [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]
    for child in workers:
        with suppress(psutil.NoSuchProcess):  # joblib ends the others when one dies
            child.kill()
            child.wait()


def _long_run(jobs: int) -> float:
    study("npqiv", 10)
    elapsed = study("npqiv", 150_000, jobs, settings=NO_CURVE)
    end_workers()
    return elapsed


def workers() -> None:
    print_row(["npqiv, 150,000 replications", "one worker, s", "two workers, s", "ratio"], heading=True)
    two, one, ratio = in_turns(partial(in_new_process, _long_run, 2), partial(in_new_process, _long_run, 1))
    print_row(["with the workers' start", f"{one:.1f}", f"{two:.1f}", f"{ratio:.2f}"])


def peak_megabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def _sweep(reps: int, n: int) -> tuple[float, float]:
    options = {"settings": {"dgp.n": n, **NO_CURVE}, "sweep": {"method.sieve.dim": [4, 8, 12]}}
    study("npiv", 200, 2, **options)
    elapsed = study("npiv", reps, 2, **options)
    end_workers()  # the peak of a child is known once it has ended
    return elapsed, peak_megabytes(resource.RUSAGE_CHILDREN)


def memory() -> None:
    print_row(
        ["npiv, three dims: replications", "n", "seconds", "times the first", "worker's peak, MB"],
        heading=True,
    )
    times = []
    for reps, n in ((10_000, 750), (100_000, 750), (10_000, 7500)):
        elapsed, peak = in_new_process(_sweep, reps, n)
        times.append(elapsed)
        print_row([f"{reps:,}", f"{n:,}", f"{elapsed:.2f}", f"{elapsed / times[0]:.1f}", f"{peak:.0f}"])


def _fit(method: str) -> tuple[float, float]:
    data = simlab.sample(OWN, settings={"dgp.n": 1_000_000})
    roles = {"outcome": "y", "nonparametric": "x"} | ({"instruments": "w"} if method == "sieve_iv" else {})
    elapsed = seconds(lambda: simlab.fit(data, method, settings={"method.sieve.dim": 20}, **roles))
    return elapsed, peak_megabytes(resource.RUSAGE_SELF)


def fit() -> None:
    print_row(["fit with bands, n = 1,000,000, 20 terms", "seconds", "peak, MB"], heading=True)
    for method, name in (("sieve_ls", "sieve_ls"), ("sieve_iv", "sieve_iv, 40 instruments")):
        elapsed, peak = in_new_process(_fit, method)
        print_row([name, f"{elapsed:.1f}", f"{peak:.0f}"])


def start_up() -> None:
    def command(*words: str) -> float:
        run = partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)
        return median(seconds(run) for _ in range(9))

    ours, bare = command("-m", "simlab", "--help"), command("-c", "")
    print_row(["start-up", "simlab, s", "bare Python, s", "ratio"], heading=True)
    print_row(["--help", f"{ours:.3f}", f"{bare:.3f}", f"{ours / bare:.1f}"])


PARTS = {"nested": nested, "workers": workers, "memory": memory, "fit": fit, "help": start_up}

if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        for name in sys.argv[1:] or PARTS:
            print()
            PARTS[name]()

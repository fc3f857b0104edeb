"""A fit with absorbed effects on a large panel, beside pyfixest.

    python -m benchmarks.panel [peer] [growth]

The model has a cubic spline of 8 terms, effects of units and of 20 years, and errors that are clustered by unit.
pyfixest is given the spline's columns ready-made. Times are the processor's, on one thread, and memory is the peak
resident size of a new process, data included. `peer` needs ``pip install pyfixest``.
"""

import os
import resource
import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from threadpoolctl import threadpool_limits

import simlab

from .scaling import in_new_process, peak_megabytes
from .timing import machine, print_row, processor_seconds

YEARS, YEARS_SEEN, DIM = 20, 10, 8
SPLINE = {
    "method.sieve": {"kind": "spline", "knots": "quantile", "dim": DIM},
    "method.curve.bands": "pointwise",
}
ROLES = {"outcome": "y", "linear": "d", "nonparametric": "x", "absorb": ["unit", "year"], "cluster": "unit"}


def panel(units: int) -> pd.DataFrame:
    """Each unit is seen in ten of the years."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(units), YEARS_SEEN)
    year = rng.random((units, YEARS)).argsort()[:, :YEARS_SEEN].ravel()
    effect = rng.normal(size=units)[unit] + rng.normal(size=YEARS)[year]
    x, d, u = rng.normal(size=(3, len(unit)))
    data = pd.DataFrame({"unit": unit, "year": 2000 + year, "x": x + effect / 2, "d": d + effect})
    return data.assign(y=data.d + np.sin(data.x) + effect + u)


def with_simlab(units: int, settings: dict[str, Any]) -> tuple[float, float, list[float]]:
    """Return the seconds, the peak megabytes, and d's estimate with its standard error."""
    results = []
    with threadpool_limits(1):
        simlab.fit(panel(100), settings=settings, **ROLES)
        data = panel(units)
        elapsed = processor_seconds(lambda: results.append(simlab.fit(data, settings=settings, **ROLES)))
    numbers = results[0].estimates.set_index("target").loc["d", ["estimate", "se"]]
    return elapsed, peak_megabytes(resource.RUSAGE_SELF), list(numbers)


def with_pyfixest(units: int) -> tuple[float, float, list[float]]:
    os.environ["RAYON_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
    import pyfixest

    def with_columns(data: pd.DataFrame) -> pd.DataFrame:
        knots = np.pad(np.quantile(data.x, np.linspace(0, 1, DIM - 2)), 3, "edge")
        columns = BSpline.design_matrix(data.x, knots, 3).toarray()
        return data.assign(**{f"b{j}": columns[:, j] for j in range(1, DIM)})

    def fit(data: pd.DataFrame) -> None:
        terms = " + ".join(f"b{j}" for j in range(1, DIM))
        results.append(pyfixest.feols(f"y ~ d + {terms} | unit + year", data, vcov={"CRV1": "unit"}))

    results: list[Any] = []
    with threadpool_limits(1):
        fit(with_columns(panel(100)))
        elapsed = processor_seconds(fit, with_columns(panel(units)))
    return elapsed, peak_megabytes(resource.RUSAGE_SELF), [results[-1].coef()["d"], results[-1].se()["d"]]


def peer() -> None:
    print_row(
        ["1,000,000 rows, 100,000 units, 20 years", "seconds", "over pyfixest", "peak, MB"], heading=True
    )
    theirs, peak, expected = in_new_process(with_pyfixest, 100_000)
    print_row(["pyfixest", f"{theirs:.2f}", "1", f"{peak:.0f}"])
    for band in ("pointwise", "uniform"):
        ours, peak, numbers = in_new_process(with_simlab, 100_000, SPLINE | {"method.curve.bands": band})
        np.testing.assert_allclose(
            numbers, expected, rtol=2e-5
        )  # pyfixest 0.60 counts the years in some runs only
        print_row([f"simlab, {band} band", f"{ours:.2f}", f"{ours / theirs:.2f}", f"{peak:.0f}"])


def growth() -> None:
    print_row(["rows", "seconds", "seconds for a million rows", "peak, MB"], heading=True)
    for units in (10_000, 100_000, 1_000_000):
        elapsed, peak, _ = in_new_process(with_simlab, units, SPLINE)
        rows = units * YEARS_SEEN
        print_row([f"{rows:,}", f"{elapsed:.2f}", f"{elapsed / rows * 1e6:.2f}", f"{peak:.0f}"])


PARTS = {"peer": peer, "growth": growth}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or PARTS:
        print()
        PARTS[name]()

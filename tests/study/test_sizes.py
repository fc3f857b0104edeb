"""Keys that are each within their limit, and whose product is large: bounded memory, or a refusal."""

import tracemalloc

import numpy as np
import pytest

from simlab.core.inference.curves import largest_gaussian, unit_columns
from simlab.runner.tasks import batch_size
from simlab.study.cell_factory import CellFactory


def test_a_bands_draws_come_in_blocks_and_stay_the_same():
    unit = unit_columns(np.random.default_rng(0).normal(size=(5, 2001)))
    tracemalloc.start()
    largest = largest_gaussian(unit, np.random.default_rng(1), 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2001 * 10_000 / 4
    normals = np.random.default_rng(1).standard_normal((10_000, 5))
    assert largest == pytest.approx([np.abs(draw @ unit).max() for draw in normals], rel=1e-12)


@pytest.mark.parametrize(
    ("settings", "numbers"),
    [
        ({"method.tests": ["bootstrap_t"], "method.bootstrap.draws": 10**6}, 10**6),
        ({"method.curve.bands": "uniform", "method.curve.draws": 10**5}, 10**5),
        ({"method.curve.bands": "pointwise", "method.curve.points": 2001, "method.sieve.dim": 20}, 2001 * 20),
    ],
)
def test_a_batch_allows_for_draws_and_curve_points(settings, numbers):
    cell = CellFactory().cell({"dgp": "npiv", "dgp.n": 60, **settings})
    assert 8 * numbers * batch_size([cell]) < 100e6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("dgp=npiv reps=1000000 method.curve.points=2001", "lower reps or method.curve.points"),
        (
            "dgp=npiv dgp.n=30 reps=100000000 method.curve.points=0 alternative=range(0,100)",
            "split the sweep",
        ),
        ("dgp=censored_hazard dgp.n=10000000 reps=2", "GB for one sample"),
    ],
)
def test_what_cannot_fit_is_refused(refused, settings, message):
    assert message in refused(f"run {settings}")

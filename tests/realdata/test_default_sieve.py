"""The default sieve of a fit adapts to where the data lie."""

import numpy as np
import pandas as pd
import pytest

import simlab


def heaped(share):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 2000) * (rng.uniform(size=2000) > share)
    return pd.DataFrame(
        {"x": x, "y": np.sin(2 * x) + 0.3 * rng.normal(size=2000), "d": rng.integers(2, size=2000)}
    )


def test_a_heap_at_zero_leaves_the_rest_its_knots():
    fitted = simlab.fit(heaped(0.9), outcome="y", nonparametric=["x", "d"])
    curve = fitted.curve.query("function == 'h1'")
    assert np.sin(2 * curve.x).between(curve.band_low, curve.band_high).all()
    assert fitted.diagnostics["sieve_dim"] >= 6


def test_a_density_is_refused_at_a_heap_and_not_for_rounding():
    with pytest.raises(simlab.SimlabError, match="mass point"):
        simlab.fit(heaped(0.5), density="x")
    rounded = simlab.fit({"x": np.random.default_rng(0).normal(0, 3, 2000).round()}, density="x")
    assert rounded.estimates.estimate[0] == pytest.approx(1 / np.sqrt(2 * np.pi * 9), rel=0.15)

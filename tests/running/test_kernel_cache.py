"""Kernels give their results whatever has happened to their cache, and also when they are interpreted."""

import logging
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import simlab
from simlab.core import kernels
from simlab.core.kernels import compiler
from tests.helpers import write


def test_a_damaged_cache_is_compiled_again_and_only_compiling_is_announced(monkeypatch, caplog):
    write("twice.py", "def twice(x):\n    return 2 * x\n")
    function = runpy.run_path("twice.py", run_name="twice")["twice"]
    monkeypatch.setitem(sys.modules, "twice", sys.modules[__name__])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    caplog.set_level(logging.INFO, "simlab")

    def compiles():
        caplog.clear()
        monkeypatch.setattr(compiler._Announcer, "said", False)
        assert kernels.kernel("float")(function)(1.5) == 3
        return "compiling" in caplog.text

    assert (compiles(), compiles()) == (True, False)
    for pattern, damage in [("*.nbi", lambda raw: raw[:30]), ("*.nbc", lambda raw: raw[:900] + raw[:899:-1])]:
        (file,) = Path("cache").rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert (compiles(), compiles()) == (True, False)


@pytest.mark.parametrize(("dim", "unit", "digits"), [(5, 1, 6), (14, 1e6, 6), (9, 1, 0)])
def test_an_interpreted_fit_is_the_compiled_one(dim, unit, digits):
    data = simlab.sample("partially_linear_iv").round({"w": digits + 1}) * unit
    roles = {"outcome": "y1", "nonparametric": "y2", "linear": "x", "instruments": ["w", "x"]}
    settings = {"method.sieve.dim": dim, "method.instrument_sieve.dim": dim + 2}
    compiled = simlab.fit(data, "sieve_iv", settings=settings, **roles).estimates
    with kernels.interpreted():
        plain = simlab.fit(data, "sieve_iv", settings=settings, **roles).estimates
        assert kernels._spare_calls > 0 or dim > 5
    np.testing.assert_allclose(plain[["estimate", "se"]], compiled[["estimate", "se"]], rtol=1e-7)

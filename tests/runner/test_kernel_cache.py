"""Kernels give their results whatever has happened to their cache."""

import logging
import runpy
import sys
from pathlib import Path

from simlab.core.numerics import kernels
from simlab.core.numerics import numba_cache as compiler
from tests.helpers import write


def test_a_damaged_cache_is_compiled_again_and_only_compiling_is_announced(monkeypatch, caplog):
    write("twice.py", "def twice(x):\n    return 2 * x\n")
    function = runpy.run_path("twice.py", run_name="twice")["twice"]
    monkeypatch.setitem(sys.modules, "twice", sys.modules[__name__])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    caplog.set_level(logging.INFO, "simlab")

    def compiles():
        caplog.clear()
        compiler._announce.cache_clear()
        assert kernels.kernel("float")(function)(1.5) == 3
        return "compiling" in caplog.text

    assert (compiles(), compiles()) == (True, False)
    for pattern, damage in [("*.nbi", lambda raw: raw[:30]), ("*.nbc", lambda raw: raw[:900] + raw[:899:-1])]:
        (file,) = Path("cache").rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert (compiles(), compiles()) == (True, False)


def test_a_kernel_is_compiled_again_when_a_helper_in_another_file_changes(monkeypatch):
    write("outer.py", "def outer(x):\n    return inner(x)\n")
    monkeypatch.setitem(sys.modules, "outer", sys.modules[__name__])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    for factor in (2, 3):
        write("inner.py", f"def inner(x):\n    return {factor} * x\n")
        inner = kernels.helper(runpy.run_path("inner.py")["inner"])
        outer = runpy.run_path("outer.py", {"inner": inner}, "outer")["outer"]
        assert kernels.kernel("float")(outer)(1.5) == 1.5 * factor

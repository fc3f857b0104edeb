"""Whatever has happened to the cache of compiled kernels, they give their results."""

import logging
import runpy
import sys
from pathlib import Path

from simlab.core import kernels
from tests.helpers import write


def test_a_damaged_cache_is_compiled_again_and_only_compiling_is_announced(monkeypatch, caplog):
    write("twice.py", "def twice(x):\n    return 2 * x\n")
    function = runpy.run_path("twice.py", run_name="twice")["twice"]
    monkeypatch.setitem(sys.modules, "twice", sys.modules[__name__])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    caplog.set_level(logging.INFO, "simlab")

    def compiles():
        caplog.clear()
        monkeypatch.setattr(kernels._Announcer, "said", False)
        assert kernels.kernel("float")(function)(1.5) == 3
        return "compiling" in caplog.text

    assert (compiles(), compiles()) == (True, False)
    for pattern, damage in [("*.nbi", lambda raw: raw[:30]), ("*.nbc", lambda raw: raw[:900] + raw[:899:-1])]:
        (file,) = Path("cache").rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert (compiles(), compiles()) == (True, False)

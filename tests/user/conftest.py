import sys

import pytest


@pytest.fixture(autouse=True)
def own_modules(tmp_path, monkeypatch):
    """The test's folder can be imported from, and its modules are forgotten afterwards."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name, found in list(sys.modules.items()):
        if str(tmp_path) in str(getattr(found, "__dict__", {}).get("__file__")):
            del sys.modules[name]

"""What all tests share: an empty working directory, commands in this process, and what keeps the suite quick."""

import gc
import os
import re
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from simlab.cli import main
from simlab.dgp import process as processes
from simlab.dgp.population import Population
from simlab.settings import plain
from simlab.study import cell_factory
from simlab.user.identity import sealed_objects

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
pd.set_option("compute.use_numexpr", False)  # with which pandas 2.2 cannot evaluate a float under NumPy 2


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def few_collections():
    """The objects of the imported libraries are no garbage, and need no searching."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def one_pilot_per_dgp():
    """The cells of a study share a DGP's pilot and census. Here the studies do too, unless it has Python or data."""
    known = {}

    def population(process):
        if sealed_objects(process.config) or "resample" in process.config:
            return Population(process)
        text = repr([plain({k: x for k, x in process.config.items() if k != "n"}), process.pilot_shape()])
        key = text, bool(re.search(r"\bn\b", text)) and process.n, processes._CENSUS
        known[key] = known.pop(key).of(process) if key in known else Population(process)
        if len(known) > 40:
            del known[next(iter(known))]
        return known[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cell_factory, "Population", population)
        yield


@pytest.fixture
def short_census(monkeypatch):
    """For a test that needs no true average or quantile to be precise."""
    monkeypatch.setattr(processes, "_CENSUS", 2)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_locks(monkeypatch):
    """Gives a function that makes the file system refuse all locks with an error number."""

    def refuse_with(number):
        def flock(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr("fcntl.flock", flock)

    return refuse_with


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Words are split at spaces, and further arguments are taken whole."""

    def run(command, *extra):
        words = [*command.split(), *extra]
        quiet = ["progress=false", "jobs=1"] if words[0] in ("run", "reproduce") else []
        status = main([words[0], *quiet, *words[1:]])
        captured = capsys.readouterr()
        return SimpleNamespace(status=status, out=captured.out, err=captured.err)

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail with one line, and returns that line."""

    def run(command, *extra):
        done = cli(command, *extra)
        assert done.status == 2, done.out
        assert done.err.count("\n") == 1, done.err
        return done.err

    return run

"""A tiny study of a mean, and modules as a user would write them."""

import importlib
import sys
from pathlib import Path

import simlab
from tests.helpers import write


def draw(rng, n):
    return {"y": rng.normal(size=n)}


def mean(sample):
    return sample["y"].mean()


def go(method, dgp=draw, settings=None, **options):
    settings = {"dgp.n": 20, "dgp.roles.parameters": {"mu": 0}, **(settings or {})}
    options = {"reps": 8, "jobs": 1, "progress": False, "figures": False, **options}
    return simlab.run(dgp, method, settings=settings, **options)


def values(results, statistic="mean", column="value"):
    return results.summary.query("statistic == @statistic")[column].tolist()


def module(name, text):
    """Writes a module, and imports or reloads it."""
    write(Path(name.replace(".", "/") + ".py"), text)
    importlib.invalidate_caches()
    return importlib.reload(sys.modules[name]) if name in sys.modules else importlib.import_module(name)


def script(text):
    """The globals of a fresh run of a script."""
    exec(compile(text, "script.py", "exec"), scope := {"__name__": "__main__"})
    return scope

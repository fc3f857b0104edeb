"""Monte Carlo studies for sieve econometrics.

The names in `__all__` are the whole public interface:

==================  ==============================================================
`run`               Runs a Monte Carlo study, and returns its `Results`.
`reproduce`         Reruns published tables and figures, and compares with print.
`load`              Opens the results of an earlier study.
`merge`             Joins the shards of one study.
`sample`            Draws one data set from a DGP.
`fit`               Fits a method to real data, and returns its `FitResults`.
`regression_table`  Sets several fits side by side.
`SimlabError`       Is raised for bad input, or for a run that cannot go on.
==================  ==============================================================
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import SimlabError

if TYPE_CHECKING:
    from .api.data import FitResults, fit
    from .api.regressions import regression_table
    from .api.results import Results, load
    from .api.samples import sample
    from .api.studies import merge, reproduce, run

__all__ = [
    "FitResults",
    "Results",
    "SimlabError",
    "fit",
    "load",
    "merge",
    "regression_table",
    "reproduce",
    "run",
    "sample",
]
__version__ = "0.3.0"

_API_MODULES = {
    "FitResults": "data",
    "fit": "data",
    "regression_table": "regressions",
    "Results": "results",
    "load": "results",
    "sample": "samples",
    "merge": "studies",
    "reproduce": "studies",
    "run": "studies",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that the help and the workers load only what they need."""
    if name not in _API_MODULES:
        raise AttributeError(f"module 'simlab' has no attribute {name!r}")
    return getattr(import_module(f".api.{_API_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

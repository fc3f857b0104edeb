"""Monte Carlo studies for sieve econometrics. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import SimlabError

if TYPE_CHECKING:
    from .api.data import FitResults, fit
    from .api.results import Results, load
    from .api.samples import sample
    from .api.studies import merge, reproduce, run

__all__ = ["FitResults", "Results", "SimlabError", "fit", "load", "merge", "reproduce", "run", "sample"]
__version__ = "0.2.0"

_HOMES = {
    "data": ("FitResults", "fit"),
    "results": ("Results", "load"),
    "samples": ("sample",),
    "studies": ("merge", "reproduce", "run"),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the command line and the workers start quickly."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".api.{home}", __name__), name)
    raise AttributeError(f"module 'simlab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

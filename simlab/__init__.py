"""Monte Carlo studies for sieve econometrics. The names in `__all__` are the whole public interface."""

from typing import TYPE_CHECKING, Any

from .core.errors import SimlabError

if TYPE_CHECKING:
    from .api import FitResults, Results, fit, load, merge, reproduce, run, sample

__all__ = ["FitResults", "Results", "SimlabError", "fit", "load", "merge", "reproduce", "run", "sample"]
__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the command line and the workers start quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'simlab' has no attribute {name!r}")
    from . import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

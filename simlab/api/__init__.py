"""Private. The functions that `simlab` exports; the command line calls the same ones."""

from .data import FitResults, fit, sample
from .results import Results, load
from .studies import merge, reproduce, run

__all__ = ["FitResults", "Results", "fit", "load", "merge", "reproduce", "run", "sample"]

"""Private. The arithmetic that users write in configs: parsed against a whitelist and interpreted."""

from .functions import FUNCTIONS
from .syntax import Expression, Function, check_name, parse

__all__ = ["FUNCTIONS", "Expression", "Function", "check_name", "parse"]

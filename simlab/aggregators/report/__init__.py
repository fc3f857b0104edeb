"""The report of a study.

`contents` decides which CSV files and sections it has. Three modules write its prose: `findings` answers a sweep's
question, `specification` states the design and the methods (with `formulas`), and `scoreboard` says how well the
published numbers are matched.
"""

from .contents import Report

__all__ = ["Report"]

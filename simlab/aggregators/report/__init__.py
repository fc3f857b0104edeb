"""The report of a study.

`contents` decides which CSV files and sections it has. The other modules write its prose:

- `findings` answers a sweep's question, and `remedies` says what to try against a miss.
- `specification` states the design and the methods, with `formulas`.
- `scoreboard` says how well the published numbers are matched.
- `verdicts` judges each target of a check.
"""

from .contents import Report

__all__ = ["Report"]

"""Tables, in three steps.

1. `sweep` and `exhibits` choose the numbers, and make an `Entry` of each: its text, under its labels. `digits`
   rounds them as their Monte Carlo errors warrant.
2. `table` arranges any entries under nested row and column headings, and writes Markdown and plain text.
3. `latex` writes the LaTeX, and the template report.html the HTML.

A new kind of table needs only the first step.
"""

from .table import Entry, Table, aligned

__all__ = ["Entry", "Table", "aligned"]

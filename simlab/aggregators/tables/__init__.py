"""Tables, in three steps.

1. `sweep`, `rates`, `causes`, `exhibits` and `fits` choose the numbers, and make an `Entry` of each: its text,
   under its labels. `digits` rounds them as their errors warrant.
2. `layout` says which labels head the panels, the rows and the columns, and what they are called. That makes a
   `Table`, which arranges any entries, and writes Markdown, plain text and a data frame.
3. `latex` and `html` write those formats.

A new kind of table needs only the first step.
"""

from .table import Entry, Table, aligned

__all__ = ["Entry", "Table", "aligned"]

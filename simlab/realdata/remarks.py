"""What a user should know of how the columns and rows of a fit were read."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import shorten
from .reading import cells, identifiers
from .reading.column import Column, Mask

_LISTED = 3


def on_percent(column: Column, rows: Mask) -> Iterator[str]:
    name = column.name
    if column.is_text and cells.percentages(column.text)[rows].any():
        yield f"{name} is in percentage points: 5% is read as 5"
    if column.shown_as_percent:
        yield f"{name} is shown in percent, but holds fractions: 5% is read as 0.05"


def on_numbers(column: Column, rows: Mask, linear: bool) -> Iterator[str]:
    """Of a column that the model uses as numbers."""
    name = column.name
    yield from on_percent(column, rows)
    if column.calendar and column.calendar.unit != "years":
        yield f"{name} is a date, and counts {column.calendar}"
    values = np.unique(column.numbers[rows]) if column.labels else np.empty(0)
    if labelled := [code for code in values if code in column.labels]:
        shown = ", ".join(f"{code:g} ({shorten(column.labels[code], 30)})" for code in labelled[:_LISTED])
        fixes = [f"missing.{name}={labelled[0]:g} drops a code"] * (len(labelled) < len(values))
        fixes += [f"i.{name} gives dummies"] * linear
        note = f"{name} has labelled codes that are used as numbers: {shown}{', ...' * (len(labelled) > _LISTED)}"
        yield "; ".join([note, *fixes])


def on_labels(column: Column, rows: Mask) -> Iterator[str]:
    """Of a column of categories or clusters, where NA might be the name of one, and 011 might be 11."""
    name = column.name
    if not column.is_text:
        return
    spelt = set(column.text.filter(column.missing & rows).unique().to_pylist())
    if words := sorted(cell for cell in spelt - set(column.codes) if cell.isalpha()):
        fix = f"; missing.{name}=[] keeps it" if column.words.any() else ""
        yield f"{name}: {shorten(words[0])} is read as a missing value{fix}"
    if not column.literal and (cells.matches(column.text, "NA") & column.words & rows).any():
        yield f"{name}: 'NA' is read as a name; missing.{name}=NA drops its rows"
    if pair := identifiers.twins(column, rows):
        yield f"{name}: {shorten(pair[0])} and {shorten(pair[1])} are different labels"


def on_codes(columns: Sequence[Column]) -> Iterator[str]:
    """Where the user's codes for a missing value were found."""
    for code in dict.fromkeys(code for column in columns for code in column.codes):
        counts = {column.name: column.coded[code].sum() for column in columns if code in column.codes}
        found = ", ".join(f"{count:,} in {name}" for name, count in counts.items() if count)
        yield (
            f"{code} is read as missing: {found}" if found else f"missing={code} is in no column that is used"
        )

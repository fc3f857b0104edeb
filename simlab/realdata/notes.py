"""The notes of a fit's summary on how its columns were read, wherever the user may have meant something else."""

from collections.abc import Collection, Iterator

import numpy as np

from ..errors import shorten
from .reading import identifiers
from .reading.column import Column, Mask, matches

_LISTED = 3  # labelled codes that a note names


def notes_on_percent(column: Column, rows: Mask) -> Iterator[str]:
    """Yield notes on the unit of a column in percent."""
    if column.percentages[rows].any():
        yield f"{column.name} is in percentage points: 5% is read as 5"
    if column.shown_as_percent:
        yield f"{column.name} is shown in percent, but holds fractions: 5% is read as 0.05"


def notes_on_numbers(column: Column, rows: Mask, is_linear: bool) -> Iterator[str]:
    """Yield notes on dates and labelled codes that the model uses as numbers."""
    name = column.name
    if column.calendar and column.calendar.unit != "years":
        yield f"{name} is a date, and counts {column.calendar}"
    if not column.labels:
        return
    values = np.unique(column.numbers[rows])
    codes = [value for value in values if value in column.labels]
    if not codes:
        return
    listed = [f"{code:g} ({shorten(column.labels[code], 30)})" for code in codes[:_LISTED]]
    if len(codes) > _LISTED:
        listed.append("...")
    note = f"{name} has labelled codes that are used as numbers: {', '.join(listed)}"
    if len(codes) < len(values):
        note += f"; missing.{name}={codes[0]:g} drops a code"
    if is_linear:
        note += f"; i.{name} gives dummies"
    yield note


def notes_on_labels(column: Column, rows: Mask) -> Iterator[str]:
    """Yield notes on categories or clusters, of which one might be called NA, and 011 might mean 11."""
    if not column.is_text:
        return
    name = column.name
    missing_cells = set(column.text[column.missing & rows].unique()) - set(column.missing_codes)
    missing_words = sorted(cell for cell in missing_cells if cell.isalpha())
    if missing_words:
        fix = f"; missing.{name}=[] keeps it" if column.words.any() else ""
        yield f"{name}: {shorten(missing_words[0])} is read as a missing value{fix}"
    if not column.literal and (matches(column.text, "NA") & column.words & rows).any():
        yield f"{name}: 'NA' is read as a name; missing.{name}=NA drops its rows"
    twins = identifiers.twins(column, rows)
    if twins:
        yield f"{name}: {shorten(twins[0])} and {shorten(twins[1])} are different labels"


def notes_on_missing_codes(columns: Collection[Column]) -> Iterator[str]:
    """Yield, for each of the user's codes for a missing value, how many cells of each column hold it."""
    counts: dict[str, dict[str, int]] = {}
    for column in columns:
        for code in column.missing_codes:
            counts.setdefault(code, {})[column.name] = int(column.holds_code(code).sum())
    for code, by_column in counts.items():
        places = [f"{count:,} in {name}" for name, count in by_column.items() if count]
        if places:
            yield f"{code} is read as missing: {', '.join(places)}"
        else:
            yield f"missing={code} is in no column that is used"

"""How numbers and missing values are spelt in text cells."""

import re
from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"),
    *("..", "...", "\u2026"),  # the World Bank's and the IMF's
    *(":", *(f": {flag}" for flag in ascii_lowercase)),  # Eurostat's
    *(".", "._", *(f".{letter}" for letter in ascii_lowercase)),  # Stata's and SAS's
)

ACCOUNTING = r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-"  # negative numbers, or else standard errors and open ranges

_SIGN = "[+\u2212-]?"
_SPACERS = " '\u00a0\u202f\u2019"
_PERCENT = "[ \u00a0\u202f]?%"
_SAMPLE = 10_000


def _plain(mark: str) -> str:
    return rf"{_SIGN}(?:[0-9]+\.?|[0-9]*[{mark}][0-9]+)(?:[eE]{_SIGN}[0-9]+)?"


def _separators(mark: str) -> str:
    return f"[{',' if mark == '.' else '.'}{_SPACERS}]"


def _grouped(mark: str, whole: bool = True) -> str:
    fraction = f"(?:[{mark}][0-9]+){'?' if whole else ''}"
    return rf"{_SIGN}[1-9][0-9]{{0,2}}(?:{_separators(mark)}[0-9]{{3}})+{fraction}"


_NUMBER = "|".join([_plain(".,"), _grouped("."), _grouped(",")])
_NUMBER_PATTERN = re.compile(f"(?:{_NUMBER})(?:{_PERCENT})?")


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a percentage, with either decimal mark."""
    return _NUMBER_PATTERN.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a missing value."""
    return cell.strip().lower() not in MISSING and not is_number(cell)


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells the pattern matches in full."""
    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def trim(cells: pa.Array) -> pa.Array:
    """The cells without surrounding spaces, and with empty text for nulls."""
    return pc.utf8_trim_whitespace(cells.fill_null(""))


def among(cells: pa.Array, words: Sequence[str]) -> NDArray[np.bool_]:
    """Which trimmed cells are among some words in lower case."""
    if not len(cells):
        return np.zeros(0, bool)
    return np.asarray(pc.is_in(pc.utf8_lower(cells), pa.array(words, pa.string())))


def percentages(cells: pa.Array) -> NDArray[np.bool_]:
    """Which trimmed cells end with a percent sign."""
    return np.asarray(pc.ends_with(cells, "%"))


def _without_percent(cells: pa.Array) -> pa.Array:
    if not percentages(cells).any():
        return cells
    return pc.replace_substring_regex(cells, f"([0-9]){_PERCENT}$", r"\1")


def parse(cells: pa.Array, mark: str, certain: bool) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The values of trimmed cells, NaN where there is none, and a mask of the unreadable cells.

    `mark` is the decimal mark; if it is empty, only numbers without one are readable. A whole number
    with thousands separators, such as 1,234, is readable only if the mark is `certain`. 5% is 5.
    """
    plain = _plain(mark) if mark else rf"{_SIGN}[0-9]+(?:[eE]{_SIGN}[0-9]+)?"
    if not (valid := matches(cells, plain)).all():
        cells = _without_percent(cells)
        if mark and (grouped := matches(cells, _grouped(mark, whole=certain))).any():
            cells = pc.if_else(grouped, pc.replace_substring_regex(cells, _separators(mark), ""), cells)
        valid = matches(cells, plain)
    digits = pc.replace_substring(pc.replace_substring(cells.filter(valid), ",", "."), "\u2212", "-")
    values = np.full(len(cells), np.nan)
    values[valid] = np.asarray(digits.cast(pa.float64()))
    rest = cells.filter(~valid)
    values[~valid] = np.select([among(rest, ["true"]), among(rest, ["false"])], [1.0, 0.0], np.nan)
    unreadable = np.isnan(values)
    unreadable[~valid] &= ~among(rest, MISSING)
    return values, unreadable


def decimal_marks(columns: Sequence[pa.Array], default: str) -> list[str]:
    """The decimal mark of each column: by its own cells, else by the other columns, else `default`."""
    own = [_proven_mark(column) for column in columns]
    proven = set(own) - {""}
    shared = proven.pop() if len(proven) == 1 else default
    return [mark or shared for mark in own]


def _proven_mark(column: pa.Array) -> str:
    """The commoner mark in cells such as 0,5 or 1,234.5. A cell such as 1,234 proves nothing."""
    pieces = (column[start : start + _SAMPLE] for start in range(0, len(column), _SAMPLE))
    found = (piece.filter(pc.match_substring_regex(piece, "[0-9][.,]|[.,][0-9]")) for piece in pieces)
    marked = _without_percent(trim(next(filter(len, found), column[:0])))
    points, commas = (
        (
            matches(marked, f"{_plain(mark)}|{_grouped(mark, whole=False)}")
            & ~matches(marked, _grouped(other))
        ).sum()
        for mark, other in (".,", ",.")
    )
    return "," if commas > points else "." if points else ""

"""One column as its file holds it, and its cells as numbers, text, dates or missing values.

Every cell is of one of three kinds, which `Column` gives as arrays with one entry for each row:

- a number: its value in ``numbers``, which is NaN for the other two kinds;
- a missing value (``missing``): an empty cell, a spelling in `MISSING`, or one of the user's codes;
- a word (``words``): anything else, be it a name, a date or a slip of the pen.

The second half of the file says how numbers may be spelt in text. `pandas.to_numeric` would not do alone, as it
knows no decimal commas, and before pandas 3 it is often wrong in the last digit.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .dates import INSTANT, Calendar, Dates, is_date, read_period, spell_dates

Mask = NDArray[np.bool_]
Numbers = NDArray[np.float64]

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"),
    *("..", "...", "\N{HORIZONTAL ELLIPSIS}"),  # the World Bank's and the IMF's
    *(":", *(f": {flag}" for flag in ascii_lowercase)),  # Eurostat's
    *(".", "._", *(f".{letter}" for letter in ascii_lowercase)),  # Stata's and SAS's
)
"""The spellings of a missing value, in lower case."""

EXACT_INTEGERS = 2**53
"""A double holds every whole number below this."""

_DATE_SAMPLE = 30  # cells that show whether a column holds dates


@dataclass(frozen=True)
class Column:
    """A column of either text or numbers, with what its file and the user say of it.

    Attributes
    ----------
    values
        The cells, in an Arrow array: it holds text compactly, and keeps integers exact beside missing values.
    labels
        The value label of each numeric code.
    categories
        The levels in their order, if the column is a factor.
    calendar
        How the numbers count dates, if they do.
    shown_as_percent
        Whether a worksheet shows 0.05 as 5%.
    decimal, decimal_is_given
        The decimal mark of text cells, and whether the user has named it. See `parse_numbers`.
    missing_codes
        The user's further spellings of a missing value.
    typed
        Whether the source has a missing value of its own, as a frame has, and so needs no word for it.
    literal
        Whether the user has said that no word marks a missing value.
    """

    name: str
    values: pa.Array
    labels: Mapping[float, str] = field(default_factory=dict)
    categories: tuple[str, ...] = ()
    calendar: Calendar | None = None
    shown_as_percent: bool = False
    decimal: str = "."
    decimal_is_given: bool = False
    missing_codes: tuple[str, ...] = ()
    typed: bool = True
    literal: bool = False

    @classmethod
    def from_series(cls, name: object, series: pd.Series) -> "Column":
        """Make a column of a pandas series. Numbers keep their precision, and all else becomes text."""
        name = str(name)
        dtype = series.dtype
        if isinstance(dtype, pd.SparseDtype):
            return cls.from_series(name, series.sparse.to_dense())
        if isinstance(dtype, pd.CategoricalDtype):
            levels = cls.from_series(name, dtype.categories.to_series()).text.tolist()
            positions = pa.array(series.cat.codes.to_numpy(), mask=series.isna().to_numpy())
            return cls(name, pa.array(levels, pa.string()).take(positions), categories=tuple(levels))
        if dtype.kind == "f":
            precision = getattr(dtype, "numpy_dtype", dtype)
            numbers = series.to_numpy(precision if precision.itemsize < 8 else np.float64, na_value=np.nan)
            return cls(name, pa.array(numbers, mask=np.isnan(numbers)))
        if dtype.kind in "biu" or isinstance(dtype, pd.StringDtype):
            return cls(name, pa.array(series))
        if dtype.kind == "M" and not isinstance(dtype, pd.ArrowDtype):
            return cls(name, pa.array(spell_dates(series.dt.tz_localize(None).to_numpy(INSTANT))))
        # Months, and the quarters and years that end in December, are spelt as `read_period` reads them.
        if isinstance(dtype, pd.PeriodDtype) and not dtype.name.endswith(("[M]", "-DEC]")):
            return cls.from_series(name, series.dt.start_time)
        cells = ["" if missing else _spell(cell) for cell, missing in zip(series, series.isna(), strict=True)]
        return cls(name, pa.array(cells, pa.string()))

    def described(self, labels: Mapping[float, str], calendar: Calendar | None) -> "Column":
        """Return the column with a package's value labels and calendar, which only numbers can have."""
        return self if self.is_text else replace(self, labels=labels, calendar=calendar)

    def take(self, rows: NDArray[np.intp]) -> "Column":
        """Return the column of the rows at these positions."""
        return replace(self, values=self.values.take(rows))

    def __len__(self) -> int:
        return len(self.values)

    # Text

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.values.type) or pa.types.is_large_string(self.values.type)

    @property
    def text(self) -> pd.Series:
        """The cells as text without surrounding spaces. Codes and counts of dates stay as they are."""
        return _as_text(self.values)

    @property
    def strings(self) -> NDArray[np.object_]:
        """The cells as a package shows them, with labels for codes and with dates for counts."""
        if self.calendar and self.calendar.unit != "years":
            return spell_dates(self.dates(dayfirst=False)).astype(object)
        position, distinct = pd.factorize(self.text)
        strings = np.array([normalised(cell) for cell in distinct.tolist()], dtype=object)[position]
        for code, label in self.labels.items():
            strings[self._face_values == code] = normalised(label.strip()) or f"{code:g}"
        return strings

    @property
    def percentages(self) -> Mask:
        """The cells that end with a percent sign."""
        if not self.is_text:
            return np.zeros(len(self), bool)
        return self.text.str.endswith("%").to_numpy(bool)

    # Numbers, missing values and words

    @property
    def numbers(self) -> Numbers:
        """The cells as floats, with NaN where a cell is missing or is a word."""
        return np.where(self.declared_missing, np.nan, self._face_values)

    @cached_property
    def missing(self) -> Mask:
        """The cells that hold no value."""
        return np.isnan(self.numbers) & ~self.words

    @cached_property
    def words(self) -> Mask:
        """The cells that are neither numbers nor missing."""
        if not self.is_text:
            return np.zeros(len(self), bool)
        others = np.isnan(self._face_values) & ~self.declared_missing
        spelt_as_missing = others.copy()
        spelt_as_missing[others] = among(self.text[others], MISSING)
        words = others & ~spelt_as_missing
        if words.any() and spelt_as_missing.any():
            words |= spelt_as_missing & self._names_like_missing(words)
        return words

    def _names_like_missing(self, words: Mask) -> Mask:
        """Return the cells that are names, even though they are spelt like a missing value.

        Among names, Nan is a province of Thailand, and NA may be North America or Namibia. NA counts as a name
        if the source has another way to mark a missing value, or if the other `words` are such abbreviations too.
        """
        if self.literal:
            return (self.text != "").to_numpy(bool)
        among_names = words.sum() > np.isfinite(self.numbers).sum() and not self.holds_dates
        if not among_names and not self.categories:
            return np.zeros(len(self), bool)
        names = ["Na", "Nan", "Null"]
        if self.typed or _are_abbreviations(self.text[words].unique().tolist()):
            names.append("NA")
        return self.text.isin(names).to_numpy(bool)

    @cached_property
    def _face_values(self) -> Numbers:
        """The cells as floats, before the user's codes for a missing value are taken out."""
        if self.is_text:
            return parse_numbers(self.text, self.decimal, self.decimal_is_given)
        return np.array(self.values.cast(pa.float64(), safe=False))

    @cached_property
    def declared_missing(self) -> Mask:
        """The cells that hold one of the user's codes for a missing value."""
        declared = np.zeros(len(self), bool)
        for code in self.missing_codes:
            declared |= self.holds_code(code)
        return declared

    def holds_code(self, code: str) -> Mask:
        """Return the cells that hold a code: as text, as a number or as a value label."""
        code = code.strip().lower()
        is_long = code.isdecimal() and int(code) >= EXACT_INTEGERS
        if is_long and not pa.types.is_floating(self.values.type):
            return among(self.text, [code])  # as a float, it would equal its neighbours too

        numbers = [number for number, label in self.labels.items() if label.strip().lower() == code]
        if is_number(code):
            numbers.append(number_in(code))
        holds = np.isin(self._face_values, [*numbers, *self._rounded(np.array(numbers, float))])
        if self.is_text:
            holds |= among(self.text, [code])
        return holds

    # Precision

    @cached_property
    def precision(self) -> type[np.floating[Any]]:
        """The type of float in which the numbers were made.

        Single precision shows even after a conversion to double, in long decimals such as 0.10000000149011612.
        """
        if self.values.type == pa.float16():
            return np.float16
        if self.values.type == pa.float32():
            return np.float32
        if self.values.type != pa.float64():
            return np.float64
        values = self._face_values[np.isfinite(self._face_values)]
        with np.errstate(over="ignore"):
            if (values.astype(np.float32) != values).any():
                return np.float64
        fractions = np.unique(values[values % 1 != 0])[:1000]
        has_long_decimals = any(float(f"{value:.13g}") != value for value in fractions)
        return np.float32 if has_long_decimals else np.float64

    def as_shown(self, values: Numbers) -> Numbers:
        """Return the shortest decimals that the column's precision cannot tell from the values."""
        if self.precision is np.float64:
            return values
        distinct, position = np.unique(self._rounded(values), return_inverse=True)
        return distinct.astype(self.precision).astype(str).astype(np.float64)[position]

    def _rounded(self, values: Numbers) -> Numbers:
        """Return the numbers that this column would hold in place of the values."""
        with np.errstate(over="ignore"):
            return np.asarray(values).astype(self.precision).astype(np.float64)

    # Dates

    @cached_property
    def holds_dates(self) -> bool:
        """Whether the file says so, or most of the first cells are dates and not all are plain numbers."""
        if self.calendar or not self.is_text:
            return self.calendar is not None
        text = self.text
        missing = {*MISSING, *(code.strip().lower() for code in self.missing_codes)}
        first_cells = text[text != ""].head(_DATE_SAMPLE).tolist()
        first_cells = [cell for cell in first_cells if cell.lower() not in missing]
        if all(map(is_number, first_cells)):
            return False
        return sum(map(is_date, first_cells)) > len(first_cells) / 2

    def dates(self, dayfirst: bool) -> Dates:
        """Return the cells as dates, with NaT where there is none. A period such as 2002q1 is its first day."""
        if self.calendar:
            with np.errstate(invalid="ignore"):
                return self.calendar.dates(self.numbers)
        text = self.text.mask(self.missing)
        with suppress(pa.ArrowInvalid):  # unless all are in the ISO format
            return np.asarray(pa.array(text).cast(pa.timestamp("us")))
        position, distinct = pd.factorize(text)
        periods = [read_period(cell, dayfirst) for cell in distinct.tolist()]
        starts = [period.start if period else None for period in periods]
        return np.array([*starts, None], INSTANT)[position]  # a missing cell has position -1


def frame_columns(frame: pd.DataFrame) -> list[Column]:
    """Return the columns of a data frame, after the levels of its index.

    A level without a name matters only if it holds dates, or labels such as Total.
    """
    columns = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if level.name is not None or level.dtype.kind in "OM":
            name = "" if level.name is None or level.name in frame.columns else level.name
            columns.append(Column.from_series(name, level.to_series()))
    return columns + [Column.from_series(name, series) for name, series in frame.items()]


def normalised(text: str) -> str:
    """Return a text with ordinary spaces and one form of each accent, so that labels which look alike are equal."""
    return unicodedata.normalize("NFC", re.sub(f"[{_SPACES}]", " ", text))


def matches(text: pd.Series, pattern: str) -> Mask:
    """Return the cells that a regular expression matches in full."""
    return np.asarray(pc.match_substring_regex(pa.array(text.array), f"^(?:{pattern})$"))


def among(text: pd.Series, words: Sequence[str]) -> Mask:
    """Return the cells that, in lower case, are among the words."""
    return text.str.lower().isin(words).to_numpy(bool)


def _as_text(values: pa.Array) -> pd.Series:
    trimmed = pc.utf8_trim_whitespace(values.cast(pa.large_string()).fill_null(""))
    return pd.Series(pd.arrays.ArrowExtensionArray(trimmed))


def _spell(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _are_abbreviations(words: list[str]) -> bool:
    """Return whether half the words are like EU or EMEA, but are not answers or countries' three-letter codes."""
    capitals = [word for word in words if re.fullmatch("[A-Z][A-Z&]{1,5}", word)]
    are_answers = "YES" in words or "MALE" in words
    are_countries = {len(word) for word in capitals} == {3}
    return len(capitals) >= len(words) / 2 and not are_answers and not are_countries


# How numbers are spelt

ACCOUNTING = r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-"
"""(1.5) or 1.5-. These are refused: they may be negative numbers, or else a standard error and an open range."""

_MINUS = "\N{MINUS SIGN}"
_SIGN = f"[+{_MINUS}-]?"
_EXPONENT = f"(?:[eE]{_SIGN}[0-9]+)?"
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
_PERCENT = f"[{_SPACES}]?%"
_SPACER = f"[{_SPACES}{_APOSTROPHES}]"
_SPACED = f"{_SIGN}[1-9][0-9]{{0,2}}(?:{_SPACER}[0-9]{{3}})+"
_OTHER_MARK = {".": ",", ",": "."}
_DECIMAL_SAMPLE = 10_000  # cells that show a column's decimal mark


def _plain(decimal: str) -> str:
    """Return the pattern of a number without thousands separators. With no `decimal` mark, it has no fraction."""
    if not decimal:
        return f"{_SIGN}[0-9]+{_EXPONENT}"
    return rf"{_SIGN}(?:[0-9]+\.?|[0-9]*[{decimal}][0-9]+){_EXPONENT}"


def _separator(decimal: str) -> str:
    """Return the pattern of a thousands separator."""
    return f"[{_OTHER_MARK[decimal]}{_SPACES}{_APOSTROPHES}]"


def _grouped(decimal: str, needs_fraction: bool = False) -> str:
    """Return the pattern of a number with thousands separators, such as 1,234.5."""
    whole_part = f"{_SIGN}[1-9][0-9]{{0,2}}(?:{_separator(decimal)}[0-9]{{3}})+"
    fraction = f"[{decimal}][0-9]+"
    return whole_part + (fraction if needs_fraction else f"(?:{fraction})?")


_ANY_NUMBER = re.compile(f"(?:{_plain('.,')}|{_grouped('.')}|{_grouped(',')})(?:{_PERCENT})?")


def is_number(cell: str) -> bool:
    """Return whether a cell is a number or a percentage, with either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Return whether a cell is neither a number nor a missing value."""
    return cell.strip().lower() not in MISSING and not is_number(cell)


def number_in(text: str) -> float:
    """Return the number that the user has typed, with a decimal point, or else NaN."""
    return float(parse_numbers(_as_text(pa.array([text])), ".", decimal_is_given=False)[0])


def parse_numbers(text: pd.Series, decimal: str, decimal_is_given: bool) -> Numbers:
    """Return text cells as floats, with NaN for those that are no numbers. 5% is 5, true is 1 and false is 0.

    Parameters
    ----------
    decimal
        The decimal mark. If it is empty, which means unknown, only numbers without one are read.
    decimal_is_given
        Whether the user has named the mark. Only then is a cell such as 1,234 read as a thousand.
    """
    readable = matches(text, _plain(decimal))
    if not readable.all():
        others = _simplified(text[~readable], decimal, decimal_is_given)
        text = text.copy()
        text[~readable] = others.array
        readable = matches(text, _plain(decimal))
    digits = text[readable].str.replace(",", ".").str.replace(_MINUS, "-")
    numbers = np.full(len(text), np.nan)
    numbers[readable] = digits.astype("float64[pyarrow]").to_numpy(np.float64)
    return numbers


def _simplified(text: pd.Series, decimal: str, decimal_is_given: bool) -> pd.Series:
    """Return the cells without percent signs and thousands separators, and with digits for true and false."""
    text = text.str.replace(f"([0-9]){_PERCENT}$", r"\1", regex=True)
    # Unlike 1,234, a whole number such as 1 234 has only one reading.
    text = text.mask(matches(text, _SPACED), text.str.replace(_SPACER, "", regex=True))
    if decimal:
        grouped = matches(text, _grouped(decimal, needs_fraction=not decimal_is_given))
        text = text.mask(grouped, text.str.replace(_separator(decimal), "", regex=True))
    return text.mask(among(text, ["true"]), "1").mask(among(text, ["false"]), "0")


def proven_decimal(column: Column) -> str:
    """Return the decimal mark that a text column's first fractions show, or "" if they show none.

    Cells such as 0,5 and 1,234.5 prove their mark, whereas 1,234 proves nothing. The commoner mark wins.
    """
    for start in range(0, len(column), _DECIMAL_SAMPLE):
        text = _as_text(column.values[start : start + _DECIMAL_SAMPLE])
        marked = text[matches(text, ".*(?:[0-9][.,]|[.,][0-9]).*")]
        if len(marked):
            points = _count_proofs(marked, ".")
            commas = _count_proofs(marked, ",")
            if commas > points:
                return ","
            return "." if points else ""
    return ""


def _count_proofs(text: pd.Series, decimal: str) -> int:
    fraction = f"{_plain(decimal)}|{_grouped(decimal, needs_fraction=True)}"
    readable = matches(text, f"(?:{fraction})(?:{_PERCENT})?")
    if not readable.any():
        return 0
    ambiguous = matches(text, f"{_grouped(_OTHER_MARK[decimal])}(?:{_PERCENT})?")
    return int((readable & ~ambiguous).sum())

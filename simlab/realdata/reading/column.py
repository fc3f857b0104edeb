"""One column as its file holds it, and its cells as numbers, text or dates."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from . import cells
from .dates import INSTANT, Calendar, Dates, read_period, spell

Mask = NDArray[np.bool_]
Numbers = NDArray[np.float64]

_SAMPLE = 30  # cells


@dataclass(frozen=True)
class Column:
    """Values that are either text or numbers, and what the file says of them.

    Attributes
    ----------
    labels : of numeric codes.
    categories : in their order, if the column is a factor.
    calendar : if the numbers count dates.
    shown_as_percent : whether a worksheet shows 0.05 as 5%.
    mark, certain : the decimal mark of text cells, as in `cells.parse`.
    codes : the user's own spellings of a missing value.
    typed : whether the source has a missing value of its own, as a frame has, and needs no word for it.
    literal : whether the user has said that no word marks a missing value.
    """

    name: str
    values: pa.Array
    labels: Mapping[float, str] = field(default_factory=dict)
    categories: tuple[str, ...] = ()
    calendar: Calendar | None = None
    shown_as_percent: bool = False
    mark: str = "."
    certain: bool = False
    codes: tuple[str, ...] = ()
    typed: bool = True
    literal: bool = False

    @classmethod
    def from_series(cls, name: object, series: pd.Series) -> "Column":
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = cls.from_series(name, series.cat.categories.to_series()).text.cast(pa.string())
            values = levels.take(pa.array(series.cat.codes.to_numpy(), mask=series.isna().to_numpy()))
            return cls(str(name), values, categories=tuple(levels.to_pylist()))
        if series.dtype == object and len(types := set(map(type, series.dropna()))) == 1:
            series = series.astype(np.float32) if types == {np.float32} else series
        if series.dtype.kind == "f":
            own = getattr(series.dtype, "numpy_dtype", series.dtype)
            numbers = series.to_numpy(own if own.itemsize < 8 else np.float64, na_value=np.nan)
            return cls(str(name), pa.array(numbers, mask=np.isnan(numbers)))
        if series.dtype.kind in "biu" or isinstance(series.dtype, pd.StringDtype):
            return cls(str(name), pa.array(series))
        if pd.api.types.is_datetime64_any_dtype(series.dtype) and not isinstance(series.dtype, pd.ArrowDtype):
            return cls(str(name), pa.array(spell(series.dt.tz_localize(None).to_numpy(INSTANT))))
        if isinstance(series.dtype, pd.PeriodDtype) and not series.dtype.name.endswith(("[M]", "-DEC]")):
            return cls.from_series(name, series.dt.start_time)
        spelt = ["" if missing else _spell(cell) for cell, missing in zip(series, series.isna(), strict=True)]
        return cls(str(name), pa.array(spelt, pa.string()))

    def take(self, rows: NDArray[np.intp]) -> "Column":
        return replace(self, values=self.values.take(rows))

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.values.type) or pa.types.is_large_string(self.values.type)

    @property
    def text(self) -> pa.Array:
        """The cells without surrounding spaces. Codes and counts of dates stay as they are."""
        return cells.trim(self.values.cast(pa.large_string()))

    @cached_property
    def _parsed(self) -> tuple[Numbers, Mask]:
        if self.is_text:
            return cells.parse(self.text, self.mark, self.certain)
        return np.array(self.values.cast(pa.float64(), safe=False)), np.zeros(len(self.values), bool)

    @cached_property
    def coded(self) -> dict[str, Mask]:
        """For each of the user's codes, the cells that hold it: as text, as a number or as a label."""
        found = {}
        for code in self.codes:
            word, values = code.strip().lower(), self._parsed[0]
            numbers = [number for number, label in self.labels.items() if label.strip().lower() == word]
            numbers += list(cells.parse(pa.array([word]), ".", False)[0]) if cells.is_number(word) else []
            found[code] = np.isin(values, numbers) | np.isin(values, self.rounded(np.array(numbers, float)))
            if word.isdecimal() and int(word) >= 2**53 and not pa.types.is_floating(self.values.type):
                found[code] = cells.among(self.text, [word])  # as a float, it equals its neighbours too
            elif self.is_text:
                found[code] |= cells.among(self.text, [word])
        return found

    @property
    def declared(self) -> Mask:
        return np.any([np.zeros(len(self.values), bool), *self.coded.values()], axis=0)

    @property
    def numbers(self) -> Numbers:
        """NaN where a cell is missing or is no number."""
        return np.where(self.declared, np.nan, self._parsed[0])

    @cached_property
    def words(self) -> Mask:
        """The cells that are neither numbers nor missing."""
        words = self._parsed[1] & ~self.declared
        return words | self._names_like_missing(words) if words.any() else words

    def _names_like_missing(self, words: Mask) -> Mask:
        """Among names, NA may be North America or Namibia, and Nan a province of Thailand.

        NA is a name if the source has another way to mark a missing value, or if the others are such codes too.
        """
        text = self.text
        blank = np.isnan(self._parsed[0]) & ~words & ~self.declared
        if self.literal:
            return blank & ~cells.matches(text, "")
        among_names = words.sum() > np.isfinite(self.numbers).sum() and not self.holds_dates
        if not blank.any() or not (among_names or self.categories):
            return np.zeros(len(words), bool)
        named = self.typed or _are_abbreviations(pc.unique(text.filter(words)).to_pylist())
        return blank & cells.matches(text, "Na|Nan|Null" + "|NA" * named)

    @cached_property
    def missing(self) -> Mask:
        return np.isnan(self.numbers) & ~self.words

    @property
    def strings(self) -> NDArray[Any]:
        """The cells as a package shows them, with labels for codes and with dates for counts."""
        if self.calendar and self.calendar.unit != "years":
            return spell(self.dates(False)).astype(object)
        text = np.array(self.text, dtype=object)
        accented = ~np.asarray(pc.string_is_ascii(self.text))
        text[accented] = [composed(cell) for cell in text[accented]]
        for code, label in self.labels.items():
            text[self._parsed[0] == code] = composed(label.strip()) or f"{code:g}"
        return text

    @cached_property
    def precision(self) -> type[np.floating[Any]]:
        """Single precision shows also after a conversion to double, as in 0.10000000149011612."""
        if not pa.types.is_floating(self.values.type):
            return np.float64
        if self.values.type != pa.float64():
            return np.float32 if self.values.type == pa.float32() else np.float16
        values = self._parsed[0][np.isfinite(self._parsed[0])]
        with np.errstate(over="ignore"):
            single = (values.astype(np.float32) == values).all()
        long = single and any(float(f"{x:.13g}") != x for x in np.unique(values[values % 1 != 0])[:1000])
        return np.float32 if long else np.float64

    def rounded(self, values: Numbers) -> Numbers:
        """The numbers that this column would hold in their place."""
        with np.errstate(over="ignore"):
            return np.asarray(values).astype(self.precision).astype(np.float64)

    def as_shown(self, values: Numbers) -> Numbers:
        """The shortest decimals that the column's precision cannot tell from the values."""
        if self.precision is np.float64:
            return values
        distinct, position = np.unique(self.rounded(values), return_inverse=True)
        return distinct.astype(self.precision).astype(str).astype(np.float64)[position]

    @cached_property
    def holds_dates(self) -> bool:
        """Whether the file says so, or most of the first cells are dates or periods that are not plain numbers."""
        if self.calendar or not self.is_text:
            return self.calendar is not None
        text = self.text
        codes = [code.strip().lower() for code in self.codes]
        first = text.filter(pc.not_equal(text, ""))[:_SAMPLE].to_pylist()
        first = [cell for cell in first if cell.lower() not in (*cells.MISSING, *codes)]
        if all(map(cells.is_number, first)):
            return False
        return 2 * sum(bool(read_period(cell, False) or read_period(cell, True)) for cell in first) > len(
            first
        )

    def dates(self, dayfirst: bool) -> Dates:
        """NaT where a cell is missing or is no date. A period, such as 2002q1, is its first day."""
        if self.calendar:
            with np.errstate(invalid="ignore"):
                return self.calendar.dates(self.numbers)
        text = pc.if_else(self.missing, None, self.text)
        with suppress(pa.ArrowInvalid):
            return np.asarray(text.cast(pa.timestamp("us")))
        position, distinct = pd.factorize(np.asarray(text))
        periods = [read_period(cell, dayfirst) for cell in distinct]
        return np.array([*(period and period.start for period in periods), None], INSTANT)[position]


def composed(text: str) -> str:
    """With each accent joined to its letter, as programs store it in two ways."""
    return unicodedata.normalize("NFC", text)


def _are_abbreviations(words: list[str]) -> bool:
    """Whether half are like EU or EMEA. Beside answers, or countries' codes of three letters, NA is not one."""
    capitals = [word for word in words if re.fullmatch("[A-Z][A-Z&]{1,5}", word)]
    answers = "YES" in words or "MALE" in words
    return 2 * len(capitals) >= len(words) and not answers and set(map(len, capitals)) != {3}


def _spell(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def frame_columns(frame: pd.DataFrame) -> list[Column]:
    """The levels of a frame's index come first. One without a name serves only to label the rows."""
    levels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels)]
    pairs: Sequence[tuple[object, pd.Series]] = [
        ("" if level.name is None or level.name in frame.columns else level.name, level.to_series())
        for level in levels
        if level.name is not None or level.dtype.kind in "OM"
    ]
    return [Column.from_series(name, series) for name, series in (*pairs, *frame.items())]

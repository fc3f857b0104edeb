"""Excel workbooks, new (.xlsx) and old (.xls)."""

import io
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import openpyxl
import xlrd
from openpyxl.cell.read_only import ReadOnlyCell

from .cells import is_number
from .grid import HEAD, Percentage, Row, filled, find_header

Sheet = Callable[[], Iterator[Row]]
"""Reads the rows of a worksheet from the top."""


def xlsx_sheets(raw: bytes, decimal: str | None) -> dict[str, Sheet]:
    """The worksheets by name. A formula gives its saved value, or its own text if none was saved."""

    @cache
    def book(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values, keep_links=False)

    def cells(name: str, values: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(values)[name]
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        yield from enumerate(sheet.iter_rows(), start=1)

    def rows(name: str) -> Iterator[Row]:
        formulas = cells(name, values=False)
        for number, row in cells(name, values=True):
            spelt = [_spell(cell.value, decimal) for cell in row]
            # A formula that was never calculated looks like a formatted blank until read as a formula.
            doubts = [i for i, cell in enumerate(row) if isinstance(cell, ReadOnlyCell) and _is_blank(cell)]
            if doubts:
                source = next(row for other, row in formulas if other == number)
                for i in doubts:
                    spelt[i] = _spell(getattr(source[i].value, "text", source[i].value), decimal)
            for i, cell in enumerate(row if number <= HEAD else ()):
                if cell.data_type == "n" and cell.value is not None and cell.number_format.endswith("%"):
                    spelt[i] = Percentage(spelt[i])
            yield number, spelt

    return {sheet.title: partial(rows, sheet.title) for sheet in book(True).worksheets}


def xls_sheets(raw: bytes, decimal: str | None) -> dict[str, Sheet]:
    """The worksheets by name."""
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        for number, row in enumerate(sheet.get_rows(), start=1):
            yield number, [_spell(value(cell), decimal) for cell in row]

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def holds_data(sheet: Sheet) -> bool:
    """Whether a sheet has numbers below a header, unlike an empty sheet or one of notes."""
    head = list(islice(filled(sheet()), HEAD))
    return any(is_number(cell) for _, cells in head[(find_header(head) or 0) + 1 :] for cell in cells)


def _is_blank(cell: ReadOnlyCell) -> bool:
    return cell.value is None and cell.data_type == "n"


def _spell(value: object, decimal: str | None) -> str:
    """A cell as text that parses back to the same number."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    text = repr(value).removesuffix(".0")
    # A fourth decimal keeps 1.234 from being taken for a thousand.
    return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal or ".")

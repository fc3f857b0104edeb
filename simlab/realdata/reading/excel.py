"""The reader of Excel workbooks: new ones (.xlsx) by openpyxl, and old ones (.xls) by xlrd.

Each cell is spelt as text, so that a worksheet takes the same path as a CSV file. `pandas.read_excel` would lose
three things: merged cells, percent formats, and formulas that were never calculated, which it takes for blanks.

One private attribute of openpyxl is used, in `_Workbook.merged_ranges`.
"""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import openpyxl
import xlrd
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries

from .column import is_number
from .margins import HEAD, Row, extent, find_header, split_at_header, without_blanks
from .options import Limits, ReadOptions
from .table import Table

Sheet = Callable[[], Iterator[Row]]
"""A worksheet, as a function that reads its rows from the top."""

_MERGED_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_CELL_TAGS = (b"<c ", b"<c>", b"<c/", b":c ")


class _Percentage(str):
    """A cell that holds a fraction, and shows it with a percent sign."""


class _Range(NamedTuple):
    """A block of merged cells. Its columns and rows count from 1, and include both ends."""

    left: int
    top: int
    right: int
    bottom: int


def read_sheet(sheet: Sheet, where: str, options: ReadOptions) -> Table:
    """Read the table in a worksheet."""
    header, body = split_at_header(sheet(), where, "row")
    first_rows = list(islice(body, HEAD))
    in_percent: set[int] = set()
    for row in first_rows:
        in_percent.update(j for j, cell in enumerate(row.cells) if isinstance(cell, _Percentage))
    return Table.from_rows(header, chain(first_rows, body), options, where, "row", in_percent=in_percent)


def holds_data(sheet: Sheet) -> bool:
    """Return whether a sheet has numbers below a header, unlike an empty sheet or one of notes."""
    head = list(islice(without_blanks(sheet()), HEAD))
    header = find_header(head) or 0
    return any(any(map(is_number, row.cells)) for row in head[header + 1 :])


def xlsx_sheets(raw: bytes, decimal: str | None, limits: Limits) -> dict[str, Sheet]:
    """Return the worksheets of an .xlsx file by name."""
    workbook = _Workbook(raw, decimal, limits)
    return {sheet.title: partial(workbook.rows, sheet.title) for sheet in workbook.values.worksheets}


class _Workbook:
    """An .xlsx file. openpyxl gives either the saved values or the formulas, so it may be opened twice."""

    def __init__(self, raw: bytes, decimal: str | None, limits: Limits) -> None:
        self.raw = raw
        self.decimal = decimal
        self.limits = limits
        self.archive = zipfile.ZipFile(io.BytesIO(raw))
        self.check_size()
        self.values = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
        )

    @cached_property
    def formulas(self) -> Any:
        return openpyxl.load_workbook(io.BytesIO(self.raw), read_only=True, keep_links=False)

    def check_size(self) -> None:
        """Count the cells and the shared texts by their XML tags, which is far quicker than parsing them."""
        self.limits.check_bytes(sum(part.file_size for part in self.archive.infolist()))
        cells = texts = 0
        for part in map(self.archive.read, self.archive.namelist()):
            cells += sum(map(part.count, _CELL_TAGS))
            texts += part.count(b"<si>")
            self.limits.check_slow_cells(max(cells, texts), "cells in a workbook")

    def rows(self, name: str) -> Iterator[Row]:
        return _unmerged(self.spelt_rows(name), self.merged_ranges(name))

    def merged_ranges(self, name: str) -> list[_Range]:
        """Read the ranges from the sheet's XML, as openpyxl gives them only with the whole workbook in memory."""
        xml = self.archive.read(self.values[name]._worksheet_path)
        return [_Range(*range_boundaries(cells.decode())) for cells in _MERGED_RANGE.findall(xml)]

    def spelt_rows(self, name: str) -> Iterator[Row]:
        """Yield the rows as text. A formula gives its saved value, or its own text if none was saved."""
        formula_rows = self.cells(name, formulas=True)
        for number, cells in self.cells(name):
            texts = [_spell(cell.value, self.decimal) for cell in cells]
            # A formula that was never calculated looks like a formatted blank until it is read as a formula.
            blanks = [j for j, cell in enumerate(cells) if _is_formatted_blank(cell)]
            if blanks:
                formulas = next(row for other, row in formula_rows if other == number)
                for j in blanks:
                    formula = formulas[j].value
                    texts[j] = _spell(getattr(formula, "text", formula), self.decimal)
            if number <= HEAD:
                for j, cell in enumerate(cells):
                    if cell.data_type == "n" and cell.value is not None and cell.number_format.endswith("%"):
                        texts[j] = _Percentage(texts[j])
            yield Row(number, texts)

    def cells(self, name: str, formulas: bool = False) -> Iterator[tuple[int, Any]]:
        """Yield each row's number and openpyxl's cells, within the limits."""
        sheet = self.formulas[name] if formulas else self.values[name]
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        count = 0
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            count += len(cells)  # with the blanks between them, which the file leaves out
            self.limits.check_shape(rows=number - 1)
            self.limits.check_shape(columns=len(cells))
            self.limits.check_cells(count)
            yield number, cells


def _is_formatted_blank(cell: Any) -> bool:
    return isinstance(cell, ReadOnlyCell) and cell.value is None and cell.data_type == "n"


def xls_sheets(raw: bytes, decimal: str | None, limits: Limits) -> dict[str, Sheet]:
    """Return the worksheets of an .xls file by name."""
    book = xlrd.open_workbook(
        file_contents=raw, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )
    limits.check_cells(sum(sheet.nrows * sheet.ncols for sheet in book.sheets()))

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return cell.value

    def spelt_rows(sheet: Any) -> Iterator[Row]:
        for number, cells in enumerate(sheet.get_rows(), start=1):
            yield Row(number, [_spell(value(cell), decimal) for cell in cells])

    def rows(sheet: Any) -> Iterator[Row]:
        ranges = [_Range(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells]
        return _unmerged(spelt_rows(sheet), ranges)

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _spell(value: object, decimal: str | None) -> str:
    """Return a cell as text that parses back to the same number."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    text = repr(value).removesuffix(".0")
    if re.search(r"\.\d{3}$", text):
        text += "0"  # A fourth decimal keeps 1.234 from being taken for a thousand.
    return text.replace(".", decimal or ".")


def _unmerged(rows: Iterable[Row], ranges: list[_Range]) -> Iterator[Row]:
    """Yield the rows with a merged cell's value, which the file holds once, in each that is not blank."""
    waiting = sorted(ranges, key=lambda block: block.top, reverse=True)
    values: dict[_Range, str] = {}  # of the ranges that reach the present row
    for row in rows:
        while waiting and waiting[-1].top <= row.number:
            block = waiting.pop()
            values[block] = row.cells[block.left - 1] if block.left <= len(row.cells) else ""
        values = {block: value for block, value in values.items() if block.bottom >= row.number}
        if values and extent(row.cells):
            for block, value in values.items():
                _fill(row.cells, block, value)
        yield row


def _fill(cells: list[str], block: _Range, value: str) -> None:
    """Write a merged value into a row. It spreads sideways only beside a number, and so not in a title."""
    beside = cells[: block.left - 1] + cells[block.right :]
    spreads = block.right > block.left and any(map(is_number, beside))
    right = block.right if spreads else block.left
    cells.extend([""] * (right - len(cells)))
    for j in range(block.left - 1, right):
        cells[j] = value

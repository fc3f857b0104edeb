"""Excel workbooks, new (.xlsx) and old (.xls)."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import openpyxl
import xlrd
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries

from .cells import is_number
from .grid import HEAD, Percentage, Row, filled, find_header
from .limits import Limits

Sheet = Callable[[], Iterator[Row]]
"""Reads the rows of a worksheet from the top."""

Merge = tuple[int, int, int, int]
"""Merged cells: their first column, first row, last column and last row, each counted from 1."""

_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")


def xlsx_sheets(raw: bytes, decimal: str | None, limits: Limits) -> dict[str, Sheet]:
    """The worksheets by name. A formula gives its saved value, or its own text if none was saved."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_xlsx(archive, limits)

    @cache
    def book(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values, keep_links=False)

    def cells(name: str, values: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(values)[name]
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        count = 0
        for number, row in enumerate(sheet.iter_rows(), start=1):
            count += len(row)  # with the blanks between its cells, which the file leaves out
            limits.shape(number - 1)
            limits.shape(1, len(row))
            limits.cells(count)
            yield number, row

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

    def unmerged_rows(name: str) -> Iterator[Row]:
        # openpyxl reports merged cells only if it holds the whole workbook in memory.
        ranges = _MERGE.findall(archive.read(book(True)[name]._worksheet_path))
        return _unmerged(rows(name), [range_boundaries(cells.decode()) for cells in ranges])

    return {sheet.title: partial(unmerged_rows, sheet.title) for sheet in book(True).worksheets}


def _check_xlsx(archive: zipfile.ZipFile, limits: Limits) -> None:
    limits.size(sum(part.file_size for part in archive.infolist()))
    cells = texts = 0
    for content in map(archive.read, archive.namelist()):
        cells += sum(map(content.count, (b"<c ", b"<c>", b"<c/", b":c ")))
        texts += content.count(b"<si>")
        limits.slow_cells(max(cells, texts), "cells in a workbook")


def xls_sheets(raw: bytes, decimal: str | None, limits: Limits) -> dict[str, Sheet]:
    """The worksheets by name."""
    book = xlrd.open_workbook(
        file_contents=raw, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )
    limits.cells(sum(sheet.nrows * sheet.ncols for sheet in book.sheets()))

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        spelt = ([_spell(value(cell), decimal) for cell in row] for row in sheet.get_rows())
        merges = [(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells]
        return _unmerged(enumerate(spelt, start=1), merges)

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _unmerged(rows: Iterable[Row], merges: list[Merge]) -> Iterator[Row]:
    """A merged cell's value, which the file holds once, in each row that it spans and that is not blank.

    It is repeated across its columns only in a row with a number beside it, and so not in a title or a header.
    """
    waiting = sorted(merges, key=lambda merge: merge[1], reverse=True)
    current: dict[Merge, str] = {}
    for number, cells in rows:
        while waiting and waiting[-1][1] <= number:
            merge = waiting.pop()
            current[merge] = cells[merge[0] - 1] if merge[0] <= len(cells) else ""
        current = {merge: value for merge, value in current.items() if merge[3] >= number}
        if current and any(map(str.strip, cells)):
            for (left, _, right, _), value in current.items():
                beside = cells[: left - 1] + cells[right:]
                last = right if right > left and any(map(is_number, beside)) else left
                cells += [""] * (last - len(cells))
                cells[left - 1 : last] = [value] * (last - left + 1)
        yield number, cells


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

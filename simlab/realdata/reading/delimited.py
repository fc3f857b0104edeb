"""CSV, TSV and other delimited text."""

import csv
from collections.abc import Iterator
from itertools import islice, zip_longest
from statistics import mode

from ...errors import SimlabError, shorten
from .cells import is_number
from .grid import HEAD, Row, extent, filled, find_header, to_table
from .limits import Limits, TooLarge
from .options import ReadOptions
from .table import Table

_NAMES = {",": "comma", "\t": "tab", ";": "semicolon", "|": "bar", " ": "space"}


def read_delimited(text: str, where: str, options: ReadOptions) -> Table:
    """The table in a text. The delimiter is a character, its name or None to detect it."""
    if text[:1000].lstrip().lower().startswith(("{", "[{", "[\n", "<?xml", "<!doctype", "<html", "<table")):
        raise SimlabError(f"{where}: holds JSON, XML or HTML; save the table as CSV or .xlsx")
    limits = Limits(where)
    limits.cells(max(map(text.count, ",\t;|")))
    mark = _detect(text, where) if options.delimiter is None else _character(options.delimiter)
    head = [cells for _, cells in islice(filled(_rows(text, mark, where)), HEAD)]
    limits.shape(text.count("\n") - 1, mode(map(len, head or [[]])))
    table = to_table(_rows(text, mark, where), where, options, mark)
    if options.delimiter is None and mark not in ",\t":
        table.notes.insert(0, f"columns separated by {_NAMES[mark]}s")
    return table


def read_records(text: str, where: str) -> list[dict[str, str]]:
    """Each row's cells as written, by the first row's names in lower case."""
    rows = [[cell.strip() for cell in cells] for _, cells in filled(_rows(text, _detect(text, where), where))]
    names = [name.lower() for name in rows[0]] if rows else []
    return [dict(zip_longest(names, cells[: len(names)], fillvalue="")) for cells in rows[1:]]


def _character(delimiter: str) -> str:
    spellings = {name: mark for mark, name in _NAMES.items()} | {"\\t": "\t"}
    mark = spellings.get(str(delimiter).lower(), str(delimiter))
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum():
        raise SimlabError(
            f"delimiter: {shorten(delimiter)} cannot separate columns; use delimiter=; or delimiter=tab, say"
        )
    return mark


def _lines(text: str) -> Iterator[str]:
    """The lines with their ends, without a second copy of the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _rows(text: str, delimiter: str, where: str) -> Iterator[Row]:
    """The records with their first line numbers.

    A stray quote must not swallow the lines below it, so a record of several lines is parsed strictly.
    """
    record: list[str] = []

    def feed() -> Iterator[str]:
        for line in _lines(text):
            record.append(line.strip() + "\n" if delimiter == " " else line)
            yield record[-1]

    first, limits = 1, Limits(where)
    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            limits.shape(1, len(cells))
            if len(record) > 1:
                next(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
                if all(line.count(delimiter) == len(cells) - 1 > 0 for line in record):
                    raise csv.Error  # Each line is a whole row, as when quotes serve as ditto marks.
            yield first, cells
            first += len(record)
            record.clear()
    except csv.Error:
        raise SimlabError(
            f'{where}, line {first}: a quote (") is not closed or a cell is too long; correct the line'
        ) from None


def _detect(text: str, where: str) -> str:
    """The delimiter that splits the header and the rows alike, and leaves the most digits in number cells."""
    scores: dict[str, tuple[bool, int]] = {}
    for mark in _NAMES:
        if mark == " " and scores:
            break
        head: list[Row] = []
        try:
            head.extend(islice(filled(_rows(text, mark, where)), HEAD))
        except TooLarge:
            raise
        except SimlabError:  # the quotes do not suit this delimiter
            pass
        start = find_header(head) or 0
        body = [cells for _, cells in head[start + 1 :] or head]
        if body and extent(header := head[start][1]) > 1 and any(len(cells) > 1 for cells in body):
            even = all(extent(cells) <= len(header) and len(cells) >= extent(header) for cells in body[:5])
            scores[mark] = even, sum(len(cell) for cells in body for cell in cells if is_number(cell))
    return max(scores, key=scores.__getitem__, default=",")

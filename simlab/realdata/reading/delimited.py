"""The reader of CSV, TSV and other delimited text.

clevercsv finds the delimiter, and the `csv` module splits the lines. `pandas.read_csv` would not do: it pads a
short row and shifts a long one without a word, and it does not tell on which line of the file a row stood.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from statistics import mode

from ...errors import SimlabError, shorten
from ...text import decode_with_name
from .margins import HEAD, Row, extent, is_footnote, split_at_header
from .options import Limits, ReadOptions
from .table import Table

_DELIMITERS = {",": "comma", "\t": "tab", ";": "semicolon", "|": "bar", " ": "space"}
_MARKUP = ("{", "[{", "[\n", "<?xml", "<!doctype", "<html", "<table")
_SNIFFED_CHARACTERS = 20_000
_SNIFFED_LINES = 5  # at least, however long they are


def read_delimited(raw: bytes, where: str, options: ReadOptions) -> Table:
    """Read the table in a text file, with notes on whatever is not plain UTF-8 with commas or tabs."""
    limits = Limits(where)
    limits.check_lines(raw)
    text, encoding = decode_with_name(raw, where, options.encoding)
    if text[:1000].lstrip().lower().startswith(_MARKUP):
        raise SimlabError(f"{where}: holds JSON, XML or HTML; save the table as CSV or .xlsx")
    limits.check_cells(max(map(text.count, ",\t;|")))

    delimiter = _sniff(text) if options.delimiter is None else _given_delimiter(options.delimiter)
    header, body = split_at_header(split_rows(text, delimiter, where), where, "line")
    first_rows = list(islice(body, HEAD))
    usual_width = mode(len(row.cells) for row in first_rows)
    limits.check_shape(text.count("\n") - 1, usual_width)
    rows = _even(chain(first_rows, body), header, usual_width, where, options.skipped_lines() or ())
    # Where semicolons separate the cells, 1.234 is as likely to be a thousand as a fraction.
    default_decimal = "" if delimiter == ";" else "."
    table = Table.from_rows(header, rows, options, where, "line", default_decimal)

    if options.delimiter is None and delimiter not in ",\t":
        table.notes.insert(0, f"columns separated by {_DELIMITERS[delimiter]}s")
    if options.encoding is None and encoding != "utf-8":
        doubt = " (if letters look wrong, give encoding=NAME)" if encoding == "cp1252" else ""
        table.notes.insert(0, f"read as {encoding}{doubt}")
    return table


def _given_delimiter(given: str) -> str:
    """Return the character that the user means, who may give its name."""
    by_name = {name: character for character, name in _DELIMITERS.items()} | {"\\t": "\t"}
    delimiter = by_name.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or delimiter in '"\r\n\0' or delimiter.isalnum():
        raise SimlabError(
            f"delimiter: {shorten(given)} cannot separate columns; use delimiter=; or delimiter=tab, say"
        )
    return delimiter


def _sniff(text: str) -> str:
    """Return the delimiter that the first lines show, or a comma if they have one column."""
    import clevercsv  # not at the top, as no other format needs it

    lines = _first_lines(text)
    candidates = [delimiter for delimiter in _DELIMITERS if sum(delimiter in line for line in lines) > 1]
    dialect = clevercsv.Sniffer().sniff("\n".join(lines), delimiters=candidates)
    if dialect is None or dialect.delimiter not in candidates:
        return ","
    return dialect.delimiter


def _first_lines(text: str) -> list[str]:
    """Return enough lines to show the delimiter, without comments and without spaces that only align."""
    lines = []
    size = 0
    for line in islice(filter(str.strip, _lines(text)), HEAD):
        if not line.startswith("# "):
            lines.append(re.sub(" +", " ", line.strip(" \n")))
            size += len(line)
        if len(lines) >= _SNIFFED_LINES and size > _SNIFFED_CHARACTERS:
            break
    return lines


def _lines(text: str) -> Iterator[str]:
    """Yield the lines with their ends, without making a second copy of the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def split_rows(text: str, delimiter: str, where: str) -> Iterator[Row]:
    """Yield the rows, each with the number of its first line. A quoted cell may span several lines."""
    row_lines: list[str] = []

    def recorded_lines() -> Iterator[str]:
        for line in _lines(text):
            if delimiter == " ":
                line = line.strip() + "\n"
            row_lines.append(line)
            yield line

    limits = Limits(where)
    number = 1
    try:
        for cells in csv.reader(recorded_lines(), delimiter=delimiter, skipinitialspace=True):
            limits.check_shape(columns=len(cells))
            if len(row_lines) > 1:
                _check_quotes(row_lines, delimiter)
            yield Row(number, cells)
            number += len(row_lines)
            row_lines.clear()
    except csv.Error:
        raise SimlabError(
            f'{where}, line {number}: a quote (") is not closed or a cell is too long; correct the line'
        ) from None


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """Raise `csv.Error` if it is a stray quote that has joined these lines into one row."""
    cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    # Each line is a whole row when quotes serve as ditto marks.
    if len(cells) > 1 and all(line.count(delimiter) == len(cells) - 1 for line in lines):
        raise csv.Error


def _even(
    rows: Iterable[Row], header: Row, usual_width: int, where: str, skipped: Collection[int]
) -> Iterator[Row]:
    """Yield the rows, but refuse one whose cells may have shifted to other columns."""
    header_width = len(header.cells)
    names = extent(header.cells)

    def is_harmless(row: Row) -> bool:
        width = len(row.cells)
        if width == usual_width:  # the header or all the rows may end with a spare delimiter
            return width >= names and extent(row.cells) <= header_width
        return width == 1 and is_footnote(row.cells[0])

    for row in rows:
        width = len(row.cells)
        if width != header_width and not is_harmless(row) and row.number not in skipped:
            fields = "1 field" if width == 1 else f"{width} fields"
            fix = f"correct the line, or give skip={row.number}"
            if width == usual_width:
                fix = "name every column, row names too, or give the separator, such as delimiter=;"
            raise SimlabError(f"{where}, line {row.number}: has {fields} but the header has {names}; {fix}")
        yield row

"""Find the table in rows of text cells, which come from a delimited file or a worksheet."""

from array import array
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from statistics import mode

import numpy as np
import pyarrow as pa

from ...errors import SimlabError
from .cells import is_number, is_word
from .column import Column
from .margins import is_note
from .options import ReadOptions
from .table import Table

Row = tuple[int, list[str]]
"""The number of a row in its file, and its cells."""

HEAD = 200
"""The header is looked for in this many rows that are not blank."""

_BATCH_CELLS = 50_000


class Percentage(str):
    """A worksheet's cell that holds a fraction and shows it with a percent sign."""


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not blank."""
    return (row for row in rows if any(map(str.strip, row[1])))


def extent(cells: list[str]) -> int:
    """The length of a row up to its last cell that is not blank."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def find_header(head: list[Row]) -> int | None:
    """The position of the row with the most words above the numbers, if there is one.

    Comments and rows wider than the data count as titles. Between equals, a row that no blank row
    follows wins, and then the first.
    """
    width = max((len(cells) for _, cells in head[-HEAD // 2 :] if any(map(is_number, cells))), default=None)
    scores: dict[int, tuple[int, ...]] = {}
    for i, (line, cells) in enumerate(head):
        words, numbers = sum(map(is_word, cells)), sum(map(is_number, cells))
        last = i + 1 == len(head)
        if words and not (last and scores) and all(cells != earlier for _, earlier in head[:i]):
            title = cells[0].startswith("# ") or extent(cells) > (width or len(cells))
            joined = not last and head[i + 1][0] == line + 1
            scores[i] = (0 if title else words, extent(cells), -numbers, joined)
        if numbers > max(words, 1):
            break
    return max(scores, key=scores.__getitem__, default=None)


def to_table(rows: Iterable[Row], where: str, options: ReadOptions, delimiter: str | None = None) -> Table:
    """The table under the header. Only a worksheet, which has no `delimiter`, may have uneven rows."""
    unit = "line" if delimiter else "row"
    rows = filled(rows)
    head = list(islice(rows, HEAD))
    if not head:
        raise SimlabError(f"{where}: is empty; it needs a row of column names and rows of data")
    start = find_header(head)
    if start is None:
        raise SimlabError(f"{where}, {unit} {head[0][0]}: found no column names; add a header row")
    (header_line, header), body = head[start], head[start + 1 :]
    if not body:
        raise SimlabError(f"{where}: has no data below the header in {unit} {header_line}")
    if delimiter:
        usual = mode(len(cells) for _, cells in body)
        rows = _even(chain(body, rows), header, usual, where, options.skipped() or ())
    else:
        rows = chain(body, rows)
    names = header[: extent(header)]
    values, lines = _transpose(rows, len(names))
    percent = {j for _, cells in body for j, cell in enumerate(cells) if isinstance(cell, Percentage)}
    columns = [
        Column(name, values[j], shown_as_percent=j in percent, typed=False) for j, name in enumerate(names)
    ]
    # Where semicolons separate the cells, 1.234 is as likely to be a thousand as a fraction.
    table = Table(columns, lines, options, where, unit, default_mark="" if delimiter == ";" else ".")
    if header_line > 1:
        table.notes.insert(0, f"skipped {header_line - 1} {unit}{'s' * (header_line > 2)} above the header")
    return table


def _even(
    rows: Iterable[Row], header: list[str], usual: int, where: str, skipped: Collection[int]
) -> Iterator[Row]:
    """Stop at a row whose cells may have shifted. All rows may end with a spare delimiter."""
    size, named = len(header), extent(header)
    for row in rows:
        line, cells = row
        fits = len(cells) == size or (len(cells) == usual >= named and not any(map(str.strip, cells[size:])))
        if not (fits or line in skipped or (len(cells) == 1 < usual and is_note(cells[0]))):
            fix = f"correct the line, or give skip={line}"
            if len(cells) == usual:
                fix = "name every column, row names too, or give the separator, such as delimiter=;"
            raise SimlabError(
                f"{where}, line {line}: has {len(cells)} field{'s' if len(cells) > 1 else ''} "
                f"but the header has {named}; {fix}"
            )
        yield row


def _transpose(rows: Iterator[Row], width: int) -> tuple[list[pa.ChunkedArray], "array[int]"]:
    """The columns and the row numbers, built in batches so that few cells are Python objects at once."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = array("q")
    while True:
        flat: list[str] = []
        for line, cells in islice(rows, max(_BATCH_CELLS // width, 500)):
            lines.append(line)
            flat += cells if len(cells) == width else (cells + [""] * width)[:width]
        if not flat:
            return [pa.chunked_array(column) for column in chunks], lines
        batch = pa.array(flat, pa.string())
        for i, column in enumerate(chunks):
            column.append(batch.take(np.arange(i, len(flat), width)))

"""Reading printed numbers from CSV.

Each row is one number of a published table::

    design,statistic,value,replications
    n=200;rho=0.5,reject_0.05,0.051,5000

A value stays text, since its printed digits say how it was rounded.
"""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from io import StringIO
from itertools import zip_longest
from pathlib import Path

from ..config.access import Access
from ..config.overrides import read_value
from ..errors import SimlabError, shorten
from ..text import decode
from .grid import Design, Value

PrintedRow = dict[str, str]  # by column

COLUMNS = ("design", "statistic", "value", "replications", "compare_at", "note")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?\s*")
_COUNT = re.compile(r"\s*\+?0*[1-9]\d{0,8}\s*")
_SPREADSHEET_COUNT = re.compile(r"\d{1,3}(,\d{3})+|\d+\.0{1,2}")  # 5,000 or 5000.00


def printed_text(published: str, access: Access) -> str:
    """Return the CSV text of a study's ``published``, which is that text or the path of a file."""
    if not published or "\n" in published:
        return published
    access.check_read(published, "published:")
    path = Path(published).expanduser()
    if not path.is_file():
        raise SimlabError(
            f"published={shorten(published)} is no file; name a CSV file, or give its lines after |"
        )
    lines = decode(path.read_bytes(), published).splitlines()
    if len([line for line in lines if line.strip()]) < 2:
        raise SimlabError(
            f"published={shorten(published)} has no numbers; write one to a line, under the header"
        )
    return "\n".join(lines) + "\n"


def printed_rows(text: str, where: str, keys: Collection[str]) -> list[PrintedRow]:
    """Return a study's printed numbers, each with all the `COLUMNS`, `target` and `table`. A value may be empty.

    Any other column is one of the design's `keys`, whatever its case, and moves into the column ``design``.
    """
    if not text:
        return []
    spellings = {key.lower(): key for key in keys}
    rows = []
    for record in read_printed(text, where, ("statistic", "value", "replications")):
        row = {column: record.pop(column, "") for column in (*COLUMNS, "target", "table")}
        parts = [row["design"]] if row["design"] else []
        parts += [f"{spellings.get(key, key)}={value}" for key, value in record.items() if value]
        row["design"] = ";".join(parts)
        rows.append(row)
    check_published([row for row in rows if row["value"]], where)
    return rows


def read_printed(text: str, where: str, needed: Sequence[str]) -> list[PrintedRow]:
    """Return the rows of a CSV text, under the names of its first line in lower case. It must have those `needed`."""
    delimiter = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
    if any(line.count('"') % 2 for line in text.splitlines()):
        # A quote that spans lines may be a stray one, which the reader of data files can tell. It loads pandas.
        from ..realdata.reading.delimited import split_rows

        cells = [row.cells for row in split_rows(text, delimiter, where)]
    else:
        cells = _plain_rows(text, delimiter, where)
    lines = [[cell.strip() for cell in line] for line in cells if "".join(line).strip()]
    names = [name.lower() for name in lines[0]] if lines else []
    rows = [dict(zip_longest(names, line[: len(names)], fillvalue="")) for line in lines[1:]]
    for column in needed:
        if rows and column not in rows[0]:
            raise SimlabError(
                f"{where}: has no column {column}; its first line must name {', '.join(needed)}"
            )
    for row in rows:
        if _SPREADSHEET_COUNT.fullmatch(row["replications"]):
            row["replications"] = row["replications"].replace(",", "").partition(".")[0]
    return rows


def _plain_rows(text: str, delimiter: str, where: str) -> list[list[str]]:
    """Return the cells of a text that has one row to a line."""
    try:
        return list(csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise SimlabError(f"{where}: a cell is too long for a CSV file; shorten it") from None


def check_published(rows: Sequence[Mapping[str, str]], where: str) -> None:
    """Refuse a row whose value is no number, or whose replications are no count."""
    for row in rows:
        table = f"table {row['table']}" if row["table"] else ""
        place = ", ".join(filter(None, [table, row["design"], row["statistic"]]))
        if not is_number(row["value"]):
            raise SimlabError(
                f"{where}: {place}: value={shorten(row['value'])} is not a number; write it as in -0.052"
            )
        if not _COUNT.fullmatch(row["replications"]):
            count = shorten(row["replications"])
            raise SimlabError(f"{where}: {place}: replications={count} is not a count; write it as in 5000")


def is_number(text: str) -> bool:
    """Tell whether a text is a number as a table would print it."""
    return bool(_NUMBER.fullmatch(text))


def read_design(text: str) -> Design:
    """Read a design that is written as ``n=200;rho=0.5``."""
    design = {}
    for part in text.split(";"):
        if part.strip():
            key, _, value = map(str.strip, part.partition("="))
            design[key] = Value(value, read_value(value, key) if value else "")
    return design

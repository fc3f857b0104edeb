"""Reading printed numbers from CSV."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from ..config.access import Access
from ..config.overrides import read_value
from ..errors import SimlabError, shorten
from ..text import decode
from .grid import Design, Value

NUMBER = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?\s*"
COLUMNS = ("design", "statistic", "value", "replications", "compare_at", "note")


def printed_text(published: str, access: Access) -> str:
    """The value of a study's `published`, which is CSV text or the path of a file."""
    if not published or "\n" in published:
        return published
    access.check_read(published, "published:")
    if not (path := Path(published).expanduser()).is_file():
        raise SimlabError(
            f"published={shorten(published)} is no file; name a CSV file, or give its lines after |"
        )
    lines = decode(path.read_bytes(), published).splitlines()
    if sum(bool(line.strip()) for line in lines) < 2:
        raise SimlabError(
            f"published={shorten(published)} has no numbers; write one to a line, under the header"
        )
    return "\n".join([*lines, ""])


def read_printed(text: str, where: str, needed: Sequence[str]) -> list[dict[str, str]]:
    from ..realdata.reading.delimited import read_records  # which loads pandas

    rows = read_records(text, where)
    if missing := [name for row in rows[:1] for name in needed if name not in row]:
        raise SimlabError(
            f"{where}: has no column {missing[0]}; its first line must name {', '.join(needed)}"
        )
    for row in rows:  # as a spreadsheet may write a count
        if re.fullmatch(r"\d{1,3}(,\d{3})+|\d+\.0{1,2}", count := row["replications"]):
            row["replications"] = count.replace(",", "").partition(".")[0]
    return rows


def printed_rows(text: str, where: str, keys: Collection[str]) -> list[dict[str, str]]:
    """With all COLUMNS and `target`. Any other column is a key of the design. A row may lack its value."""
    spelling, rows = {key.lower(): key for key in keys}, []
    for row in read_printed(text, where, ("statistic", "value", "replications")) if text else ():
        known = {name: row.pop(name, "") for name in (*COLUMNS, "target", "table")}
        parts = [known["design"], *(f"{spelling.get(key, key)}={x}" for key, x in row.items() if x)]
        rows.append(known | {"design": ";".join(filter(None, parts))})
    check_published([row for row in rows if row["value"]], where)
    return rows


def check_published(rows: Sequence[Mapping[str, str]], where: str) -> None:
    for row in rows:
        parts = [row["table"] and f"table {row['table']}", row["design"], row["statistic"]]
        place = f"{where}: {', '.join(filter(None, parts))}"
        if not re.fullmatch(NUMBER, row["value"]):
            raise SimlabError(
                f"{place}: value={shorten(row['value'])} is not a number; write it as in -0.052"
            )
        if not re.fullmatch(r"\s*\+?0*[1-9]\d{0,8}\s*", row["replications"]):
            count = shorten(row["replications"])
            raise SimlabError(f"{place}: replications={count} is not a count; write it as in 5000")


def read_design(text: str) -> Design:
    """From n=200;rho=0.5."""
    pairs = [map(str.strip, part.partition("=")) for part in text.split(";") if part.strip()]
    return {key: Value(value, value and read_value(value, key)) for key, _, value in pairs}

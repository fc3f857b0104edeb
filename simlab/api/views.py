"""The data frames, tables and figures that results hand out. pandas and Matplotlib are loaded only on request."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..aggregators.document import Picture, Sheet
from ..aggregators.tables import Table
from ..errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_TABLE_FORMATS = ("latex", "markdown", "html", "text", "dataframe")


def formatted(table: Table, format: str) -> Any:
    """Return a table in the format that a user names."""
    if format not in _TABLE_FORMATS:
        raise unknown("format", format, _TABLE_FORMATS)
    return getattr(table, format)()


def frame(sheet: Sheet, numeric: Sequence[str] = ()) -> "DataFrame":
    """Return a header and rows as a data frame. A `numeric` column's labels become numbers if they all can."""
    import pandas as pd

    header, rows = sheet
    table = pd.DataFrame(list(rows), columns=list(header))
    for name in table.columns.intersection(numeric):
        numbers = pd.to_numeric(table[name], errors="coerce")
        if numbers.notna().all():
            table[name] = numbers
    return table


class Figures(Mapping[str, "Figure"]):
    """Matplotlib figures by name, each drawn when it is first asked for. It is then kept, with any edits."""

    def __init__(self, pictures: Sequence[Picture], owner: object = None) -> None:
        self._pictures = {picture.name: picture for picture in pictures}
        self._drawn: dict[str, Figure] = {}
        self._owner = owner  # the results, whose temporary store would otherwise be deleted

    def __getitem__(self, name: str) -> "Figure":
        if name not in self._pictures:
            raise KeyError(str(unknown("figure", name, self._pictures)))
        if name not in self._drawn:
            figure = self._pictures[name].draw()
            self._drawn.setdefault(name, figure)  # of two threads' figures, the first stays
        return self._drawn[name]

    def __contains__(self, name: object) -> bool:
        return name in self._pictures  # without drawing it

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"

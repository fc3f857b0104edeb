"""The data frames and figures that results hand out. pandas and Matplotlib are loaded only when one is asked for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ..aggregators.document import Picture, Sheet
from ..errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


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
    """Matplotlib figures by name, each drawn when it is asked for."""

    def __init__(self, pictures: Sequence[Picture], owner: object = None) -> None:
        self._pictures = {picture.name: picture for picture in pictures}
        self._owner = owner  # the results, whose temporary store would otherwise be deleted

    def __getitem__(self, name: str) -> "Figure":
        if name not in self._pictures:
            raise KeyError(str(unknown("figure", name, self._pictures)))
        return self._pictures[name].draw()

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"

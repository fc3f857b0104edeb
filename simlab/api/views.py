"""The data frames and figures that results hand out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ..aggregators.document import Picture, Sheet
from ..errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def frame(sheet: Sheet, numeric: Sequence[str] = ()) -> "DataFrame":
    """The `numeric` columns hold labels, which become numbers if they all can."""
    import pandas as pd

    found = pd.DataFrame(list(sheet[1]), columns=list(sheet[0]))
    for name in found.columns.intersection(numeric):
        if (numbers := pd.to_numeric(found[name], errors="coerce")).notna().all():
            found[name] = numbers
    return found


class Figures(Mapping[str, "Figure"]):
    """Matplotlib figures by name, each drawn when it is asked for."""

    def __init__(self, pictures: Sequence[Picture], owner: object = None) -> None:
        self._draw: dict[str, Callable[[], Figure]] = {picture.name: picture.draw for picture in pictures}
        self._owner = owner  # keeps a temporary store alive

    def __getitem__(self, name: str) -> "Figure":
        if name not in self._draw:
            raise KeyError(str(unknown("figure", name, self._draw)))
        return self._draw[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._draw)

    def __len__(self) -> int:
        return len(self._draw)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"

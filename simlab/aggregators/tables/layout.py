"""The layout of a table: which numbers it shows, and where.

An entry under a study's ``tables`` is a `Layout`. The ``table.`` keys and a paper's ``layout`` become one too.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from ...errors import SimlabError, shorten
from ...fields import Named, Range
from ...runner.options import TableLayout
from ...settings import Reader, build
from ..measures import is_test_rate
from ..names import (
    Heading,
    Labels,
    Names,
    Where,
    check_keys,
    check_statistic,
    is_null_key,
    missing_keys,
    passing,
)
from .table import Entry, Table

Digits = Annotated[int, Range(0, 12)]


@dataclass(frozen=True)
class Statistic:
    """One of a table's statistics.

    Attributes
    ----------
    measure : its name in summary.csv.
    target : by default, each of the table's targets that has the measure.
    heading : by default, the measure's usual one.
    scale : a factor, such as 100 for per cent.
    digits : the number of decimals, if it is not the table's.
    """

    measure: str = ""
    target: str = ""
    heading: Heading = ""
    scale: float = 1.0
    digits: Digits | None = None


def _read_statistic(value: Any, where: str, _: object) -> Statistic:
    statistic = build(Statistic, value if isinstance(value, Mapping) else {"measure": value}, where)
    if not statistic.measure:
        raise SimlabError(f"{where}: {shorten(value)} has no measure; add one, such as measure: rmse")
    if not statistic.scale:
        raise SimlabError(f"{where}.scale=0 would hide the numbers; give a factor such as 100")
    return statistic


def _read_label(value: Any, where: str, _: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[\w:./+-]*", value, re.ASCII):
        raise SimlabError(f"{where}={shorten(value)} is no LaTeX label; use letters, digits and : . / + - _")
    return value


Label = Annotated[str, Reader(_read_label)]


@dataclass(frozen=True)
class Layout:
    """The keys of a table.

    Attributes
    ----------
    panels, rows, columns : swept keys, ``target`` or ``statistic``, the outermost first.
    statistics : what the table shows; by default, the rejection rates.
    targets, where : the targets and the cells to show; by default, all.
    digits : the number of decimals. By default, as many as the Monte Carlo error warrants.
    mcse : whether to show the Monte Carlo standard errors.
    stars : whether to mark a size or a coverage that differs from its nominal value.
    caption, label, note : the text above the table, its label in LaTeX, and the text below it.
    """

    panels: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    statistics: tuple[Annotated[Statistic, Reader(_read_statistic)], ...] = ()
    targets: tuple[str, ...] = ()
    where: Where = field(default_factory=Named)
    digits: Digits | None = None
    mcse: bool = True
    stars: bool = False
    caption: Heading = ""
    label: Label = ""
    note: Heading = ""

    @classmethod
    def of_keys(cls, keys: TableLayout) -> "Layout":
        """Return the layout that the ``table.`` keys give to all the standard tables."""
        return cls(
            rows=keys.rows,
            columns=keys.columns,
            statistics=tuple(map(Statistic, keys.statistics)),
            targets=keys.targets,
            digits=keys.digits,
            mcse=keys.mcse,
            stars=True,
            caption=keys.caption,
        )

    @property
    def placed(self) -> list[str]:
        """The keys that have a place."""
        return [*self.panels, *self.rows, *self.columns]

    def shows(self, target: str) -> bool:
        """Tell whether a target is among the `targets`."""
        return not self.targets or target in self.targets

    def arrange(
        self,
        name: str,
        entries: Sequence[Entry],
        names: Names,
        caption: str,
        notes: Sequence[str],
        order: Mapping[str, Sequence[str]] | None = None,
        simulated: bool = True,
    ) -> Table:
        """Return entries as a table. The layout's caption replaces this one, and its note comes before these.

        The entries' label ``statistic`` is a heading already. All others are as a user types them.
        """
        values, headings = {}, {}
        for key in self.placed:
            for label in {entry.labels.get(key, "") for entry in entries} - {""}:
                if key != "statistic":
                    values[key, label] = names.value(key, label)
                    headings[key, label] = (
                        values[key, label] if key in self.rows else names.phrase(key, label)
                    )
        return Table(
            name,
            self.caption or caption,
            self.rows,
            self.columns,
            entries,
            names={key: names.key(key) for key in self.rows},
            notes=[self.note, *notes],
            simulated=simulated,
            panels=self.panels,
            label=self.label,
            headings=headings,
            values=values,
            order=order or {},
        )

    def check(self, keys: Sequence[str], where: str) -> None:
        """Refuse a key that is not among the swept `keys`, or that has two places. This needs no replication."""
        valid = [*keys, "target", "statistic"]
        for place in ("panels", "rows", "columns", "where"):
            check_keys(getattr(self, place), valid, f"{where}.{place}")
        for key in self.placed:
            if self.placed.count(key) > 1:
                raise SimlabError(f"{where}: panels, rows and columns name {key} twice; place it once")

    def check_statistics(self, where: str) -> None:
        """Before a run, refuse a statistic that no target could have."""
        for statistic in self.statistics:
            check_statistic(statistic.measure, None, f"{where}.statistics")

    def check_places(self, cells: Sequence[Labels], where: str) -> None:
        """Refuse `rows` that leave two cells in one place. Without `rows`, the keys that are left over head them.

        A key that only moves the null needs no place unless the table has rejection rates.
        """
        of_cells = {key: values for key, values in self.where.items() if key not in ("target", "statistic")}
        shown = [cells[position] for position in passing(cells, of_cells, f"{where}.where")]
        if not self.rows:
            return
        has_rates = not self.statistics or any(
            is_test_rate(statistic.measure) for statistic in self.statistics
        )
        missing = [key for key in missing_keys(shown, self.placed) if has_rates or not is_null_key(key)]
        if missing:
            key, value = missing[0], shown[0][missing[0]]
            raise SimlabError(
                f"{where} would put two numbers into one cell; add {', '.join(missing)} to its rows, columns or "
                f"panels, or choose a value, as in where: {{{key}: {value}}}"
            )

"""From labelled numbers to the panels and the series of a figure.

Whatever a figure shows is a list of `Item`, each under the labels of its cell. A `Plot` names the labels that run
along the x axis, and those that set its series and its panels apart. `lay_out` sorts the items by them, and refuses
if two would fall on one point. Nothing here needs Matplotlib until a `Page` is drawn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite, nan
from typing import TYPE_CHECKING, TypeVar

from ...errors import SimlabError
from ..names import Labels, Names, joined, missing_keys
from ..rates import ConvergenceRate
from ..replications import Target
from ..summary import as_number, group_by
from .plot import KINDS, Plot, refuse_coinciding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Place = tuple[str, ...]  # the values of the keys of a plot's series, or of its panels

SERIES_ON_PAGE = 8
PANELS_ON_PAGE = 12
_MOST_SERIES = 24
_MOST_PANELS = 36


@dataclass(frozen=True)
class Item:
    """A number that a figure shows, or the replications of a target.

    Attributes
    ----------
    labels : its value of each key, by which it finds its place.
    read : returns its replications.
    statistic, test : what it is a value of, or the test whose replications it stands for.
    heading : what a reader calls that statistic or test.
    value, mcse, theory : the number, its Monte Carlo error, and what asymptotic theory predicts for it.
    x : its place on the x axis, if that is not its label's value.
    rate : in a plot of convergence, the fitted line that it stands for.
    """

    labels: Labels
    read: Callable[[], Target] | None = None
    statistic: str = ""
    test: str = ""
    heading: str = ""
    value: float = nan
    mcse: float = nan
    theory: float = nan
    x: float | None = None
    rate: ConvergenceRate | None = None

    @property
    def target(self) -> Target:
        """Its replications. They are read only now, so that a figure's cells are not all in memory at once."""
        assert self.read is not None
        return self.read()


@dataclass(frozen=True)
class Page:
    """One figure: a plot in which every key has its place, and the items that it shows."""

    plot: Plot
    items: Sequence[Item]
    names: Names

    @cached_property
    def panels(self) -> dict[Place, list[Item]]:
        """The items of each panel. The first of its keys varies slowest."""
        return grouped(self.items, self.plot.panels)

    @cached_property
    def series(self) -> dict[Place, list[Item]]:
        """The items of each series, in all panels."""
        return grouped(self.items, self.plot.series)

    @cached_property
    def categories(self) -> list[str]:
        """The values along the x axis, if they are not all numbers. They then stand at 0, 1, 2 and so on."""
        labels = dict.fromkeys(
            item.labels[self.plot.x] for item in self.items if self.plot.x and item.x is None
        )
        return [] if all(isfinite(as_number(label)) for label in labels) else list(labels)

    def position(self, item: Item) -> float:
        """Return an item's place on the x axis."""
        if item.x is not None:
            return item.x
        label = item.labels[self.plot.x]
        return self.categories.index(label) if self.categories else float(label)

    def title(self, item: Item, keys: Sequence[str]) -> str:
        """Return the name of the panel or the series that an item has by these keys, such as "n = 250"."""
        phrases = []
        for key in keys:
            if item.labels.get(key):
                is_own = key in ("statistic", "test") and item.heading
                phrases.append(item.heading if is_own else self.names.phrase(key, item.labels[key]))
        if not phrases:  # as the item's cell leaves these keys alone
            phrases = [self.names.phrase(key, "") for key in varying_keys(self.items, keys)]
        return joined(", ", phrases)

    def draw(self) -> "Figure":
        """Return the figure."""
        from .panels import figure

        return figure(self)

    def split(self, panels: int = PANELS_ON_PAGE) -> list["Page"]:
        """Return pages that together show everything, with few enough panels and series on each to be read."""
        pages = []
        for some_panels in _chunks(list(self.panels.values()), panels):
            items = [item for panel in some_panels for item in panel]
            for some_series in _chunks(list(grouped(items, self.plot.series).values()), SERIES_ON_PAGE):
                chosen = {id(item) for series in some_series for item in series}
                pages.append(replace(self, items=[item for item in self.items if id(item) in chosen]))
        return pages

    def check_size(self, where: str) -> None:
        """Refuse more series or panels than one figure can tell apart."""
        for what, count, most in (
            ("series", len(self.series), _MOST_SERIES),
            ("panels", len(self.panels), _MOST_PANELS),
        ):
            if count > most:
                keys = " or ".join(getattr(self.plot, what))
                raise SimlabError(
                    f"{where} would have {count:,} {what}, and a figure holds {most}; choose values of {keys} in where"
                )


def lay_out(plot: Plot, items: Sequence[Item], names: Names, where: str) -> Page:
    """Give a place to the keys that a plot leaves open, and refuse it if two items would still coincide.

    Several targets or statistics get panels of their own. Several tests go where the plot's kind has its other keys.
    A plot that asks for a grid of panels gets a larger one for the keys that are still left.
    """
    is_grid = bool(plot.panels)
    own = [key for key in varying_keys(items, ("target", "statistic")) if key not in plot.placed]
    rest = KINDS[plot.kind].rest
    takes_rest = not (plot.series if rest == "series" else plot.panels)
    plot = replace(plot, panels=(*own, *plot.panels))
    if rest:
        keys = [key for key in open_keys(items, plot) if takes_rest or key == "test"]
        plot = adding(plot, keys)
    if is_grid:
        left_out = missing_keys((item.labels for item in items), plot.placed)
        plot = replace(plot, panels=(*left_out, *plot.panels))
    if plot.kind != "loops":  # whose x axis runs over all other keys
        refuse_coinciding((item.labels for item in items), plot.placed, where)
    page = Page(plot, items, names)
    _check_log_scales(page, where)
    return page


def adding(plot: Plot, keys: Sequence[str]) -> Plot:
    """Return a plot with further keys in its series or in its panels, whichever its kind has for them."""
    if KINDS[plot.kind].rest == "series":
        return replace(plot, series=(*plot.series, *keys))
    return replace(plot, panels=(*plot.panels, *keys))


def varying_keys(items: Sequence[Item], keys: Sequence[str] | None = None) -> list[str]:
    """Return those of some keys, by default all, in which the items differ."""
    if keys is None:
        keys = list(dict.fromkeys(key for item in items for key in item.labels))
    return [key for key in keys if len({item.labels.get(key) for item in items}) > 1]


def open_keys(items: Sequence[Item], plot: Plot) -> list[str]:
    """Return the keys that vary and have no place, but not those that only move along with the x axis."""
    keys = [key for key in varying_keys(items) if key not in plot.placed]
    if plot.x:
        count = len(grouped(items, [plot.x]))
        keys = [key for key in keys if len(grouped(items, [plot.x, key])) > count]
    return keys


def place_of(item: Item, keys: Sequence[str]) -> Place:
    """Return an item's values of some keys."""
    return tuple(item.labels.get(key, "") for key in keys)


def grouped(items: Sequence[Item], keys: Sequence[str]) -> dict[Place, list[Item]]:
    """Group items by their values of some keys, in the order of nested loops over the values as they first come."""
    groups = group_by(items, lambda item: place_of(item, keys))
    orders = [
        {label: rank for rank, label in enumerate(dict.fromkeys(labels))}
        for labels in zip(*groups, strict=True)
    ]
    places = sorted(
        groups, key=lambda place: [order[label] for order, label in zip(orders, place, strict=True)]
    )
    return {place: groups[place] for place in places}


def _chunks(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _check_log_scales(page: Page, where: str) -> None:
    """A logarithmic axis would hide whatever is not positive."""
    if page.plot.xscale == "log" and (page.categories or min(map(page.position, page.items)) <= 0):
        raise SimlabError(
            f"{where}.xscale=log needs positive numbers, which {page.plot.x} has not; leave it out"
        )
    if page.plot.yscale == "log" and any(item.value <= 0 for item in page.items):
        raise SimlabError(f"{where}.yscale=log would hide values that are not positive; leave it out")

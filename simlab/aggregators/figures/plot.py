"""The keys of a plot, and the checks that need no replication.

An entry under a study's ``plots`` is a `Plot`, and so are the keywords of ``results.plot``. The standard figures and
a paper's figures are made from one too.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from ...errors import SimlabError, shorten, unknown
from ...fields import Interval, Named, OneOf, Range
from ...settings import Reader, build, convert
from ..measures import is_test_rate
from ..names import Heading, Labels, Where, check_keys, check_statistic, missing_keys, passing

WIDTHS = {"column": 3.3, "page": 6.5}  # in inches: one of a journal's two columns, and its whole text


@dataclass(frozen=True)
class Kind:
    """A kind of plot.

    Attributes
    ----------
    keys : the keys that it takes besides those that all kinds do.
    rest : where the swept keys go that the plot gives no place: to its ``series`` or its ``panels``, if it names
        none itself. Any that are still left join the ``panels`` that it names, or are refused if it names none.
    labels : what tells its contents apart, besides the swept keys.
    """

    keys: tuple[str, ...]
    rest: Literal["series", "panels", ""]
    labels: tuple[str, ...] = ("target", "statistic")


_OF_GRID = ("series", "panels", "columns")
_OF_CURVES = ("statistic", "x", *_OF_GRID, "mcse", "theory", "xscale", "yscale")
KINDS = {
    "curves": Kind(_OF_CURVES, ""),
    "power": Kind(_OF_CURVES, "series"),
    "dimension": Kind(_OF_CURVES, "series"),
    "overview": Kind(_OF_CURVES, "series"),
    "convergence": Kind(("statistic", *_OF_GRID, "mcse"), "series"),
    "loops": Kind(("statistic", "series", "yscale"), ""),
    "qq": Kind(_OF_GRID, "panels", ("target", "test")),
    "discrepancy": Kind(_OF_GRID, "series", ("target", "test")),
    "zip": Kind(("panels", "columns"), "panels", ("target",)),
    "function": Kind(_OF_GRID, "panels", ("target",)),
    "pointwise": Kind(("statistic", *_OF_GRID, "mcse"), "series"),
}
_OPTIONAL_KEYS = {key for kind in KINDS.values() for key in kind.keys}


def _read_size(value: Any, where: str, _: object) -> tuple[float, ...]:
    if isinstance(value, str):
        if value not in WIDTHS:
            raise unknown("size", value, [*WIDTHS, "[width, height]"], where)
        return (WIDTHS[value],)
    inches = convert(tuple[Annotated[float, Range(1.5, 20)], ...], value, where, {})
    if len(inches) > 2:
        raise SimlabError(
            f"{where}={shorten(value)} is no size; give column, page or [width, height] in inches"
        )
    return inches


@dataclass(frozen=True)
class Plot:
    """The keys of a plot.

    Attributes
    ----------
    kind : one of `KINDS`. ``curves`` shows any statistic against any key.
    statistic, target, where : the statistics, the targets and the cells to show.
    x, series, panels : the keys that run along the x axis, that name the curves, and that name the panels.
    mcse : whether to show two Monte Carlo errors on either side of each value.
    theory : whether to show the asymptotic bias, standard deviation and RMSE, where the summary has them.
    grey : whether to use no colour.
    size : the width in inches, and perhaps the height. By default one panel fills a column, and more fill a page.
    columns : the number of panels in a row.
    dpi : the resolution of the PNG file.
    caption : the text under the figure in the report.
    xlabel, ylabel, xlim, ylim, xscale, yscale : as in Matplotlib. By default they follow from what is shown.
    """

    kind: Annotated[str, OneOf(KINDS, "kind")] = "curves"
    statistic: tuple[str, ...] = ()
    target: tuple[str, ...] = ()
    where: Where = field(default_factory=Named)
    x: str = ""
    series: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    mcse: bool = True
    theory: bool | None = None
    grey: bool = False
    size: Annotated[tuple[float, ...], Reader(_read_size)] = ()
    columns: Annotated[int, Range(1, 6)] | None = None
    dpi: Annotated[int, Range(50, 600)] = 300
    caption: Heading = ""
    xlabel: Heading = ""
    ylabel: Heading = ""
    xlim: Interval | None = None
    ylim: Interval | None = None
    xscale: Literal["auto", "linear", "log"] = "auto"
    yscale: Literal["auto", "linear", "log"] = "auto"

    @property
    def placed(self) -> list[str]:
        """The keys that have a place."""
        return [*filter(None, [self.x]), *self.series, *self.panels]


def check(name: str, mapping: Mapping[str, Any], cells: Sequence[Labels] | None = None) -> Plot:
    """Return the plot that a mapping describes, or refuse it.

    Parameters
    ----------
    name : its name under ``plots``, which is empty for ``results.plot``.
    cells : the labels of the sweep's cells, against which to check its keys and their values too.
    """
    where = address(name)
    plot = build(Plot, mapping, where)
    for key in mapping:
        if key in _OPTIONAL_KEYS and key not in KINDS[plot.kind].keys:
            suited = ", ".join(word for word, kind in KINDS.items() if key in kind.keys)
            raise SimlabError(
                f"{where}: kind {plot.kind} takes no {key}; leave it out, or use one of {suited}"
            )
    if plot.kind == "curves" and not (plot.statistic and plot.x):
        example = "statistic: rmse" if plot.x else "x: dgp.n"
        raise SimlabError(
            f"{where} needs a statistic and a swept key x; add, say, {example}, or a kind such as qq"
        )
    for key in plot.placed:
        if plot.placed.count(key) > 1:
            raise SimlabError(f"{where}: x, series and panels name {key} twice; place it once")
    for axis, limits, scale in (("x", plot.xlim, plot.xscale), ("y", plot.ylim, plot.yscale)):
        if limits and not limits[0] < limits[1]:
            raise SimlabError(f"{where}.{axis}lim={list(limits)} is empty; write [low, high]")
        if limits and scale == "log" and limits[0] <= 0:
            raise SimlabError(f"{where}.{axis}lim={list(limits)} does not suit a log scale; start above 0")
    for statistic in plot.statistic:
        check_statistic(statistic, None, f"{where}.statistic")
    if cells:
        _check_against(cells, plot, where)
    return plot


def address(name: str) -> str:
    """Return what a message calls the plot of this name."""
    return f"plots.{name}" if name else "plot"


def _check_against(cells: Sequence[Labels], plot: Plot, where: str) -> None:
    """Refuse a key or a value that the sweep lacks, and a layout in which two of its cells would coincide."""
    kind = KINDS[plot.kind]
    valid = [*cells[0], *kind.labels]
    check_keys(filter(None, [plot.x]), valid, f"{where}.x")
    for place in ("series", "panels", "where"):
        check_keys(getattr(plot, place), valid, f"{where}.{place}")
    of_cells = {key: values for key, values in plot.where.items() if key not in kind.labels}
    shown = [cells[position] for position in passing(cells, of_cells, f"{where}.where")]
    if plot.kind == "curves" and not plot.panels:
        # A null moves no estimate, and only the results show which targets' rejection rates an h0 moves.
        idle = ("h0.",) if any(map(is_test_rate, plot.statistic)) else ("h0.", "alternative")
        refuse_coinciding(shown, plot.placed, where, idle)


def refuse_coinciding(
    labelled: Iterable[Labels], placed: Sequence[str], where: str, idle: tuple[str, ...] = ()
) -> None:
    """Refuse if two sets of labels differ, but in none of the `placed` keys. Name the keys in which they do.

    Keys that begin with one of the `idle` words do not count.
    """
    missing = {
        key: value for key, value in missing_keys(labelled, placed).items() if not key.startswith(idle)
    }
    if missing:
        key, value = next(iter(missing.items()))
        raise SimlabError(
            f"{where} would put two numbers on one point; add {', '.join(missing)} to its series or panels, "
            f"or choose a value, as in where: {{{key}: {value}}}"
        )

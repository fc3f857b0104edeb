"""The look of every figure, its grid of panels, and its image files.

A figure is drawn at the size at which a journal prints it, so its text is as large as a footnote's. It depends only
on its numbers. Whenever one is built, drawn or saved, Matplotlib's settings are replaced by its own defaults under
simlab's style, and afterwards restored. Nothing here touches pyplot.
"""

import io
import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedFormatter, FixedLocator, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from ...errors import SimlabError
from ..names import for_matplotlib
from .plot import WIDTHS, Plot

BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#555555"
LIGHT_GREY = "#d9d9d9"

# Series differ in dash and marker as well as in colour (Okabe and Ito's), so they read in grey and to the
# colour-blind.
_COLOURS = (BLUE, RED, "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_GREYS = ("#000000", "#000000", "#666666", "#666666", "#333333", "#333333", "#888888", "#888888")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 3)), (0, (1, 2)), (0, (3, 3)))
_MARKERS = "os^DvPX*"

_FONT_SIZE = 9
_SMALL_FONT_SIZE = 8
_STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib
    "mathtext.fontset": "stix",
    "font.size": _FONT_SIZE,
    "axes.titlesize": _FONT_SIZE,
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": _SMALL_FONT_SIZE,
    "ytick.labelsize": _SMALL_FONT_SIZE,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.2,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.fontsize": _FONT_SIZE,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # TrueType. Type 3 is a little quicker to write, but some publishers refuse it
}
_PNG_COMPRESSION = 3  # of 9. The usual 6 takes much longer, for files that are a tenth smaller
_PAGE_PIXELS_PER_INCH = 140

# Matplotlib has one set of settings for the whole process. If two threads changed it at once, the second would take
# the first's for the caller's, and leave those behind.
_SETTINGS_LOCK = threading.RLock()


@contextmanager
def _styled() -> Iterator[None]:
    """Put simlab's style in force, whatever the user's matplotlibrc or rcParams say."""
    with _SETTINGS_LOCK, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class StyledFigure(Figure):
    """A figure that keeps its style in the caller's hands. Matplotlib reads some settings only when it draws."""

    png_dpi = 300

    def draw(self, renderer: Any) -> None:
        with _styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _styled():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure without pyplot."""
        return _saved(self, "png", dpi=_PAGE_PIXELS_PER_INCH)


def series_style(index: int, grey: bool = False) -> dict[str, Any]:
    """Return the colour, dashes and marker of a series, as keywords for ``Axes.plot``. No two of 64 are alike."""
    turn, place = divmod(index, len(_COLOURS))
    colour = (_GREYS if grey else _COLOURS)[place]
    return {
        "color": colour,
        "linestyle": _DASHES[place],
        "marker": _MARKERS[(place + turn) % len(_MARKERS)],
        "markerfacecolor": "white" if grey and place % 2 else colour,
        "zorder": 3 - index / 100,  # the first lies on top, and so comes first in the legend
    }


# The grid of panels


class Panel(NamedTuple):
    """A function that draws on Matplotlib's axes, and the title above it. Panels with one `scale` share a y axis."""

    plot: Callable[[Axes], object]
    title: str = ""
    scale: Hashable = None


# Sizes in inches.
_PADDING = 0.06
_TEXT_LINE_HEIGHT = 0.165  # with the space around it
_TICK_LENGTH = 0.08  # with the space before its label
_LABEL_GAP = 0.04  # between the labels of the ticks and that of their axis
_LEGEND_HANDLE_WIDTH = 0.62  # with the space around it
_USUAL_MARGIN = 0.5  # beside a panel, for its y axis
_PANEL_HEIGHTS = (1.25, 3.2)
_STACKED_PANEL_HEIGHT = 1.25
_PAGE_HEIGHT = 8.2  # which leaves room for a caption

_ASPECT = 0.75  # a panel's height over its width
_MOST_LINES = 4  # of a label
_WORD = re.compile(r"\s*(?:\\\$|\$(?:\\.|[^$\\])*\$|\S){1,24}")  # of which a formula is one letter
_UNLABELLED = re.compile(r"_child\d+|_nolegend_|")  # what Matplotlib calls an artist without a label


def draw(panels: Sequence[Panel], plot: Plot | None = None, columns: int | None = None) -> Figure:
    """Return a grid of panels, above one legend of all that they label.

    Parameters
    ----------
    plot : gives the size, and any labels and limits of the axes that the user has chosen.
    columns : the number of panels in a row, unless the plot says. By default it is what fills the grid best.
    """
    plot = plot or Plot()
    count = len(panels)
    is_stacked = plot.kind == "loops"
    width = plot.size[0] if plot.size else WIDTHS["column" if count == 1 else "page"]
    if width < WIDTHS["page"] * 2 / 3 and not is_stacked:
        columns = 1 if count < 4 else 2
    columns = min(count, plot.columns or columns or {4: 2, 7: 4, 8: 4}.get(count, 3 if count <= 12 else 4))

    with _styled():
        figure = StyledFigure()
        figure.png_dpi = plot.dpi
        grid = figure.add_gridspec(ceil(count / columns), columns)
        first_with_scale: dict[Hashable, Axes] = {}
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(grid[index], sharey=first_with_scale.get(panel.scale))
            if panel.scale is not None:
                first_with_scale.setdefault(panel.scale, axes)
            axes.xaxis.set_major_locator(_round_ticks(5))
            axes.yaxis.set_major_locator(_round_ticks(5))
            panel.plot(axes)
        for axes in figure.axes:
            if axes.axison:
                _finish_axes(axes, plot)
        _hide_repeated_labels(figure.axes, columns)

        legend_height = _add_legend(figure, width)
        for axes in figure.axes:  # whose height is not yet known
            room = _STACKED_PANEL_HEIGHT if is_stacked else _ASPECT * (width / columns - _USUAL_MARGIN)
            axes.set_ylabel(_wrapped(axes.get_ylabel(), max(room, _PANEL_HEIGHTS[0]) + 2 * _PADDING))
        panel_width = _space_columns(figure, width, columns)
        for axes, panel in zip(figure.axes, panels, strict=True):
            axes.set_title(_wrapped(for_matplotlib(panel.title), panel_width))
            axes.set_xlabel(_wrapped(axes.get_xlabel(), panel_width + 0.2))
        panel_height = _STACKED_PANEL_HEIGHT if is_stacked else _ASPECT * panel_width
        _space_rows(figure, plot, columns, (panel_width, panel_height), legend_height)
    return figure


def _round_ticks(intervals: int) -> MaxNLocator:
    """Return a rule for ticks at multiples of 1, 2 or 5, with at most so many intervals between them."""
    return MaxNLocator(intervals + 1, steps=[1, 2, 5, 10])


def _finish_axes(axes: Axes, plot: Plot) -> None:
    """Apply the user's labels and limits, and give a logarithmic axis a few ticks that read as plain numbers."""
    for name in ("xlabel", "ylabel", "xlim", "ylim"):
        if value := getattr(plot, name):
            axes.set(**{name: for_matplotlib(value) if isinstance(value, str) else value})
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() != "log":
            continue
        low, high = axis.get_view_interval()
        if not isinstance(axis.get_major_locator(), FixedLocator):
            steps = (1, 2, 5) if high < 300 * low else (1,)
            axis.set_major_locator(_round_ticks(4) if high <= 8 * low else LogLocator(subs=steps, numticks=7))
        axis.set_major_formatter(_plain_or_power)
        axis.set_minor_locator(NullLocator())


def _plain_or_power(value: float, _: object) -> str:
    """Write the value of a tick as 0.02 or 5,000, or else with a power of ten."""
    if 1e-3 <= value < 1e6:
        return f"{value:,g}"
    mantissa, exponent = f"{value:.1e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}\times "
    return f"${factor}10^{{{int(exponent)}}}$"


def _hide_repeated_labels(grid: Sequence[Axes], columns: int) -> None:
    """Let the panel on the left speak for its neighbour's y axis, and the one below for its neighbour's x label."""
    for index, axes in enumerate(grid):
        if index % columns:
            left = grid[index - 1]
            axes.yaxis.label.set_visible(axes.get_ylabel() != left.get_ylabel())
            if axes.get_shared_y_axes().joined(axes, left):
                axes.yaxis.set_tick_params(labelleft=False)
                axes.yaxis.offsetText.set_visible(False)
        if index + columns < len(grid):
            axes.xaxis.label.set_visible(axes.get_xlabel() != grid[index + columns].get_xlabel())


def _add_legend(figure: Figure, width: float) -> float:
    """Put each of the panels' labels once at the foot of a figure of this width. Return the legend's height.

    Labels go in the order in which their artists are stacked, from the series' lines down to the bands.
    """
    artists = [artist for axes in figure.axes for artist in (*axes.lines, *axes.collections, *axes.patches)]
    handles: dict[str, Artist] = {}
    for artist in sorted(artists, key=lambda artist: -artist.get_zorder()):
        if not _UNLABELLED.fullmatch(label := str(artist.get_label())):
            handles.setdefault(label, artist)
    if not handles:
        return 0.0
    labels = [_wrapped(label, width - _LEGEND_HANDLE_WIDTH) for label in handles]

    def in_columns(columns: int) -> list[list[str]]:
        """Matplotlib fills a legend column by column, and the first columns take what is left over."""
        rows, extra = divmod(len(labels), columns)
        ends = [column * rows + min(column, extra) for column in range(columns + 1)]
        return [labels[start:end] for start, end in pairwise(ends)]

    def fits(columns: int) -> bool:
        return sum(_LEGEND_HANDLE_WIDTH + max(map(_width, column)) for column in in_columns(columns)) <= width

    most = max(filter(fits, range(1, len(labels) + 1)), default=1)
    columns = ceil(len(labels) / ceil(len(labels) / most))  # the fewest that need no more rows
    legend = figure.legend(
        list(handles.values()),
        ["label"] * len(labels),
        loc="lower center",
        ncols=columns,
        handlelength=2.8,
        handletextpad=0.5,
        columnspacing=1.4,
        labelspacing=0.25,
        borderaxespad=0,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # only now, as a legend may skip a label that begins with an underscore
    return max(sum(map(_height, column)) for column in in_columns(columns)) + 2 * _PADDING


# Text


@lru_cache(4096)
def _extent(line: str, size: float) -> tuple[float, float]:
    """Return the width and the height of a line of text, in inches."""
    has_math = "$" in line.replace(r"\$", "")
    width, height, _ = text_to_path.get_text_width_height_descent(line, FontProperties(size=size), has_math)
    return width / 72, height / 72


def _width(text: str, size: float = _FONT_SIZE) -> float:
    return max((_extent(line, size)[0] for line in text.splitlines()), default=0.0)


def _height(text: str) -> float:
    """Return the height of a text with the space around its lines. A formula may need more than a usual line."""
    return sum(
        max(_TEXT_LINE_HEIGHT, _extent(line, _FONT_SIZE)[1] + _LABEL_GAP) for line in text.splitlines()
    )


def _wrapped(text: str, width: float, size: float = _FONT_SIZE) -> str:
    """Break a text into a few lines of this width, between its words and outside its formulas."""
    lines = [""]
    for word in _WORD.findall(" ".join(text.split())):
        if lines[-1] and _width(lines[-1] + word, size) > width:
            if len(lines) == _MOST_LINES:
                return "\n".join(lines) + "…"
            lines.append("")
        lines[-1] = (lines[-1] + word).lstrip()
    return "\n".join(lines)


# The margins and the places of the axis labels are computed once, here. Matplotlib's layout engines would measure
# every tick several times over, which takes as long as saving the figure, and would do so again at each saving.


def _space_columns(figure: Figure, width: float, columns: int) -> float:
    """Leave room left of the panels for their y axes, and right of them for half a tick's label. Return their width."""
    margins = []
    for column in range(columns):
        in_column = figure.axes[column::columns]
        ticks = _TICK_LENGTH + max(_tick_label_width(axes.yaxis) for axes in in_column)
        shift = ScaledTranslation(-ticks - _LABEL_GAP, 0, figure.dpi_scale_trans)
        for axes in in_column:
            axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + shift)
        margins.append(_PADDING + ticks + max(_label_height(axes.yaxis) for axes in in_column))
    right = _PADDING + min(0.3, max(_tick_label_width(axes.xaxis) for axes in figure.axes)) / 2
    gap = right + max(margins[1:], default=0)
    panel_width = max(0.1, (width - margins[0] - right - (columns - 1) * gap) / columns)
    figure.set_figwidth(width)
    figure.subplots_adjust(
        left=min(0.8, margins[0] / width), right=1 - right / width, wspace=gap / panel_width
    )
    return panel_width


def _space_rows(
    figure: Figure, plot: Plot, columns: int, panel_size: tuple[float, float], legend_height: float
) -> None:
    """Leave room above the panels for their titles, and below them for their x axes and the legend."""
    panel_width, panel_height = panel_size
    rows = ceil(len(figure.axes) / columns)
    above = _PADDING + max(_height(axes.get_title()) for axes in figure.axes)
    if above == _PADDING and any(_has_multiplier(axes.yaxis) for axes in figure.axes):
        above += _TEXT_LINE_HEIGHT
    ticks = max(_fit_x_ticks(axes, panel_width) for axes in figure.axes)
    labels = [_label_height(axes.xaxis) for axes in figure.axes]
    below = _PADDING + ticks + max(labels[(rows - 1) * columns :]) + legend_height
    gap = _PADDING + ticks + max(labels[: (rows - 1) * columns], default=0) + above

    margins = above + (rows - 1) * gap + below
    lowest, highest = _PANEL_HEIGHTS
    panel_height = max(lowest, min(panel_height, highest, (_PAGE_HEIGHT - margins) / rows))
    if len(plot.size) == 2:
        panel_height = (plot.size[1] - margins) / rows
        if panel_height < 0.3:
            least = margins + 0.3 * rows
            raise SimlabError(
                f"size={list(plot.size)} leaves no room for the panels; give a height above {least:.1f}"
            )
    height = margins + rows * panel_height
    figure.set_figheight(height)
    figure.subplots_adjust(top=1 - above / height, bottom=below / height, hspace=gap / panel_height)
    shift = ScaledTranslation(0, -ticks - _LABEL_GAP, figure.dpi_scale_trans)
    for axes in figure.axes:
        axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + shift)


def _fit_x_ticks(axes: Axes, width: float) -> float:
    """Keep the labels of the x ticks apart, and return their height. Numbers are thinned; names wrap, or turn."""
    ticks = _ticks_in_view(axes.xaxis)
    if not (ticks and axes.axison):
        return 0.0
    room = width / len(ticks) - 0.04
    widest = _tick_label_width(axes.xaxis)
    if widest > room and not isinstance(axes.xaxis.get_major_formatter(), FixedFormatter):
        axes.xaxis.set_major_locator(FixedLocator(list(ticks)[:: ceil(widest / max(room, 0.01))]))
    elif widest > room:
        labels = [_wrapped(label, room, _SMALL_FONT_SIZE) for label in ticks.values()]
        if all(_width(label, _SMALL_FONT_SIZE) <= room and "…" not in label for label in labels):
            axes.set_xticks(list(ticks), labels)
            return _TICK_LENGTH + max(map(_height, labels))
        axes.xaxis.set_tick_params(labelrotation=90)
        return _TICK_LENGTH + widest + _LABEL_GAP
    return _TICK_LENGTH + 0.8 * max(map(_height, ticks.values()))


def _label_height(axis: Axis) -> float:
    return _height(axis.get_label_text()) if axis.label.get_visible() else 0.0


def _ticks_in_view(axis: Axis) -> dict[float, str]:
    """Return the ticks that lie in view with their labels, without making the ticks themselves."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    ticks = list(axis.get_majorticklocs())
    labels = axis.get_major_formatter().format_ticks(ticks)
    return {
        tick: label for tick, label in zip(ticks, labels, strict=True) if low - slack <= tick <= high + slack
    }


def _tick_label_width(axis: Axis) -> float:
    """Return the width of the widest label of a tick, if they are shown."""
    if not (axis.axes.axison and axis.offsetText.get_visible()):
        return 0.0
    return max((_width(label, _SMALL_FONT_SIZE) for label in _ticks_in_view(axis).values()), default=0.0)


def _has_multiplier(axis: Axis) -> bool:
    """Say whether a factor or an offset, such as 1e6, is written at the end of an axis."""
    _ticks_in_view(axis)  # from which the formatter learns it
    return bool(axis.get_major_formatter().get_offset())


# Image files


class Image(NamedTuple):
    """A figure's files, and its width on the report's page in pixels."""

    pdf: bytes
    png: bytes
    width: int


def render(figure: Figure) -> Image:
    """Save a figure as PDF and PNG. Neither holds a date, so the same figure gives the same bytes."""
    pdf = _saved(figure, "pdf", metadata={"CreationDate": None})
    dpi = figure.png_dpi if isinstance(figure, StyledFigure) else None
    png = _saved(figure, "png", dpi=dpi, pil_kwargs={"compress_level": _PNG_COMPRESSION})
    return Image(pdf, png, round(_PAGE_PIXELS_PER_INCH * figure.get_figwidth()))


def _saved(figure: Figure, file_format: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, **options)
    return buffer.getvalue()

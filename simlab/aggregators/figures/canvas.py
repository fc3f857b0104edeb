"""The look of every figure, its grid of panels, and its image files.

A figure depends only on its numbers. Whenever one is built, drawn or saved, Matplotlib's settings are replaced by
its own defaults under simlab's style, and afterwards restored. Nothing here touches pyplot.
"""

import io
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#555555"
LIGHT_GREY = "#d9d9d9"

# Series differ in dash and marker as well as in colour (Okabe and Ito's), so they read in grey and to the
# colour-blind.
_COLOURS = (BLUE, RED, "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 3)), (0, (1, 2)), (0, (3, 3)))
_MARKERS = "os^DvPX*"
MOST_SERIES = len(_COLOURS)

_STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.2,
    "legend.frameon": False,
    "text.parse_math": False,  # a label with dollar signs is plain text
    "pdf.fonttype": 42,  # TrueType. Type 3 is a little quicker to write, but some publishers refuse it
}
_DPI = 140
_PNG_COMPRESSION = 3  # of 9. The usual 6 takes much longer, for files that are a tenth smaller
_PAGE_PIXELS_PER_INCH = 100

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

    def draw(self, renderer: Any) -> None:
        with _styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _styled():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure without pyplot."""
        return _saved(self, "png")


def series_style(index: int, markers: bool = True) -> dict[str, Any]:
    """Return the colour, dashes and marker of a series, as keywords for ``Axes.plot``."""
    index %= MOST_SERIES
    return {
        "color": _COLOURS[index],
        "linestyle": _DASHES[index],
        "marker": _MARKERS[index] if markers else "",
    }


# The grid of panels


class Panel(NamedTuple):
    """A function that draws on Matplotlib's axes, and the title above it."""

    plot: Callable[[Axes], object]
    title: str = ""


# Sizes in inches.
_PANEL_WIDTH = 3.3  # with its labels
_PANEL_HEIGHT = 2.6
_STACKED_PANEL_HEIGHT = 1.75
_PADDING = 0.08
_TEXT_LINE_HEIGHT = 0.2  # with the space around it
_TICK_LENGTH = 0.1  # with the space before its label
_LABEL_GAP = 0.055  # between the labels of the ticks and that of their axis
_X_TICKS_HEIGHT = 0.24  # with their labels
_LEGEND_HANDLE_WIDTH = 0.65
_CHARACTER_WIDTH = 0.068

_SINGLE_PANEL_SCALE = 1.45
_TITLE_CHARACTERS = 40  # on a line
_LEGEND_CHARACTERS = 90


def draw(
    panels: Sequence[Panel], columns: int | None = None, share_y: bool = False, stacked: bool = False
) -> Figure:
    """Return a grid of panels, above one legend of all their labelled lines.

    Parameters
    ----------
    columns : the most panels in a row. By default it is three, or two or four where that fills the grid better.
    share_y : whether all panels have the same y axis.
    stacked : whether they are instead wide and low, one under the other.
    """
    count = len(panels)
    scale = _SINGLE_PANEL_SCALE if count == 1 else 1.0
    if stacked:
        columns = 1
        width = 3 * _PANEL_WIDTH
        panel_height = _STACKED_PANEL_HEIGHT
    else:
        columns = min(count, columns or {4: 2, 7: 4, 8: 4}.get(count, 3))
        width = columns * _PANEL_WIDTH * scale
        panel_height = _PANEL_HEIGHT * scale
    rows = ceil(count / columns)
    titles = [textwrap.wrap(panel.title, int(_TITLE_CHARACTERS * scale), max_lines=3) for panel in panels]

    with _styled():
        figure = StyledFigure()
        grid = figure.add_gridspec(rows, columns)
        for index, (panel, title) in enumerate(zip(panels, titles, strict=True)):
            shared = figure.axes[0] if share_y and index else None
            axes = figure.add_subplot(grid[index], sharey=shared)
            axes.xaxis.set_major_locator(round_ticks(6))
            axes.yaxis.set_major_locator(round_ticks(6))
            panel.plot(axes)
            axes.set_title("\n".join(title))
        title_height = max(map(len, titles)) * _TEXT_LINE_HEIGHT
        legend_height = _add_legend(figure, width)
        figure.set_size_inches(width, rows * (panel_height + title_height) + legend_height)
        _space_rows(figure, rows, title_height, legend_height)
        _space_columns(figure, columns)  # second, as the ticks of a logarithmic axis depend on its height
    return figure


def round_ticks(intervals: int) -> MaxNLocator:
    """Return a rule for ticks at multiples of 1, 2 or 5, with at most so many intervals between them."""
    return MaxNLocator(intervals, steps=[1, 2, 5, 10])


def _add_legend(figure: Figure, width: float) -> float:
    """Put each of the panels' labels once at the foot of a figure of this width. Return the legend's height."""
    handles = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[textwrap.shorten(label, _LEGEND_CHARACTERS)] = handle
    if not handles:
        return 0.0
    entry_width = _LEGEND_HANDLE_WIDTH + _CHARACTER_WIDTH * max(map(len, handles))
    columns = max(1, min(len(handles), int(width / entry_width)))
    figure.legend(handles.values(), handles.keys(), loc="lower center", ncols=columns, handlelength=3.2)
    return ceil(len(handles) / columns) * _TEXT_LINE_HEIGHT + 2 * _PADDING


# The margins, in inches, are the same around all panels of a figure. They and the places of the axis labels are
# computed once, here. Matplotlib's layout engines would measure every tick several times over, which takes as long
# as saving the figure, and it would do so again to place the labels at each saving.


def _space_rows(figure: Figure, rows: int, title_height: float, legend_height: float) -> None:
    """Leave room above the panels for their titles, and below them for their x axes and the legend."""
    above = _PADDING + title_height
    if not title_height and any(_has_multiplier(axes.yaxis) for axes in figure.axes):
        above += _TEXT_LINE_HEIGHT
    below = _PADDING + _label_height([axes.get_xlabel() for axes in figure.axes])
    if any(len(axes.get_xticks()) for axes in figure.axes if axes.axison):
        below += _X_TICKS_HEIGHT

    height = figure.get_figheight()
    axes_height = (height - legend_height) / rows - above - below
    figure.subplots_adjust(
        top=1 - above / height, bottom=(legend_height + below) / height, hspace=(above + below) / axes_height
    )
    shift = ScaledTranslation(0, -_X_TICKS_HEIGHT - _LABEL_GAP, figure.dpi_scale_trans)
    for axes in figure.axes:
        axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + shift)


def _space_columns(figure: Figure, columns: int) -> None:
    """Leave room left of the panels for their y axes, and right of them for half the label of a last tick."""
    tick_widths = [_TICK_LENGTH + _tick_label_width(axes.yaxis) for axes in figure.axes]
    left = _PADDING + _label_height([axes.get_ylabel() for axes in figure.axes]) + max(tick_widths)
    right = _PADDING + max(_tick_label_width(axes.xaxis) for axes in figure.axes) / 2

    width = figure.get_figwidth()
    axes_width = width / columns - left - right
    figure.subplots_adjust(left=left / width, right=1 - right / width, wspace=(left + right) / axes_width)
    for index, axes in enumerate(figure.axes):
        widest_in_column = max(tick_widths[index % columns :: columns])
        shift = ScaledTranslation(-widest_in_column - _LABEL_GAP, 0, figure.dpi_scale_trans)
        axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + shift)


def _label_height(labels: Sequence[str]) -> float:
    """Return the height of the axis label with the most lines, of which there is room for three."""
    lines = max(len(label.splitlines()) for label in labels)
    return min(lines, 3) * _TEXT_LINE_HEIGHT


def _tick_labels(axis: Axis) -> list[str]:
    """Return the labels of the ticks that lie in view, without making the ticks themselves."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    ticks = list(axis.get_majorticklocs())
    labels = axis.get_major_formatter().format_ticks(ticks)
    return [label for tick, label in zip(ticks, labels, strict=True) if low - slack <= tick <= high + slack]


def _tick_label_width(axis: Axis) -> float:
    """Return the width of the longest label of a tick."""
    longest = max(_tick_labels(axis), key=len, default="0")
    points, _, _ = text_to_path.get_text_width_height_descent(longest, FontProperties(), ismath=False)
    return points / 72


def _has_multiplier(axis: Axis) -> bool:
    """Say whether a factor or an offset, such as 1e6, is written at the end of an axis."""
    _tick_labels(axis)  # from which the formatter learns it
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
    png = _saved(figure, "png", pil_kwargs={"compress_level": _PNG_COMPRESSION})
    return Image(pdf, png, round(_PAGE_PIXELS_PER_INCH * figure.get_figwidth()))


def _saved(figure: Figure, file_format: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=_DPI, **options)
    return buffer.getvalue()

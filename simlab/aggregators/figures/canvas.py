"""The look of every figure, and its grid of panels. Nothing here touches pyplot or its global state."""

import io
import struct
import textwrap
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...fields import Array
from .scales import flatten

BLUE, RED, GREY, BAND = "#0072B2", "#D55E00", "#555555", "#d9d9d9"
_COLOURS = (BLUE, RED, "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")  # Okabe and Ito's
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 3)), (0, (1, 2)), (0, (3, 3)))
_MARKERS = "os^DvPX*"
_WIDTH, _HEIGHT = 3.3, 2.7  # of a panel with its labels, in inches

_STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # the first embeds in a third of the time
    "font.size": 10, "axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False,
    "axes.linewidth": 0.6, "lines.linewidth": 1.2, "lines.markersize": 3.2, "legend.frameon": False,
    "text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "axes.formatter.limits": (-4, 5),
}  # fmt: skip
_DPI = 140


class _Figure(Figure):
    """Matplotlib makes ticks and reads settings as late as it draws, which may be in the caller's hands."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return _saved(self, "png")


@contextmanager
def styled() -> Iterator[None]:
    """Matplotlib's own defaults under simlab's, whatever the user's matplotlibrc or rcParams say."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _saved(figure: Figure, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=_DPI, **options)
    return buffer.getvalue()


def _png(pixels: Array) -> bytes:
    """Of ``(height, width, 4)`` bytes. Pillow tries filters on each row, which takes longer and gains nothing."""
    height, width, _ = pixels.shape
    rows = np.hstack([np.zeros((height, 1), np.uint8), pixels.reshape(height, -1)])
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),
        b"pHYs" + struct.pack(">2IB", *[round(_DPI / 0.0254)] * 2, 1),
        b"IDAT" + zlib.compress(rows.data, 2),
        b"IEND",
    )
    framed = (struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def rendered(figure: Figure) -> tuple[bytes, bytes]:
    """As PDF and PNG, without a date, so that the same figure gives the same bytes. It cannot be used again."""
    with styled():
        figure.set_dpi(_DPI)
        for panel in figure.axes:
            flatten(panel)
        (canvas := FigureCanvasAgg(figure)).draw()
    png = _png(np.asarray(canvas.buffer_rgba()))
    return _saved(figure, "pdf", metadata={"CreationDate": None}), png


def series_style(index: int, markers: bool = True) -> dict[str, Any]:
    index %= len(_COLOURS)
    return {
        "color": _COLOURS[index],
        "linestyle": _DASHES[index],
        "marker": _MARKERS[index] if markers else "",
    }


Panel = tuple[str, Callable[[Axes], Any]]  # its title, and what draws it


def draw(
    panels: Sequence[Panel], columns: int | None = None, share_y: bool = False, stacked: bool = False
) -> Figure:
    """A grid of panels over one legend, or wide panels `stacked` on one x axis.

    Margins are fixed in inches, which is quicker than a layout engine.
    """
    count = len(panels)
    columns = 1 if stacked else min(count, columns or (2 if count == 4 else 4 if count in (7, 8) else 3))
    rows, scale = -(-count // columns), 1.45 if count == 1 else 1.0
    with styled():
        figure = _Figure()
        grid = figure.subplots(rows, columns, squeeze=False, sharey=share_y).ravel()
        legend: dict[str, Any] = {}
        titles = [textwrap.wrap(title, int(40 * scale), max_lines=3) for title, _ in panels]
        for axes, title, (_, paint) in zip(grid, titles, panels, strict=False):
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axes.tick_params(labelleft=True)
            paint(axes)
            axes.set_title("\n".join(title), y=1)
            handles, labels = axes.get_legend_handles_labels()
            legend.update(zip((textwrap.shorten(x, 90) for x in labels), handles, strict=True))
        for axes in grid[count:]:
            axes.remove()

        width, top = (3 if stacked else columns) * _WIDTH * scale, 0.15 + 0.17 * max(map(len, titles))
        tall, under = (1.9, 0.05) if stacked else (_HEIGHT * scale, 0.5)
        across = max(1, min(len(legend), int(width / (0.65 + 0.068 * max(map(len, legend), default=0)))))
        below = 0.21 * -(-len(legend) // across) + 0.05
        height = rows * (tall - 0.3 + top) + below
        inner = (width / columns - 0.85, (height - below) / rows - under - top)
        figure.set_size_inches(width, height)
        figure.subplots_adjust(
            0.7 / width,
            (below + under) / height,
            1 - 0.15 / width,
            1 - top / height,
            0.85 / inner[0],
            (under + top) / inner[1],
        )
        if legend:
            figure.legend(legend.values(), legend, loc="lower center", ncols=across, handlelength=3.2)
    return figure

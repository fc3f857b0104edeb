"""Ticks and axis labels, drawn straight onto the page.

Matplotlib makes five artists for each tick and measures them several times, which is most of the time that a
figure of many panels takes. A figure that goes to a file is never edited, so it can do without them.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, IdentityTransform

_TICK, _GAP = 3.5, 3.0  # points
_DIGIT = 0.68  # its height, as a share of the font's size


@lru_cache(4096)
def _width(text: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(text, font, False)[0] if text else 0.0


@lru_cache(4096)
def _outline(text: str, font: FontProperties) -> Path:
    corners, codes = text_to_path.get_text_path(font, text)
    return Path(np.reshape(corners, (-1, 2)) * font.get_size_in_points() / text_to_path.FONT_SCALE, codes)


def _ticks(axis: Axis) -> tuple[list[float], list[str], str]:
    """The visible ticks with their texts, and any factor or offset that they share."""
    places, formatter = axis.get_majorticklocs(), axis.get_major_formatter()
    low, high = sorted(axis.get_view_interval())
    texts, slack = formatter.format_ticks(list(places)), 1e-9 * (high - low)
    shown = [j for j, x in enumerate(places) if low - slack <= x <= high + slack]
    return [places[j] for j in shown], [texts[j] for j in shown], formatter.get_offset()


class Scales(Artist):
    """Takes the place of a panel's two axes. Lengths are in points from the page's lower left corner."""

    def __init__(self, panel: Axes) -> None:
        super().__init__()
        font = self.font = panel.xaxis.label.get_fontproperties().copy()
        size, points = font.get_size_in_points(), 72 / panel.figure.dpi
        (left, bottom), (right, top) = panel.bbox.get_points() * points
        self.marks: list[tuple[float, float]] = []
        self.texts: list[tuple[float, float, str, int]] = []  # with their angles

        places, texts, shared = _ticks(panel.xaxis)
        below = bottom - _TICK - _GAP - _DIGIT * size
        for place, text in zip(places, texts, strict=True):
            x = panel.get_xaxis_transform().transform((place, 0))[0] * points
            self.marks += [(x, bottom), (x, bottom - _TICK)]
            self.texts.append((x - _width(text, font) / 2, below, text, 0))
        label, below = panel.get_xlabel(), below - _GAP - size
        self.texts.append(((left + right - _width(label, font)) / 2, below, label, 0))
        self.texts.append((right - _width(shared, font), below, shared, 0))

        places, texts, shared = _ticks(panel.yaxis)
        beside = left - _TICK - _GAP
        for place, text in zip(places, texts, strict=True):
            y = panel.get_yaxis_transform().transform((0, place))[1] * points
            self.marks += [(left, y), (left - _TICK, y)]
            self.texts.append((beside - _width(text, font), y - _DIGIT * size / 2, text, 0))
        label, beside = (
            panel.get_ylabel(),
            beside - max((_width(x, font) for x in texts), default=0) - 2 * _GAP,
        )
        self.texts.append((beside, (bottom + top - _width(label, font)) / 2, label, 90))
        self.texts.append((left - _width(shared, font), top + _GAP, shared, 0))

    def draw(self, renderer: Any) -> None:
        pen, scale = renderer.new_gc(), renderer.points_to_pixels(1)
        pen.set_linewidth(0.6)
        pen.set_snap(False)
        if self.marks:
            codes = [Path.MOVETO, Path.LINETO] * (len(self.marks) // 2)
            renderer.draw_path(pen, Path(scale * np.array(self.marks), codes), IdentityTransform())
        for x, y, text, angle in (x for x in self.texts if x[2]):
            if isinstance(renderer, RendererAgg):  # which would typeset each repeated label anew
                place = Affine2D().rotate_deg(angle).translate(x, y).scale(scale)
                pen.set_linewidth(0)
                renderer.draw_path(pen, _outline(text, self.font), place, (0, 0, 0))
            else:
                renderer.draw_text(pen, scale * x, scale * y, text, self.font, angle)
        pen.restore()


def flatten(panel: Axes) -> None:
    """Replace the panel's axes by `Scales`. Its limits and its place must be final."""
    if panel.axison:
        panel.add_artist(Scales(panel)).set_clip_on(False)
        panel.xaxis.set_visible(False)
        panel.yaxis.set_visible(False)

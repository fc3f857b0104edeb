"""The figure of a function that was estimated from one data set.

Every fit imports this module, also one without figures. So Matplotlib is loaded only inside its functions.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...fields import Array
from ..names import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def figure(curve: Mapping[str, Any], xlabel: str, ylabel: str, level: float) -> "Figure":
    """Return the figure of an estimate with its bands, which have this confidence level.

    `curve` holds the columns of curve.csv: ``x`` and ``estimate``, and perhaps the pointwise ``ci_low`` and
    ``ci_high`` and the uniform ``band_low`` and ``band_high``.
    """
    from .canvas import Panel, draw

    return draw([Panel(partial(_plot_estimate, curve=curve, xlabel=xlabel, ylabel=ylabel, level=level))])


def _plot_estimate(axes: "Axes", curve: Mapping[str, Any], xlabel: str, ylabel: str, level: float) -> None:
    from .canvas import BLUE, LIGHT_GREY, RED

    x = curve["x"]
    if "band_low" in curve:
        label = f"{100 * level:g}% uniform band"
        ends = np.array([curve["band_low"], curve["band_high"], curve["estimate"]], float)
        finite = ends[np.isfinite(ends)]
        low, high, _ = ends.clip(finite.min(), finite.max())  # a one-sided band is shaded to the edge
        axes.fill_between(x, low, high, color=LIGHT_GREY, linewidth=0, label=label)
    axes.plot(x, curve["estimate"], color=BLUE, label="estimate")
    if "ci_low" in curve:
        label = f"{100 * level:g}% pointwise band"
        for end in ("ci_low", "ci_high"):
            axes.plot(x, curve[end], color=RED, linestyle="--", linewidth=0.9, label=label)
    axes.set(xlabel=for_matplotlib(xlabel), ylabel=for_matplotlib(ylabel))


def middle_slice(points: Sequence[Array], arguments: Sequence[str]) -> tuple[Array, str]:
    """Choose the line along which a function is drawn: all arguments but the first stay at their middle values.

    `points` has each argument's value at the m points of the grid. Returns a mask ``(m,)`` of the points on the
    line, and a label for the x axis, such as "x1, at x2 = 0.5".
    """
    on_line = np.ones(len(points[0]), bool)
    label = str(arguments[0])
    for values, name in zip(points[1:], arguments[1:], strict=True):
        middle = np.quantile(values, 0.5, method="lower")
        on_line &= values == middle
        label += f", at {name} = {middle:.3g}"
    return on_line, label

"""The figure of one data set's estimate. Matplotlib is imported only by the process that draws it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...fields import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def middle_slice(points: Sequence[Array], arguments: Sequence[str]) -> tuple[Array, str]:
    """The points of a grid at which all arguments but the first are at their middle, and their label."""
    on, label = np.ones(len(points[0]), bool), str(arguments[0])
    for axis, name in zip(points[1:], arguments[1:], strict=True):
        middle = np.quantile(axis, 0.5, method="lower")
        on, label = on & (axis == middle), f"{label}, at {name} = {middle:.3g}"
    return on, label


def estimate(axes: "Axes", curve: Mapping[str, Any], xlabel: str, ylabel: str, level: float) -> None:
    """One data set's estimate with its bands."""
    from .canvas import BAND, BLUE, RED

    x = curve["x"]
    if "band_low" in curve:
        name = f"{100 * level:g}% uniform band"
        axes.fill_between(x, curve["band_low"], curve["band_high"], color=BAND, linewidth=0, label=name)
    axes.plot(x, curve["estimate"], color=BLUE, label="estimate")
    for side in ("ci_low", "ci_high") if "ci_low" in curve else ():
        axes.plot(
            x, curve[side], color=RED, linestyle="--", linewidth=0.9, label=f"{100 * level:g}% pointwise band"
        )
    axes.set(xlabel=xlabel, ylabel=ylabel)


def figure(curve: Mapping[str, Any], xlabel: str, ylabel: str, level: float) -> "Figure":
    from .canvas import draw

    return draw([("", partial(estimate, curve=curve, xlabel=xlabel, ylabel=ylabel, level=level))])

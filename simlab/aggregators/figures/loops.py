"""The nested-loop plot of Rücker and Schwarzer (2014), which shows a sweep over many keys in one picture."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..summary import Line, Sweep
from ..wording import listed
from .canvas import GREY, draw, series_style
from .plots import logarithmic

MOST_SERIES = 8


def _steps(axes: Axes, values: Sequence[float], **style: object) -> None:
    axes.plot(np.arange(len(values) + 1), [*values, values[-1]], drawstyle="steps-post", **style)  # type: ignore[arg-type]


def _measure(axes: Axes, curves: Mapping[str, Sequence[float]], ylabel: str, nominal: float | None) -> None:
    for index, (name, values) in enumerate(curves.items()):
        _steps(axes, values, label=name or None, **series_style(index, markers=False))
    if nominal is None:
        logarithmic(axes, np.array(list(curves.values())))
    else:
        axes.axhline(nominal, color=GREY, linewidth=0.7)
    axes.set(xticks=[], ylabel=ylabel, xlim=(0, len(next(iter(curves.values())))))


def _loops(axes: Axes, loops: Mapping[str, Sequence[str]]) -> None:
    """A staircase for each key, the outermost on top."""
    for depth, (name, values) in enumerate(loops.items()):
        levels = {value: j for j, value in enumerate(dict.fromkeys(values))}
        _steps(
            axes,
            [0.45 * levels[x] / max(len(levels) - 1, 1) - depth for x in values],
            color=GREY,
            linewidth=0.8,
        )
        axes.text(0, 0.55 - depth, f"{name}: {listed(levels)}"[:120], color=GREY)
    axes.set(xlim=(0, len(values)), ylim=(0.9 - len(loops), 1))
    axes.set_axis_off()


def nested_loops(sweep: Sweep, keys: Sequence[str], shown: Mapping[str, Sequence[Line]]) -> Figure:
    """A panel for each heading in `shown`. The curves are the values of a method's key, if one has few."""
    labels = [line.point.labels for lines in shown.values() for line in lines]
    order = {key: {x: j for j, x in enumerate(dict.fromkeys(own[key] for own in labels))} for key in keys}
    few = [key for key in keys if len(order[key]) <= MOST_SERIES]
    series = min(
        few, key=lambda key: (key != "method", not key.startswith("method"), -keys.index(key)), default=""
    )
    loops = [key for key in keys if key != series]
    designs = sorted(
        {tuple(own[key] for key in loops) for own in labels},
        key=lambda x: [order[k][v] for k, v in zip(loops, x, strict=True)],
    )
    place = {design: j for j, design in enumerate(designs)}
    panels = []
    for ylabel, lines in shown.items():
        curves = {value: np.full(len(designs), np.nan) for value in order.get(series, [""])}
        for line in lines:
            curves[line.point.labels.get(series, "")][
                place[tuple(line.point.labels[key] for key in loops)]
            ] = line.value
        named = {series and sweep.named(series, value): list(x) for value, x in curves.items()}
        level = lines[0].statistic.rpartition("_")[2]
        panels.append(
            (
                "",
                partial(
                    _measure,
                    curves=named,
                    ylabel=ylabel,
                    nominal=float(level) if level[0].isdigit() else None,
                ),
            )
        )
    stairs = {sweep.headings[key]: [design[j] for design in designs] for j, key in enumerate(loops)}
    return draw([*panels, ("", partial(_loops, loops=stairs))], stacked=True)

"""Errors against the sample size on logarithmic scales, with their fitted rates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator

from ..document import Picture
from ..measures import heading
from ..rates import TWO_SIZES, Rate
from ..summary import Sweep
from ..tables import with_error
from .canvas import draw, series_style
from .sweep import paged

_PANELS, _SERIES = 6, 8
_CAPTION = (
    "Errors against the sample size. Bars span two Monte Carlo errors, and each fitted line is listed with its "
    "slope and that slope's Monte Carlo error."
)


def _paint(axes: Axes, rates: Mapping[str, Rate], names: Sequence[str]) -> None:
    handles, slopes = [], []
    for index, name in enumerate(names):
        if rate := rates.get(name):
            sizes, style = np.array(rate.sizes), series_style(index)
            values, errors = np.array([(line.value, line.mcse) for line in rate.lines]).T
            fitted = np.exp(np.log(values).mean() + rate.value * (np.log(sizes) - np.log(sizes).mean()))
            spread = np.exp(2 * errors / values)
            axes.vlines(sizes, values / spread, values * spread, color=style["color"], linewidth=0.8)
            axes.plot(sizes, values, color=style["color"], marker=style["marker"], linestyle="")
            handles += axes.plot(sizes, fitted, label=name or None, markevery=[], **style)
            slopes.append("{} ({})".format(*with_error(rate.value, rate.mcse, None)).replace("-", "\u2212"))
    statistic = next(iter(rates.values())).statistic
    axes.set(xscale="log", yscale="log", xlabel="n", ylabel=heading(statistic))
    ticks = sorted({size for rate in rates.values() for size in rate.sizes})
    low, high = axes.get_ylim()
    axes.set_ylim(low / (high / low) ** (0.07 * -(-len(slopes) // 2)), high)  # room for the slopes
    axes.xaxis.set_major_locator(FixedLocator(ticks, nbins=5))
    wide = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axes.yaxis.set_major_locator(wide if high > 8 * low else MaxNLocator(5, steps=[1, 2, 5, 10]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,g}")
    axes.minorticks_off()
    axes.legend(handles, slopes, loc="lower left", ncols=2, fontsize=7, columnspacing=1, labelspacing=0.2)


def convergence_pictures(sweep: Sweep, rates: Sequence[Rate]) -> list[Picture]:
    panels: dict[tuple[str, str], dict[str, Rate]] = defaultdict(dict)
    for rate in sorted(rates, key=lambda rate: rate.target != "functional"):
        if rate.statistic != "mad":
            panels[rate.target, rate.statistic][sweep.title(rate.labels)] = rate
    keys, names = list(panels), list(dict.fromkeys(name for own in panels.values() for name in own))

    def make(pages: Sequence[tuple[int, int]]) -> Any:
        ((first_name, first_key),) = pages
        some = names[first_name : first_name + _SERIES]
        shown = [key for key in keys[first_key : first_key + _PANELS] if panels[key].keys() & some]
        return draw(
            [(sweep.targets[key[0]], partial(_paint, rates=panels[key], names=some)) for key in shown]
        )

    pages = [
        (j, k)
        for k in range(0, len(keys), _PANELS)
        for j in range(0, len(names), _SERIES)
        if any(panels[key].keys() & names[j : j + _SERIES] for key in keys[k : k + _PANELS])
    ]
    caption = _CAPTION + f" {TWO_SIZES.capitalize()}." * any(rate.note for rate in rates)
    return paged("convergence", caption, pages, 1, make)

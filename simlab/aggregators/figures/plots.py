"""The plots, each of which draws one panel on Matplotlib's axes.

`qq`, `discrepancy`, `zipper` and `function_estimates` show the replications themselves. `curves`, `convergence` and
the two parts of a nested-loop plot show measures across cells, and `z_values` the gaps from published numbers.
Whatever a plot gives a label appears in the legend of its figure.
"""

from collections.abc import Callable, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, LogLocator
from scipy import special

from ...core.numerics.laws import Statistic, towards
from ...fields import Array
from ..measures import heading
from ..rates import ConvergenceRate
from ..replications import Target
from ..tables.digits import format_with_error
from ..wording import listed
from .canvas import BLUE, GREY, LIGHT_GREY, RED, round_ticks, series_style
from .fitted import middle_slice

CurvePoint = tuple[float, float, float]  # x, y, and the Monte Carlo error of y

_REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.7}
_BAND: dict[str, Any] = {"color": LIGHT_GREY, "linewidth": 0}
_QQ_POINTS = 241
_ZIPPER_INTERVALS = 300
_LARGEST_Z = 6.0
_LOOP_LABEL_CHARACTERS = 120


# The replications of a cell


def qq(axes: Axes, target: Target, test: str) -> None:
    """Plot the order statistics of a test against their medians under its null law, in pointwise 95% bands.

    The i-th smallest of R uniform draws is Beta(i, R + 1 - i), and the law's quantile function carries that over.
    The ranks that are shown are evenly spaced on the normal scale, so that the tails are complete.
    """
    values, quantile_function, law = _null_law(target.having_test(test).tests[test])
    reps = len(values)
    normal_scores = np.linspace(-1, 1, _QQ_POINTS) * special.ndtri(1 - 0.5 / reps)
    ranks = np.unique(np.ceil(reps * special.ndtr(normal_scores)))
    low, expected, high = (
        quantile_function(special.betaincinv(ranks, reps + 1 - ranks, p)) for p in (0.025, 0.5, 0.975)
    )
    simulated = np.sort(values)[ranks.astype(int) - 1]

    axes.fill_between(expected, low, high, label="95% pointwise band", **_BAND)
    axes.plot(expected, expected, **_REFERENCE_LINE)
    axes.plot(expected, simulated, ".", color=BLUE, markersize=2.6, label="simulated")
    axes.set(xlabel=f"quantiles of {law}", ylabel="simulated quantiles")


def _null_law(statistic: Statistic) -> tuple[Array, Callable[[Array], Array], str]:
    """Return the values for a Q-Q plot, the quantile function of their null law, and the name of that law."""
    if statistic.pvalue is not None:
        return statistic.pvalue, lambda p: p, "uniform (p-values)"
    variance_df = statistic.terms if statistic.denominator is None else statistic.denominator
    if variance_df is None or np.ptp(variance_df) != 0 or statistic.kernel:
        return _limit_law(statistic, via_pvalues=variance_df is not None)

    nu = variance_df[0]
    if statistic.df is None:
        return statistic.value, lambda p: special.stdtrit(nu, p), f"t({nu:g})"
    df = np.max(statistic.df)
    denominator_df = nu - df + 1 if statistic.denominator is None else nu
    values = statistic.value * denominator_df / (nu * df)
    return values, lambda p: special.fdtri(df, denominator_df, p), f"F({df:g}, {denominator_df:g})"


def _limit_law(statistic: Statistic, via_pvalues: bool) -> tuple[Array, Callable[[Array], Array], str]:
    """Return the same for the normal or the chi-square law.

    If the degrees of freedom of a t or F law differ between replications, no single such law applies. Each value is
    then replaced by the one that has its p-value under the limit law.
    """
    values = statistic.value
    pvalues = np.maximum(statistic.pvalues(), 1e-300)
    note = ", via p-values" if via_pvalues else ""
    if statistic.df is None:
        if via_pvalues:
            values = -np.sign(values) * special.ndtri(pvalues / 2)
        return values, special.ndtri, f"N(0, 1){note}"
    df = np.max(statistic.df)
    if via_pvalues:
        values = special.chdtri(df, pvalues)
    return values, lambda p: special.chdtri(df, 1 - p), f"χ²({df:g}){note}"


def discrepancy(axes: Axes, pvalues: Mapping[str, Array]) -> None:
    """Draw Davidson and MacKinnon's plot of the actual less the nominal size, for each named set of p-values."""
    nominal = np.linspace(0, 0.25, 101)
    fewest_reps = min(map(len, pvalues.values()))
    half_width = 1.96 * np.sqrt(nominal * (1 - nominal) / fewest_reps)
    axes.fill_between(nominal, -half_width, half_width, label="95% pointwise band", **_BAND)
    axes.axhline(0, **_REFERENCE_LINE)
    for index, (name, values) in enumerate(pvalues.items()):
        actual = np.searchsorted(np.sort(values), nominal, "right") / len(values)
        axes.plot(nominal, actual - nominal, label=name, markevery=(index + 4, 12), **series_style(index))
    axes.set(xlabel="nominal size", ylabel="actual less nominal size")


def zipper(axes: Axes, target: Target) -> None:
    """Draw the intervals, ranked by how far they lie from the truth. At 95%, those that miss should be the top 5%."""
    target = target.having("interval")
    low, high = target.interval(target.level)
    covers = target.covers(target.level)
    with np.errstate(all="ignore"):
        if target.has("estimate") and target.has("se"):
            distance = target.errors / target["se"]
        else:  # from the interval's centre, in half widths
            distance = (low + high - 2 * target.truth) / (high - low)
    order = np.lexsort((towards(target.side, distance), ~covers))

    ranks = np.unique(np.linspace(0, len(order) - 1, _ZIPPER_INTERVALS).astype(int))
    percentiles = 100 * (ranks + 0.5) / len(order)
    shown = order[ranks]
    ends = np.concatenate([low[shown], high[shown], [target.truth]])
    limits = np.quantile(
        ends[np.isfinite(ends)], [0.005, 0.995]
    )  # so that a wild interval does not set the scale
    if np.isinf(ends).any() and np.isfinite(ends).sum() > 2:  # open ends need room, and many others are wild
        lower, upper = np.quantile(ends[np.isfinite(ends)], [0.2, 0.8])
        margin = upper - lower
        limits = np.array([min(lower, target.truth) - margin, max(upper, target.truth) + margin])
    left = np.where(low[shown] > high[shown], np.nan, np.clip(low[shown], *limits))  # a set may be empty
    right = np.clip(high[shown], *limits)
    gaps = [np.clip([start[shown], stop[shown]], *limits) for start, stop in target.gaps(target.level)]

    for chosen, colour, label in (
        (covers[shown], "#a9cfe8", "covers"),
        (~covers[shown], "#8c2d04", "misses"),
    ):
        # One line that NaN breaks after each interval draws much faster than a line for each.
        x = np.column_stack([left, right, np.full(len(shown), np.nan)])[chosen].ravel()
        y = percentiles[chosen].repeat(3)
        axes.plot(x, y, color=colour, linewidth=0.7, solid_capstyle="butt", label=label)
    for start, stop in gaps:
        is_gap = start < stop
        axes.hlines(
            percentiles[is_gap], start[is_gap], stop[is_gap], color="white", linewidth=0.9, zorder=2.1
        )
    axes.axvline(target.truth, color="black", linewidth=0.7, zorder=2.2)
    axes.axhline(100 * target.level, color="black", linewidth=0.7, linestyle="--", label="nominal coverage")
    axes.set(
        xlabel=f"{target.level:.0%} interval",
        ylabel=f"percentile of {('|t|', 't', '-t')[target.side]}",
        ylim=(0, 101),
    )


def function_estimates(axes: Axes, target: Target) -> None:
    """Draw the true function, the mean of its estimates, and their central 95% at each point."""
    target = target.having("curve")
    on_line, xlabel = middle_slice(target.grid["points"], target.grid["arguments"])
    x = target.grid["points"][0][on_line]
    estimates = target["curve"][:, on_line]
    low, high = np.quantile(estimates, [0.025, 0.975], axis=0)

    axes.fill_between(x, low, high, label="95% of the estimates", **_BAND)
    axes.plot(x, target.grid["truth"][on_line], color="black", label="true")
    axes.plot(x, estimates.mean(0, dtype=float), color=RED, linestyle="--", label="mean estimate")
    axes.set(xlabel=xlabel, ylabel=target.name)


# Measures across cells


def curves(
    axes: Axes,
    series: Mapping[str, Sequence[CurvePoint]],
    xlabel: str,
    ylabel: str,
    nominal: float | None = None,
    allow_log: bool = False,
) -> None:
    """Draw named curves of a measure that cannot be negative, each shaded by two Monte Carlo errors.

    A line marks any `nominal` value. With `allow_log`, values that range widely get a logarithmic axis.
    """
    all_points: list[CurvePoint] = []
    for index, (name, points) in enumerate(series.items()):
        all_points += points
        x, y, mcse = _coordinates(sorted(points))
        style = series_style(index, markers=len(x) < 100)
        axes.plot(x, y, label=name or None, markevery=1 + len(x) // 24, **style)
        if mcse.any():
            low = np.maximum(y - 2 * mcse, 0)
            axes.fill_between(x, low, y + 2 * mcse, color=style["color"], alpha=0.13, linewidth=0)
    if nominal is not None:
        axes.axhline(nominal, **_REFERENCE_LINE)

    x, y, _ = _coordinates(all_points)
    if allow_log:
        _log_scale_if_wide(axes, y)
    positions = np.unique(x[np.isfinite(y)])
    if 1 < len(positions) <= 9 and (positions % 1 == 0).all():  # such as a few dimensions
        axes.set_xticks(positions)
    axes.set(xlabel=xlabel, ylabel=ylabel)


def _coordinates(points: Sequence[CurvePoint]) -> Array:
    """Return the rows x, y and error, also if there are no points."""
    return np.array(points, float).reshape(-1, 3).T


def _log_scale_if_wide(axes: Axes, values: Array) -> None:
    """Make the y axis logarithmic, if the values are positive and differ by a factor of more than 50."""
    values = values[np.isfinite(values)]
    if len(values) and 0 < 50 * values.min() < values.max():
        axes.set(yscale="log", ylim=(values.min() / 2, values.max() * 2))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def convergence(axes: Axes, rates: Mapping[str, ConvergenceRate], series: Sequence[str]) -> None:
    """Plot an error measure against n on logarithmic scales, with fitted lines, and their slopes in a corner.

    `series` names the rates to draw. One that this panel lacks keeps its style, so that all panels agree.
    """
    lines = []
    slopes = []
    for index, name in enumerate(series):
        if name in rates:
            rate = rates[name]
            lines.append(_plot_rate(axes, rate, name, series_style(index)))
            slope, error = format_with_error(rate.value, rate.mcse)
            slopes.append(f"{slope} ({error})".replace("-", "\u2212"))
    statistic = next(iter(rates.values())).statistic
    axes.set(xscale="log", yscale="log", xlabel="n", ylabel=heading(statistic))

    low, high = axes.get_ylim()
    room_for_slopes = (high / low) ** (0.07 * ceil(len(slopes) / 2))
    axes.set_ylim(low / room_for_slopes, high)
    axes.legend(lines, slopes, loc="lower left", ncols=2, fontsize=7, columnspacing=1, labelspacing=0.2)

    sizes = np.unique(np.concatenate([rate.sizes for rate in rates.values()]))
    axes.xaxis.set_major_locator(FixedLocator(sizes.tolist(), nbins=5))
    if high <= 8 * low:
        axes.yaxis.set_major_locator(round_ticks(5))
    elif high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()


def _plot_rate(axes: Axes, rate: ConvergenceRate, name: str, style: Mapping[str, Any]) -> Line2D:
    """Draw the points with bars of two Monte Carlo errors, and return the fitted line."""
    values = np.array([row.value for row in rate.rows])
    errors = np.array([row.mcse for row in rate.rows])
    factor = np.exp(2 * errors / values)  # two errors of the logarithm
    axes.vlines(rate.sizes, values / factor, values * factor, color=style["color"], linewidth=0.8)
    axes.plot(rate.sizes, values, color=style["color"], marker=style["marker"], linestyle="")

    log_sizes = np.log(rate.sizes)
    fitted = np.exp(np.log(values).mean() + rate.value * (log_sizes - log_sizes.mean()))
    (line,) = axes.plot(rate.sizes, fitted, label=name or None, markevery=[], **style)
    return line


def loop_measure(axes: Axes, series: Mapping[str, Array], ylabel: str, nominal: float | None) -> None:
    """Draw a measure in a nested-loop plot: each named series has one step for each design."""
    for index, (name, values) in enumerate(series.items()):
        _steps(axes, values, label=name or None, **series_style(index, markers=False))
    all_values = np.array(list(series.values()))
    if nominal is None:
        _log_scale_if_wide(axes, all_values)
    else:
        axes.axhline(nominal, **_REFERENCE_LINE)
    axes.set(xticks=[], ylabel=ylabel, xlim=(0, all_values.shape[1]))


def loop_designs(axes: Axes, loops: Mapping[str, Sequence[str]]) -> None:
    """Draw the foot of a nested-loop plot: a staircase of each key's label in every design, the outermost on top."""
    for depth, (name, labels) in enumerate(loops.items()):
        levels = list(dict.fromkeys(labels))
        heights = 0.45 * np.array([levels.index(label) for label in labels]) / max(len(levels) - 1, 1)
        _steps(axes, heights - depth, color=GREY, linewidth=0.8)
        axes.text(0, 0.55 - depth, f"{name}: {listed(levels)}"[:_LOOP_LABEL_CHARACTERS], color=GREY)
    axes.set(xlim=(0, len(labels)), ylim=(0.9 - len(loops), 1))
    axes.set_axis_off()


def _steps(axes: Axes, values: Array, **style: Any) -> None:
    """Draw value i as a level from i to i + 1."""
    axes.plot(np.arange(len(values) + 1), np.append(values, values[-1]), drawstyle="steps-post", **style)


# Beside print


def z_values(axes: Axes, z: Array, loose: Array) -> None:
    """Plot the gaps from print against the quantiles of N(0, 1). Circles mark the `loose` comparisons."""
    order = np.argsort(z)
    z = z[order]
    loose = loose[order]
    expected = special.ndtri((np.arange(len(z)) + 0.5) / max(len(z), 1))

    axes.axhspan(-3, 3, color="#efefef", linewidth=0, label="within three errors")
    axes.axline((0, 0), slope=1, **_REFERENCE_LINE)
    inside = np.abs(z) <= _LARGEST_Z
    dots = inside & ~loose
    axes.plot(expected[dots], z[dots], ".", color=BLUE, label="a printed number")
    circles = inside & loose
    if circles.any():
        label = "one that confirms little"
        axes.plot(
            expected[circles], z[circles], "o", color=RED, fillstyle="none", markeredgewidth=0.6, label=label
        )
    at_edge = np.clip(z, -_LARGEST_Z, _LARGEST_Z)
    for marker, beyond in (("^", z > _LARGEST_Z), ("v", z < -_LARGEST_Z)):
        axes.plot(expected[beyond], at_edge[beyond], marker, color="black")
    limit = _LARGEST_Z + 0.4
    axes.set(xlabel="quantiles of N(0, 1)", ylabel="z", xlim=(-3.5, 3.5), ylim=(-limit, limit))

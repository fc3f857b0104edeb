"""The panels of each kind of plot, drawn on Matplotlib's axes.

`figure` draws a `Page`. Each kind has a function of the axes, the series of one panel, and the page. `qq`,
`discrepancy`, `zipper` and `function` show the replications themselves. `curves`, `pointwise`, `convergence` and the
two parts of a nested-loop plot show measures, and `z_values` the gaps from published numbers. Whatever a panel gives
a label appears in the legend of its figure.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator
from scipy import special

from ...core.numerics.laws import Statistic, critical_t, equal_tailed, towards
from ...fields import Array
from ..measures import is_test_rate, nominal_level, parse_rate
from ..montecarlo import rate
from ..names import concatenated, for_matplotlib, joined
from ..tables.digits import format_with_error
from .canvas import BLUE, GREY, LIGHT_GREY, RED, Panel, draw, series_style
from .fitted import middle_slice
from .layout import Item, Page, grouped, place_of, varying_keys
from .plot import WIDTHS

_REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "zorder": 1.5}
_BAND: dict[str, Any] = {"color": LIGHT_GREY, "linewidth": 0}
_MOST_BARS = 20  # on a curve. With more points, its errors are shaded
_IDEALS = {"bias": 0.0, "median_bias": 0.0, "sieve_bias": 0.0, "se_over_sd": 1.0}
_SERIES_IN_COLUMN = 5  # that a figure of one column's width can tell apart
_QQ_POINTS = 121
_ZIPPER_INTERVALS = 300
_LARGEST_Z = 6.0
_LOOP_VALUES = 8  # that are listed for a key


class Series(NamedTuple):
    """The items of one series in one panel, with its `label` for the legend and its keywords for ``Axes.plot``."""

    label: str
    style: dict[str, Any]
    items: list[Item]


def _changed(style: dict[str, Any], **changes: Any) -> dict[str, Any]:
    return style | changes


def figure(page: Page) -> Figure:
    """Draw a page. A series has one style in all panels, and panels of one statistic share their y axis."""
    plot = page.plot
    if plot.kind == "power" and len(grouped(page.items, ["statistic"])) > 2 and "statistic" in plot.panels:
        are_rates = all(is_test_rate(item.statistic) for item in page.items)
        # The tests then head the panels.
        plot = replace(plot, ylabel=plot.ylabel or "rejection rate" * are_rates)
    numbers = {place: number for number, place in enumerate(page.series)}
    on_y_axis = "target" if plot.kind == "function" else "statistic" if page.items[0].heading else ""
    title_keys = [key for key in plot.panels if key != on_y_axis or plot.ylabel]

    panels = []
    for items in page.panels.values():
        series = []
        for place in sorted({place_of(item, plot.series) for item in items}, key=numbers.__getitem__):
            chosen = [item for item in items if place_of(item, plot.series) == place]
            label = for_matplotlib(page.title(chosen[0], plot.series))
            series.append(Series(label, series_style(numbers[place], plot.grey), chosen))
        plot_panel = partial(_DRAWERS.get(plot.kind, curves), series=series, page=page)
        panels.append(Panel(plot_panel, page.title(items[0], title_keys), _scale(items[0], page)))

    if len(page.series) > _SERIES_IN_COLUMN and not plot.size:
        plot = replace(plot, size=(WIDTHS["page"],))
    if plot.kind == "loops":
        return draw([*panels, Panel(partial(loop_designs, page=page))], plot, columns=1)
    innermost = len({place[-1] for place in page.panels}) if len(plot.panels) > 1 else 0
    is_grid = 1 < innermost <= 4 and len(panels) % innermost == 0
    return draw(panels, plot, innermost if is_grid else None)


def _scale(item: Item, page: Page) -> object:
    """Return what the panels that share this item's y axis have in common, or None if it has an axis of its own."""
    if page.plot.kind in ("qq", "function", "convergence"):  # where one wild cell would flatten the others
        return None
    keys = [key for key in ("target", "statistic") if key in page.plot.panels]
    if page.plot.kind in ("power", "pointwise") and is_test_rate(item.statistic):
        keys = []
    return place_of(item, keys)


# The replications of a cell


def qq(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Plot the order statistics of a test against their medians under its null law, in pointwise 95% bands.

    The i-th smallest of R uniform draws is Beta(i, R + 1 - i), and the law's quantile function carries that over.
    The ranks that are shown are evenly spaced on the normal scale, so that the tails are complete.
    """
    laws = []
    for label, style, (item,) in series:
        target = item.target
        test = item.test or next(iter(target.tests))
        target = target.having_test(test)
        if not target.ok.any():
            continue
        values, quantile_function, law = _null_law(target.tests[test])
        reps = len(values)
        normal_scores = np.linspace(-1, 1, _QQ_POINTS) * special.ndtri(1 - 0.5 / reps)
        ranks = np.unique(np.ceil(reps * special.ndtr(normal_scores)))
        low, expected, high = (
            quantile_function(special.betaincinv(ranks, reps + 1 - ranks, p)) for p in (0.025, 0.5, 0.975)
        )
        if law not in laws:
            laws.append(law)
            axes.fill_between(expected, low, high, label="95% pointwise band", **_BAND)
            axes.plot(expected, expected, **_REFERENCE_LINE)
        dots = _changed(style, linestyle="", markersize=2.2 if label else 1.3)
        axes.plot(expected, np.sort(values)[ranks.astype(int) - 1], label=label or "simulated", **dots)
    axes.set(xlabel=f"quantiles of {' or '.join(laws)}", ylabel="simulated quantiles")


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


def discrepancy(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw Davidson and MacKinnon's plot of the actual less the nominal size."""
    nominal = np.linspace(0, 0.25, 101)
    pvalues = [item.target.having_test(item.test).pvalues(item.test) for _, _, (item,) in series]
    half_width = 1.96 * np.sqrt(nominal * (1 - nominal) / min(map(len, pvalues)))
    axes.fill_between(nominal, -half_width, half_width, label="95% pointwise band", **_BAND)
    axes.axhline(0, **_REFERENCE_LINE)
    for index, ((label, style, _), values) in enumerate(zip(series, pvalues, strict=True)):
        actual = np.searchsorted(np.sort(values), nominal, "right") / len(values)
        axes.plot(nominal, actual - nominal, label=label, markevery=(index + 4, 12), **style)
    axes.set(xlabel="nominal size", ylabel="actual less nominal size")


def zipper(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw the intervals, ranked by how far they lie from the truth. At 95%, those that miss should be the top 5%."""
    target = series[0].items[0].target.having("interval")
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
    limits = np.quantile(ends[np.isfinite(ends)], [0.005, 0.995])  # so that no wild interval sets the scale
    if np.isinf(ends).any() and np.isfinite(ends).sum() > 2:  # open ends need room, and many others are wild
        lower, upper = np.quantile(ends[np.isfinite(ends)], [0.2, 0.8])
        margin = upper - lower
        limits = np.array([min(lower, target.truth) - margin, max(upper, target.truth) + margin])
    left = np.where(low[shown] > high[shown], np.nan, np.clip(low[shown], *limits))  # a set may be empty
    right = np.clip(high[shown], *limits)

    colours = ("#c8c8c8", "#222222") if page.plot.grey else ("#a9cfe8", "#8c2d04")
    for chosen, colour, label in zip(
        (covers[shown], ~covers[shown]), colours, ("covers", "misses"), strict=True
    ):
        # One line that NaN breaks after each interval draws much faster than a line for each.
        x = np.column_stack([left, right, np.full(len(shown), np.nan)])[chosen].ravel()
        y = percentiles[chosen].repeat(3)
        axes.plot(x, y, color=colour, linewidth=0.7, solid_capstyle="butt", label=label)
    for gap in target.gaps(target.level):
        start, stop = np.clip([end[shown] for end in gap], *limits)
        is_gap = start < stop
        axes.hlines(percentiles[is_gap], start[is_gap], stop[is_gap], "white", linewidth=0.9, zorder=2.1)
    axes.axvline(target.truth, color="black", linewidth=0.7, zorder=2.2)
    axes.axhline(100 * target.level, color="black", linewidth=0.7, linestyle="--", label="nominal coverage")
    ratio = ("|t|", "t", "-t")[target.side]
    axes.set(xlabel=f"{100 * target.level:g}% interval", ylabel=f"percentile of {ratio}", ylim=(0, 101))


def function(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw the true function, the mean of its estimates, and their central 95% at each point.

    Several series have thin lines in the place of a band, and each a true function of its own if they differ in it.
    """
    truths: list[Array] = []
    for label, style, (item,) in series:
        target = item.target.having("curve")
        on_line, xlabel = middle_slice(target.grid["points"], target.grid["arguments"])
        x = target.grid["points"][0][on_line]
        estimates = target["curve"][:, on_line]
        limits = np.quantile(estimates, [0.025, 0.975], axis=0)
        truth = target.grid["truth"][on_line]
        if len(page.series) == 1:
            axes.fill_between(x, *limits, label="95% of the estimates", **_BAND)
            style = series_style(1, page.plot.grey) | {"marker": ""}
        else:
            axes.plot(x, limits.T, **_changed(style, marker="", linewidth=0.4))
            axes.plot([], [], color=GREY, linewidth=0.4, label="95% of the estimates")
        if not any(np.array_equal(truth, other) for other in truths):
            truths.append(truth)
            axes.plot(x, truth, color="#888888", linewidth=1.8, label="true")
        mean = estimates.mean(0, dtype=float)
        axes.plot(x, mean, label=label or "mean estimate", markevery=1 + len(x) // 10, **style)
    ylabel = page.names.given.get(target.name, target.name)
    axes.set(xlabel=for_matplotlib(xlabel), ylabel=for_matplotlib(ylabel))


# Measures


def curves(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw each series' values against a key. Values that are no numbers stand side by side, and are not joined."""
    plot = page.plot
    places = list(page.series)
    for label, style, items in series:
        items = sorted(items, key=page.position)
        x = np.array([page.position(item) for item in items], float)
        if page.categories:
            offset = places.index(place_of(items[0], plot.series)) - (len(places) - 1) / 2
            x += offset * min(0.15, 0.7 / len(places))
            style = _changed(style, linestyle="", markersize=4)
        values, errors, theory = np.array([(item.value, item.mcse, item.theory) for item in items]).T
        _plot_curve(axes, x, values, errors * plot.mcse, Series(label, style, items))
        if np.isfinite(theory).any():
            _plot_theory(axes, x, theory, style["color"], is_joined=not page.categories and len(x) > 1)

    items = [item for _, _, items in series for item in items]
    _finish_y_axis(axes, items, page)
    axes.set_xlabel(for_matplotlib(page.names.key(plot.x)))
    if page.categories:
        headings = {item.labels[plot.x]: item.heading for item in page.items} if plot.x == "statistic" else {}
        labels = [
            headings.get(label) or page.names.value(plot.x, label) or "default" for label in page.categories
        ]
        axes.xaxis.set_major_locator(FixedLocator(range(len(labels))))
        axes.xaxis.set_major_formatter(FixedFormatter([for_matplotlib(label) for label in labels]))
        axes.set_xlim(-0.5, len(labels) - 0.5)
    else:
        positions = [page.position(item) for item in page.items]
        _tick_at(axes, positions, plot.xscale == "log" or (plot.xscale == "auto" and _is_wide(positions)))


def _plot_curve(axes: Axes, x: Array, values: Array, errors: Array, series: Series) -> None:
    """Draw a curve with two Monte Carlo errors on either side, as bars or as shading. A rate's stay within [0, 1]."""
    label, style, items = series
    if np.isinf(values).any():
        _mark_infinite(axes, x, values, style["color"])
    values = np.where(np.isfinite(values), values, np.nan)
    if len(x) > 100:
        style = _changed(style, marker="")
    axes.plot(x, values, label=label, markevery=1 + len(x) // 24, **style)
    errors = np.where(np.isfinite(errors), errors, 0)
    if not errors.any():
        return
    low, high = values - 2 * errors, values + 2 * errors
    if all(_nominal(item.statistic) for item in items):
        low, high = np.clip([low, high], 0, 1)
    if len(x) > _MOST_BARS:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    else:
        axes.vlines(x, low, high, style["color"], linewidth=0.6, zorder=style["zorder"] - 1)


def _mark_infinite(axes: Axes, x: Array, values: Array, colour: str) -> None:
    """Put an arrow at the panel's edge for each infinite value, such as the mean length of unbounded sets."""
    for sign, edge, marker, label in (
        (1, 1, r"$\uparrow$", "infinite"),
        (-1, 0, r"$\downarrow$", "minus infinite"),
    ):
        at = x[values == sign * np.inf]
        if len(at):
            style: dict[str, Any] = {
                "marker": marker,
                "markersize": 7,
                "markeredgewidth": 0.2,
                "linestyle": "",
            }
            heights = np.full(len(at), edge - 0.04 * sign)
            axes.plot(at, heights, color=colour, transform=axes.get_xaxis_transform(), label=label, **style)


def _plot_theory(axes: Axes, x: Array, theory: Array, colour: str, is_joined: bool) -> None:
    """Draw what asymptotic theory predicts as a broad pale line. The legend has one entry for all of them."""
    style: dict[str, Any] = {"alpha": 0.25, "linewidth": 3.5, "zorder": 1.8}
    if not is_joined:
        style |= {"linestyle": "", "marker": "_", "markersize": 10, "markeredgewidth": 3.5}
    axes.plot(x, theory, color=colour, **style)
    axes.plot([], [], color="black", label="asymptotic theory", **style)


def _nominal(statistic: str) -> float | None:
    """Return the level that a rejection rate or a coverage should have, and None for any other statistic."""
    return nominal_level(statistic) if is_test_rate(statistic) or "coverage_" in statistic else None


def _finish_y_axis(axes: Axes, items: Sequence[Item], page: Page) -> None:
    """Mark the nominal levels or the ideal values of a panel's statistics, and choose the axis' label and scale."""
    statistics = list(dict.fromkeys(item.statistic for item in items))
    levels = dict.fromkeys(filter(None, map(_nominal, statistics)))
    for level in levels:
        axes.axhline(level, label="nominal level", **_REFERENCE_LINE)
    ideals = {_IDEALS[statistic] for statistic in statistics if statistic in _IDEALS}
    for ideal in ideals:
        axes.axhline(ideal, **_REFERENCE_LINE)

    headings = dict.fromkeys(item.heading for item in items)
    if len(headings) == 1:
        axes.set_ylabel(for_matplotlib(items[0].heading))
    elif all(map(is_test_rate, statistics)):
        axes.set_ylabel("rejection rate")
    scale = _scale(items[0], page)
    may_be_log = not (levels or ideals or any("bias" in statistic for statistic in statistics))
    sharing = [item for item in page.items if _scale(item, page) == scale]
    values = [value for item in sharing for value in (item.value, item.theory) if np.isfinite(value)]
    if page.plot.yscale == "log" or (page.plot.yscale == "auto" and may_be_log and _is_wide(values)):
        positive = [value for value in (*values, *levels) if value > 0] or [1.0]
        axes.set(yscale="log", ylim=(min(positive) / 2, max(positive) * 2))


def _is_wide(values: Sequence[float]) -> bool:
    """Say whether values are positive and differ by a factor of more than 50, which calls for a logarithmic axis."""
    return bool(values) and 0 < 50 * min(values) < max(values)


def _tick_at(axes: Axes, positions: Iterable[float], is_log: bool) -> None:
    """Choose the scale of the x axis, and put its ticks at the simulated values if these are few and well apart."""
    ticks = np.unique(list(positions))
    if is_log:
        axes.set_xscale("log")
    places = np.log(ticks) if is_log else ticks
    is_spread = len(ticks) == 1 or np.diff(places).min() >= np.ptp(places) / 8.5
    if is_spread and (is_log or (ticks % 1 == 0).all()):
        axes.xaxis.set_major_locator(FixedLocator(ticks.tolist()))
    elif not is_log and (ticks % 1 == 0).all():
        axes.locator_params("x", integer=True)


def pointwise(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw the rate at which the t test of h(x) rejects its true value, at each x."""
    for label, style, (item,) in series:
        target = item.target.having("curve_se")
        if not target.ok.any():
            continue
        test, _, level = parse_rate(item.statistic)
        variance_df = None if "chi2" in test else target.fields.get("curve_terms")
        critical = critical_t(equal_tailed(1 - level, target.side), variance_df, target.kernel)
        rejects = target.map_curve_errors(partial(towards, target.side)) > critical * target["curve_se"]
        on_line, xlabel = middle_slice(target.grid["points"], target.grid["arguments"])
        sizes = [rate(at_point) for at_point in rejects.T[on_line]]
        values, errors = np.array([(size.value, size.mcse) for size in sizes]).T
        x = target.grid["points"][0][on_line]
        _plot_curve(axes, x, values, errors * page.plot.mcse, Series(label, style, [item]))
        axes.set_xlabel(for_matplotlib(xlabel))
    _finish_y_axis(axes, [item for _, _, (item,) in series], page)


def convergence(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Plot an error measure against n on logarithmic scales, with fitted lines, and their slopes in a corner."""
    lines = []
    slopes = []
    sizes = []
    for label, style, (item,) in series:
        assert item.rate is not None
        n = item.rate.sizes
        values, errors = np.array([(row.value, row.mcse) for row in item.rate.rows]).T
        if page.plot.mcse:
            factor = np.exp(2 * errors / values)  # two errors of the logarithm
            axes.vlines(n, values / factor, values * factor, color=style["color"], linewidth=0.6)
        axes.plot(n, values, **_changed(style, linestyle=""))
        fitted = np.exp(np.log(values).mean() + item.rate.value * (np.log(n) - np.log(n).mean()))
        lines += axes.plot(n, fitted, label=label, markevery=[], **style)
        slope, error = format_with_error(item.rate.value, item.rate.mcse)
        slopes.append(f"{slope} ({error})".replace("-", "\u2212"))
        sizes += n
    ylabel = joined(", ", dict.fromkeys(item.heading for _, _, (item,) in series))
    axes.set(
        yscale="log", xlabel=for_matplotlib(page.names.given.get("dgp.n", "n")), ylabel=for_matplotlib(ylabel)
    )
    _tick_at(axes, sizes, is_log=True)

    low, high = axes.get_ylim()
    room_for_slopes = (high / low) ** (0.13 * ceil(len(slopes) / 2))
    axes.set_ylim(low / room_for_slopes, high)
    spacing = {"columnspacing": 0.6, "labelspacing": 0.1, "handletextpad": 0.3, "borderaxespad": 0.1}
    axes.legend(lines, slopes, loc="lower left", ncols=2, fontsize=6, handlelength=1.6, **spacing)


# The nested-loop plot of Rücker and Schwarzer (2014), which shows a sweep over many keys in one picture. One key
# gives the curves. The combinations of the others lie along the x axis, in the order in which nested loops would
# visit them. Each statistic has a panel, and a last one shows the loops.


def _loops(page: Page) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the keys of the loops, the outermost first, and their values at each position."""
    keys = [key for key in varying_keys(page.items) if key not in page.plot.placed]
    return keys, list(grouped(page.items, keys))


def loop_measure(axes: Axes, series: Sequence[Series], page: Page) -> None:
    """Draw a measure in a nested-loop plot: each series has one step for each design."""
    keys, designs = _loops(page)
    for label, style, items in series:
        values = {place_of(item, keys): item.value for item in items}
        steps = np.array([values.get(design, np.nan) for design in designs])
        _steps(axes, steps, label=label, **_changed(style, marker=""))
    _finish_y_axis(axes, [item for _, _, items in series for item in items], page)
    axes.set(xticks=[], xlim=(0, len(designs)))


def loop_designs(axes: Axes, page: Page) -> None:
    """Draw the foot of a nested-loop plot: a staircase of each key's value in every design, the outermost on top."""
    keys, designs = _loops(page)
    for depth, (key, labels) in enumerate(zip(keys, zip(*designs, strict=True), strict=True)):
        levels = list(dict.fromkeys(labels))
        heights = 0.45 * np.array([levels.index(label) for label in labels]) / max(len(levels) - 1, 1)
        _steps(axes, heights - depth, color=GREY, linewidth=0.8)
        values = [page.names.value(key, label) for label in levels]
        if len(values) > _LOOP_VALUES:
            values[3:-1] = ["…"]
        text = for_matplotlib(concatenated(page.names.key(key), ": ", joined(", ", values)))
        axes.text(0, 0.55 - depth, text, color=GREY, fontsize=8, clip_on=True)
    axes.set(xlim=(0, len(designs)), ylim=(0.9 - len(keys), 1))
    axes.set_axis_off()


def _steps(axes: Axes, values: Array, **style: Any) -> None:
    """Draw value i as a level from i to i + 1."""
    axes.plot(np.arange(len(values) + 1), np.append(values, values[-1]), drawstyle="steps-post", **style)


_DRAWERS: dict[str, Callable[..., None]] = {
    "qq": qq,
    "discrepancy": discrepancy,
    "zip": zipper,
    "function": function,
    "pointwise": pointwise,
    "convergence": convergence,
    "loops": loop_measure,
}  # all other kinds are curves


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

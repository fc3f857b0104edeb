"""The plots, each drawn on one panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ...core.numerics.laws import Statistic
from ...fields import Array
from ..replications import Target
from .canvas import BAND, BLUE, GREY, RED, series_style
from .fitted import middle_slice

Curve = Sequence[tuple[float, float, float]]  # x, y and the Monte Carlo error of y


def _against_null(statistic: Statistic) -> tuple[Array, Any, str]:
    """The values to plot, the quantile function of their null law, and its name.

    Where the degrees of freedom differ between replications, each value is moved to the limit law
    through its p-value.
    """
    value, plain = statistic.value, statistic.denominator is not None
    terms = statistic.denominator if plain else statistic.terms
    if statistic.pvalue is not None:
        return statistic.pvalue, lambda p: p, "uniform (p-values)"
    m = terms[0] if terms is not None and np.ptp(terms) == 0 else None
    tail = None if terms is None or m is not None else np.maximum(statistic.pvalues(), 1e-300)
    note = "" if tail is None else ", via p-values"
    if statistic.df is None:
        if m is not None:
            return value, lambda p: special.stdtrit(m, p), f"t({m:g})"
        return (
            value if tail is None else -np.sign(value) * special.ndtri(tail / 2),
            special.ndtri,
            f"N(0, 1){note}",
        )
    df = np.max(statistic.df)
    if m is not None:
        spare = m if plain else m - df + 1
        return value * spare / (m * df), lambda p: special.fdtri(df, spare, p), f"F({df:g}, {spare:g})"
    return (
        value if tail is None else special.chdtri(df, tail),
        lambda p: special.chdtri(df, 1 - p),
        f"χ²({df:g}){note}",
    )


def qq(axes: Axes, statistic: Statistic) -> None:
    """Order statistics against their medians under the null law, inside their pointwise 95% bands."""
    values, quantile, law = _against_null(statistic)
    count = len(values)
    ranks = np.unique(np.ceil(count * special.ndtr(np.linspace(-1, 1, 241) * special.ndtri(1 - 0.5 / count))))
    low, middle, high = (
        quantile(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.5, 0.975)
    )
    axes.fill_between(middle, low, high, color=BAND, linewidth=0, label="95% pointwise band")
    axes.plot(middle, middle, color=GREY, linewidth=0.7)
    axes.plot(
        middle, np.sort(values)[ranks.astype(int) - 1], ".", color=BLUE, markersize=2.6, label="simulated"
    )
    axes.set(xlabel=f"quantiles of {law}", ylabel="simulated quantiles")


def gaps(axes: Axes, z: Array, loose: Array, reach: float = 6.0) -> None:
    """z values against N(0, 1), with those beyond `reach` at the edge."""
    order = np.argsort(z)
    z, loose, expected = z[order], loose[order], special.ndtri((np.arange(len(z)) + 0.5) / max(len(z), 1))
    axes.axhspan(-3, 3, color="#efefef", linewidth=0, label="within three errors")
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
    inside = np.abs(z) <= reach
    axes.plot(expected[inside & ~loose], z[inside & ~loose], ".", color=BLUE, label="a printed number")
    if (some := inside & loose).any():
        axes.plot(
            expected[some],
            z[some],
            "o",
            color=RED,
            fillstyle="none",
            mew=0.6,
            label="one that confirms little",
        )
    for marker, some in (("^", z > reach), ("v", z < -reach)):
        axes.plot(expected[some], np.clip(z[some], -reach, reach), marker, color="black")
    axes.set(xlabel="quantiles of N(0, 1)", ylabel="z", xlim=(-3.5, 3.5), ylim=(-reach - 0.4, reach + 0.4))


def discrepancy(axes: Axes, pvalues: Mapping[str, Array]) -> None:
    """Davidson and MacKinnon's plot of actual less nominal size."""
    nominal, count = np.linspace(0, 0.25, 101), min(map(len, pvalues.values()))
    half = 1.96 * np.sqrt(nominal * (1 - nominal) / count)
    axes.fill_between(nominal, -half, half, color=BAND, linewidth=0, label="95% pointwise band")
    axes.axhline(0, color=GREY, linewidth=0.7)
    for index, (name, values) in enumerate(pvalues.items()):
        actual = np.searchsorted(np.sort(values), nominal, "right") / len(values)
        axes.plot(nominal, actual - nominal, label=name, markevery=(index + 4, 12), **series_style(index))
    axes.set(xlabel="nominal size", ylabel="actual less nominal size")


def zipper(axes: Axes, target: Target) -> None:
    """Intervals, ranked by how far they lie from the truth. Those that miss it should fill the top 5%."""
    target = target.having("interval")
    (low, high), truth = target.interval(target.level), target.record.truths[target.name]
    covers = (low <= truth) & (truth <= high)
    with np.errstate(all="ignore"):
        wald = target.has("estimate") and target.has("se")
        ratios = target.errors / target["se"] if wald else (low + high - 2 * truth) / (high - low)
        order = np.lexsort((np.abs(ratios), ~covers))
    ranks = np.unique(np.linspace(0, len(order) - 1, 300).astype(int))
    shown, height = order[ranks], 100 * (ranks + 0.5) / len(order)
    ends = np.concatenate([low[shown], high[shown], [truth]])
    left, right = np.quantile(ends[np.isfinite(ends)], [0.005, 0.995])
    for inside, colour, name in ((True, "#a9cfe8", "covers"), (False, "#8c2d04", "misses")):
        some = covers[shown] == inside
        x = np.stack(
            [low[shown][some], high[shown][some], np.nan * height[some]], 1
        )  # one broken line is quick
        line = np.clip(x, left, right).ravel(), height[some].repeat(3)
        axes.plot(*line, color=colour, linewidth=0.7, solid_capstyle="butt", label=name)
    axes.axvline(truth, color="black", linewidth=0.7)
    axes.axhline(100 * target.level, color="black", linewidth=0.7, linestyle="--", label="nominal coverage")
    axes.set(xlabel=f"{target.level:.0%} interval", ylabel="percentile of |t|", ylim=(0, 101))


def function(axes: Axes, target: Target) -> None:
    """The true function, the mean estimate and its 95% Monte Carlo band."""
    target, grid = target.having("curve"), target.grid
    on, label = middle_slice(grid["points"], grid["arguments"])
    low, high = np.quantile(target["curve"], [0.025, 0.975], axis=0)
    x = grid["points"][0][on]
    axes.fill_between(x, low[on], high[on], color=BAND, linewidth=0, label="95% of the estimates")
    axes.plot(x, grid["truth"][on], color="black", label="true")
    axes.plot(x, target["curve"].mean(0, dtype=float)[on], color=RED, linestyle="--", label="mean estimate")
    axes.set(xlabel=label, ylabel=target.name)


def logarithmic(axes: Axes, y: Array) -> None:
    """A logarithmic y axis, if the values have a wide range."""
    if len(y := y[np.isfinite(y)]) and 0 < 50 * y.min() < y.max():
        axes.set(yscale="log", ylim=(y.min() / 2, y.max() * 2))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.minorticks_off()


def lines(
    axes: Axes,
    curves: Mapping[str, Curve],
    xlabel: str,
    ylabel: str,
    nominal: float | None = None,
    log: bool = False,
) -> None:
    """Curves, each shaded by two Monte Carlo errors. With `log`, a wide range gets a logarithmic axis."""
    everything = np.array([point for curve in curves.values() for point in curve], float).reshape(-1, 3)
    for index, (name, curve) in enumerate(curves.items()):
        x, y, error = np.array(sorted(curve), float).reshape(-1, 3).T
        style = series_style(index, markers=len(x) < 100)
        axes.plot(x, y, label=name or None, markevery=1 + len(x) // 24, **style)
        if error.any():
            low = np.maximum(y - 2 * error, 0)  # only rates and squares come with errors
            axes.fill_between(x, low, y + 2 * error, color=style["color"], alpha=0.13, linewidth=0)
    if nominal is not None:
        axes.axhline(nominal, color=GREY, linewidth=0.7)
    x, y = everything[np.isfinite(everything[:, 1]), :2].T
    if log:
        logarithmic(axes, y)
    if 1 < len(ticks := np.unique(x)) <= 9 and (ticks % 1 == 0).all():
        axes.set_xticks(ticks)
    axes.set(xlabel=xlabel, ylabel=ylabel)

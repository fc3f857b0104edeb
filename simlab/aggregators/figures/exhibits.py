"""The figures that a paper or a study lays out for itself, and the figure of how close its tables are to print.

`FIGURES` has a function for each ``kind`` that the YAML may give. The exhibit's ``layout`` names the labels that set
its ``panels`` and its ``series`` apart.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.numerics.laws import critical_t, equal_tailed, towards
from ...papers.chen_liao_sun import delta_function
from ..comparison import EntrySpec, Exhibit, Result
from ..montecarlo import rate
from ..replications import Target
from . import fitted, plots
from .canvas import Panel, draw
from .plots import CurvePoint


def _power(exhibit: Exhibit) -> Figure:
    """Draw rejection rates against the label ``x``."""
    x_label = exhibit.spec["layout"]["x"]

    def points(entry: EntrySpec) -> list[CurvePoint]:
        measure = exhibit.measure(entry)
        return [(float(entry["labels"][x_label]), measure.value, measure.mcse)]

    return _rejection_curves(exhibit, points)


def _pointwise(exhibit: Exhibit) -> Figure:
    """Draw the size of the t test of h(x) at each x."""

    def points(entry: EntrySpec) -> list[CurvePoint]:
        target = exhibit.target(entry).having("curve_se")
        if not target.ok.any():
            return []
        variance_df = None if "chi2" in entry["measure"] else target.fields.get("curve_terms")
        critical = critical_t(equal_tailed(1 - _level(entry), target.side), variance_df, target.kernel)
        rejects = (
            target.map_curve_errors(lambda errors: towards(target.side, errors))
            > critical * target["curve_se"]
        )
        sizes = [rate(at_point) for at_point in rejects.T]
        return [(x, size.value, size.mcse) for x, size in zip(target.grid["points"][0], sizes, strict=True)]

    return _rejection_curves(exhibit, points)


def _qq(exhibit: Exhibit) -> Figure:
    """Draw a Q-Q plot of each entry's first test."""

    def plot(axes: Axes, target: Target) -> None:
        test = next(iter(target.tests))
        if target.having_test(test).ok.any():
            plots.qq(axes, target, test)

    return _panel_for_each_entry(exhibit, plot)


def _functions(exhibit: Exhibit) -> Figure:
    """Draw the estimates of each entry's function."""
    return _panel_for_each_entry(exhibit, plots.function_estimates)


def _delta(exhibit: Exhibit) -> Figure:
    """Draw Chen, Liao and Sun's delta function for several dimensions k. Nothing in it is simulated."""
    layout = exhibit.spec["layout"]
    low, high = layout["over"]
    x = np.linspace(low, high, 801)
    limits = layout.get("limits", layout["over"])
    series = {}
    for k in layout["k"]:
        terms = k + layout.get("terms_beyond_k", 0)
        y = delta_function(layout["basis"], terms, layout["centre"], limits, x) * np.sqrt(terms / k)
        series[f"k = {k}"] = list(zip(x, y, np.zeros(len(x)), strict=True))
    ylabel = f"δ({layout['centre']:g}, x) / √k"
    return draw([Panel(partial(plots.curves, series=series, xlabel="x", ylabel=ylabel))])


def _fit(exhibit: Exhibit) -> Figure:
    """Draw a function that was estimated from the paper's real data."""
    layout = exhibit.spec["layout"]
    return fitted.figure(exhibit.spec["fit"]["curve"], layout["xlabel"], layout["ylabel"], level=0.95)


FIGURES: dict[str, Callable[[Exhibit], Figure]] = {
    "power": _power,
    "pointwise": _pointwise,
    "qq": _qq,
    "functions": _functions,
    "delta": _delta,
    "fit": _fit,
}


def closeness_figure(exhibits: Sequence[Exhibit]) -> Figure:
    """Return the z values of the tables' judged numbers against N(0, 1), with a panel for each paper."""
    results_by_paper: dict[str, list[Result]] = defaultdict(list)
    for exhibit in exhibits:
        paper = exhibit.spec["source"] or exhibit.spec["paper"]
        judged = [result for result in exhibit.results if result.is_judged and not np.isnan(result.z)]
        results_by_paper[paper] += judged
    panels = []
    for paper, results in results_by_paper.items():
        z = np.array([result.z for result in results])
        loose = np.array([result.loose for result in results], bool)
        panels.append(Panel(partial(plots.z_values, z=z, loose=loose), paper))
    return draw(panels)


def _rejection_curves(exhibit: Exhibit, points_of: Callable[[EntrySpec], list[CurvePoint]]) -> Figure:
    """Join the points of the entries into curves. Each nominal level has its own panels."""
    layout = exhibit.spec["layout"]
    series_by_panel: dict[tuple[str, float], dict[str, list[CurvePoint]]] = {}
    for entry, points in zip(exhibit.spec["entries"], exhibit.map_entries(points_of), strict=True):
        title = _title(exhibit, entry, layout["panels"])
        series = series_by_panel.setdefault((title, _level(entry)), defaultdict(list))
        series[_title(exhibit, entry, layout["series"])] += points
    panels = []
    for (title, level), series in series_by_panel.items():
        plot = partial(
            plots.curves, series=series, xlabel=layout["xlabel"], ylabel="rejection rate", nominal=level
        )
        panels.append(Panel(plot, title))
    return draw(panels, columns=2, share_y=True)


def _panel_for_each_entry(exhibit: Exhibit, plot: Callable[..., None]) -> Figure:
    panels = []
    for entry in exhibit.spec["entries"]:
        title = _title(exhibit, entry, exhibit.spec["layout"]["panels"])
        panels.append(Panel(partial(plot, target=exhibit.target(entry)), title))
    return draw(panels, columns=2)


def _level(entry: EntrySpec) -> float:
    """Return the level that ends the name of an entry's measure. The study has checked that there is one."""
    return float(entry["measure"].rpartition("_")[2])


def _title(exhibit: Exhibit, entry: EntrySpec, keys: Sequence[str]) -> str:
    """Return an entry's values of these labels, each after its heading if the exhibit gives one."""
    headings = exhibit.spec["names"]
    parts = []
    for key in keys:
        value = entry["labels"].get(key)
        if value:
            parts.append(f"{headings[key]} = {value}" if key in headings else value)
    return ", ".join(parts)

"""The papers' figures, by the `kind` in their YAML."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.numerics.laws import critical_t
from ...papers.chen_liao_sun import delta_function
from ..comparison import Exhibit, Result
from ..montecarlo import rate
from ..replications import Target
from . import fitted, plots
from .canvas import draw

Entry = Mapping[str, Any]


def _named(exhibit: Exhibit, entry: Entry, keys: Sequence[str]) -> str:
    labels, names = entry["labels"], exhibit.spec["names"]
    return ", ".join(
        f"{names[key]} = {labels[key]}" if key in names else labels[key] for key in keys if labels.get(key)
    )


def _curves(exhibit: Exhibit, points: Callable[[Entry], plots.Curve]) -> Figure:
    layout = exhibit.spec["layout"]
    panels: dict[tuple[str, float], dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for entry, found in zip(exhibit.spec["entries"], exhibit.each(points), strict=True):
        panel = _named(exhibit, entry, layout["panels"]), float(entry["measure"].rpartition("_")[2])
        panels[panel][_named(exhibit, entry, layout["series"])] += found
    paint = partial(plots.lines, xlabel=layout["xlabel"], ylabel="rejection rate")
    return draw(
        [(title, partial(paint, curves=x, nominal=level)) for (title, level), x in panels.items()], 2, True
    )


def _power(exhibit: Exhibit) -> Figure:
    def point(entry: Entry) -> plots.Curve:
        found = exhibit.measure(entry)
        return [(float(entry["labels"][exhibit.spec["layout"]["x"]]), found.value, found.mcse)]

    return _curves(exhibit, point)


def _pointwise(exhibit: Exhibit) -> Figure:
    """The size of the test of h(x) at each x."""

    def points(entry: Entry) -> plots.Curve:
        target, level = exhibit.target(entry), float(entry["measure"].rpartition("_")[2])
        target = target.having("curve_se")
        if not target.ok.any():
            return []
        terms = None if "chi2" in entry["measure"] else target.fields.get("curve_terms")
        rates = map(
            rate, (target.of_curve_errors(np.abs) > critical_t(1 - level, terms) * target["curve_se"]).T
        )
        return [
            (x, found.value, found.mcse) for x, found in zip(target.grid["points"][0], rates, strict=True)
        ]

    return _curves(exhibit, points)


def _each(exhibit: Exhibit, paint: Callable[..., None]) -> Figure:
    keys, entries = exhibit.spec["layout"]["panels"], exhibit.spec["entries"]
    return draw([(_named(exhibit, x, keys), partial(paint, target=exhibit.target(x))) for x in entries], 2)


def _qq(axes: Axes, target: Target) -> None:
    test = next(iter(target.tests))
    target = target.testing(test)
    if target.ok.any():
        plots.qq(axes, target.tests[test])


def _delta(exhibit: Exhibit) -> Figure:
    layout = exhibit.spec["layout"]
    (low, high), extra = layout["over"], layout.get("terms_beyond_k", 0)
    x = np.linspace(low, high, 801)
    curves = {}
    for k in layout["k"]:
        y = delta_function(
            layout["basis"], k + extra, layout["centre"], layout.get("limits", layout["over"]), x
        )
        curves[f"k = {k}"] = list(zip(x, y * np.sqrt((k + extra) / k), 0 * x, strict=True))
    paint = partial(plots.lines, curves=curves, xlabel="x", ylabel=f"δ({layout['centre']:g}, x) / √k")
    return draw([("", paint)])


def _fit(exhibit: Exhibit) -> Figure:
    layout, curve = exhibit.spec["layout"], exhibit.spec["fit"]["curve"]
    paint = partial(
        fitted.estimate, curve=curve, xlabel=layout["xlabel"], ylabel=layout["ylabel"], level=0.95
    )
    return draw([("", paint)])


def z_values(exhibits: Sequence[Exhibit]) -> Figure:
    """A panel for each paper."""
    papers: dict[str, list[Result]] = defaultdict(list)
    for exhibit in exhibits:
        judged = [x for x in exhibit.results if x.verdict in ("match", "differs") and not np.isnan(x.z)]
        papers[exhibit.spec["source"] or exhibit.spec["paper"]] += judged
    return draw([
        (name, partial(plots.gaps, z=np.array([x.z for x in own]), loose=np.array([x.loose for x in own], bool)))
        for name, own in papers.items()
    ])  # fmt: skip


KINDS: dict[str, Callable[[Exhibit], Figure]] = {
    "power": _power,
    "pointwise": _pointwise,
    "qq": partial(_each, paint=_qq),
    "functions": partial(_each, paint=plots.function),
    "delta": _delta,
    "fit": _fit,
}

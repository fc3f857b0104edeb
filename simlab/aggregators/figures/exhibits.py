"""The figures that a paper or a study lays out for itself, and the figure of how close its tables are to print.

An exhibit's ``kind`` and ``layout`` become a `Plot`, and its entries the items that are laid out by their labels.
`FIGURES` has a function for each kind that the YAML may give.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import isnan

import numpy as np
from matplotlib.figure import Figure

from ...papers.chen_liao_sun import delta_function
from ..comparison import EntrySpec, Exhibit, Result
from ..measures import nominal_level
from ..names import Names, read_text
from ..summary import as_number
from . import fitted
from .canvas import Panel, draw
from .layout import Item, Page, adding, grouped, varying_keys
from .panels import z_values
from .plot import Plot

_LEVEL = "nominal level"  # a label that sets the panels of rejection rates apart


def _simulated(kind: str, exhibit: Exhibit) -> Figure:
    """Draw an exhibit's entries as a kind of plot."""
    has_rates = kind in ("power", "pointwise")

    def item_of(entry: EntrySpec) -> Item:
        labels = {"target": entry["targets"][0], **entry["labels"]}
        if not has_rates:
            return Item(labels, partial(exhibit.target, entry))
        labels[_LEVEL] = f"{nominal_level(entry['measure']):g}"
        item = Item(labels, partial(exhibit.target, entry), entry["measure"])
        if kind == "pointwise":
            return item
        measure = exhibit.measure(entry)
        return replace(item, value=measure.value, mcse=measure.mcse)

    layout = exhibit.spec["layout"]
    plot = Plot(
        kind,
        x=layout["x"] if kind == "power" else "",
        series=tuple(layout["series"]),
        panels=tuple(layout["panels"]),
        xlabel=read_text(layout["xlabel"], "layout.xlabel"),
        ylabel=read_text(layout["ylabel"], "layout.ylabel") or ("rejection rate" if has_rates else ""),
    )
    items = exhibit.map_entries(item_of)
    if len(grouped(items, [*plot.panels, _LEVEL])) > len(grouped(items, plot.panels)):
        plot = replace(plot, panels=(*plot.panels, _LEVEL))
    # A word, such as a test's name, stands alone unless its label has a heading. A number never does.
    given = exhibit.spec["names"]
    labelled = [pair for item in items for pair in item.labels.items()]
    names = Names(given, {key: key for key, label in labelled if key in given or not isnan(as_number(label))})
    return _completed(Page(plot, items, names)).draw()


def _completed(page: Page) -> Page:
    """Give a place to each further label that tells two entries apart, and at last number those that none does.

    A layout is not refused here, since a store must report whatever it was run with.
    """
    plot = page.plot
    items = [
        replace(item, labels={**item.labels, "entry": str(number)})
        for number, item in enumerate(page.items, 1)
    ]
    keys = [key for key in varying_keys(items) if key not in ("target", "entry")]
    for key in ["target", *keys, "entry"] if plot.kind == "function" else [*keys, "target", "entry"]:
        if len(grouped(items, [*plot.placed, key])) > len(grouped(items, plot.placed)):
            plot = adding(plot, [key])
    return replace(page, plot=plot, items=items)


def _delta(exhibit: Exhibit) -> Figure:
    """Draw Chen, Liao and Sun's delta function for several dimensions k. Nothing in it is simulated."""
    layout = exhibit.spec["layout"]
    low, high = layout["over"]
    x = np.linspace(low, high, 801)
    limits = layout.get("limits", layout["over"])
    items = []
    for k in layout["k"]:
        terms = k + layout.get("terms_beyond_k", 0)
        y = delta_function(layout["basis"], terms, layout["centre"], limits, x) * np.sqrt(terms / k)
        items += [Item({"k": str(k)}, value=value, x=point) for point, value in zip(x, y, strict=True)]
    ylabel = read_text({"math": rf"\delta({layout['centre']:g}, x) / \sqrt{{k}}"}, "ylabel")
    plot = Plot(x="x", series=("k",), ylabel=ylabel, xscale="linear", yscale="linear")
    return Page(plot, items, Names(keys={"k": "k"})).draw()


def _fit(exhibit: Exhibit) -> Figure:
    """Draw a function that was estimated from the paper's real data."""
    layout = exhibit.spec["layout"]
    xlabel, ylabel = (read_text(layout[key], f"layout.{key}") for key in ("xlabel", "ylabel"))
    return fitted.figure(exhibit.spec["fit"]["curve"], xlabel, ylabel, level=0.95)


FIGURES: dict[str, Callable[[Exhibit], Figure]] = {
    "power": partial(_simulated, "power"),
    "pointwise": partial(_simulated, "pointwise"),
    "qq": partial(_simulated, "qq"),
    "functions": partial(_simulated, "function"),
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
        panels.append(Panel(partial(z_values, z=z, loose=loose), paper))
    return draw(panels)

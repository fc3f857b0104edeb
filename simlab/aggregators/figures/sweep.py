"""Which figures a sweep gets, and what goes into their panels.

`standard_pictures` lists them without drawing any. Each target gets those that its results and the swept keys
allow: ``loops``, ``dimension`` and ``power`` across the cells, and ``qq``, ``discrepancy``, ``zip`` and
``function`` for single cells. One figure, ``convergence``, serves all targets.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from math import isnan
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..document import Picture
from ..measures import adjusted_name, heading, is_coverage, nominal_level
from ..rates import TWO_SIZES, ConvergenceRate
from ..replications import Target
from ..summary import SummaryRow, Sweep, SweepCell, as_number, drop_keys, group_by, null_gap, without
from ..wording import joined, spelt
from . import plots
from .canvas import MOST_SERIES, Panel, draw
from .plots import CurvePoint

T = TypeVar("T")
CellTest = tuple[SweepCell, str]  # a cell, and the name of one of its tests

_MOST_PANELS = 12
_MOST_CONVERGENCE_PANELS = 6
_MOST_PAGES = 3


def standard_pictures(sweep: Sweep, rates: Sequence[ConvergenceRate]) -> list[Picture]:
    """Return the figures across cells, then those of convergence, then those of single cells."""
    rows_by_target = group_by(sweep.summary, lambda row: row.target)
    targets = [target for target in rows_by_target if target not in ("", "sieve")]
    targets.sort(key=lambda target: target != "functional")
    across_cells = []
    of_single_cells = []
    for target in targets:
        figures = _TargetFigures(sweep, target, rows_by_target[target])
        across_cells += figures.loops() + figures.dimension() + figures.power()
        of_single_cells += figures.tests() + figures.intervals() + figures.functions()
    return across_cells + _convergence_pictures(sweep, rates) + of_single_cells


def _paged(
    name: str, caption: str, items: Sequence[T], page_size: int, draw_page: Callable[[Sequence[T]], Figure]
) -> list[Picture]:
    """Share items among figures named NAME, NAME_2 and so on. If there are too many, the caption says so."""
    pages = _chunks(items, page_size)
    if len(pages) > _MOST_PAGES:
        caption += f" The first {_MOST_PAGES * page_size} of {len(items)} are drawn."
    return [
        Picture(name if number == 1 else f"{name}_{number}", caption, partial(draw_page, page))
        for number, page in enumerate(pages[:_MOST_PAGES], start=1)
    ]


def _chunks(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


class _TargetFigures:
    """Lists the figures of one target, from its rows of the summary."""

    def __init__(self, sweep: Sweep, target: str, rows: Sequence[SummaryRow]) -> None:
        self.sweep = sweep
        self.target = target
        self.target_name = sweep.target_names[target]
        self.alternative_key = sweep.alternative_key(target)
        # If only other targets' nulls move, this one has the same results along those keys.
        self.rows = rows if self.alternative_key else drop_keys(rows, sweep.null_keys)

    # Single cells

    def tests(self) -> list[Picture]:
        """Return the Q-Q plots and the p-value discrepancy plots of the tests under the null."""
        cell_tests = []
        for cell in self._cells_under_null(self.sweep.main_rate):
            target = self._read(cell)
            for test in target.tests:
                if not test.endswith("_chi2") and target.having_test(test).ok.sum() > 2:
                    cell_tests.append((cell, test))

        caption = f"Test statistics for {self.target_name} against their null laws."
        qq = _paged(f"qq_{self.target}", caption, cell_tests, _MOST_PANELS, self._draw_qq)
        caption = f"P-value discrepancy for {self.target_name}."
        discrepancy = _paged(
            f"discrepancy_{self.target}", caption, cell_tests, MOST_SERIES, self._draw_discrepancy
        )
        return qq + discrepancy

    def intervals(self) -> list[Picture]:
        """Return the zip plots of the intervals."""
        caption = f"Intervals for {self.target_name}, ranked by their t ratios."
        return self._panel_for_each_cell("zip", caption, "coverage_", plots.zipper)

    def functions(self) -> list[Picture]:
        """Return the plots of a function's estimates."""
        caption = f"The estimates of {self.target_name}."
        return self._panel_for_each_cell("function", caption, "imse", plots.function_estimates)

    def _draw_qq(self, cell_tests: Sequence[CellTest]) -> Figure:
        panels = []
        for cell, test in cell_tests:
            panels.append(
                Panel(partial(plots.qq, target=self._read(cell), test=test), self._title(cell, test))
            )
        return draw(panels)

    def _draw_discrepancy(self, cell_tests: Sequence[CellTest]) -> Figure:
        pvalues = {}
        for cell, test in cell_tests:
            pvalues[self._title(cell, test)] = self._read(cell).having_test(test).pvalues(test)
        return draw([Panel(partial(plots.discrepancy, pvalues=pvalues))])

    def _panel_for_each_cell(
        self, kind: str, caption: str, statistic: str, plot: Callable[[Axes, Target], None]
    ) -> list[Picture]:
        """Plot the cells that have a statistic. Estimates do not depend on the null, so true nulls suffice."""

        def plot_cell(axes: Axes, cell: SweepCell) -> None:
            plot(axes, self._read(cell))  # only now, so that a page's cells are not all in memory

        def draw_page(cells: Sequence[SweepCell]) -> Figure:
            return draw([Panel(partial(plot_cell, cell=cell), self._title(cell)) for cell in cells])

        cells = self._cells_under_null(statistic) or self._cells_with(statistic)
        return _paged(f"{kind}_{self.target}", caption, cells, _MOST_PANELS, draw_page)

    def _cells_with(self, statistic: str) -> list[SweepCell]:
        """Return the cells that have a statistic whose name begins so, from enough replications to plot."""
        return [row.cell for row in self.rows if row.statistic.startswith(statistic) and row.used > 2]

    def _cells_under_null(self, statistic: str) -> list[SweepCell]:
        """Return those of them in which the null is not known to be false."""
        return [cell for cell in self._cells_with(statistic) if not self._gap(cell)]

    def _gap(self, cell: SweepCell) -> float | None:
        return null_gap(cell.record, self.target)

    def _read(self, cell: SweepCell) -> Target:
        return self.sweep.read(cell).targets[self.target]

    def _title(self, cell: SweepCell, test: str = "") -> str:
        """Return a cell's labels and a test's name. Under the null, the alternative goes without saying."""
        labels = cell.labels
        if self.alternative_key and not self._gap(cell):
            labels = without(labels, self.alternative_key)
        return joined(", ", [self.sweep.title(labels), spelt(test)])

    # Across cells

    def power(self) -> list[Picture]:
        """Return the power curves, against the key that moves the null, or the gap if that key is not numeric."""
        key = self.alternative_key
        if (
            key is None and self.rows[0].null_gap is None
        ):  # a specification test, whose null a param may break
            key = next((key for key in self.sweep.keys if key.startswith("dgp.params.")), None)
        if key is None:
            return []
        is_numeric = not any(isnan(as_number(cell.labels[key])) for cell in self.sweep.cells)
        endings = (self.sweep.main_rate, adjusted_name(self.sweep.main_rate))
        rows = [row for row in self.rows if row.statistic.endswith(endings)]

        points = []
        for row in rows:
            x = as_number(row.labels[key]) if is_numeric else row.null_gap
            if x is not None:
                points.append((x, row))
        ylabels = {row.statistic: heading(row.statistic) for row in rows}
        caption = f"Power of the tests of {self.target_name}."
        return self._curve_pictures("power", caption, points, [key], ylabels, share_y=True)

    def dimension(self) -> list[Picture]:
        """Return the main measures against the sieve's dimension, if at least two numbers are swept."""
        keys = [key for key in self.sweep.keys if key.endswith("sieve.dim")]
        if not keys:
            return []
        key = min(keys, key=len)  # the function's sieve before the instruments'
        labels = {cell.labels[key] for cell in self.sweep.cells}
        dimensions = {label: as_number(label) for label in labels if not isnan(as_number(label))}
        if len(dimensions) < 2:
            return []

        under_null = {cell.number for cell in self._cells_under_null(self.sweep.main_rate)}
        ylabels = {
            "squared_bias": "squared bias",
            "variance": "variance",
            "rmse": "RMSE",
            self.sweep.main_rate: "size" if under_null else "rejection rate",
            **{row.statistic: "coverage" for row in self.rows if is_coverage(row.statistic)},
            "integrated_squared_bias": "integrated squared bias",
            "integrated_variance": "integrated variance",
            "imse": "IMSE",
        }
        rows = [row for row in self.rows if row.statistic in ylabels and row.labels[key] in dimensions]
        x_keys = [key]
        if self.alternative_key:
            rows = [row for row in rows if row.cell.number in under_null]
            x_keys.append(self.alternative_key)
        points = [(dimensions[row.labels[key]], row) for row in rows]
        caption = f"Measures of {self.target_name} by sieve dimension."
        return self._curve_pictures("dimension", caption, points, x_keys, ylabels)

    def _curve_pictures(
        self,
        kind: str,
        caption: str,
        points: Sequence[tuple[float, SummaryRow]],
        x_keys: Sequence[str],
        ylabels: Mapping[str, str],
        share_y: bool = False,
    ) -> list[Picture]:
        """Plot rows of the summary, with a panel for each statistic.

        Parameters
        ----------
        points : each row with its place on the x axis.
        x_keys : the key on the x axis, and any others that need no mention. The remaining keys name the curves.
        ylabels : the label of each statistic, in the order of the panels.
        """
        curves: dict[tuple[str, str], list[CurvePoint]] = defaultdict(list)
        for x, row in points:
            name = self.sweep.title(without(row.labels, *x_keys))
            curves[name, row.statistic].append((x, row.value, row.mcse))
        all_names = list(dict.fromkeys(name for name, _ in curves))
        xlabel = self.sweep.headings[x_keys[0]]

        def draw_page(names: Sequence[str]) -> Figure:
            panels = []
            for statistic, ylabel in ylabels.items():
                series = {name: curves.get((name, statistic), []) for name in names}
                if not any(series.values()):
                    continue
                nominal = nominal_level(statistic)
                allow_log = nominal is None and "bias" not in statistic  # a squared bias comes near zero
                plot = partial(
                    plots.curves,
                    series=series,
                    xlabel=xlabel,
                    ylabel=ylabel,
                    nominal=nominal,
                    allow_log=allow_log,
                )
                panels.append(Panel(plot))
            return draw(panels, share_y=share_y)

        caption += " Shading spans two Monte Carlo errors."
        return _paged(f"{kind}_{self.target}", caption, all_names, MOST_SERIES, draw_page)

    def loops(self) -> list[Picture]:
        """Return the nested-loop plot of the main measures, if at least three keys vary."""
        main = ("rmse", "imse", self.sweep.main_rate)
        rows = [row for row in self.rows if row.statistic in main or is_coverage(row.statistic)]
        if not rows:
            return []
        values = {}
        for key in rows[0].labels:
            values[key] = list(dict.fromkeys(row.labels[key] for row in rows))
        varying = {key: labels for key, labels in values.items() if len(labels) > 1}
        if len(varying) < 3:
            return []
        caption = f"All cells for {self.target_name}, in nested loops. The grey steps show the design at each position."
        return [Picture(f"loops_{self.target}", caption, partial(_draw_loops, self.sweep, rows, varying))]


# The nested-loop plot


def _draw_loops(sweep: Sweep, rows: Sequence[SummaryRow], values: Mapping[str, list[str]]) -> Figure:
    """Draw the nested-loop plot of Rücker and Schwarzer (2014), which shows a sweep over many keys in one picture.

    One key gives the curves. The combinations of the others lie along the x axis, in the order in which nested loops
    over their `values` would visit them. Each statistic has a panel, and a last one shows the loops.
    """
    series_key = _series_key(values)
    loop_keys = [key for key in values if key != series_key]

    def design_of(row: SummaryRow) -> tuple[int, ...]:
        return tuple(values[key].index(row.labels[key]) for key in loop_keys)

    def series_of(label: str) -> str:
        return sweep.phrase(series_key, label) if series_key else ""

    designs = sorted({design_of(row) for row in rows})
    positions = {design: position for position, design in enumerate(designs)}
    panels = []
    for statistic, of_statistic in group_by(rows, lambda row: row.statistic).items():
        series = {series_of(label): np.full(len(designs), np.nan) for label in values.get(series_key, [""])}
        for row in of_statistic:
            steps = series[series_of(row.labels.get(series_key, ""))]
            steps[positions[design_of(row)]] = row.value
        nominal = nominal_level(statistic)
        panels.append(
            Panel(partial(plots.loop_measure, series=series, ylabel=heading(statistic), nominal=nominal))
        )

    loops = {}
    for depth, key in enumerate(loop_keys):
        loops[sweep.headings[key]] = [values[key][design[depth]] for design in designs]
    return draw([*panels, Panel(partial(plots.loop_designs, loops=loops))], stacked=True)


def _series_key(values: Mapping[str, Sequence[str]]) -> str:
    """Choose the key whose values become curves: the method, else the last of its keys, else the last key.

    Only a key with few values will do. If there is none, the result is an empty string.
    """
    candidates = [key for key in values if len(values[key]) <= MOST_SERIES]
    if "method" in candidates:
        return "method"
    candidates = [key for key in candidates if key.startswith("method")] or candidates
    return candidates[-1] if candidates else ""


# Rates of convergence


def _convergence_pictures(sweep: Sweep, rates: Sequence[ConvergenceRate]) -> list[Picture]:
    """Return figures with a panel for each target and error measure, and a line for each design."""
    rates_by_panel: dict[tuple[str, str], dict[str, ConvergenceRate]] = defaultdict(dict)
    for rate in sorted(rates, key=lambda rate: rate.target != "functional"):
        if rate.statistic != "mad":
            rates_by_panel[rate.target, rate.statistic][sweep.title(rate.labels)] = rate
    all_series = list(dict.fromkeys(chain.from_iterable(rates_by_panel.values())))

    pages = []
    for candidates in _chunks(list(rates_by_panel.items()), _MOST_CONVERGENCE_PANELS):
        for series in _chunks(all_series, MOST_SERIES):
            panels = [
                Panel(
                    partial(plots.convergence, rates=named_rates, series=series), sweep.target_names[target]
                )
                for (target, _), named_rates in candidates
                if named_rates.keys() & series
            ]
            if panels:
                pages.append(panels)

    caption = (
        "Errors against the sample size. Bars span two Monte Carlo errors, and each fitted line is listed with its "
        "slope and that slope's Monte Carlo error."
    )
    if any(rate.note for rate in rates):
        caption += f" {TWO_SIZES.capitalize()}."
    return _paged("convergence", caption, pages, 1, lambda page: draw(page[0]))

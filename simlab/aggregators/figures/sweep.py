"""The figures of a sweep: what each kind of plot takes from its summary, and which figures a report has.

`asked_picture` makes the figure of a user's plot. A *standard* figure is a plot with only a kind and a target, such
as ``qq_functional``. `standard_pictures` lists them all, and `default_pictures` the few that every report draws.
None of them is drawn until it is needed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import hypot, isfinite, nan
from typing import Any

from ...errors import SimlabError
from ..document import Picture
from ..measures import adjusted_name, is_coverage, is_test_rate, parse_rate
from ..names import Names, check_statistic, check_target, concatenated, joined, passing
from ..rates import TWO_SIZES, ConvergenceRate
from ..summary import SummaryRow, Sweep, as_number, drop_keys, group_by
from ..wording import spelt
from .layout import PANELS_ON_PAGE, SERIES_ON_PAGE, Item, Page, grouped, lay_out, open_keys, varying_keys
from .plot import KINDS, Plot, address, check

# For each kind, its caption, and what a sweep needs for it.
_WORDS = {
    "curves": ("{statistics} for {targets}.", "cells that have the statistic"),
    "loops": (
        "All cells for {targets}, in nested loops. The grey steps show the design at each position.",
        "a swept key besides that of its series",
    ),
    "dimension": (
        "Measures of {targets} by sieve dimension.",
        "a sweep over two numbers for method.sieve.dim",
    ),
    "overview": ("Measures of {targets} across the sweep.", "a swept key that moves more than the null"),
    "power": (
        "Power of the tests of {targets}.",
        "a swept key that moves the null or the true value, such as alternative",
    ),
    "convergence": (
        "Errors against the sample size. Each fitted line is listed with its slope and that slope's Monte Carlo error.",
        "a sweep over dgp.n, and one of rmse, mad, imse and sup_error",
    ),
    "qq": ("Test statistics for {targets} against their null laws.", "a target with a test"),
    "discrepancy": ("P-value discrepancy for {targets}.", "a target with a test"),
    "zip": ("Intervals for {targets}, ranked by their t ratios.", "a target with intervals"),
    "function": ("The estimates of {targets}.", "a function as its target"),
    "pointwise": (
        "Rejection rates of the t tests of the true value of {targets} at each point.",
        "a function with method.curve.bands=pointwise, and a statistic such as reject_0.05",
    ),
}
_BEGINNINGS = {
    "zip": "coverage_",
    "function": "imse",
    "pointwise": "pointwise_coverage_",
}  # of a needed statistic
_OF_FUNCTIONS = ("integrated_squared_bias", "integrated_variance", "imse")

_MOST_PAGES = 3
_CONVERGENCE_PANELS = 6
_FEW_CELLS = 6
_STANDARD_DPI = 150  # for the report's page. Print takes the PDF


class SweepFigures:
    """Makes the figures of a sweep, which has these rates of convergence."""

    def __init__(self, sweep: Sweep, rates: Sequence[ConvergenceRate]) -> None:
        self.sweep = sweep
        self.rates = rates
        self.names = Names.of(sweep)
        self._rows = group_by((row for row in sweep.summary if row.target), lambda row: row.target)

    def asked_picture(self, name: str, mapping: Mapping[str, Any]) -> Picture:
        """Return the figure of a user's plot, or refuse it."""
        where = address(name)
        plot = check(name, mapping, [cell.labels for cell in self.sweep.cells])
        for target in plot.target:
            check_target(target, self._rows, f"{where}.target")
        if plot.kind != "pointwise":
            rows = [row for target in plot.target or self._rows for row in self._rows[target]]
            for statistic in plot.statistic:
                check_statistic(statistic, dict.fromkeys(row.statistic for row in rows), f"{where}.statistic")

        page = self._page(plot, where)
        if page is None:
            raise SimlabError(f"{where} has nothing to show; kind {plot.kind} needs {_WORDS[plot.kind][1]}")
        for key in ("target", "statistic"):
            shown = {item.labels.get(key) for item in page.items}
            for absent in (value for value in getattr(plot, key) if value not in shown):
                raise SimlabError(f"{where} has nothing to show for the {key} {absent}; leave it out")
        if plot.theory and not any(isfinite(item.theory) for item in page.items):
            raise SimlabError(
                f"{where}.theory needs bias, sd or rmse from a run with explain=true; leave it out"
            )
        page.check_size(where)
        return Picture(name, plot.caption or self._caption(page), page.draw)

    def standard_pictures(self) -> list[Picture]:
        """Return all standard figures: those across cells, that of convergence, and then those of single cells."""
        pictures = []
        for kinds in (("loops", "dimension", "overview", "power"), ("qq", "discrepancy", "zip", "function")):
            for target in self._targets:
                for kind in kinds:
                    pictures += self._standard(kind, target)
            if "loops" in kinds:
                pictures += self._standard("convergence")
        return pictures

    def default_pictures(self, targets: Sequence[str] = ()) -> list[Picture]:
        """Return the few figures that answer the sweep: of each kind at most one, for the first target that has it.

        `targets` are those that the user cares for, if not all.
        """
        kinds = ["loops", "dimension", "overview", "power", "qq"]
        if len(self.sweep.cells) <= _FEW_CELLS:
            kinds.append("function")
        pictures = []
        for kind in kinds:
            if kind == "qq" and any(not rate.note for rate in self.rates):
                pictures += self._standard("convergence")[:1]
            candidates = (
                self._standard(kind, target) for target in targets or self._targets if target in self._rows
            )
            pictures += next(filter(None, candidates), [])[:1]
        return pictures

    @cached_property
    def _targets(self) -> list[str]:
        targets = [target for target in self._rows if target != "sieve"]
        return sorted(targets, key=lambda target: target != "functional")

    def _standard(self, kind: str, target: str = "") -> list[Picture]:
        """Return the pages of a standard figure, named NAME, NAME_2 and so on. A sweep may have no use for any."""
        if kind == "overview" and self._dimension_key:
            return []
        if kind in ("qq", "discrepancy") and all(row.null_gap for row in self._rows[target]):
            return []
        if kind == "loops" and len(self.sweep.keys) < 3:
            return []
        name = joined("_", [kind, target])
        whole = self._page(Plot(kind, target=(target,) if target else (), dpi=_STANDARD_DPI), name)
        if whole is None or (kind == "loops" and len(set(varying_keys(whole.items)) - {"statistic"}) < 3):
            return []
        pages = whole.split(_CONVERGENCE_PANELS if kind == "convergence" else PANELS_ON_PAGE)
        pictures = []
        for number, page in enumerate(pages[:_MOST_PAGES], start=1):
            caption = joined(" ", [self._caption(page), _extent(page, whole)])
            pictures.append(Picture(name if number == 1 else f"{name}_{number}", caption, page.draw))
        return pictures

    def _caption(self, page: Page) -> str:
        plot = page.plot
        targets = dict.fromkeys(item.labels["target"] for item in page.items)
        before, _, after = _WORDS[plot.kind][0].partition("{targets}")
        if plot.kind == "curves":
            statistics = joined(", ", dict.fromkeys(item.heading for item in page.items))
            before = concatenated("Simulated ", statistics, " for ")
        sentences = [
            concatenated(before, joined(", ", map(self.names.target, targets)), after) if after else before
        ]
        if tests := {item.test for item in page.items if item.test}:
            sentences.append(f"The test is {spelt(*tests)}." if len(tests) == 1 else "")
        if plot.mcse and "mcse" in KINDS[plot.kind].keys:
            sentences.append("Two Monte Carlo errors are shown on either side of each value.")
        if any(item.rate and item.rate.note for item in page.items):
            sentences.append(f"{TWO_SIZES.capitalize()}.")
        return joined(" ", sentences)

    # What each kind shows

    def _page(self, plot: Plot, where: str) -> Page | None:
        """Return a plot laid out, with the defaults of its kind; or None if it has nothing to show."""
        targets = plot.target or (list(self._rows) if plot.kind == "curves" else self._targets)
        if plot.kind == "convergence":
            items = self._of_rates(plot, targets, where)
        elif "x" in KINDS[plot.kind].keys or plot.kind == "loops":
            plot = replace(plot, x=plot.x or self._default_x(plot, targets))
            items = [item for target in targets for item in self._of_measures(plot, target, where)]
        else:
            items = [item for target in targets for item in self._of_replications(plot, target, where)]
        if not items or ("x" in KINDS[plot.kind].keys and not plot.x):
            return None
        wanted = {key: values for key, values in plot.where.items() if key in items[0].labels}
        if plot.kind != "convergence":  # the other kinds have chosen their cells already
            wanted = {key: values for key, values in wanted.items() if key not in self.sweep.keys}
        labelled = [item.labels for item in items]
        items = [items[position] for position in passing(labelled, wanted, f"{where}.where")]
        if plot.kind == "power" and not (plot.series or plot.panels):
            keys = [key for key in open_keys(items, plot) if key in self.sweep.keys]
            if len(grouped(items, keys)) > SERIES_ON_PAGE and (series := _series_key(items, keys)):
                plot = replace(plot, series=series, panels=tuple(key for key in keys if key not in series))
        if plot.kind == "loops":
            plot = replace(plot, series=plot.series or _series_key(items, self.sweep.keys))
            if not set(varying_keys(items)) - {"target", "statistic", *plot.series}:
                return None
        return lay_out(plot, items, self.names, where)

    def _rows_of(self, plot: Plot, target: str, where: str) -> list[SummaryRow]:
        """Return a target's rows of the summary in the cells that a plot chooses."""
        wanted = {key: values for key, values in plot.where.items() if key in self.sweep.keys}
        if not wanted:
            return self._rows[target]
        cells = self.sweep.cells
        positions = passing([cell.labels for cell in cells], wanted, f"{where}.where")
        numbers = {cells[position].number for position in positions}
        return [row for row in self._rows[target] if row.cell.number in numbers]

    def _once_for_all_nulls(self, rows: Sequence[SummaryRow], plot: Plot, target: str) -> list[SummaryRow]:
        """Drop the keys of the null where they have no place and make no difference.

        They change no estimate, and no rejection rate of a target whose own null stays. Most kinds of plot show a
        test under its true null, unless they say otherwise.
        """
        shows_rates = not plot.statistic or any(map(is_test_rate, plot.statistic))
        if plot.kind == "loops" and len(plot.target) != 1 and shows_rates:  # the targets share one x axis
            return list(rows)
        key = self.sweep.alternative_key(target)
        if key and key not in (*plot.placed, *plot.where) and plot.kind not in ("curves", "power", "loops"):
            rows = [row for row in rows if not row.null_gap] or rows
        idle = [null for null in self.sweep.null_keys if null not in plot.placed]
        if key and any(is_test_rate(row.statistic) for row in rows):
            idle = [null for null in idle if len({row.labels[null] for row in rows}) == 1]
        return drop_keys(rows, idle) if idle else list(rows)

    def _item(self, row: SummaryRow, labels: Mapping[str, str] | None = None, **fields: Any) -> Item:
        blanks = dict.fromkeys(self.sweep.keys, "")  # for the keys that were dropped
        labels = {**blanks, **row.labels, "target": row.target, **(labels or {})}
        return Item(labels, partial(self.sweep.target, row), **fields)

    def _of_replications(self, plot: Plot, target: str, where: str) -> Iterator[Item]:
        """Yield an item for each cell, or each test of a cell, that has enough replications to plot."""
        beginning = _BEGINNINGS.get(plot.kind, self.sweep.main_rate)
        rows = [row for row in self._rows_of(plot, target, where) if row.statistic.startswith(beginning)]
        rows = list({row.cell.number: row for row in rows}.values())
        for row in self._once_for_all_nulls(rows, plot, target):
            if plot.kind in ("qq", "discrepancy"):
                replications = self.sweep.target(row)
                for test in replications.tests:
                    is_wanted = "test" in plot.where or not test.endswith("_chi2")
                    if is_wanted and replications.having_test(test).ok.sum() > 2:
                        yield self._item(row, {"test": test}, test=test, heading=spelt(test))
            elif plot.kind == "pointwise":
                for rate in plot.statistic or [self.sweep.main_rate]:
                    if rate.startswith(("reject_", "wald_chi2_reject_")) and self.sweep.target(row).has(
                        "curve_se"
                    ):
                        yield self._item(
                            row, {"statistic": rate}, statistic=rate, heading=self._heading(rate)
                        )
            elif row.used > 2:
                yield self._item(row)

    def _of_rates(self, plot: Plot, targets: Sequence[str], where: str) -> list[Item]:
        """Return an item for each fitted line of an error measure against n."""
        for key in (*plot.placed, *plot.where):
            is_setting = key in self.sweep.keys and key not in self.sweep.null_keys
            if is_setting and self.rates and key not in self.rates[0].labels:
                raise SimlabError(
                    f"{where}: kind convergence fits its lines over all of {key}; leave that key out"
                )
        items = []
        by_target = group_by(self.rates, lambda rate: rate.target)
        for rate in (rate for target in targets for rate in by_target.get(target, ())):
            if rate.statistic in (plot.statistic or ("rmse", "imse", "sup_error")):
                labels = {**rate.labels, "target": rate.target, "statistic": rate.statistic}
                items.append(
                    Item(labels, statistic=rate.statistic, heading=self._heading(rate.statistic), rate=rate)
                )
        return items

    def _of_measures(self, plot: Plot, target: str, where: str) -> Iterator[Item]:
        """Yield an item for each of a target's rows of the summary that a plot shows, statistic by statistic."""
        by_statistic = group_by(self._rows_of(plot, target, where), lambda row: row.statistic)
        statistics = plot.statistic or self._default_statistics(plot.kind, list(by_statistic))
        rows = [row for statistic in statistics for row in by_statistic.get(statistic, ())]
        if plot.kind == "power" and not plot.statistic and not self._power_key(target):
            return
        if plot.kind == "dimension":  # a rule such as aic has no place on its axis
            rows = [row for row in rows if isfinite(as_number(row.labels.get(plot.x, "")))]
        rows = self._once_for_all_nulls(rows, plot, target)

        # An alternative such as 1/sqrt(n) is no number, but the gap that it makes is one.
        by_gap = (
            plot.kind == "power" and plot.x == "alternative" and all(row.null_gap is not None for row in rows)
        )
        by_gap = by_gap and not all(isfinite(as_number(row.labels[plot.x])) for row in rows)
        has_theory = plot.kind == "dimension" if plot.theory is None else plot.theory
        theory = _theory(by_statistic) if has_theory else {}
        headings = self._headings(rows)
        for row in rows:
            yield self._item(
                row,
                {"statistic": row.statistic},
                statistic=row.statistic,
                heading=headings[row.statistic],
                value=row.value,
                mcse=row.mcse,
                theory=theory.get((row.cell.number, row.statistic), nan),
                x=row.null_gap if by_gap else None,
            )

    def _default_statistics(self, kind: str, available: Sequence[str]) -> list[str]:
        rate = self.sweep.main_rate
        if kind == "power":
            return [name for name in available if name.endswith((rate, adjusted_name(rate)))]
        coverages = [name for name in available if is_coverage(name)]
        if kind == "loops":
            return ["rmse", "imse", *coverages, rate]
        return ["bias" if "bias" in available else "mean", "sd", "rmse", *_OF_FUNCTIONS, rate, *coverages]

    def _headings(self, rows: Sequence[SummaryRow]) -> dict[str, str]:
        """Return the heading of each statistic. The first test is named wherever it might be taken for another."""
        by_statistic = group_by(rows, lambda row: row.statistic)
        has_other_test = any(is_test_rate(name) and parse_rate(name).test for name in by_statistic)
        headings = {}
        for statistic, group in by_statistic.items():
            procedures = {row.procedure for row in group}
            if has_other_test and is_test_rate(statistic) and not parse_rate(statistic).test:
                procedures = {next(iter(self.sweep.target(row).tests)) for row in group}
            procedure = spelt(*procedures) if len(procedures) == 1 else ""
            is_size = all(row.null_gap == 0 for row in group)
            headings[statistic] = self._heading(statistic, procedure, is_size)
        return headings

    def _heading(self, statistic: str, procedure: str = "", is_size: bool = False) -> str:
        """Return the label of an axis, such as "SQLR size at 5%"."""
        if statistic in self.names.given:
            return self.names.statistic(statistic)
        if not is_test_rate(statistic):
            return joined(" ", [procedure, self.names.statistic(statistic)])
        test, kind, level = parse_rate(statistic)
        what = "size-adjusted power" if kind != "reject" else "size" if is_size else "rejection rate"
        return joined(" ", [spelt(test) or procedure, f"{what} at {100 * level:g}%"])

    # The key on the x axis

    def _default_x(self, plot: Plot, targets: Sequence[str]) -> str:
        """Return the key for the x axis of a kind that has one of its own, or "" if the sweep has none."""
        if plot.kind == "dimension":
            return self._dimension_key
        if plot.kind == "power":
            return next(filter(None, map(self._power_key, targets)), "")
        if plot.kind != "overview":
            return ""
        taken = {*self.sweep.null_keys, *plot.placed, *map(self.sweep.alternative_key, targets)}
        values = {
            key: {cell.labels[key] for cell in self.sweep.cells}
            for key in self.sweep.keys
            if key not in taken
        }

        def suitability(key: str) -> tuple[bool, int]:
            return key != "seed" and all(isfinite(as_number(label)) for label in values[key]), len(
                values[key]
            )

        return max((key for key in values if len(values[key]) > 1), key=suitability, default="")

    @cached_property
    def _dimension_key(self) -> str:
        """The key of a sieve's dimension, if at least two numbers are swept: the function's before the instruments'."""
        for key in sorted((key for key in self.sweep.keys if key.endswith("sieve.dim")), key=len):
            labels = {cell.labels[key] for cell in self.sweep.cells}
            if sum(isfinite(as_number(label)) for label in labels) > 1:
                return key
        return ""

    def _power_key(self, target: str) -> str:
        """Return the key that moves a target's null. That of a specification test may be broken by a param."""
        key = self.sweep.alternative_key(target)
        if key is None and self._rows[target][0].null_gap is None:
            key = next((key for key in self.sweep.keys if key.startswith("dgp.params.")), None)
        return key or ""


def _theory(by_statistic: Mapping[str, Sequence[SummaryRow]]) -> dict[tuple[int, str], float]:
    """Return the asymptotic bias b, standard deviation s and RMSE sqrt(b^2 + s^2), by cell and statistic."""
    biases = {row.cell.number: row.value for row in by_statistic.get("sieve_bias", ())}
    theory: dict[tuple[int, str], float] = {}
    for row in by_statistic.get("asymptotic_sd", ()):
        number = row.cell.number
        bias = biases.get(number, nan)
        theory |= {
            (number, "bias"): bias,
            (number, "sd"): row.value,
            (number, "rmse"): hypot(bias, row.value),
        }
    return theory


def _series_key(items: Sequence[Item], keys: Sequence[str]) -> tuple[str, ...]:
    """Choose the one of some keys whose values become curves, if any has few enough.

    It is the method, else the last of the method's keys, else the last key.
    """
    keys = [key for key in keys if 1 < len(grouped(items, [key])) <= SERIES_ON_PAGE]
    keys.sort(key=lambda key: (key == "method", key.startswith("method")))
    return tuple(keys[-1:])


def _extent(page: Page, whole: Page) -> str:
    """Return a sentence on how much of a figure one of its pages shows, unless it shows all."""
    counts = [
        f"{len(getattr(page, what))} of the {len(getattr(whole, what)):,} {what}"
        for what in ("panels", "series")
        if len(getattr(page, what)) < len(getattr(whole, what))
    ]
    return f"Only {' and '.join(counts)} are drawn." if counts else ""

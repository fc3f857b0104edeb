"""Which figures a sweep gets."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import isnan
from typing import Any, TypeVar

from matplotlib.axes import Axes

from ..document import Picture
from ..measures import heading
from ..replications import Target
from ..summary import Line, Point, Sweep, as_number, collapsed, without
from ..wording import spelt
from . import plots
from .canvas import Panel, draw
from .loops import nested_loops

T = TypeVar("T")
_PANELS, _SERIES, _PAGES = 12, 8, 3


def paged(
    name: str, caption: str, items: Sequence[T], size: int, make: Callable[[Sequence[T]], Any]
) -> list[Picture]:
    """As many figures as the items need, up to a limit."""
    pages = [items[start : start + size] for start in range(0, len(items), size)]
    if len(pages) > _PAGES:
        caption += f" The first {_PAGES * size} of {len(items)} are drawn."
    return [
        Picture(f"{name}_{page + 1}" if page else name, caption, partial(make, some))
        for page, some in enumerate(pages[:_PAGES])
    ]


def _numeric(sweep: Sweep, key: str) -> dict[str, float]:
    """The swept values of a key that are numbers."""
    numbers = {point.labels[key]: as_number(point.labels[key]) for point in sweep.points}
    return {label: x for label, x in numbers.items() if not isnan(x)}


class _Figures:
    """The figures of one target."""

    def __init__(self, sweep: Sweep, name: str, lines: Sequence[Line]) -> None:
        self.sweep, self.name, self.rate = sweep, name, sweep.main_rate
        self.shown = sweep.targets[name]
        self.moved = sweep.alternative_key(name)
        self.lines = lines if self.moved else collapsed(lines, sweep.null_keys)

    def target(self, point: Point) -> Target:
        return self.sweep.read(point).targets[self.name]

    def points(self, statistic: str) -> list[Point]:
        """Those that have the statistic; of cells that differ only in their null, the one where it holds."""
        found = [
            x.point for x in self.lines if x.statistic.startswith(statistic) and x.replications - x.failed > 2
        ]
        true = [point for point in found if not self.sweep.gap(point, self.name)]
        return true if true or statistic == self.rate else found

    def title(self, point: Point) -> str:
        return self.sweep.title(
            without(
                point.labels, *([self.moved] if self.moved and not self.sweep.gap(point, self.name) else [])
            )
        )

    def panels(
        self, kind: str, caption: str, items: Sequence[tuple[Point, str]], paint: Callable[..., Any]
    ) -> list[Picture]:
        def panel(point: Point, test: str) -> Panel:
            title = ", ".join(filter(None, [self.title(point), spelt(test)]))
            return title, lambda axes: paint(axes, self.target(point), *[test] * bool(test))

        return paged(
            f"{kind}_{self.name}", caption, items, _PANELS, lambda some: draw([panel(*x) for x in some])
        )

    def distributions(self) -> Iterator[Picture]:
        tests = [(point, test) for point in self.points(self.rate) for test in self.target(point).tests]
        tests = [(point, test) for point, test in tests if not test.endswith("_chi2")]
        tests = [(point, test) for point, test in tests if self.target(point).testing(test).ok.sum() > 2]
        caption = f"Test statistics for {self.shown} against their null laws."
        yield from self.panels(
            "qq", caption, tests, lambda axes, target, test: plots.qq(axes, target.testing(test).tests[test])
        )

        def discrepancy(some: Sequence[tuple[Point, str]]) -> Any:
            named = {
                ", ".join(filter(None, [self.title(p), spelt(test)])): self.target(p)
                .testing(test)
                .pvalues(test)
                for p, test in some
            }
            return draw([("", partial(plots.discrepancy, pvalues=named))])

        yield from paged(
            f"discrepancy_{self.name}", f"P-value discrepancy for {self.shown}.", tests, _SERIES, discrepancy
        )
        for kind, statistic, caption, paint in (
            ("zip", "coverage_", f"Intervals for {self.shown}, ranked by their t ratios.", plots.zipper),
            ("function", "imse", f"The estimates of {self.shown}.", plots.function),
        ):
            yield from self.panels(kind, caption, [(point, "") for point in self.points(statistic)], paint)

    def along(
        self, kind: str, caption: str, key: str, x: Callable[[Point], float | None], shown: Mapping[str, str]
    ) -> list[Picture]:
        """One panel for each `shown` statistic against x, and one curve for each value of the other keys."""
        curves: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for line in self.lines:
            if line.statistic in shown and (position := x(line.point)) is not None:
                hidden = [self.moved] if self.moved and kind == "dimension" else []
                name = self.sweep.title(without(line.point.labels, key, *hidden))
                curves[name][line.statistic].append((position, line.value, line.mcse))

        def paint(axes: Axes, names: Sequence[str], statistic: str) -> None:
            levelled = statistic[-1].isdigit()
            nominal = float(statistic.rpartition("_")[2]) if levelled else None
            own = {name: curves[name][statistic] for name in names}
            plots.lines(
                axes,
                own,
                self.sweep.headings[key],
                shown[statistic],
                nominal,
                log=not (levelled or "bias" in statistic),
            )

        def make(names: Sequence[str]) -> Any:
            present = [statistic for statistic in shown if any(curves[name].get(statistic) for name in names)]
            return draw(
                [("", partial(paint, names=names, statistic=x)) for x in present], share_y=kind == "power"
            )

        return paged(
            f"{kind}_{self.name}",
            f"{caption} Shading spans two Monte Carlo errors.",
            list(curves),
            _SERIES,
            make,
        )

    def power(self) -> list[Picture]:
        key = self.moved
        if key is None and self.sweep.gap(self.lines[0].point, self.name) is None:
            key = next((key for key in self.sweep.keys if key.startswith("dgp.params.")), None)
        if key is None:
            return []
        numbers, endings = (
            _numeric(self.sweep, key),
            (self.rate, self.rate.replace("reject", "adjusted_power")),
        )
        plain = all(point.labels[key] in numbers for point in self.sweep.points)
        shown = {x.statistic: heading(x.statistic) for x in self.lines if x.statistic.endswith(endings)}

        def x(point: Point) -> float | None:
            return numbers[point.labels[key]] if plain else self.sweep.gap(point, self.name)

        return self.along("power", f"Power of the tests of {self.shown}.", key, x, shown)

    def dimension(self) -> list[Picture]:
        keys = sorted((key for key in self.sweep.keys if key.endswith("sieve.dim")), key=len)
        if not keys or len(numbers := _numeric(self.sweep, keys[0])) < 2:
            return []
        names = {"squared_bias": "squared bias", "variance": "variance", "rmse": "RMSE"}
        names |= {self.rate: "rejection rate" if not self.points(self.rate) else "size"}
        names |= {
            x.statistic: "coverage"
            for x in self.lines
            if x.statistic.startswith(("coverage_", "uniform_cov"))
        }
        names |= {
            "integrated_squared_bias": "integrated squared bias",
            "integrated_variance": "integrated variance",
        }
        nulls = {point.index for point in self.points(self.rate)}

        def x(point: Point) -> float | None:
            return None if self.moved and point.index not in nulls else numbers.get(point.labels[keys[0]])

        return self.along(
            "dimension", f"Measures of {self.shown} by sieve dimension.", keys[0], x, names | {"imse": "IMSE"}
        )

    def loops(self) -> list[Picture]:
        main = ("rmse", "imse", self.rate)
        shown: dict[str, list[Line]] = defaultdict(list)
        for line in self.lines:
            if line.statistic in main or line.statistic.startswith(("coverage_", "uniform_coverage_")):
                shown[heading(line.statistic)].append(line)
        labels = [line.point.labels for lines in shown.values() for line in lines]
        keys = [key for key in next(iter(labels), ()) if len({own[key] for own in labels}) > 1]
        caption = (
            f"All cells for {self.shown}, in nested loops. The grey steps show the design at each position."
        )
        make = partial(nested_loops, self.sweep, keys, shown)
        return [Picture(f"loops_{self.name}", caption, make)] if len(keys) > 2 else []


def pictures(sweep: Sweep, rates: list[Picture]) -> list[Picture]:
    """Those across the cells, with the `rates` of convergence, come before those of single cells."""
    by_target = defaultdict(list)
    for line in sweep.lines:
        by_target[line.target].append(line)
    makers = [_Figures(sweep, name, lines) for name, lines in by_target.items() if name not in ("", "sieve")]
    makers.sort(key=lambda maker: maker.name != "functional")
    overviews = [x for maker in makers for x in (*maker.loops(), *maker.dimension(), *maker.power())]
    return overviews + rates + [x for maker in makers for x in maker.distributions()]

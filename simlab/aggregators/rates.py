"""What a sweep shows across its cells: rates of convergence, and what a test needs to reach some power.

Replication r of every cell starts from the same random numbers, so errors are added replication by replication.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import exp, isfinite, nan, pi, sqrt

import numpy as np
from scipy.special import ndtri

from .montecarlo import Measure
from .summary import Labels, Line, Point, Sweep, as_number, collapsed, without

ERRORS = ("rmse", "mad", "imse", "sup_error")
TWO_SIZES = "two sizes cannot show whether the line is straight; add a third"


@dataclass(frozen=True)
class Rate:
    """The least-squares line through the logarithm of an error against that of n."""

    labels: Labels  # the swept keys that do not move with n
    target: str
    statistic: str
    sizes: Sequence[int]
    lines: Sequence[Line]
    value: float
    mcse: float

    @property
    def note(self) -> str:
        return TWO_SIZES if len(set(self.sizes)) == 2 else ""


@dataclass(frozen=True)
class Requirement:
    """The value of a key at which a rejection rate reaches `power`, or in `note` why the sweep cannot tell."""

    labels: Labels
    target: str
    statistic: str
    power: float
    key: str
    side: str  # on which the true value lies of the null: above or below
    value: float = nan
    mcse: float = nan
    note: str = ""


def _size(sweep: Sweep, point: Point) -> int:
    return sweep.manifest.cells[point.cell].config["dgp"]["n"]


def size_keys(sweep: Sweep) -> list[str]:
    """The key that sets n, and then those that move with it, as a dimension may in a list of cells."""
    sizes = [_size(sweep, point) for point in sweep.points]
    texts = {key: [point.labels[key] for point in sweep.points] for key in sweep.keys}
    moving = [
        k for k, x in texts.items() if len({*x}) > 1 and len({*zip(sizes, x, strict=True)}) == len({*sizes})
    ]
    setting = [key for key in moving if key == "dgp.n" or [*map(as_number, texts[key])] == sizes]
    return list(dict.fromkeys(setting + moving)) if setting else []


def _series(lines: Iterable[Line], keys: Sequence[str]) -> Iterator[tuple[Labels, list[Line]]]:
    """The lines of one target and statistic that differ only in some keys."""
    found = defaultdict(list)
    for line in lines:
        found[without(line.point.labels, *keys), line.target, line.statistic].append(line)
    return ((dict(labels), own) for (labels, _, _), own in found.items())


def convergence(sweep: Sweep) -> list[Rate]:
    if not (keys := size_keys(sweep)):
        return []
    lines = [x for x in sweep.lines if x.statistic in ERRORS and 0 < x.value < np.inf]
    series = _series(collapsed(lines, [key for key in sweep.null_keys if key not in keys]), keys)
    rates = []
    for labels, own in series:
        own = sorted(own, key=lambda line: _size(sweep, line.point))
        if len({*(sizes := [_size(sweep, line.point) for line in own])}) > 1:
            x = np.log(sizes) - np.log(sizes).mean()
            terms = [
                sweep.measure(line).log() * weight for line, weight in zip(own, x / (x @ x), strict=True)
            ]
            slope = sum(terms[1:], terms[0])
            rates.append(
                Rate(labels, own[0].target, own[0].statistic, sizes, own, float(slope.value), slope.mcse)
            )
    return rates


@dataclass(frozen=True)
class _Axis:
    """What moves a test's power. Its normal quantile is about linear in the position to this `exponent`."""

    keys: Sequence[str]
    position: Callable[[Line], float]
    exponent: float = 1


def requirements(sweep: Sweep, powers: Sequence[float]) -> list[Requirement]:
    """Along n for each false null, and along the key that moves the null on either side of the true one."""
    endings = (sweep.main_rate, sweep.main_rate.replace("reject", "adjusted_power"))
    by_target = defaultdict(list)
    for line in sweep.lines:
        if line.statistic.endswith(endings) and isfinite(line.value):
            by_target[line.target].append(line)
    sized = _Axis(size_keys(sweep), lambda line: _size(sweep, line.point), 0.5)
    found: list[Requirement] = []
    for target, lines in by_target.items():
        paths = []
        for labels, own in _series(lines, sized.keys) if sized.keys else ():
            if all(sweep.gap(line.point, target) != 0 for line in own):
                paths.append((sized, labels, sorted(own, key=sized.position)))
        if (key := sweep.alternative_key(target)) and key not in sized.keys:
            paths += _away_from_null(sweep, key, lines)
        for axis, labels, own in (path for path in paths if len(path[2]) > 1):
            answers = [_crossing(sweep, axis, labels, own, power) for power in powers]
            known = sweep.gap(own[0].point, target) is not None  # else the null may well be true
            found += [answer for answer in answers if known or isfinite(answer.value)]
    return found


def _away_from_null(
    sweep: Sweep, key: str, lines: Sequence[Line]
) -> Iterator[tuple[_Axis, Labels, list[Line]]]:
    def gap(line: Line) -> float:
        return sweep.gap(line.point, line.target) or 0.0

    numeric = all(isfinite(as_number(line.point.labels[key])) for line in lines)
    axis = _Axis([key], (lambda line: as_number(line.point.labels[key])) if numeric else gap)
    for labels, own in _series(lines, [key]) if numeric or key == "alternative" else ():
        for side in (1, -1):
            yield axis, labels, sorted((x for x in own if side * gap(x) >= 0), key=lambda x: abs(gap(x)))


def _crossing(sweep: Sweep, axis: _Axis, labels: Labels, lines: Sequence[Line], power: float) -> Requirement:
    """Interpolates between the first two neighbours that enclose the power."""

    def answer(note: str, value: float = nan, mcse: float = nan) -> Requirement:
        last = lines[-1]
        side = "below" if (sweep.gap(last.point, last.target) or 0) < 0 and axis.exponent == 1 else "above"
        return Requirement(labels, last.target, last.statistic, power, axis.keys[0], side, value, mcse, note)

    if lines[0].value >= power:
        return answer(f"reached already at {axis.position(lines[0]):g}")
    pair = next(((x, y) for x, y in pairwise(lines) if x.value < power <= y.value), None)
    if not pair:
        return answer(f"not reached by {axis.position(lines[-1]):g}")
    between = "between {:g} and {:g}".format(*sorted(map(axis.position, pair)))
    if pair[0].value == 0 or pair[1].value == 1:
        return answer(f"{between}; add a value there")
    low, high = (_quantile(sweep, line) for line in pair)
    share = low.mapped(ndtri(power) - low.value, -1) / (high - low)
    start, stop = (axis.position(line) ** axis.exponent for line in pair)
    root = start + share.value * (stop - start)
    slope = (stop - start) * root ** (1 / axis.exponent - 1) / axis.exponent
    return answer(between, float(root ** (1 / axis.exponent)), float(abs(slope) * share.mcse))


def _quantile(sweep: Sweep, line: Line) -> Measure:
    """Under a true null, half of the rejections are on the side that the alternative will not take."""
    rate = sweep.measure(line) * (0.5 if sweep.gap(line.point, line.target) == 0 else 1)
    z = ndtri(rate.value)
    return rate.mapped(z, sqrt(2 * pi) * exp(z * z / 2))

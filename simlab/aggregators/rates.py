"""What a sweep shows across its cells: rates of convergence, and what a test needs to reach a given power.

`convergence_rates` gives the rows of convergence.csv, and `power_requirements` those of required.csv. Both combine
the measures of several cells. Replication r of every cell starts from the same random numbers, so their errors are
correlated, which the arithmetic of `Measure` allows for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import exp, inf, isfinite, nan, pi, sqrt

import numpy as np
from scipy.special import ndtri

from .measures import adjusted_name
from .montecarlo import Measure
from .names import Labels
from .summary import SummaryRow, Sweep, as_number, drop_keys, group_along, group_by

TWO_SIZES = "two sizes cannot show whether the line is straight; add a third"
_ERROR_MEASURES = ("rmse", "mad", "imse", "sup_error")


# Rates of convergence


@dataclass(frozen=True)
class ConvergenceRate:
    """The least-squares slope of the logarithm of an error measure on that of n."""

    labels: Labels  # of the swept keys that do not move with n
    target: str
    statistic: str
    rows: Sequence[SummaryRow]  # the points of the regression, by increasing n
    value: float
    mcse: float

    @property
    def sizes(self) -> list[int]:
        """The sample size of each of the rows."""
        return [row.cell.n for row in self.rows]

    @property
    def note(self) -> str:
        """A caveat, if the slope rests on just two sample sizes."""
        return TWO_SIZES if len(set(self.sizes)) == 2 else ""


def convergence_rates(sweep: Sweep) -> list[ConvergenceRate]:
    """Return a rate for each error measure of each target, in each design that was run at several sample sizes."""
    size_keys = _size_keys(sweep)
    if not size_keys:
        return []
    errors = [row for row in sweep.summary if row.statistic in _ERROR_MEASURES and 0 < row.value < inf]
    errors = drop_keys(errors, [key for key in sweep.null_keys if key not in size_keys])
    rates = []
    for labels, rows in group_along(errors, size_keys):
        rows.sort(key=_sample_size)
        first, last = rows[0], rows[-1]
        if first.cell.n < last.cell.n:
            slope = _log_log_slope(sweep, rows)
            rates.append(
                ConvergenceRate(labels, first.target, first.statistic, rows, float(slope.value), slope.mcse)
            )
    return rates


def _log_log_slope(sweep: Sweep, rows: Sequence[SummaryRow]) -> Measure:
    """Return sum_i x_i log(error_i) / sum_i x_i^2, where x is log n less its mean."""
    log_sizes = np.log([row.cell.n for row in rows])
    x = log_sizes - log_sizes.mean()
    weights = x / (x @ x)
    terms = [sweep.measure(row).log() * weight for row, weight in zip(rows, weights, strict=True)]
    return sum(terms[1:], start=terms[0])


def _sample_size(row: SummaryRow) -> int:
    return row.cell.n


def _size_keys(sweep: Sweep) -> list[str]:
    """Return the key that sets n, and then those that move with it, as a dimension may in a list of cells.

    The list is empty if no key sets n.
    """
    sizes = [cell.n for cell in sweep.cells]
    setting_n = []
    moving_with_n = []
    for key in sweep.keys:
        labels = [cell.labels[key] for cell in sweep.cells]
        is_function_of_n = len(set(zip(sizes, labels, strict=True))) == len(set(sizes))
        if len(set(labels)) == 1 or not is_function_of_n:
            continue
        if key == "dgp.n" or [as_number(label) for label in labels] == sizes:
            setting_n.append(key)
        else:
            moving_with_n.append(key)
    return setting_n + moving_with_n if setting_n else []


# What a test needs to reach a power


@dataclass(frozen=True)
class PowerRequirement:
    """The value of a key at which a rejection rate reaches `power`. It is NaN if the sweep cannot tell."""

    labels: Labels  # of the other swept keys
    target: str
    statistic: str
    power: float
    key: str
    side: str  # whether the true value lies above or below the null
    value: float = nan
    mcse: float = nan
    note: str = ""  # between which cells the value lies, or why there is none


@dataclass(frozen=True)
class _PowerCurve:
    """Rejection rates along one key, in the order in which the power should grow.

    The normal quantile of the power is about linear in ``position(row) ** exponent``: in the square root of n, or
    in the alternative itself.
    """

    labels: Labels
    key: str
    rows: Sequence[SummaryRow]
    position: Callable[[SummaryRow], float]
    exponent: float = 1
    side: str = "above"


def power_requirements(sweep: Sweep, powers: Sequence[float]) -> list[PowerRequirement]:
    """Return the n, and the alternative, at which each test at the main level reaches each of these powers."""
    endings = (sweep.main_rate, adjusted_name(sweep.main_rate))
    rates = [row for row in sweep.summary if row.statistic.endswith(endings) and isfinite(row.value)]
    size_keys = _size_keys(sweep)

    curves: list[_PowerCurve] = []
    for target, rows in group_by(rates, lambda row: row.target).items():
        if size_keys:
            curves.extend(_curves_along_n(rows, size_keys))
        key = sweep.alternative_key(target)
        if key and key not in size_keys:
            curves.extend(_curves_along_alternative(rows, key))

    requirements = []
    for curve in curves:
        if len(curve.rows) < 2:
            continue
        for power in powers:
            requirement = _requirement(sweep, curve, power)
            # A null of unknown truth may well hold, and then a power that is not reached is no news.
            if curve.rows[0].null_gap is not None or isfinite(requirement.value):
                requirements.append(requirement)
    return requirements


def _curves_along_n(rates: Sequence[SummaryRow], size_keys: Sequence[str]) -> Iterator[_PowerCurve]:
    """Yield a curve for each false null."""
    for labels, rows in group_along(rates, size_keys):
        if all(row.null_gap != 0 for row in rows):
            yield _PowerCurve(
                labels, size_keys[0], sorted(rows, key=_sample_size), _sample_size, exponent=0.5
            )


def _curves_along_alternative(rates: Sequence[SummaryRow], key: str) -> Iterator[_PowerCurve]:
    """Yield a curve on either side of the true null, leading away from it."""

    def gap(row: SummaryRow) -> float:
        return row.null_gap or 0.0

    def label(row: SummaryRow) -> float:
        return as_number(row.labels[key])

    if all(isfinite(label(row)) for row in rates):
        position = label
    elif key == "alternative":  # given as expressions, such as 1/sqrt(n)
        position = gap
    else:
        return
    for labels, rows in group_along(rates, [key]):
        for sign in (1, -1):
            on_this_side = [row for row in rows if sign * gap(row) >= 0]
            on_this_side.sort(key=lambda row: abs(gap(row)))
            side = "below" if any(gap(row) < 0 for row in on_this_side) else "above"
            yield _PowerCurve(labels, key, on_this_side, position, side=side)


def _requirement(sweep: Sweep, curve: _PowerCurve, power: float) -> PowerRequirement:
    """Interpolate between the first two neighbours that enclose the power. Nothing is extrapolated."""
    first, last = curve.rows[0], curve.rows[-1]
    unanswered = PowerRequirement(curve.labels, first.target, first.statistic, power, curve.key, curve.side)
    if first.value >= power:
        return replace(unanswered, note=f"reached already at {curve.position(first):g}")
    for before, after in pairwise(curve.rows):
        if before.value < power <= after.value:
            low, high = sorted([curve.position(before), curve.position(after)])
            between = f"between {low:g} and {high:g}"
            if before.value == 0 or after.value == 1:  # whose normal quantile is infinite
                return replace(unanswered, note=f"{between}; add a value there")
            value, mcse = _interpolate(sweep, curve, before, after, power)
            return replace(unanswered, value=value, mcse=mcse, note=between)
    return replace(unanswered, note=f"not reached by {curve.position(last):g}")


def _interpolate(
    sweep: Sweep, curve: _PowerCurve, before: SummaryRow, after: SummaryRow, power: float
) -> tuple[float, float]:
    """Return the position at which the power is reached, and its Monte Carlo error.

    With z the normal quantile of a power, and u the position raised to the curve's exponent,
    u = u_0 + (u_1 - u_0) (z - z_0) / (z_1 - z_0).
    """
    z_before = _normal_quantile(sweep, before)
    z_after = _normal_quantile(sweep, after)
    shortfall = z_before.transformed(ndtri(power) - z_before.value, -1)
    fraction = shortfall / (z_after - z_before)

    u_before = curve.position(before) ** curve.exponent
    u_after = curve.position(after) ** curve.exponent
    u = u_before + fraction.value * (u_after - u_before)
    derivative = (u_after - u_before) * u ** (1 / curve.exponent - 1) / curve.exponent
    return float(u ** (1 / curve.exponent)), float(abs(derivative) * fraction.mcse)


def _normal_quantile(sweep: Sweep, row: SummaryRow) -> Measure:
    """Return the normal quantile of a rejection rate.

    Under a true null only half of the rate counts, as the other half is on the side away from the alternative.
    """
    rate = sweep.measure(row)
    if row.null_gap == 0:
        rate = rate * 0.5
    z = ndtri(rate.value)
    return rate.transformed(z, sqrt(2 * pi) * exp(z * z / 2))

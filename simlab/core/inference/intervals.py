"""Intervals and pointwise bands that invert a test: all the nulls that it accepts.

The test supplies a critical value, and says by `Test.inverts` what that bounds. If it is the squared gap between the
estimate and the null, the interval is symmetric. If it is the rise in the criterion, `RestrictedFits.interval_end`
walks outwards to each end. Wald's intervals need neither, as the report forms them from the standard errors.

A one-sided interval has one such end, and reaches infinity on the side of the alternative.

A test that is robust to weak instruments gives a set, which may have several pieces or none. Its ``low`` and ``high``
are the outer ends, and ``gap1_low`` to ``gap2_high`` are those of the two widest gaps between its pieces. An empty set,
or an absent gap, runs from infinity down to minus infinity.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ...fields import Array
from ..method import Columns, Curve
from ..sieves.functionals import Functional
from ..tests.base import EMPTY, Test
from ..tests.restricted import RestrictedFits
from .scalars import Inference

GAPS = ("gap1", "gap2")  # of a set; any narrower ones are filled in
_SWEEPS = 6  # at most, along a band
_GAIN = 5e-3  # standard errors: a search must promise so much, and a sweep gain so much for another to follow


def interval_columns(inference: Inference, names: Iterable[str], test: Test, level: float) -> Columns:
    """Return ``low`` and ``high``, each ``(R,)``, for the scalar targets among the `names`."""
    columns: Columns = {}
    for name in names:
        if name not in inference.targets:
            continue
        tested = inference.tested(name)
        if test.inverts == "set":
            columns |= _set_columns(name, test.accepted(tested, level))
            continue
        se = np.sqrt(tested.covariance().matrix[:, 0, 0])
        critical = test.critical(tested, inference.at_null(name, test), level)
        ends = []
        for side in _finite_sides(inference):
            if test.inverts == "gap":
                ends.append(inference.estimate(name) + side * _signed_root(critical))
            else:
                ends.append(_walk(tested.under_null, side, critical, se)[0])
        columns[f"{name}/low"], columns[f"{name}/high"] = _low_and_high(inference, ends)
    return columns


def _set_columns(name: str, pieces: Array) -> Columns:
    """Return the outer ends and the widest gaps of sets, given the ``(R, pieces, 2)`` ends of their pieces."""
    columns = {f"{name}/low": pieces[..., 0].min(-1), f"{name}/high": pieces[..., 1].max(-1)}
    gaps = np.stack([pieces[:, :-1, 1], pieces[:, 1:, 0]], -1)
    gaps[gaps[..., 1] == np.inf] = EMPTY  # no piece follows
    widest_first = np.argsort(gaps[..., 0] - gaps[..., 1], kind="stable")
    for position, gap in enumerate(GAPS):
        low, high = gaps[np.arange(len(gaps)), widest_first[:, position]].T
        columns |= {f"{name}/{gap}_low": low, f"{name}/{gap}_high": high}
    return columns


def _finite_sides(inference: Inference) -> tuple[int, ...]:
    """Return -1 if an interval has a lower end, and 1 if it has an upper one."""
    side = inference.fitted.side
    return (-side,) if side else (-1, 1)


def _low_and_high(inference: Inference, ends: Sequence[Array]) -> tuple[Array, Array]:
    """Return both ends, given those on the `_finite_sides`."""
    side = inference.fitted.side
    if not side:
        return ends[0], ends[1]
    infinite = np.full(ends[0].shape, side * np.inf)
    return (ends[0], infinite) if side > 0 else (infinite, ends[0])


def _signed_root(critical: Array) -> Array:
    return np.copysign(np.sqrt(np.abs(critical)), critical)


def _walk(fits: RestrictedFits, side: int, critical: Array, se: Array) -> tuple[Array, Array]:
    """Return `RestrictedFits.interval_end`. With a negative critical value, the end lies beyond the estimate."""
    return fits.interval_end(np.where(critical < 0, -side, side), np.abs(critical), se)


def band_columns(
    inference: Inference, name: str, curve: Curve, se: Array, test: Test, level: float
) -> Columns:
    """Return ``curve_low`` and ``curve_high``: the interval at each point of a curve. All are ``(R, m)``, like `se`."""
    points = [inference.for_tests(inference.restriction([_value_at(curve, j)])) for j in range(se.shape[1])]
    critical = np.array([test.critical(point, test.of_restrictions(point), level) for point in points])
    sides = _finite_sides(inference)
    if test.inverts == "gap":
        centre = np.array([point.estimates[:, 0] for point in points])
        ends = [centre + side * _signed_root(critical) for side in sides]
    else:
        ends = list(_walked_band([point.under_null for point in points], sides, critical, se.T))
    low, high = _low_and_high(inference, ends)
    return {f"{name}/curve_low": low.T, f"{name}/curve_high": high.T}


def _value_at(curve: Curve, j: int) -> Functional:
    """Return the target that is the curve's value at point j of its grid."""
    point = [coordinate[j : j + 1] for coordinate in curve.points]
    return Functional(curve.function, (), (np.ones(1), point), curve.derivative)


def _walked_band(points: Sequence[RestrictedFits], sides: Sequence[int], critical: Array, se: Array) -> Array:
    """Return the ends on s `sides` at m points, ``(s, m, R)``, given ``(m, R)`` critical values and errors.

    A criterion with local minima cuts some walks short. But a fit that is accepted at one point bounds the band at
    every point whose critical value is as large. So each end is searched again from the fit, among those of all
    ends, that reaches furthest there. Sweeps back and forth carry a better local minimum along the grid.
    """
    m, count = critical.shape
    places = [(side, j) for side in sides for j in range(m)]
    walks = [_walk(points[j], side, critical[j], se[j]) for side, j in places]
    ends = np.array([end for end, _ in walks])  # (sm, R)
    if points[0].quadratic:
        return ends.reshape(-1, m, count)

    fits = np.array([fit for _, fit in walks])  # (sm, R, k)
    critical_of_fits = np.tile(np.abs(critical), (len(sides), 1))
    replications = np.arange(count)
    reach_tried = np.full(ends.shape, -np.inf)
    is_searching = np.ones(count, bool)
    order = list(range(len(places)))
    for _ in range(_SWEEPS):
        before = ends.copy()
        for place in order:
            side, j = places[place]
            outwards = side * points[j].gradient[:, 0]
            reach = np.where(critical_of_fits <= critical[j], (fits * outwards).sum(-1), -np.inf)
            furthest = np.nan_to_num(reach, nan=-np.inf).argmax(0)
            is_promising = is_searching & (reach[furthest, replications] > reach_tried[place] + _GAIN * se[j])
            if not is_promising.any():
                continue

            start = np.where(is_promising[:, None], fits[furthest, replications], np.nan)
            end, fit = points[j].interval_end(side, critical[j], se[j], start)
            is_wider = is_promising & (side * end > side * ends[place])
            ends[place, is_wider] = end[is_wider]
            fits[place, is_wider] = fit[is_wider]
            reach_tried[place] = np.where(is_promising, (fit * outwards).sum(-1), reach_tried[place])
        is_searching &= (np.abs(ends - before) > _GAIN * np.tile(se, (len(sides), 1))).any(0)
        order.reverse()
    return ends.reshape(-1, m, count)

"""Intervals and pointwise bands that invert a test: all the nulls that it accepts.

The test supplies a critical value, and says by `Test.inverts` what that bounds. If it is the squared gap between the
estimate and the null, the interval is symmetric. If it is the rise in the criterion, `RestrictedFits.interval_end`
walks outwards to each end. Wald's intervals need neither, as the report forms them from the standard errors.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ...fields import Array
from ..method import Columns, Curve
from ..sieves.functionals import Functional
from ..tests.base import Test
from ..tests.restricted import RestrictedFits
from .scalars import Inference

_SWEEPS = 6  # at most, along a band
_GAIN = 5e-3  # standard errors: a search must promise so much, and a sweep gain so much for another to follow


def interval_columns(inference: Inference, names: Iterable[str], test: Test, level: float) -> Columns:
    """Return ``low`` and ``high``, each ``(R,)``, for the scalar targets among the `names`."""
    columns: Columns = {}
    for name in names:
        if name not in inference.targets:
            continue
        tested = inference.tested(name)
        se = np.sqrt(tested.covariance().matrix[:, 0, 0])
        critical = test.critical(tested, inference.at_null(name, test), level)
        for side, column in ((-1, f"{name}/low"), (1, f"{name}/high")):
            if test.inverts == "gap":
                columns[column] = inference.estimate(name) + side * np.sqrt(critical)
            else:
                columns[column], _ = tested.under_null.interval_end(side, critical, se)
    return columns


def band_columns(
    inference: Inference, name: str, curve: Curve, se: Array, test: Test, level: float
) -> Columns:
    """Return ``curve_low`` and ``curve_high``: the interval at each point of a curve. All are ``(R, m)``, like `se`."""
    points = [inference.for_tests(inference.restriction([_value_at(curve, j)])) for j in range(se.shape[1])]
    critical = np.array([test.critical(point, test.of_restrictions(point), level) for point in points])
    if test.inverts == "gap":
        centre = np.array([point.estimates[:, 0] for point in points])
        low = centre - np.sqrt(critical)
        high = centre + np.sqrt(critical)
    else:
        low, high = _walked_band([point.under_null for point in points], critical, se.T)
    return {f"{name}/curve_low": low.T, f"{name}/curve_high": high.T}


def _value_at(curve: Curve, j: int) -> Functional:
    """Return the target that is the curve's value at point j of its grid."""
    point = [coordinate[j : j + 1] for coordinate in curve.points]
    return Functional(curve.function, (), (np.ones(1), point), curve.derivative)


def _walked_band(points: Sequence[RestrictedFits], critical: Array, se: Array) -> Array:
    """Return the lower and the upper ends at m points, ``(2, m, R)``, given ``(m, R)`` critical values and errors.

    A criterion with local minima cuts some walks short. But a fit that is accepted at one point bounds the band at
    every point whose critical value is as large. So each end is searched again from the fit, among those of all
    ends, that reaches furthest there. Sweeps back and forth carry a better local minimum along the grid.
    """
    m, count = critical.shape
    places = [(side, j) for side in (-1, 1) for j in range(m)]
    walks = [points[j].interval_end(side, critical[j], se[j]) for side, j in places]
    ends = np.array([end for end, _ in walks])  # (2m, R)
    if points[0].quadratic:
        return ends.reshape(2, m, count)

    fits = np.array([fit for _, fit in walks])  # (2m, R, k)
    critical_of_fits = np.tile(critical, (2, 1))
    replications = np.arange(count)
    reach_tried = np.full(ends.shape, -np.inf)
    is_searching = np.ones(count, bool)
    order = list(range(2 * m))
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
        is_searching &= (np.abs(ends - before) > _GAIN * np.tile(se, (2, 1))).any(0)
        order.reverse()
    return ends.reshape(2, m, count)

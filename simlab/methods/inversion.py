"""Pointwise bands from inverting a test."""

from collections.abc import Sequence

import numpy as np

from ..core.fields import Array
from ..core.functionals import Functional
from ..core.hypotheses import Hypothesis
from .base import Columns, Curve
from .inference import Inference
from .testing.base import Test

_SWEEPS, _GAIN = 6, 5e-3  # a sweep must widen the band by so many standard errors for another to follow


def inverted_band(
    inference: Inference, name: str, curve: Curve, errors: Array, test: Test, level: float
) -> Columns:
    """At each point of the grid, the interval that the test accepts."""
    points = (
        Functional(curve.function, (), (np.ones(1), [x[j : j + 1] for x in curve.points]), curve.derivative)
        for j in range(errors.shape[1])
    )
    claims = [inference.claim_of(inference.restriction([point])) for point in points]
    critical = np.array([test.critical(claim, test.of_claim(claim), level) for claim in claims])
    if test.inverts == "gap":
        centre = np.array([claim.estimated[0][:, 0] for claim in claims])
        low, high = centre - np.sqrt(critical), centre + np.sqrt(critical)
    else:
        low, high = _envelope([claim.hypothesis for claim in claims], critical, errors.T)
    return {f"{name}/curve_low": low.T, f"{name}/curve_high": high.T}


def _envelope(points: Sequence[Hypothesis], critical: Array, errors: Array) -> Array:
    """``(2, m, R)``: the lower and upper ends.

    A fit that is accepted at one point bounds the band at every point whose critical value is as large. So
    each end is searched again from the pooled fit that reaches furthest there, which carries a better local
    minimum along the grid.
    """
    ends = [(side, j) for side in (-1, 1) for j in range(len(points))]
    found = [points[j].end(side, critical[j], errors[j]) for side, j in ends]
    values, fits = (np.array(part) for part in zip(*found, strict=True))
    limits, everyone = np.tile(critical, (2, 1)), np.arange(values.shape[1])
    searching = np.full(len(everyone), not points[0].quadratic)
    tried = np.full(values.shape, -np.inf)
    for sweep in range(_SWEEPS if searching.any() else 0):
        before = values.copy()
        for place, (side, j) in list(enumerate(ends))[:: -1 if sweep % 2 else 1]:
            rows = points[j].estimate[1][:, 0]
            reach = np.where(limits <= critical[j], side * (fits * rows).sum(-1), -np.inf)
            best = np.nan_to_num(reach, nan=-np.inf).argmax(0)
            new = searching & (reach[best, everyone] > tried[place] + _GAIN * errors[j])
            if not new.any():
                continue
            start = fits[best, everyone]
            value, fit = points[j].end(side, critical[j], errors[j], np.where(new[:, None], start, np.nan))
            wider = new & (side * value > side * values[place])
            values[place], fits[place] = (
                np.where(wider, value, values[place]),
                np.where(wider[:, None], fit, fits[place]),
            )
            tried[place] = np.where(new, side * (fit * rows).sum(-1), tried[place])
        searching &= (np.abs(values - before) > _GAIN * np.tile(errors, (2, 1))).any(0)
    return values.reshape(2, len(points), -1)

"""Whether the series of a DGP settle into a stationary law, so that a burn-in makes sense.

A stationary series should forget that its lags start from zero, and so gets a burn-in. A random walk must start
from zero, as in the Dickey-Fuller tables, and so gets none. The equations may be nonlinear, so this is an
experiment and no calculation of roots: it runs a long burn-in on a few paths, cuts it into windows, and compares
the late windows with the early ones.
"""

import ast
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .. import seeding
from ..expressions import FUNCTIONS, Expression
from ..expressions.trees import call_node
from ..fields import Array
from .draws import Shocks
from .equations import Equation, System, ancestry, simulate
from .groups import row_functions
from .python import blaming_the_draw

_PATHS = 32
_MOST_NUMBERS = 1 << 23  # a large DGP gets fewer paths, so as to hold about this many
_WINDOW = 50  # periods, to which the longest lag is added
_WINDOWS = 12
_FAR_PAST = 720_720_000  # periods; a multiple of the usual seasons


def is_stationary(system: System) -> bool:
    """Return False if a lagged series that runs over the whole sample has a unit or explosive root, or a trend.

    Such a root shows in two ways at once. The paths drift apart, as for a while those of a persistent stationary
    series also do. And they never forget their start, as those of a chaotic stationary series also do not.
    A trend shows in that the series is far larger in the distant past.
    """
    lags = [lag for equation in system.equations for lag in equation.lags.values() if lag.within is None]
    if not lags:
        return True
    longest_lag = max(lag.order for lag in lags)
    trial = _Trial(system, {lag.variable for lag in lags}, _WINDOW + longest_lag)
    with np.errstate(all="ignore"):
        paths = trial.paths()
        if not np.isfinite(paths).all():
            return False
        if trial.has_index:
            long_ago = trial.paths(periods_back=_FAR_PAST)
            if not (_size(long_ago) <= 10 * _size(paths)).all():
                return False

        first_median = np.median(paths[:, :, 0], axis=(1, 2))
        centred = paths - first_median[:, None, None, None]
        drifts = _size(centred[:, :, -3:]) > 1.2 * _size(centred[:, :, :1])
        if not drifts.any():
            return True

        # With the same shocks, how far does a path stay from one whose lags were set back to zero?
        gaps = np.abs(trial.paths(restarted=True) - paths).max(-1).mean(1)  # (series, windows)
        early_gap = gaps[:, 3:6].max(-1)
        late_gap = gaps[:, -3:].max(-1)
        remembers = (late_gap > 0.999 * early_gap) & (late_gap > 1e-9 * _size(centred))
    return not (drifts & remembers).any()


def _size(paths: Array) -> Array:
    """The mean absolute value of each series."""
    return np.abs(paths).mean((1, 2, 3))


class _Trial:
    """Long burn-ins of some of a system's `series`, all from the same shocks."""

    def __init__(self, system: System, series: Collection[str], window: int) -> None:
        self.system = system
        self.series = sorted(series)
        self.window = window
        self.length = window * (_WINDOWS + 1)
        self.equations = [_with_replacement(equation) for equation in ancestry(system.equations, series)]
        self.has_index = any("#index" in equation.expression.calls for equation in self.equations)
        affordable = _MOST_NUMBERS // (system.width * self.length)
        self.count = min(_PATHS, max(affordable, 2))
        self.shocks = Shocks(seeding.generators(0, seeding.PILOT, 0, self.count))

    def paths(self, periods_back: int = 0, restarted: bool = False) -> Array:
        """Return ``(series, paths, windows, periods)``, after a first window that is dropped.

        The index is moved so many `periods_back`. If `restarted`, the lags are zero again after that first window.
        """
        rows = row_functions(n=0, burn_in=self.length)

        def index(by: Any = None) -> Array:
            return rows["#index"]() - periods_back if by is None else rows["#index"](by)

        functions = {**FUNCTIONS, **self.system.functions, **rows}
        functions["#index"] = index
        functions["#groups"] = lambda sizes: np.zeros(self.length)  # a burn-in is group 0
        constants = {**self.system.constants, "#restarted": np.arange(self.length) >= self.window}
        equations = self.equations
        if restarted:
            equations = [_with_lags_within(equation, "#restarted") for equation in equations]

        self.shocks.rewind()
        with blaming_the_draw():
            drawn = simulate(equations, constants, functions, self.shocks, self.length)
        paths = np.stack([np.broadcast_to(drawn[name], (self.count, self.length)) for name in self.series])
        return paths[..., self.window :].reshape(len(self.series), self.count, _WINDOWS, self.window)


def _with_lags_within(equation: Equation, grouping: str) -> Equation:
    """The equation with each lag that ran over the whole sample kept within a grouping."""
    lags = {name: lag._replace(within=lag.within or grouping) for name, lag in equation.lags.items()}
    return replace(equation, lags=lags)


def _with_replacement(equation: Equation) -> Equation:
    """The equation, but drawing any rows of a data file with replacement, as the trial may need more than it has."""
    if equation.expression.calls != ("#subsample",):
        return equation
    table = ast.Name(equation.expression.names[0])
    draw = Expression("", equation.expression.where, call_node("#resample", table))
    return replace(equation, expression=draw)

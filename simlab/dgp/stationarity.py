"""Whether the series of a DGP settle into a stationary law, so that a burn-in makes sense.

The equations may be nonlinear, so this is an experiment and no calculation of roots: it runs a long burn-in.
"""

import ast
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .. import seeding
from ..expressions import FUNCTIONS, Expression
from ..fields import Array
from .dependence import ancestry
from .draws import Shocks
from .equations import Equation, simulate
from .groups import layout
from .python import blaming_the_draw
from .system import System
from .vectors import call

_PATHS, _WINDOW = 32, 50  # the periods in a window, to which the longest lag is added
_WINDOWS = 12
_FAR_PAST = 720_720_000  # a multiple of the usual seasons


def is_stationary(system: System) -> bool:
    """False for a unit or explosive root, and for a trend, in a series that runs over the whole sample.

    Such a root shows in two ways at once. The paths drift apart, as for a while those of a persistent stationary
    series also do. And they never forget their start, as those of a chaotic stationary series also do not.
    A trend shows in that the series is far larger in the distant past.
    """
    lags = [lag for equation in system.equations for lag in equation.lags.values() if lag.within is None]
    if not lags:
        return True
    trial = _Trial(system, {lag.variable for lag in lags}, _WINDOW + max(lag.order for lag in lags))
    with np.errstate(all="ignore"):
        paths = trial.paths()
        if not np.isfinite(paths).all():
            return False
        if trial.has_index and not (_size(trial.paths(periods_back=_FAR_PAST)) <= 10 * _size(paths)).all():
            return False
        centred = paths - np.median(paths[:, :, 0], axis=(1, 2))[:, None, None, None]
        drifts = _size(centred[:, :, -3:]) > 1.2 * _size(centred[:, :, :1])
        if not drifts.any():
            return True
        gaps = np.abs(trial.paths(restarted=True) - paths).max(-1).mean(1)  # (series, windows)
        early, late = gaps[:, 3:6].max(-1), gaps[:, -3:].max(-1)
        remembers = (late > 0.999 * early) & (late > 1e-9 * _size(centred))
    return not (drifts & remembers).any()


def _size(paths: Array) -> Array:
    """The mean absolute value of each series."""
    return np.abs(paths).mean((1, 2, 3))


class _Trial:
    """Burn-ins of some series, all from the same shocks."""

    def __init__(self, system: System, series: Collection[str], window: int) -> None:
        self.system, self.series, self.window = system, sorted(series), window
        self.equations = [_with_replacement(x) for x in ancestry(system.equations, series)]
        self.has_index = any("#index" in x.expression.calls for x in self.equations)
        self.length = window * (_WINDOWS + 1)
        count = min(_PATHS, max((1 << 23) // (system.width * self.length), 2))
        self.shocks = Shocks(seeding.generators(0, seeding.PILOT, 0, count))

    def paths(self, periods_back: int = 0, restarted: bool = False) -> Array:
        """``(series, paths, windows, periods)``, without the first window. A restart comes at the end of that."""
        rows = layout(0, self.length)
        functions, index = {**FUNCTIONS, **self.system.functions, **rows}, rows["#index"]
        functions["#index"] = lambda by=None: index() - periods_back if by is None else index(by)
        functions["#groups"] = lambda sizes: np.zeros(self.length)
        constants = {**self.system.constants, "#restarted": np.arange(self.length) >= self.window}
        equations = _lags_within(self.equations, "#restarted") if restarted else self.equations
        self.shocks.rewind()
        with blaming_the_draw():
            drawn = simulate(equations, constants, functions, self.shocks, self.length)
        shape = len(self.shocks.rngs), self.length
        paths = np.stack([np.broadcast_to(drawn[name], shape) for name in self.series])
        return paths[..., self.window :].reshape(len(paths), -1, _WINDOWS, self.window)


def _lags_within(equations: Sequence[Equation], grouping: str) -> list[Equation]:
    return [
        replace(x, lags={name: lag._replace(within=lag.within or grouping) for name, lag in x.lags.items()})
        for x in equations
    ]


def _with_replacement(equation: Equation) -> Equation:
    """A data file may have fewer rows than the trial."""
    if equation.expression.calls != ("#subsample",):
        return equation
    draw = call("#resample", ast.Name(equation.expression.names[0]))
    return replace(equation, expression=Expression("", equation.expression.where, draw))

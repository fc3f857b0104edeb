"""The random draws of the DGP language."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.kernels.recurrences import autoregression
from ..core.linalg import product

NAMES = ("normal", "uniform", "exponential", "bernoulli", "student_t", "chi2", "mvnormal", "ar1")
SHAPED = ("student_t", "chi2")  # the only draws whose shocks depend on their arguments


def _require(valid: Any, name: str, value: Any, rule: str) -> None:
    """Refuse a bad constant. A variable's bad values become NaN, which spoils only their replications."""
    if np.ndim(valid) == 0 and not valid:
        raise SimlabError(f"{name}={float(value):g} is not valid; it must be {rule}")


def _valid(valid: Any, name: str, value: Any, rule: str) -> Any:
    _require(valid, name, value, rule)
    return value if np.all(valid) else np.where(valid, value, np.nan)


def _constants(values: Any, name: str) -> Array:
    def scalars(item: Any) -> bool:
        return all(map(scalars, item)) if isinstance(item, list) else np.ndim(item) == 0

    if not scalars(values):
        raise SimlabError(f"{name} must hold numbers or params, not variables")
    try:
        return np.array(values, float)
    except ValueError:
        raise SimlabError(f"{name} has rows of different lengths; write a square matrix") from None


class Shocks:
    """Standard draws, a row from each replication's own generator.

    They are kept, and after `rewind` are handed out again, to a DGP that asks for the same ones.
    """

    def __init__(self, rngs: Sequence[Generator]) -> None:
        self.rngs = rngs
        self._kept: list[Array] = []
        self.rewind()

    def rewind(self) -> None:
        self._taken = 0

    def take(self, law: Callable[..., Any], *shape: int) -> Array:
        if self._taken == len(self._kept):
            values = np.empty((len(self.rngs), *shape))
            for rng, row in zip(self.rngs, values, strict=True):
                law(rng, out=row)
            self._kept.append(values)
        self._taken += 1
        return self._kept[self._taken - 1]


class Draws:
    """Each method returns ``(R, length)`` values."""

    def __init__(self, shocks: Shocks, length: int) -> None:
        self.shocks, self.count, self.length = shocks, len(shocks.rngs), length

    def table(self) -> dict[str, Callable[..., Any]]:
        return {name: getattr(self, name) for name in NAMES}

    def _fill(self, law: Callable[..., Any], *leading: int) -> Array:
        return self.shocks.take(law, *leading, self.length)

    def _shaped(self, law: Callable[..., Any], quantile: Callable[..., Any], df: Any) -> Array:
        df = _valid(df > 0, "df", df, "positive")
        if np.ndim(df):
            return quantile(df, self._fill(Generator.random))
        return self._fill(lambda rng, out: np.copyto(out, law(rng, df, self.length)))

    def normal(self, mean: Any = 0.0, sd: Any = 1.0) -> Array:
        values = self._fill(Generator.standard_normal)
        if np.ndim(sd) or sd != 1:
            values = values * _valid(sd >= 0, "sd", sd, "at least 0")
        return values + mean if np.ndim(mean) or mean else values

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Array:
        width = _valid(high >= low, "high - low", high - low, "at least 0")
        return low + width * self._fill(Generator.random)

    def exponential(self, mean: Any = 1.0) -> Array:
        return _valid(mean > 0, "mean", mean, "positive") * self._fill(Generator.standard_exponential)

    def bernoulli(self, p: Any) -> Array:
        p = _valid((p >= 0) & (p <= 1), "p", p, "in [0, 1]")
        return np.heaviside(p - self._fill(Generator.random), 0)

    def student_t(self, df: Any) -> Array:
        return self._shaped(Generator.standard_t, special.stdtrit, df)

    def chi2(self, df: Any) -> Array:
        return self._shaped(Generator.chisquare, special.chdtri, df)

    def mvnormal(self, cov: Any) -> tuple[Array, ...]:
        matrix = _constants(cov, "cov")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.allclose(matrix, matrix.T, 1e-12, 0):
            raise SimlabError(f"cov={matrix.tolist()} is not a symmetric matrix; write [[1, r], [r, 1]]")
        smallest = np.linalg.eigvalsh(matrix)[0] if np.isfinite(matrix).all() else np.nan
        if not smallest > 1e-14 * np.abs(matrix).max():
            raise SimlabError(
                f"cov={matrix.tolist()} is not positive definite (its smallest eigenvalue is {smallest:.3g}); "
                "weaken the correlations"
            )
        factor = np.broadcast_to(np.linalg.cholesky(matrix), (self.count, *matrix.shape))
        return tuple(product(factor, self._fill(Generator.standard_normal, len(matrix))).swapaxes(0, 1))

    def ar1(self, rho: Any, start: Any = None) -> Array:
        """Gaussian with unit variance: stationary, or else from the value `start` one period earlier."""
        rho, first = _constants([rho, 0.0 if start is None else start], "ar1's arguments")
        _require(abs(rho) < 1, "rho", rho, "strictly between -1 and 1")
        shocks = self._fill(Generator.standard_normal)
        return autoregression(shocks, rho, np.sqrt(1 - rho * rho), first, start is None) if rho else shocks


class Stepwise(Draws):
    """Draws for one period at a time, ``(R,)``, for equations whose arguments depend on their own past."""

    def __init__(self, shocks: Shocks, length: int) -> None:
        super().__init__(shocks, length)
        self._paths: list[Array] = []
        self.move_to(0)

    def move_to(self, period: int) -> None:
        self._period, self._call = period, 0

    def _fill(self, law: Callable[..., Any], *leading: int) -> Array:
        if self._period == 0:
            self._paths.append(super()._fill(law))
        self._call += 1
        return self._paths[self._call - 1][:, self._period]

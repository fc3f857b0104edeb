"""The random draws of the DGP language."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from ..core.numerics.linalg import product
from ..errors import SimlabError
from ..fields import Array
from .autoregression_kernel import autoregression
from .groups import Grouping, since_change

RESERVED_DRAWS = ("normal", "uniform", "exponential", "bernoulli", "student_t", "chi2", "mvnormal", "ar1")
"""A user's function may hide any other draw."""

SHAPED = (
    "student_t",
    "chi2",
    "gamma",
    "beta",
    "poisson",
    "binomial",
)  # their shocks depend on their arguments
LAWS = (*SHAPED, "normal", "uniform", "exponential", "bernoulli", "lognormal", "laplace", "logistic", "ar1")
NAMES = (*LAWS, "categorical", "correlated", "resample", "subsample")
_MAX_COUNT = 1e15


def _require(valid: Any, name: str, value: Any, rule: str) -> None:
    """Refuse a bad constant. A variable's bad values become NaN, which spoils only their replications."""
    if np.ndim(valid) == 0 and not valid:
        raise SimlabError(f"{name}={float(value):g} is not valid; it must be {rule}")


def _valid(valid: Any, name: str, value: Any, rule: str) -> Any:
    _require(valid, name, value, rule)
    return value if np.all(valid) else np.where(valid, value, np.nan)


def _positive(name: str, value: Any) -> Any:
    return _valid(value > 0, name, value, "positive")


def _probability(p: Any) -> Any:
    return _valid((p >= 0) & (p <= 1), "p", p, "in [0, 1]")


def _count_quantile(law: str, *arguments: Any) -> Array:
    from scipy import stats

    return np.maximum(getattr(stats, law).ppf(arguments[-1], *arguments[:-1]), 0)


def _standard(law: Callable[..., Any], *arguments: Any) -> Callable[..., None]:
    """A law that fills `out`, as NumPy's commonest do."""
    return lambda rng, out: np.copyto(out, law(rng, *arguments, size=out.shape))


def _at(table: Array, rows: Array) -> tuple[Array, ...]:
    return tuple(np.take(table, rows.astype(np.intp), 1))


class Shocks:
    """Standard draws, a row from each replication's own generator.

    They are kept, and after `rewind` are handed out again, to a DGP that asks for the same ones. If they are
    `shared`, so is what the previous DGP made of them.
    """

    def __init__(self, rngs: Sequence[Generator], shared: bool = False) -> None:
        self.rngs, self.shared = rngs, shared
        self._kept: list[Array] = []
        self._made: dict[Hashable, tuple[Any, int, object]] = {}
        self.rewind()

    def rewind(self) -> None:
        self._taken, self._earlier, self._made = 0, self._made, {}

    def once(self, inputs: Sequence[object], make: Callable[[], Any]) -> Any:
        """What follows from the `inputs` and the next draws. Arrays are known by their identity, and so are held."""
        key = self._taken, *(id(x) if isinstance(x, np.ndarray) else repr(x) for x in inputs)
        self._made[key] = self._earlier.get(key) or (make(), self._taken, inputs)
        values, self._taken, _ = self._made[key]
        return values

    def take(self, law: Callable[..., Any], *shape: int) -> Array:
        if self._taken == len(self._kept):
            self._kept.append(self._drawn(law, shape))
        self._taken += 1
        return self._kept[self._taken - 1]

    def _drawn(self, law: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        values = np.empty((len(self.rngs), *shape))
        for rng, row in zip(self.rngs, values, strict=True):
            law(rng, out=row)
        return values


class Draws:
    """Each law returns ``(R, length)`` values, after an axis for a `size`. With `groups`, a group shares its shock."""

    def __init__(
        self, shocks: Shocks, length: int, size: tuple[int, ...] = (), groups: Grouping | None = None
    ) -> None:
        self.shocks, self.count, self.length = shocks, len(shocks.rngs), length
        self._size, self._groups, self._by_row = size, groups, groups is None

    def table(self) -> dict[str, Callable[..., Any]]:
        """By the names that the expanded equations use, which no function of the user's can have."""
        return {f"#{name}": partial(self._draw, name) for name in NAMES}

    def _draw(self, name: str, /, *arguments: Any, size: Any = 0, by: Any = None, **keywords: Any) -> Any:
        if not size and by is None:
            return getattr(self, name)(*arguments, **keywords)
        groups = None if by is None else Grouping(by, self.length)
        draws = Draws(self.shocks, self.length, (int(size),) if size else (), groups)
        values = getattr(draws, name)(*arguments, **keywords)
        return tuple(values) if size else values

    def _fill(self, law: Callable[..., Any], mix: Callable[[Array], Array] | None = None) -> Array:
        values = self.shocks.take(law, *self._size, self._groups.count if self._groups else self.length)
        values = mix(values) if mix else values
        values = self._groups.spread(values) if self._groups else values
        return values.swapaxes(0, 1) if self._size else values

    def _shaped(self, law: Callable[..., Any], quantile: Callable[..., Any], *shapes: Any) -> Array:
        if any(map(np.ndim, shapes)):
            return quantile(*shapes, self._fill(Generator.random))
        return self._fill(_standard(law, *shapes))

    def _varying(self, law: Callable[..., Any], quantile: Callable[..., Any], *shapes: Any) -> Array:
        """As `_shaped`, but without the slow quantiles where each row has a shock of its own."""
        if not (self._by_row and any(map(np.ndim, shapes))):
            return self._shaped(law, quantile, *shapes)
        spoilt, shape = ~np.isfinite(sum(shapes)), (self.count, self.length)
        rows = zip(*(np.broadcast_to(np.where(spoilt, 1, x), shape) for x in shapes), strict=True)
        return np.where(spoilt, np.nan, self._fill(lambda rng, out: np.copyto(out, law(rng, *next(rows)))))

    def normal(self, mean: Any = 0.0, sd: Any = 1.0) -> Array:
        values = self._fill(Generator.standard_normal)
        if np.ndim(sd) or sd != 1:
            values = values * _valid(sd >= 0, "sd", sd, "at least 0")
        return values + mean if np.ndim(mean) or mean else values

    def lognormal(self, meanlog: Any = 0.0, sdlog: Any = 1.0) -> Array:
        return np.exp(self.normal(meanlog, _valid(sdlog >= 0, "sdlog", sdlog, "at least 0")))

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Array:
        width = _valid(high >= low, "high - low", high - low, "at least 0")
        values = self._fill(Generator.random)
        return low + width * values if np.ndim(width) or low or width != 1 else values

    def exponential(self, mean: Any = 1.0) -> Array:
        return _positive("mean", mean) * self._fill(Generator.standard_exponential)

    def laplace(self, mean: Any = 0.0, scale: Any = 1.0) -> Array:
        return mean + _valid(scale >= 0, "scale", scale, "at least 0") * self._fill(
            _standard(Generator.laplace)
        )

    def logistic(self, mean: Any = 0.0, scale: Any = 1.0) -> Array:
        return mean + _valid(scale >= 0, "scale", scale, "at least 0") * self._fill(
            _standard(Generator.logistic)
        )

    def student_t(self, df: Any) -> Array:
        return self._shaped(Generator.standard_t, special.stdtrit, _positive("df", df))

    def chi2(self, df: Any) -> Array:
        return self._shaped(Generator.chisquare, special.chdtri, _positive("df", df))

    def gamma(self, shape: Any, scale: Any = 1.0) -> Array:
        values = self._varying(Generator.standard_gamma, special.gammaincinv, _positive("shape", shape))
        return _positive("scale", scale) * values

    def beta(self, a: Any, b: Any) -> Array:
        return self._varying(Generator.beta, special.betaincinv, _positive("a", a), _positive("b", b))

    def bernoulli(self, p: Any) -> Array:
        return np.heaviside(_probability(p) - self._fill(Generator.random), 0)

    def poisson(self, mean: Any) -> Array:
        mean = _valid((mean >= 0) & (mean <= _MAX_COUNT), "mean", mean, f"from 0 to {_MAX_COUNT:g}")
        return self._varying(Generator.poisson, partial(_count_quantile, "poisson"), mean)

    def binomial(self, trials: Any, p: Any) -> Array:
        def law(rng: Generator, trials: Any, p: Any, size: Any = None) -> Any:
            return rng.binomial(np.asarray(trials, np.int64), p, size)

        whole = (trials >= 0) & (trials <= _MAX_COUNT) & (trials % 1 == 0)
        trials = _valid(whole, "trials", trials, f"a whole number from 0 to {_MAX_COUNT:g}")
        return self._varying(law, partial(_count_quantile, "binom"), trials, _probability(p))

    def categorical(self, *chances: Any) -> Array:
        total = sum(map(_probability, chances))
        total = _valid(abs(total - 1) < 1e-8, "sum(p)", total, "1, so divide p by its sum")
        shocks, below, values = self._fill(Generator.random) * total, 0.0, 0.0
        for chance in chances:
            values, below = values + np.heaviside(shocks - below, 1), below + chance
        return np.asarray(values)

    def correlated(self, factor: Array) -> Array:
        """Normal, with the covariance whose Cholesky factor is given."""
        factors = np.broadcast_to(factor, (self.count, *factor.shape))
        return self._fill(Generator.standard_normal, partial(product, factors))

    def resample(self, table: Array) -> tuple[Array, ...]:
        """The columns of a table, ``(columns, rows)``, at rows that are drawn with replacement."""
        return _at(table, self._fill(_standard(Generator.integers, table.shape[1])))

    def subsample(self, table: Array) -> tuple[Array, ...]:
        if self.length > (count := table.shape[1]):
            raise SimlabError(
                f"{self.length:,} rows are needed, and the file has {count:,}; lower n, or set replace: true"
            )
        return _at(table, self._fill(_standard(partial(Generator.choice, replace=False), count)))

    def ar1(self, rho: Any, start: Any = None, *, within: Any = None) -> Array:
        """Gaussian with unit variance: stationary, or else from the value `start` one period earlier.

        It starts anew wherever `within` changes.
        """
        if np.ndim(rho) or np.ndim(start):
            raise SimlabError("ar1's arguments must hold numbers or params, not variables")
        rho, first = np.float64(rho), np.float64(start or 0.0)
        _require(abs(rho) < 1, "rho", rho, "strictly between -1 and 1")
        shocks, scale = self._fill(Generator.standard_normal), np.sqrt(1 - rho * rho)
        values = autoregression(shocks, rho, scale, first, start is None) if rho else shocks
        if np.ndim(within) == 0:
            return values
        steps = since_change(within)
        gaps = (shocks if start is None else rho * first + scale * shocks) - values
        starts = np.broadcast_to(np.arange(self.length) - steps, values.shape)
        return values + rho**steps * np.take_along_axis(gaps, starts, -1)


class Stepwise(Draws):
    """Draws for one period at a time, ``(R,)``, for equations whose arguments depend on their own past."""

    def __init__(self, shocks: Shocks, length: int) -> None:
        super().__init__(shocks, length)
        self._paths: list[Array] = []
        self._by_row = False
        self.move_to(0)

    def move_to(self, period: int) -> None:
        self._period, self._call = period, 0

    def _fill(self, law: Callable[..., Any], mix: Callable[[Array], Array] | None = None) -> Array:
        if self._period == 0:
            self._paths.append(super()._fill(law))
        self._call += 1
        return self._paths[self._call - 1][:, self._period]

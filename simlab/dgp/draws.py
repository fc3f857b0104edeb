"""The random draws of the DGP language.

`Shocks` takes standard variates, such as N(0, 1) or U(0, 1), from each replication's own generator. Each law is a
method of `Draws` that turns them into its draws. DGPs that differ only in a mean or a scale thus have the same
shocks, so their results are compared on common random numbers.

Stores and the published tables rest on which numbers each law takes from a generator, and in what order. That must
not change for an existing law.

To add a law:

1. Write a method of `Draws`. Its arguments are those that users give, and may be numbers or variables.
2. Add its name to `SHAPED` if its shocks depend on those arguments, and else to `LAWS`. That also gives it `size=`
   and `by=`.
3. Give its mean in `outcome._MEANS`, so that a regression's true value is exact, and list it in docs/dgp.md.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from ..core.numerics.linalg import product
from ..errors import SimlabError
from ..fields import Array
from .autoregression_kernel import autoregression
from .fitted_rows import FittedRows
from .groups import Grouping, since_change

SHAPED = ("student_t", "chi2", "gamma", "beta", "poisson", "binomial")
"""The laws whose shocks depend on their arguments, so that the values of a param cannot share them."""

LAWS = (*SHAPED, "normal", "uniform", "exponential", "bernoulli", "lognormal", "laplace", "logistic", "ar1")
"""The laws that a user calls just as their methods are defined."""

DRAW_CALLS = frozenset(
    f"#{name}" for name in (*LAWS, "categorical", "correlated", "resample", "subsample", "fitted_rows")
)
"""All draws, by the names that equations call them. `lines` prepares the arguments of the last five."""

RESERVED_DRAWS = ("normal", "uniform", "exponential", "bernoulli", "student_t", "chi2", "mvnormal", "ar1")
"""The names that a user's function cannot take. It may hide any other draw, so that a new one breaks no DGP."""

_MAX_COUNT = 1e15  # below which floats hold every whole number

Sampler = Callable[..., Any]
"""Fills an array from a generator, as ``Generator.standard_normal(rng, out=array)`` does."""


class Shocks:
    """The standard variates of R replications, each from its own generator.

    They are kept. After `rewind` they are handed out again in the same order, to a DGP that asks for the same ones.
    """

    def __init__(self, rngs: Sequence[Generator]) -> None:
        self.rngs = rngs
        self._kept: list[Array] = []
        self._taken = 0

    def take(self, sampler: Sampler, *shape: int) -> Array:
        """Return the next shocks, ``(R, *shape)``. The caller must not change them."""
        if self._taken == len(self._kept):
            self._kept.append(self._drawn(sampler, shape))
        self._taken += 1
        return self._kept[self._taken - 1]

    def rewind(self) -> None:
        """Start again from the first shocks."""
        self._taken = 0

    def _drawn(self, sampler: Sampler, shape: tuple[int, ...]) -> Array:
        values = np.empty((len(self.rngs), *shape))
        for rng, replication in zip(self.rngs, values, strict=True):
            sampler(rng, out=replication)
        return values


class Draws:
    """The laws of the language. Each returns ``(R, length)`` draws, or ``(size, R, length)`` if there is a size.

    An argument that is out of range is refused if it is a constant. If it is a variable, its rows become NaN,
    which spoils only their replications.

    Parameters
    ----------
    shocks : the source of all randomness.
    length : the rows of a sample, with its burn-in.
    size : the entries of a vector of independent draws, or 0 for a scalar.
    groups : if given, the rows of a group share one shock.
    """

    def __init__(self, shocks: Shocks, length: int, size: int = 0, groups: Grouping | None = None) -> None:
        self.shocks = shocks
        self.count = len(shocks.rngs)
        self.length = length
        self._size = size
        self._groups = groups
        self._draws_whole_rows = groups is None  # whether one call takes a shock for each row of the sample

    def functions(self) -> dict[str, Callable[..., Any]]:
        """Return the laws as the functions that equations call."""
        return {name: partial(self._call, name.removeprefix("#")) for name in DRAW_CALLS}

    def _call(self, law: str, /, *arguments: Any, size: Any = 0, by: Any = None, **keywords: Any) -> Any:
        """Draw from a law with the options `size=` and `by=`. A vector is a tuple of its entries."""
        if not size and by is None:
            return getattr(self, law)(*arguments, **keywords)
        groups = None if by is None else Grouping(by, self.length)
        draws = Draws(self.shocks, self.length, int(size), groups)
        values = getattr(draws, law)(*arguments, **keywords)
        return tuple(values) if size else values

    # Laws with a location and a scale

    def normal(self, mean: Any = 0.0, sd: Any = 1.0) -> Array:
        """Normal draws."""
        values = self._shocks(Generator.standard_normal)
        if np.ndim(sd) or sd != 1:
            values = values * _non_negative("sd", sd)
        if np.ndim(mean) or mean != 0:
            values = values + mean
        return values

    def lognormal(self, meanlog: Any = 0.0, sdlog: Any = 1.0) -> Array:
        """The exponentials of normal draws."""
        return np.exp(self.normal(meanlog, _non_negative("sdlog", sdlog)))

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Array:
        """Uniform draws."""
        width = _checked("high - low", high - low, high >= low, "at least 0")
        return low + width * self._shocks(Generator.random)

    def exponential(self, mean: Any = 1.0) -> Array:
        """Exponential draws."""
        return _positive("mean", mean) * self._shocks(Generator.standard_exponential)

    def laplace(self, mean: Any = 0.0, scale: Any = 1.0) -> Array:
        """Laplace draws, with variance 2 scale^2."""
        return mean + _non_negative("scale", scale) * self._shocks(_sampler(Generator.laplace))

    def logistic(self, mean: Any = 0.0, scale: Any = 1.0) -> Array:
        """Logistic draws, with variance (pi scale)^2 / 3."""
        return mean + _non_negative("scale", scale) * self._shocks(_sampler(Generator.logistic))

    # Laws with a shape

    def student_t(self, df: Any) -> Array:
        """Draws from Student's t law, not standardised."""
        return self._shaped(Generator.standard_t, special.stdtrit, _positive("df", df))

    def chi2(self, df: Any) -> Array:
        """Chi-square draws, not standardised."""
        return self._shaped(Generator.chisquare, special.chdtri, _positive("df", df))

    def gamma(self, shape: Any, scale: Any = 1.0) -> Array:
        """Gamma draws, with mean shape * scale."""
        values = self._shaped_by_row(Generator.standard_gamma, special.gammaincinv, _positive("shape", shape))
        return _positive("scale", scale) * values

    def beta(self, a: Any, b: Any) -> Array:
        """Beta draws, with mean a / (a + b)."""
        return self._shaped_by_row(Generator.beta, special.betaincinv, _positive("a", a), _positive("b", b))

    # Discrete laws

    def bernoulli(self, p: Any) -> Array:
        """1 with probability p, and else 0."""
        return np.heaviside(_probability(p) - self._shocks(Generator.random), 0)  # which keeps a NaN

    def poisson(self, mean: Any) -> Array:
        """Poisson counts."""
        mean = _checked("mean", mean, (mean >= 0) & (mean <= _MAX_COUNT), f"from 0 to {_MAX_COUNT:g}")
        return self._shaped_by_row(Generator.poisson, partial(_count_quantile, "poisson"), mean)

    def binomial(self, trials: Any, p: Any) -> Array:
        """Binomial counts."""

        def method(rng: Generator, trials: Any, p: Any, size: Any = None) -> Any:
            return rng.binomial(np.asarray(trials, np.int64), p, size)

        is_count = (trials >= 0) & (trials <= _MAX_COUNT) & (trials % 1 == 0)
        trials = _checked("trials", trials, is_count, f"a whole number from 0 to {_MAX_COUNT:g}")
        return self._shaped_by_row(method, partial(_count_quantile, "binom"), trials, _probability(p))

    def categorical(self, *probabilities: Any) -> Array:
        """1, 2, ... with these probabilities: the number of categories that start at or below a uniform draw."""
        total = sum(map(_probability, probabilities))
        total = _checked("sum(p)", total, abs(total - 1) < 1e-8, "1, so divide p by its sum")
        uniform = self._shocks(Generator.random) * total
        category = start = 0.0
        for probability in probabilities:
            category = category + np.heaviside(uniform - start, 1)
            start = start + probability
        return np.asarray(category)

    # Vectors, series, and the rows of a data file

    def correlated(self, factor: Array) -> Array:
        """The draws of `mvnormal`: normal vectors whose covariance has this lower Cholesky factor."""
        factors = np.broadcast_to(factor, (self.count, *factor.shape))
        return self._shocks(Generator.standard_normal, partial(product, factors))

    def ar1(self, rho: Any, start: Any = None, *, within: Any = None) -> Array:
        """The Gaussian series ``z[t] = rho z[t-1] + sqrt(1 - rho^2) e[t]``, whose stationary variance is 1.

        It begins in its stationary law, or else from the value `start` one period earlier. It begins anew wherever
        the variable `within` changes.
        """
        if np.ndim(rho) or np.ndim(start):
            raise SimlabError("ar1's arguments must hold numbers or params, not variables")
        rho = np.float64(rho)
        _checked("rho", rho, abs(rho) < 1, "strictly between -1 and 1")
        stationary = start is None
        start = np.float64(start or 0.0)
        scale = np.sqrt(1 - rho * rho)
        shocks = self._shocks(Generator.standard_normal)
        series = autoregression(shocks, rho, scale, start, stationary) if rho else shocks
        if np.ndim(within) == 0:
            return series

        # A series that begins anew differs from the unbroken one by a jump at its first row, which decays at rho.
        first_values = shocks if stationary else rho * start + scale * shocks
        age = since_change(within)
        first_rows = np.broadcast_to(np.arange(self.length) - age, series.shape)
        return series + rho**age * np.take_along_axis(first_values - series, first_rows, -1)

    def resample(self, table: Array) -> tuple[Array, ...]:
        """The columns of a table, ``(columns, rows)``, at rows that are drawn with replacement."""
        rows = self._shocks(_sampler(Generator.integers, table.shape[1]))
        return _columns_at(table, rows)

    def subsample(self, table: Array) -> tuple[Array, ...]:
        """The columns of a table at rows that are drawn without replacement."""
        available = table.shape[1]
        if self.length > available:
            raise SimlabError(
                f"{self.length:,} rows are needed, and the file has {available:,}; lower n, or set replace: true"
            )
        rows = self._shocks(_sampler(partial(Generator.choice, replace=False), available))
        return _columns_at(table, rows)

    def fitted_rows(self, rows: FittedRows) -> tuple[Array, ...]:
        """The variables of a fit, at rows, clusters or blocks of time that are drawn with replacement."""
        return rows.drawn(self._shocks(Generator.random), self.normal() if rows.smoothing else None)

    # Taking shocks

    def _shocks(self, sampler: Sampler, mix: Callable[[Array], Array] | None = None) -> Array:
        """The next shocks, in the shape that a law returns. `mix` combines the entries of ``(R, size, rows)``."""
        rows = self._groups.count if self._groups else self.length
        shape = (self._size, rows) if self._size else (rows,)
        values = self.shocks.take(sampler, *shape)
        if mix:
            values = mix(values)
        if self._groups:
            values = self._groups.spread(values)
        return values.swapaxes(0, 1) if self._size else values

    def _shaped(self, method: Callable[..., Any], quantile: Callable[..., Any], *shapes: Any) -> Array:
        """Draw by a generator's `method` if the shapes are constants, and else as the `quantile` of a uniform shock.

        A uniform shock can be shared by a group, or drawn before a lag has decided the shape.
        """
        if any(map(np.ndim, shapes)):
            return quantile(*shapes, self._shocks(Generator.random))
        return self._shocks(_sampler(method, *shapes))

    def _shaped_by_row(self, method: Callable[..., Any], quantile: Callable[..., Any], *shapes: Any) -> Array:
        """Like `_shaped`, for a law with slow quantiles: where it can, it passes variable shapes to the `method`."""
        if not (self._draws_whole_rows and any(map(np.ndim, shapes))):
            return self._shaped(method, quantile, *shapes)
        invalid = ~np.isfinite(sum(shapes))
        valid_shapes = [
            np.broadcast_to(np.where(invalid, 1, shape), (self.count, self.length)) for shape in shapes
        ]
        by_replication = zip(*valid_shapes, strict=True)

        def sampler(rng: Generator, out: Array) -> None:  # which is called for each replication in turn
            np.copyto(out, method(rng, *next(by_replication)))

        return np.where(invalid, np.nan, self._shocks(sampler))


class Stepwise(Draws):
    """Draws for one period at a time, ``(R,)``, for a law whose arguments depend on a lag that feeds back.

    Each call takes the shocks of all periods in the first one. In later periods the same calls come in the same
    order, and each reads on in its own shocks.
    """

    def __init__(self, shocks: Shocks, length: int) -> None:
        super().__init__(shocks, length)
        self._draws_whole_rows = False
        self._paths: list[Array] = []
        self.move_to(0)

    def move_to(self, period: int) -> None:
        """Begin a period."""
        self._period = period
        self._calls = 0

    def _shocks(self, sampler: Sampler, mix: Callable[[Array], Array] | None = None) -> Array:
        if self._period == 0:
            self._paths.append(super()._shocks(sampler))
        path = self._paths[self._calls]
        self._calls += 1
        return path[:, self._period]


def _sampler(method: Callable[..., Any], *arguments: Any) -> Sampler:
    """A sampler from a method of `Generator` that takes a `size`, and no `out`."""
    return lambda rng, out: np.copyto(out, method(rng, *arguments, size=out.shape))


def _count_quantile(law: str, *arguments: Any) -> Array:
    """The quantile of a law in `scipy.stats`, given its shapes and then the probability."""
    from scipy import stats  # which is slow to import, and seldom needed

    *shapes, probability = arguments
    return np.maximum(getattr(stats, law).ppf(probability, *shapes), 0)  # SciPy gives -1 at probability 0


def _columns_at(table: Array, rows: Array) -> tuple[Array, ...]:
    return tuple(np.take(table, rows.astype(np.intp), 1))


def _checked(name: str, value: Any, is_valid: Any, rule: str) -> Any:
    """A law's argument, with NaN wherever a variable breaks the `rule`. A constant that breaks it is refused."""
    if np.all(is_valid):
        return value
    if np.ndim(is_valid) == 0:
        raise SimlabError(f"{name}={float(value):g} is not valid; it must be {rule}")
    return np.where(is_valid, value, np.nan)


def _positive(name: str, value: Any) -> Any:
    return _checked(name, value, value > 0, "positive")


def _non_negative(name: str, value: Any) -> Any:
    return _checked(name, value, value >= 0, "at least 0")


def _probability(p: Any) -> Any:
    return _checked("p", p, (p >= 0) & (p <= 1), "in [0, 1]")

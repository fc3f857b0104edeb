"""What a variance is given and returns, and the keys that choose one."""

from collections import ChainMap
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from scipy import special

from ...errors import SimlabError
from ...fields import Array, Named, OneOf, Range, Trait, traits
from ..batch import Batch
from ..keys import Options, chosen
from ..method import Facts
from ..numerics.fit import Fit
from ..numerics.laws import Statistic
from ..numerics.linalg import quadratic_form
from ..roles import Roles
from ..traits import CLUSTERED, INDEPENDENT, UNCERTAINTY, UNCLUSTERED, require

VARIANCES: dict[str, type["Variance"]] = {}


def fourier_sums(series: Array) -> Array:
    """The sums of ``S_t cos(2 pi m t / n)`` and ``-S_t sin(2 pi m t / n)`` in turn, for m = 1, 2, ..., n // 2."""
    return scipy.fft.rfft(series)[..., 1:].view(float)


@dataclass(frozen=True, eq=False)
class Influence:
    """The errors of p estimates, as sums of the observations' `shares`.

    The estimates of one criterion also have their `gradient` in the `fit`'s coefficients, and the `loadings`
    of its residuals. Others say how many `parameters` were estimated.
    """

    values: Array  # (R, p, n)
    batch: Batch
    roles: Roles
    fit: Fit | None = None
    gradient: Array | None = None  # (R, p, k)
    loadings: Array | None = None  # (R, p, N)
    parameters: int = 0

    @cached_property
    def projections(self) -> Array:
        """Of the shares on sines and cosines, which serve the series variances of every number of terms."""
        return fourier_sums(self.values)

    @property
    def n(self) -> int:
        return self.values.shape[-1]

    @property
    def residual_df(self) -> Array:
        """``(R,)``: n - k, for k estimated coefficients."""
        spare = self.n - (self.fit.rank if self.fit else np.full(self.batch.count, self.parameters))
        return np.where(spare > 0, spare, np.nan)


@dataclass(frozen=True)
class Covariance:
    matrix: Array  # (R, p, p)
    variance_df: Array | None = None  # (R,): the degrees of freedom of a t ratio, if it is not normal
    hotelling: bool = False  # the matrix is Wishart with these terms; else Wald over p is F(p, terms)
    factor: Array | float = 1.0  # (R,): a correction for degrees of freedom that the matrix includes
    clusters: Array | None = None  # (R,): its rank is below their number

    def inverted(self) -> Array:
        """The matrix, for a use that needs its inverse."""
        p = self.matrix.shape[1]
        if self.clusters is not None and (count := self.clusters.min()) <= p:
            raise SimlabError(
                f"{count} clusters cannot give a joint test or weights for {p} estimates or moments; "
                f"use at most {count - 1}, or more clusters"
            )
        return self.matrix

    def wald(self, gaps: Array) -> Statistic:
        return self.referred(quadratic_form(self.inverted(), gaps), gaps.shape[1])

    def referred(self, value: Array, df: int) -> Statistic:
        """A quadratic form of estimates in the inverse of such a matrix, with its law."""
        return (
            Statistic(value, df, self.variance_df)
            if self.hotelling
            else Statistic(value, df, denominator=self.variance_df)
        )

    def of_moments(self, value: Array, df: int) -> Statistic:
        """The same for a J statistic, which takes no correction for degrees of freedom.

        J from G clusters cannot exceed G, so with few of them the chi-square law would never reject. If their
        sums are normal, ``J / G`` is Beta(df / 2, (G - df) / 2): Hotelling's law for an uncentred variance.
        """
        j = value * self.factor
        if self.clusters is None or self.variance_df is None:
            return Statistic(j, df, self.variance_df if self.hotelling else None)
        share_left = np.clip(1 - j / self.clusters, 0, 1)
        return Statistic(j, df, pvalue=special.betainc((self.clusters - df) / 2, df / 2, share_left))


@dataclass(frozen=True)
class Variance:
    """A subclass supplies `__call__`. Its fields are the keys under ``method.<name>``."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = (INDEPENDENT,)
    bands: ClassVar[Literal["none", "pointwise", "uniform"]] = "uniform"  # the widest kind that is valid
    converges: ClassVar[bool] = True  # so that its inverse may weight moments
    tuned: ClassVar[bool] = False  # to the shares that it is given, so each point of a curve gets its own
    pooled: ClassVar[bool] = False  # it takes one spread from all residuals, so no error rests on a few
    ties: ClassVar[bool] = False  # its eigenvalues may be equal, so that rounding decides its eigenvectors

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            VARIANCES[cls.name] = cls

    def __call__(self, influence: Influence) -> Covariance:
        raise NotImplementedError

    @property
    def further_needs(self) -> dict[str, Trait]:
        """Of its own settings, each as ``key=value``."""
        return {}

    def inflated(self, batch: Batch, roles: Roles, fit: Fit, values: Array) -> Array:
        """``(R, n)`` values, times the symmetric matrix by which a sandwich corrects the residuals."""
        return values

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        return {}

    def check(self, roles: Roles, n: int, size: int) -> None:
        """Refuse a sample that cannot give the covariance of `size` estimates."""

    @property
    def pools_series(self) -> bool:
        """Whether it takes one smoothing parameter from several series, so that their origins would matter."""
        return False


def _defaults() -> Named[Variance]:
    return Named({name: VARIANCES[name]() for name in sorted(VARIANCES)})


@dataclass(frozen=True)
class VarianceChoice:
    """`methods.choice` puts the variance that suits the design in the place of auto."""

    variance: Annotated[str, OneOf(ChainMap(VARIANCES, {"auto": Variance})), UNCERTAINTY] = "auto"
    standard_errors: bool = True
    options: Annotated[Named[Variance], Options("variance")] = field(default_factory=_defaults)
    critical: Annotated[Literal["auto", "normal", "t"], UNCERTAINTY] = "auto"
    max_leverage: Annotated[Annotated[float, Range(0.5, 1)] | None, UNCERTAINTY] = None

    def __call__(self, influence: Influence) -> Covariance:
        found = self.part(influence)
        if self.critical == "t" and found.variance_df is None:
            spare = influence.residual_df
            return replace(found, variance_df=np.repeat(spare, len(found.matrix) // len(spare)))
        return replace(found, variance_df=None) if self.critical == "normal" else found

    @property
    def part(self) -> Variance:
        return self.options["robust" if self.variance == "auto" else self.variance]

    @property
    def offers(self) -> set[Trait]:
        own = {chosen("variance", self.part.name), *self.part.offers}
        return own | traits({UNCLUSTERED: CLUSTERED not in own})

    def check(self, offers: Collection[Trait], roles: Roles, n: int, size: int) -> None:
        require(f"method.variance={self.variance}", self.part.needs, offers)
        for setting, need in self.part.further_needs.items():
            require(f"method.{self.variance}.{setting}", [need], offers)
        self.part.check(roles, n, size)

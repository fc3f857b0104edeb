"""What a variance is given and returns, and the keys that choose one."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

from ...core.fields import Array, Named, OneOf, Trait
from ...core.fit import Fit
from ...core.laws import Statistic
from ...core.linalg import quadratic_form
from ...roles import Roles
from ..keys import Options, chosen
from ..traits import INDEPENDENT, UNCERTAINTY, require

VARIANCES: dict[str, type["Variance"]] = {}


@dataclass(frozen=True)
class Influence:
    """The errors of p estimates, as sums of the observations' `shares`.

    The estimates of one criterion also have their `gradient` in the `fit`'s coefficients, and the `loadings`
    of its residuals.
    """

    shares: Array  # (R, p, n)
    data: Mapping[str, Array]
    roles: Roles
    fit: Fit | None = None
    gradient: Array | None = None  # (R, p, k)
    loadings: Array | None = None  # (R, p, N)


@dataclass(frozen=True)
class Covariance:
    matrix: Array  # (R, p, p)
    terms: Array | None = None  # (R,): the degrees of freedom of a t ratio, if it is not normal

    def wald(self, gaps: Array) -> Statistic:
        return self.referred(quadratic_form(self.matrix, gaps), gaps.shape[1])

    def referred(self, value: Array, df: int) -> Statistic:
        """A quadratic form in the inverse of such a matrix, with its law."""
        return Statistic(value, df, self.terms)


@dataclass(frozen=True)
class Variance:
    """A subclass supplies `__call__`. Its fields are the keys under ``method.<name>``."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = (INDEPENDENT,)
    bands: ClassVar[Literal["none", "pointwise", "uniform"]] = "uniform"  # the widest kind that is valid
    converges: ClassVar[bool] = True  # so that its inverse may weight moments
    tuned: ClassVar[bool] = False  # to the shares that it is given, so each point of a curve gets its own

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            VARIANCES[cls.name] = cls

    def __call__(self, influence: Influence) -> Covariance:
        raise NotImplementedError

    def check(self, roles: Roles, n: int, size: int) -> None:
        """Refuse a sample that cannot give the covariance of `size` estimates."""

    def corrections(self, size: int) -> set[str]:
        return set()


def _defaults() -> Named[Variance]:
    return Named({name: VARIANCES[name]() for name in sorted(VARIANCES)})


@dataclass(frozen=True)
class VarianceChoice:
    variance: Annotated[str, OneOf(VARIANCES), UNCERTAINTY] = "robust"
    standard_errors: bool = True
    options: Annotated[Named[Variance], Options("variance")] = field(default_factory=_defaults)

    @property
    def part(self) -> Variance:
        return self.options[self.variance]

    @property
    def offers(self) -> set[Trait]:
        return {chosen("variance", self.variance), *self.part.offers}

    def check(self, offers: Collection[Trait], roles: Roles, n: int, size: int) -> None:
        require(f"method.variance={self.variance}", self.part.needs, offers)
        self.part.check(roles, n, size)

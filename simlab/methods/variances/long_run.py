"""Variances for time series."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ...core import long_run
from ...core.errors import SimlabError
from ...core.fields import Positive, Range
from ...core.linalg import transpose
from ...roles import Roles
from .base import Covariance, Influence, Variance


@dataclass(frozen=True)
class Kernel(Variance):
    """``sum over all lags j of k(j / bandwidth) Gamma_j`` of the demeaned shares."""

    name = "kernel"
    offers = ()
    tuned = True
    kind: long_run.KernelKind = "quadratic_spectral"
    bandwidth: Positive | Literal["andrews"] = "andrews"

    def __call__(self, influence: Influence) -> Covariance:
        half = long_run.kernel_half(influence.shares, self.kind, self.bandwidth)
        return Covariance((half + transpose(half)) * influence.shares.shape[-1])

    @property
    def pools_series(self) -> bool:
        return self.bandwidth == "andrews"


@dataclass(frozen=True)
class Series(Variance):
    """The mean square of M projections on sines and cosines. It does not converge, so tests take t and F laws."""

    name = "series"
    offers = ()
    bands = "pointwise"
    converges = False
    tuned = True
    terms: Annotated[int, Range(1, 100_000)] | Literal["cpe", "mse"] = "cpe"

    def __call__(self, influence: Influence) -> Covariance:
        matrix, terms = long_run.orthonormal_series(influence.shares, self.terms, influence.projections)
        return Covariance(matrix * influence.shares.shape[-1], terms, hotelling=True)

    def check(self, roles: Roles, n: int, size: int) -> None:
        if not size <= (self.terms if isinstance(self.terms, int) else 2 * size) <= n - 2:
            limits = f"between {size} and n - 2 = {n - 2}"
            raise SimlabError(f"method.series.terms={self.terms} is not possible here; it must be {limits}")

    @property
    def pools_series(self) -> bool:
        return self.terms == "mse"

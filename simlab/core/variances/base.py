"""What a variance is given, what it must return, and the keys that choose one.

Every criterion writes the error of p estimates as a sum over the observations::

    estimate - true value  =  psi_1 + ... + psi_n,  to first order

psi_i is the influence of observation i. In a regression it is ``l_i e_i``, the observation's loading times its
residual. A variance estimates the covariance V of that sum, and needs to know nothing else of the criterion. The
scale is that of the estimates themselves: the robust V is just the sum of ``psi_i psi_i'``, and a standard error is
the root of a diagonal entry, with no further division by n.

To add a variance, write a subclass of `Variance` in a new file of this folder. It gets an `Influence`, and returns a
`Covariance`. `robust.py` has the shortest examples. `inference/scalars.py` makes the call for scalar targets, and
`inference/curves.py` for curves.
"""

from collections import ChainMap
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from scipy import special

from ...errors import SimlabError
from ...fields import Array, Named, OneOf, Range, Trait
from ..batch import Batch
from ..keys import Options, chosen
from ..method import Facts
from ..numerics.fit import Fit
from ..numerics.laws import Statistic
from ..numerics.linalg import quadratic_form
from ..roles import Roles
from ..traits import CLUSTERED, INDEPENDENT, LEVERAGE, UNCERTAINTY, UNCLUSTERED, WITHIN_UNITS, require

VARIANCES: dict[str, type["Variance"]] = {}

_SPECIAL_LAWS = {  # each value of `method.critical` that only some variances have, with what it needs
    "fixed_b": "the kernel variance of a single time series; set method.variance=kernel, outside a panel",
    "satterthwaite": "HC2 or one-way CR2; set method.variance=hc2, or with clusters method.cluster.correction=cr2",
}


@dataclass(frozen=True)
class Variance:
    """An estimator of the covariance of a sum of influences.

    A subclass sets `name` and supplies `__call__`; all else is optional. If it has settings it is a frozen
    dataclass, whose fields are the keys under ``method.<name>``. Its result for one replication must not depend on
    the others in the batch, even in the last bit, so it takes its products from `numerics/linalg.py`.

    Attributes
    ----------
    name
        The value of `method.variance` that chooses it.
    needs
        The traits that the criterion must offer (see `traits.py`). One that reads only `Influence.values` needs none.
    offers
        The traits that it offers to the tests. One that allows for dependent rows must leave out INDEPENDENT.
    bands
        The most demanding kind of band for which it is valid.
    converges
        Whether it is consistent, so that its inverse may weight moments.
    tuned
        Whether it chooses a bandwidth, or the like, from the influence that it is given. Each point of a curve is
        then handed to it as a replication apart, so it must take R from `Influence.values`.
    pools_residuals
        Whether it takes one spread from all residuals, so that no standard error can rest on a single row.
    tied_eigenvalues
        Whether its matrix may have equal eigenvalues. Rounding then decides the eigenvectors, so a uniform band
        draws from the matrix's unique symmetric root.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[Trait, ...]] = ()
    offers: ClassVar[tuple[Trait, ...]] = (INDEPENDENT,)
    bands: ClassVar[Literal["none", "pointwise", "uniform"]] = "uniform"
    converges: ClassVar[bool] = True
    tuned: ClassVar[bool] = False
    pools_residuals: ClassVar[bool] = False
    tied_eigenvalues: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            VARIANCES[cls.name] = cls

    def __call__(self, influence: "Influence") -> "Covariance":
        """Return the covariance of the sum of ``influence.values`` over the observations, in each replication."""
        raise NotImplementedError

    def check(self, roles: Roles, n: int, size: int) -> None:
        """Refuse, before the run, a design that cannot give the covariance of `size` estimates."""

    @property
    def further_needs(self) -> dict[str, Trait]:
        """The traits that its present settings need, each under the ``key=value`` to blame."""
        return {}

    @property
    def pools_series(self) -> bool:
        """Whether it takes one smoothing parameter from several series, so that their origins would matter."""
        return False

    def corrected(self, batch: Batch, roles: Roles, fit: Fit, residuals: Array) -> Array:
        """Apply to ``(R, n)`` residuals its correction for leverage, which the wild bootstrap repeats in each draw.

        The correction must be a product with a symmetric matrix.
        """
        return residuals

    def under(self, law: str) -> "Variance | None":
        """Return the variance under ``critical=fixed_b`` or ``satterthwaite``, or None if it has no such law."""
        return None

    def satterthwaite_df(self, influence: "Influence") -> Array:
        """Return nu, ``(R,)``, if `under` accepts that law."""
        raise NotImplementedError

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        """Return what a fit of real data should report about the variance, such as the number of clusters."""
        return {}


@dataclass(frozen=True, eq=False)
class Influence:
    """What a variance is given: each observation's part in the errors of p estimates.

    Attributes
    ----------
    values
        ``(R, p, n)``: psi, in the order of the rows. It includes the part of any averaging over the sample. It is
        shared, and must not be changed in place.
    batch, roles
        The data, for a variance that reads a variable such as the cluster.
    fit
        The criterion's fit, with its residuals and leverages. Estimates from two steps have none, and lack the next
        two as well. A variance that needs LEVERAGE, MODEL_VARIANCE or ONE_RESIDUAL can count on all three.
    gradient
        ``(R, p, k)``: g, the gradient of the estimates in the fit's coefficients.
    loadings
        ``(R, p, N)``: l, the weight of each residual in the errors.
    parameters
        How many parameters were estimated, where there is no `fit` to say so.
    """

    values: Array
    batch: Batch
    roles: Roles
    fit: Fit | None = None
    gradient: Array | None = None
    loadings: Array | None = None
    parameters: int = 0

    @property
    def n(self) -> int:
        return self.values.shape[-1]

    @cached_property
    def fourier_transform(self) -> Array:
        """That of the values over time, ``(R, p, n // 2 + 1)``. Series variances with any number of terms share it."""
        return scipy.fft.rfft(self.values)

    @property
    def residual_df(self) -> Array:
        """``(R,)``: n - k for k estimated coefficients and effects, or NaN where that is not positive."""
        k = self.fit.rank + self.fit.absorbed_rank if self.fit else np.full(self.batch.count, self.parameters)
        return np.where(self.n > k, self.n - k, np.nan)


@dataclass(frozen=True)
class Covariance:
    """What a variance returns: the covariance of p estimates, and the law of the tests that use it.

    Attributes
    ----------
    matrix
        ``(R, p, p)``: V.
    variance_df
        ``(R,)``: nu, if a t ratio is t(nu). With None a t ratio is normal, and a Wald statistic W is chi-square.
    hotelling
        Which F law goes with nu. If V is like a mean of nu independent squares, set this, and
        ``W (nu - p + 1) / (nu p)`` is F(p, nu - p + 1). Otherwise ``W / p`` is F(p, nu).
    factor
        ``(R,)``: any correction for degrees of freedom by which `matrix` has been multiplied, such as n / (n - k).
        J statistics and weights for moments take it out again.
    clusters
        ``(R,)``: G, if V is a sum over clusters. Its rank is then below G.
    kernel
        The kernel's name, if the law is not t or F but the fixed-b law with the equivalent nu.
    replaced
        ``(R,)``: where the estimator's own matrix was not positive, so that another stands in for some of it.
    """

    matrix: Array
    variance_df: Array | None = None
    hotelling: bool = False
    factor: Array | float = 1.0
    clusters: Array | None = None
    kernel: str | None = None
    replaced: Array | None = None

    def invertible_matrix(self) -> Array:
        """Return the matrix itself for a use that will invert it, or refuse if too few clusters make it singular."""
        p = self.matrix.shape[1]
        if self.clusters is not None and self.clusters.min() <= p:
            count = self.clusters.min()
            raise SimlabError(
                f"{count} clusters cannot give a joint test or weights for {p} estimates or moments; "
                f"use at most {count - 1}, or more clusters"
            )
        return self.matrix

    def wald(self, gaps: Array) -> Statistic:
        """Return Wald's statistic ``gaps' V^-1 gaps`` with its law, for ``(R, p)`` estimates less their nulls."""
        value = quadratic_form(self.invertible_matrix(), gaps)
        p = gaps.shape[1]
        if self.hotelling:
            return Statistic(value, p, terms=self.variance_df, kernel=self.kernel)
        return Statistic(value, p, denominator=self.variance_df)

    def j_statistic(self, value: Array, df: int) -> Statistic:
        """Return a J statistic with its law, given the `value` of the moments' quadratic form in V^-1.

        J takes no correction for degrees of freedom. From G clusters it cannot exceed G, so with few of them the
        chi-square law would never reject. If their sums are normal, ``J / G`` is Beta(df / 2, (G - df) / 2), which is
        Hotelling's law for an uncentred variance.
        """
        j = value * self.factor
        if self.clusters is None or self.variance_df is None:
            return Statistic(j, df, terms=self.variance_df if self.hotelling else None, kernel=self.kernel)
        share_left = np.clip(1 - j / self.clusters, 0, 1)
        return Statistic(j, df, pvalue=special.betainc((self.clusters - df) / 2, df / 2, share_left))


def _all_with_defaults() -> Named[Variance]:
    return Named({name: VARIANCES[name]() for name in sorted(VARIANCES)})


@dataclass(frozen=True)
class VarianceChoice:
    """The keys that choose a method's variance. Calling it applies that variance, under the chosen law.

    Attributes
    ----------
    variance
        The variance's name. `estimators/choice.py` replaces auto by the one that suits the design.
    standard_errors
        Whether the scalar targets get standard errors.
    options
        Every variance with its settings, such as `method.series.terms`.
    critical
        With auto, the variance's law. `normal` drops its degrees of freedom, and `t` gives n - k to one without any.
        `fixed_b` is for the kernel variance, and `satterthwaite` for HC2 and CR2.
    max_leverage
        A standard error that rests on rows of a higher leverage is left empty (see `inference/unsupported.py`).
    band_variance
        The variance of a curve with a uniform band: the `same` as that of the scalars, which None means too, or the
        `jackknife` over clusters or blocks of time (see `inference/curves.py`).
    """

    variance: Annotated[str, OneOf(ChainMap(VARIANCES, {"auto": Variance})), UNCERTAINTY] = "auto"
    standard_errors: bool = True
    options: Annotated[Named[Variance], Options("variance")] = field(default_factory=_all_with_defaults)
    critical: Annotated[Literal["auto", "normal", "t", "fixed_b", "satterthwaite"], UNCERTAINTY] = "auto"
    max_leverage: Annotated[Annotated[float, Range(0.5, 1)] | None, UNCERTAINTY] = None
    band_variance: Annotated[Literal["same", "jackknife"] | None, UNCERTAINTY] = None

    def __call__(self, influence: Influence) -> Covariance:
        covariance = self.selected(influence)
        if self.critical == "normal":
            return replace(covariance, variance_df=None)
        if self.critical == "t" and covariance.variance_df is None:
            residual_df = influence.residual_df
            points = len(covariance.matrix) // len(residual_df)  # above 1 along a curve; see `Variance.tuned`
            return replace(covariance, variance_df=np.repeat(residual_df, points))
        if self.critical == "satterthwaite":
            covariance = replace(
                covariance, variance_df=self.selected.satterthwaite_df(influence), hotelling=True
            )
            if covariance.clusters is None:  # J has the law of a sum over n clusters, and not Hotelling's
                covariance = replace(covariance, clusters=np.full(influence.batch.count, influence.n))
        return covariance

    def pointwise_df(self, influence: Influence) -> Array:
        """Return Satterthwaite's degrees of freedom for each of p estimates by itself, ``(R, p)``."""
        assert influence.loadings is not None
        singles = [replace(influence, loadings=row[:, None]) for row in influence.loadings.swapaxes(0, 1)]
        return np.stack([self.selected.satterthwaite_df(single) for single in singles], 1)

    @property
    def selected(self) -> Variance:
        """The chosen variance, under the chosen law."""
        return self._named.under(self.critical) or self._named

    @property
    def _named(self) -> Variance:
        return self.options["robust" if self.variance == "auto" else self.variance]

    @property
    def offers(self) -> set[Trait]:
        """The chosen variance's traits."""
        offers = {chosen("variance", self.selected.name), *self.selected.offers}
        if offers.isdisjoint((CLUSTERED, WITHIN_UNITS)):
            offers.add(UNCLUSTERED)
        return offers

    @property
    def uses_leverage(self) -> bool:
        """Whether the chosen variance corrects the residuals by the hat matrix."""
        return LEVERAGE in (*self.selected.needs, *self.selected.further_needs.values())

    def check(self, offers: Collection[Trait], roles: Roles, n: int, size: int) -> None:
        """Refuse a variance that the other parts, or the design, cannot support for `size` estimates at once."""
        if self.critical == "satterthwaite" and LEVERAGE not in offers:  # it may have chosen the variance
            raise SimlabError(f"method.critical=satterthwaite needs {LEVERAGE.what}; use t, or drop it")
        require(f"method.variance={self.variance}", self.selected.needs, offers)
        for setting, need in self.selected.further_needs.items():
            require(f"method.{self.variance}.{setting}", [need], offers)
        self.selected.check(roles, n, size)
        if self.critical in _SPECIAL_LAWS and not self._named.under(self.critical):
            raise SimlabError(f"method.critical={self.critical} needs {_SPECIAL_LAWS[self.critical]}")

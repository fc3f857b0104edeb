"""The keys of a sieve, and what the terms of all kinds share.

`Sieve` holds the keys, as in ``method.sieve.kind=spline``. A `Basis` is such a sieve, fitted to one variable in each
sample of a batch. The variable x reaches the terms in two steps:

1. any *mapping* takes the real line to a bounded interval, after x is standardised;
2. the result is shifted and scaled to z, by default so that it runs from 0 to 1.

A kind supplies its terms as functions of z. This file adds the chain rule, quadrature, and dimensions that differ
between replications.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from ...errors import SimlabError, unknown
from ...fields import MAX_TERMS, Array, Interval, Range, Terms, Trait, traits
from ..numerics.linalg import Span
from ..numerics.quadrature import gauss_legendre
from ..numerics.sample_quantiles import Quantiles
from ..numerics.selection import CandidateTerms, StoredTerms

KINDS: dict[str, type["Basis"]] = {}

# What a key needs in order to have an effect
DEGREE = Trait("a spline or wavelet sieve", "set dim for the number of terms")
KNOTS = Trait("kind=spline, with dim above degree + 1")
SUPPORT = Trait("a sieve whose span depends on an interval, unlike poly and hermite")
SEVERAL = Trait("a sieve of several variables")
_MAPPED = Trait("a mapping")
_TOTAL = Trait("combine=total")
_CHOSEN = Trait("a dimension that aic, bic, cv or gcv chooses")
_KIND = Trait("another dim than adaptive, which uses splines")


@dataclass(frozen=True)
class Sieve:
    """The keys of a sieve.

    Attributes
    ----------
    kind : the family of terms, one of `KINDS`.
    dim : the terms for each variable, counting the constant; or the rule that chooses that number in each sample.
    degree, knots : of a spline. Its knots lie at even distances or at quantiles.
    support : the interval that is scaled to [0, 1], after any mapping. By default it is the sample's range.
    mapping : from the real line to a bounded interval, for unbounded data.
    standardise : whether the variable is centred and scaled before its mapping.
    combine : which products of several variables' terms there are, as additive.py describes.
    min_dim, max_dim : the range of a chosen dimension.
    product_degree : under ``combine=total``, the highest degree of a product. Above it there are only pure powers.
    design_effect : whether a rule allows for dependent rows.
    """

    kind: Annotated[str, _KIND] = "poly"
    dim: Terms | Literal["auto", "aic", "bic", "cv", "gcv", "adaptive", "fit"] = "auto"
    degree: Annotated[int, Range(0, 10), DEGREE] = 3
    knots: Annotated[Literal["even", "quantile", "distinct"], KNOTS] = "even"
    support: Annotated[Interval | None, SUPPORT] = None
    mapping: Literal["none", "logistic", "normal", "arctan"] = "none"
    standardise: Annotated[bool, _MAPPED] = True
    combine: Annotated[Literal["auto", "additive", "tensor", "total"], SEVERAL] = "auto"
    min_dim: Annotated[Terms, _CHOSEN] = 2
    max_dim: Annotated[Terms, _CHOSEN] = 10
    product_degree: Annotated[Annotated[int, Range(1, MAX_TERMS)] | None, SEVERAL, _TOTAL] = None
    design_effect: Annotated[bool, _CHOSEN] = True

    @property
    def family(self) -> type["Basis"]:
        """The class of its kind."""
        return KINDS[self.kind]

    @property
    def selected(self) -> bool:
        """Whether the data choose the dimension."""
        return isinstance(self.dim, str) and self.dim != "auto"

    @property
    def offers(self) -> set[Trait]:
        """The traits that tell which of its keys have an effect."""
        adaptive = self.dim == "adaptive"
        kind = "spline" if adaptive else self.kind
        of_kind = KINDS[kind].offers(self) if kind in KINDS else set()
        return of_kind | traits(
            {
                _KIND: kind == self.kind,
                _MAPPED: self.mapping != "none",
                _CHOSEN: self.selected and not adaptive,
                _TOTAL: self.combine == "total",
            }
        )

    def candidates(self) -> list[int]:
        """Return the dimensions that the sieve may take, in increasing order."""
        if not isinstance(self.dim, str):
            return [self.dim]
        dims = range(max(self.min_dim, self.family.smallest(self)), self.max_dim + 1)
        return [dim for dim in dims if (dim - 1) % self.family.step == 0]

    def check(self, field: str) -> None:
        """Refuse keys that do not fit together. `field` is the sieve's name in messages."""
        if self.kind not in KINDS:
            raise unknown("sieve", self.kind, KINDS, f"{field}.kind")
        if self.support and not self.support[0] < self.support[1]:
            raise SimlabError(f"{field}.support={list(self.support)} is empty; give [low, high]")
        if not self.candidates():
            raise SimlabError(f"{field}.max_dim={self.max_dim} leaves no {self.kind} to choose; raise it")
        smallest = self.family.smallest(self)
        if self.candidates()[0] < smallest:
            raise SimlabError(
                f"{field}.dim={self.dim} is too small: a {self.kind} of degree {self.degree} has at least "
                f"{smallest} terms; raise dim or lower {field}.degree"
            )
        if self.combine == "total":
            self._check_total(field)

    def _check_total(self, field: str) -> None:
        if not self.family.nested or self.family.step > 1:
            raise SimlabError(
                f"{field}.combine=total needs terms of rising degree, unlike a {self.kind}'s; "
                f"set {field}.kind=poly, or combine by additive or tensor"
            )
        degree = self.candidates()[-1] - 1
        if self.product_degree and self.product_degree > degree:
            raise SimlabError(
                f"{field}.product_degree={self.product_degree} is above the sieve's degree, dim - 1 = {degree}; "
                f"lower it, or raise {field}.dim"
            )


class Basis:
    """The terms of a sieve, fitted to one variable in each of R samples. The first term is the constant.

    Call it for the terms at any points. A kind sets `kind`, supplies `basis_values`, and overrides what else it needs
    among the methods down to `ridge_root`.

    Parameters
    ----------
    x : (R, n)
    size : the number of terms in every result.
    dims : (R,), if the dimension differs between replications. Terms beyond it are zero.
    quantiles : those of x, if other sieves share them.
    """

    kind: ClassVar[str]
    nested: ClassVar[bool] = True  # whether the first j terms are the sieve of dimension j
    step: ClassVar[int] = 1  # the terms that a search over dimensions adds at a time

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __init__(
        self, sieve: Sieve, x: Array, size: int, dims: Array | None = None, quantiles: Quantiles | None = None
    ) -> None:
        self.sieve, self.size, self.dims = sieve, size, dims
        self.quantiles = quantiles or Quantiles(x)
        self._sample: Array | None = None  # the terms at the observations, once they are computed
        self._larger: Basis | None = None  # whose leading terms these are
        self._mean_and_sd: tuple[Array, Array] | None = None  # of x, if it is standardised before its mapping
        if sieve.mapping != "none" and sieve.standardise:
            self._mean_and_sd = x.mean(-1, keepdims=True), nonzero(x.std(-1, keepdims=True))
        mapped = self._mapped(x)
        self._shift, self._scale = self.location_and_scale(mapped)
        self._z = mapped - self._shift
        self._z *= 1 / self._scale
        self.adapt(self._z)

    # What a kind supplies

    def basis_values(self, z: Array, derivative: int) -> Array:
        """Return the terms, or their derivatives with respect to z: ``(R, m) -> (R, size, m)``."""
        raise NotImplementedError

    def adapt(self, z: Array) -> None:
        """Learn from the sample whatever `basis_values` needs, such as knots."""

    def location_and_scale(self, x: Array) -> tuple[Array, Array]:
        """Return a and b, both ``(R, 1)``, for z = (x - a) / b. By default z spans the support, or else the sample."""
        if self.sieve.support:
            low, high = (np.full((len(x), 1), float(end)) for end in self.sieve.support)
        else:
            low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
        return low, nonzero(high - low)

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        """Return the traits of the keys that this kind reads, among `DEGREE`, `KNOTS` and `SUPPORT`."""
        return {SUPPORT}

    @staticmethod
    def smallest(sieve: Sieve) -> int:
        """Return the least dimension."""
        return 1

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        """Return the highest derivative that the terms have. None above the second is ever asked for."""
        return 2

    def pieces(self) -> tuple[Array, int]:
        """Return the breaks in z, ``(R, b)``, and how many Gauss nodes integrate a product of terms between two."""
        return np.empty((len(self._z), 0)), 4 * self.size + 16

    def unstored_span(self) -> Span | None:
        """Return the span of the terms at the observations, if the kind has a quicker one than that of stored rows."""
        return None

    def as_candidate(self) -> CandidateTerms:
        """Return the terms at the observations for a rule that tries each dimension apart."""
        return StoredTerms(self.sample())

    def ridge_root(self) -> Array:
        """Return the map, ``(R, size, size)``, from the terms' coefficients to those that a ridge shrinks."""
        return self._masked(np.tile(np.eye(self.size), (len(self._z), 1, 1)))

    # What all kinds share

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Return the terms, or a derivative with respect to x, at ``(m,)`` or ``(R, m)`` points: ``(R, size, m)``."""
        x = np.broadcast_to(x, (len(self._z), x.shape[-1]))
        z = self._scaled(x)
        values = self.basis_values(z, derivative)
        if derivative:
            slope = self._mapped(x, 1) / self._scale
            values *= (slope**derivative)[:, None]
        if derivative == 2 and self.sieve.mapping != "none":
            curvature = self._mapped(x, 2) / self._scale
            values += self.basis_values(z, 1) * curvature[:, None]
        return self._masked(values)

    def sample(self) -> Array:
        """Return the terms at the observations, ``(R, size, n)``."""
        holder = self._larger or self
        if holder._sample is None:
            holder._sample = holder.basis_values(self._z, 0)
        terms = holder._sample[:, : self.size]
        if self.dims is None:
            return terms
        return self._masked(terms.copy() if self.nested else terms)  # only a nested kind shares its terms

    def resized(self, size: int, dims: Array | None = None) -> Self:
        """Return the same sieve at another size, sharing this one's work. A nested kind can only shrink."""
        other = copy(self)
        other.size, other.dims = size, dims
        other._sample = None
        if self.nested:
            other._larger = self._larger or self
        else:
            other.adapt(other._z)
        return other

    def breaks(self) -> Array:
        """Return the values of x, ``(R, b)``, between which the terms are smooth."""
        breaks_in_z, _ = self.pieces()
        mapped = breaks_in_z * self._scale + self._shift
        if self.sieve.mapping == "none":
            return mapped
        breaks = _MAPPINGS[self.sieve.mapping].inverse(np.clip(mapped, 0, 1))
        if self._mean_and_sd is None:
            return breaks
        mean, sd = self._mean_and_sd
        return breaks * sd + mean

    def quadrature(self, low: Array, high: Array, cuts: int = 0) -> tuple[Array, Array]:
        """Return nodes and weights, ``(R, m)``, for the integral of a product of terms between ``(R, 1)`` limits.

        The rule is exact for polynomials and splines of an unmapped variable. For another integrand, ask for so many
        further even `cuts` of the interval.
        """
        breaks = self.breaks()
        _, nodes_per_piece = self.pieces()
        if cuts:
            even = low + (high - low) * np.arange(1, cuts) / cuts
            breaks = np.sort(np.hstack([breaks, even]))
            nodes_per_piece = 8
        elif self.sieve.mapping != "none":
            nodes_per_piece = 4 * nodes_per_piece + 24
        return gauss_legendre(np.hstack([low, np.clip(breaks, low, high), high]), nodes_per_piece)

    def _scaled(self, x: Array) -> Array:
        """Return z."""
        return (self._mapped(x) - self._shift) * (1 / self._scale)

    def _mapped(self, x: Array, derivative: int = 0) -> Array:
        """Return the mapping of x, or its derivative. Without a mapping, only the first derivative is asked for."""
        if self.sieve.mapping == "none":
            return np.ones((1, 1)) if derivative else x
        mapping = _MAPPINGS[self.sieve.mapping]
        function = (mapping.function, mapping.slope, mapping.curvature)[derivative]
        if self._mean_and_sd is None:
            return function(x)
        mean, sd = self._mean_and_sd
        return function((x - mean) / sd) / sd**derivative

    def _masked(self, values: Array) -> Array:
        """Set the terms beyond each replication's dimension to zero, in place."""
        if self.dims is not None:
            values[np.arange(self.size) >= self.dims[:, None]] = 0
        return values


def nonzero(scale: Array) -> Array:
    """Return a scale that can be divided by: 1 where the variable is constant."""
    return np.where(scale > 0, scale, 1.0)


class _Mapping(NamedTuple):
    """A map of the real line onto (0, 1), with its first two derivatives and its inverse."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


_MAPPINGS = {
    "logistic": _Mapping(
        function=lambda x: 1 / (1 + np.exp(-np.maximum(x, -700))),
        slope=lambda x: special.expit(x) * special.expit(-x),
        curvature=lambda x: -special.expit(x) * special.expit(-x) * np.tanh(x / 2),
        inverse=special.logit,
    ),
    "normal": _Mapping(
        function=special.ndtr,
        slope=lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
        curvature=lambda x: -x * np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
        inverse=special.ndtri,
    ),
    "arctan": _Mapping(
        function=lambda x: 0.5 + np.arctan(x) / np.pi,
        slope=lambda x: 1 / (np.pi * (1 + x * x)),
        curvature=lambda x: -2 * x / (np.pi * (1 + x * x) ** 2),
        inverse=lambda z: np.tan(np.pi * (z - 0.5)),
    ),
}

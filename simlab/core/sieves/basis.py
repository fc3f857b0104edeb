"""What all sieves of one variable share: settings, scaling, mappings and quadrature."""

from copy import copy
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from scipy import special

from ...errors import SimlabError, unknown
from ...fields import MAX_TERMS, Array, Interval, Range, Terms, Trait, traits
from ..numerics.linalg import Span, span
from ..numerics.quadrature import gauss_legendre
from ..numerics.sample_quantiles import Quantiles

KINDS: dict[str, type["Basis"]] = {}

DEGREE = Trait("a spline or wavelet sieve", "set dim for the number of terms")
KNOTS = Trait("kind=spline, with dim above degree + 1")
SUPPORT = Trait("a sieve whose span depends on an interval, unlike poly and hermite")
SEVERAL = Trait("a sieve of several variables")
_MAPPED = Trait("a mapping")
_TOTAL = Trait("combine=total")
_CHOSEN = Trait("a dimension that aic, bic, cv or gcv chooses")
_KIND = Trait("another dim than adaptive, which uses splines")

# Maps of the real line onto a bounded interval: the function, its first two derivatives, and its inverse.
_MAPPINGS = {
    "logistic": (
        lambda x: 1 / (1 + np.exp(-np.maximum(x, -700))),
        lambda x: special.expit(x) * special.expit(-x),
        lambda x: -special.expit(x) * special.expit(-x) * np.tanh(x / 2),
        special.logit,
    ),
    "normal": (
        special.ndtr,
        lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
        lambda x: -x * np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
        special.ndtri,
    ),
    "arctan": (
        lambda x: 0.5 + np.arctan(x) / np.pi,
        lambda x: 1 / (np.pi * (1 + x * x)),
        lambda x: -2 * x / (np.pi * (1 + x * x) ** 2),
        lambda z: np.tan(np.pi * (z - 0.5)),
    ),
}


@dataclass(frozen=True)
class Sieve:
    """The settings of a sieve; docs/methods.md describes each."""

    kind: Annotated[str, _KIND] = "poly"
    dim: Terms | Literal["auto", "aic", "bic", "cv", "gcv", "adaptive"] = "auto"
    degree: Annotated[int, Range(0, 10), DEGREE] = 3
    knots: Annotated[Literal["even", "quantile"], KNOTS] = "even"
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
        return KINDS[self.kind]

    @property
    def selected(self) -> bool:
        """Whether the data choose the dimension."""
        return isinstance(self.dim, str) and self.dim != "auto"

    @property
    def offers(self) -> set[Trait]:
        adaptive = self.dim == "adaptive"
        kind = "spline" if adaptive else self.kind
        own = KINDS[kind].offers(self) if kind in KINDS else set()
        own |= traits({_KIND: kind == self.kind})
        return own | traits(
            {
                _MAPPED: self.mapping != "none",
                _CHOSEN: self.selected and not adaptive,
                _TOTAL: self.combine == "total",
            }
        )

    def candidates(self) -> list[int]:
        """The dimensions that the sieve may take, in increasing order."""
        if not isinstance(self.dim, str):
            return [self.dim]
        dims = range(max(self.min_dim, self.family.smallest(self)), self.max_dim + 1)
        return [dim for dim in dims if (dim - 1) % self.family.step == 0]

    def check(self, field: str) -> None:
        if self.kind not in KINDS:
            raise unknown("sieve", self.kind, KINDS, f"{field}.kind")
        if self.support and not self.support[0] < self.support[1]:
            raise SimlabError(f"{field}.support={list(self.support)} is empty; give [low, high]")
        smallest = self.family.smallest(self)
        if not self.candidates():
            raise SimlabError(f"{field}.max_dim={self.max_dim} leaves no {self.kind} to choose; raise it")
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
        if (self.product_degree or 0) >= (dim := self.candidates()[-1]):
            raise SimlabError(
                f"{field}.product_degree={self.product_degree} is above the sieve's degree, dim - 1 = {dim - 1}; "
                f"lower it, or raise {field}.dim"
            )


class Basis:
    """The terms of a sieve, fitted to one variable in each of R samples. The first term is the constant.

    A kind supplies `terms`, as functions of the scaled variable z, and overrides what else it needs.

    Parameters
    ----------
    x : (R, n)
    size : the number of rows of every result.
    dims : (R,), if the dimension differs between replications. Rows beyond it are zero.
    quantiles : those of x, if other sieves share them.
    """

    kind: ClassVar[str]
    nested: ClassVar[bool] = True  # the first j terms are the sieve of dimension j
    step: ClassVar[int] = 1  # terms that a search over dimensions adds at a time

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __init__(
        self, sieve: Sieve, x: Array, size: int, dims: Array | None = None, quantiles: Quantiles | None = None
    ) -> None:
        self.sieve, self.size, self.dims = sieve, size, dims
        self.quantiles = quantiles or Quantiles(x)
        self._sample: Array | None = None
        self._larger: Basis | None = None  # whose leading terms these are
        self._centre = self._spread = None
        if sieve.mapping != "none" and sieve.standardise:
            self._centre, self._spread = x.mean(-1, keepdims=True), nonzero(x.std(-1, keepdims=True))
        mapped = self._mapped(x)
        self._shift, self._scale = self.location_and_scale(mapped)
        self._z = mapped - self._shift
        self._z *= 1 / self._scale
        self.adapt(self._z)

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        """What the settings that this kind reads are annotated with."""
        return {SUPPORT}

    @staticmethod
    def smallest(sieve: Sieve) -> int:
        return 1

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        """The highest derivative that the terms have, up to the second."""
        return 2

    def location_and_scale(self, x: Array) -> tuple[Array, Array]:
        """By default z runs from 0 to 1 over the support, or else over the sample."""
        if self.sieve.support:
            low, high = (np.full((len(x), 1), float(end)) for end in self.sieve.support)
        else:
            low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
        return low, nonzero(high - low)

    def adapt(self, z: Array) -> None:
        """Learn from the sample whatever `terms` needs, such as knots."""

    def basis_values(self, z: Array, derivative: int) -> Array:
        """The terms or their derivatives with respect to z: ``(R, m) -> (R, size, m)``."""
        raise NotImplementedError

    def pieces(self) -> tuple[Array, int]:
        """Breaks in z, ``(R, b)``, and the number of Gauss nodes that integrate a product between two."""
        return np.empty((len(self._z), 0)), 4 * self.size + 16

    def span(self) -> Span:
        """Of the terms at the observations, if no replication has a dimension of its own."""
        return span(self.sample())

    def ridge_root(self) -> Array:
        """``(R, size, size)``: from the coefficients of the terms to those that a ridge shrinks."""
        return self._masked(np.tile(np.eye(self.size), (len(self._z), 1, 1)))

    def sample(self) -> Array:
        """The terms at the observations: ``(R, size, n)``."""
        holder = self._larger or self
        if holder._sample is None:
            holder._sample = holder.basis_values(self._z, 0)
        terms = holder._sample[:, : self.size]
        return terms if self.dims is None else self._masked(terms.copy())

    def resized(self, size: int, dims: Array | None = None) -> Self:
        """The same sieve at another size, sharing this one's work. A nested kind can only shrink."""
        other = copy(self)
        other.size, other.dims, other._sample = size, dims, None
        if self.nested:
            other._larger = self._larger or self
        else:
            other.adapt(other._z)
        return other

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """The terms, or a derivative in the variable's own units, at ``(m,)`` or ``(R, m)`` points."""
        x = np.broadcast_to(x, (len(self._z), x.shape[-1]))
        z = self._scaled(x)
        values = self.basis_values(z, derivative)
        if derivative:
            values *= ((self._mapped(x, 1) / self._scale) ** derivative)[:, None]
        if derivative == 2 and self.sieve.mapping != "none":
            values += self.basis_values(z, 1) * (self._mapped(x, 2) / self._scale)[:, None]
        return self._masked(values)

    def breaks(self) -> Array:
        """The values of the variable, ``(R, b)``, between which the terms are smooth."""
        breaks = self.pieces()[0] * self._scale + self._shift
        if self.sieve.mapping == "none":
            return breaks
        breaks = _MAPPINGS[self.sieve.mapping][3](np.clip(breaks, 0, 1))
        return breaks if self._centre is None else breaks * self._spread + self._centre

    def quadrature(self, low: Array, high: Array, cuts: int = 0) -> tuple[Array, Array]:
        """Nodes and weights, ``(R, m)``, for the integral of a product of terms between ``(R, 1)`` limits.

        The rule is exact for polynomials and splines of an unmapped variable. Other integrands ask for
        further, even `cuts`.
        """
        breaks, count = self.breaks(), self.pieces()[1]
        if self.sieve.mapping != "none":
            count = 4 * count + 24
        if cuts:
            breaks, count = np.sort(np.hstack([breaks, low + (high - low) * np.arange(1, cuts) / cuts])), 8
        return gauss_legendre(np.hstack([low, np.clip(breaks, low, high), high]), count)

    def _scaled(self, x: Array) -> Array:
        return (self._mapped(x) - self._shift) * (1 / self._scale)

    def _mapped(self, x: Array, derivative: int = 0) -> Array:
        if self.sieve.mapping == "none":
            return np.ones((1, 1)) if derivative else x
        function = _MAPPINGS[self.sieve.mapping][derivative]
        if self._centre is None or self._spread is None:
            return function(x)
        return function((x - self._centre) / self._spread) / self._spread**derivative

    def _masked(self, values: Array) -> Array:
        if self.dims is not None:
            values[np.arange(self.size) >= self.dims[:, None]] = 0
        return values


def nonzero(scale: Array) -> Array:
    """A scale to divide by: 1 where the variable is constant."""
    return np.where(scale > 0, scale, 1.0)

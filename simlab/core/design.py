"""A function of several variables that is pinned along a whole line, as ``g(a, x) = 0`` for every x.

Its anchor is NaN in all arguments but one.

Design matrices, built once for all the cells that need them.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import isnan, prod
from typing import TypeVar

import numpy as np

from ..errors import SimlabError
from ..expressions import FUNCTIONS, Expression, parse
from ..expressions.trees import evaluate
from ..fields import MAX_TERMS, Array
from .batch import Batch, largest, shared, stacked
from .numerics.linalg import Span, span
from .numerics.sample_quantiles import Quantiles
from .numerics.selection import nested_squares, separate_squares
from .sieves.additive import Additive, Component, Location, count_terms, tensor
from .sieves.basis import Basis, Sieve

MAX_NUMBERS = 500_000_000  # in one design matrix
Count = TypeVar("Count", int, Array)


@dataclass(frozen=True)
class Dimension:
    """Terms per variable. If they differ between replications, those beyond `each` one's own are zero."""

    most: int
    each: Array | None = None


@dataclass(frozen=True)
class Column:
    """A variable or an expression, measured from an origin."""

    source: str | Expression
    origin: float = 0.0

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.source,) if isinstance(self.source, str) else self.source.names

    @property
    def tree(self) -> ast.expr:
        tree = ast.Name(self.source) if isinstance(self.source, str) else self.source.tree
        return ast.BinOp(tree, ast.Sub(), ast.Constant(self.origin)) if self.origin else tree

    def values(self, batch: Batch) -> Array:
        return np.broadcast_to(evaluate(self.tree, batch.data, FUNCTIONS), (batch.count, batch.n))


CONSTANT = Column(parse(1, ""))


@shared
def _quantiles(batch: Batch, name: str) -> Quantiles:
    return Quantiles(batch.data[name])


@largest
def _largest_basis(batch: Batch, size: int, sieve: Sieve, name: str) -> Basis:
    return sieve.family(sieve, batch.data[name], size, quantiles=_quantiles(batch, name))


def _basis(batch: Batch, sieve: Sieve, name: str, size: int, each: Array | None = None) -> Basis:
    """Only a nested kind gains from a larger one's terms; the others share just the variable's scaling."""
    extent = size if sieve.family.nested else sieve.family.smallest(sieve)
    return _largest_basis(batch.of((name,)), extent, sieve, name).resized(size, each)


@dataclass(frozen=True)
class FunctionSieve:
    """The sieve of one function. It has `dim` terms per argument, or else follows the design's."""

    arguments: tuple[str, ...]
    sieve: Sieve
    interactions: bool
    location: Location = Location()
    dim: int | None = None

    def __post_init__(self) -> None:
        """Forgets the settings that only choose a dimension, so that dimensions share their work."""
        object.__setattr__(
            self, "sieve", replace(self.sieve, dim="auto", min_dim=1, max_dim=1, design_effect=True)
        )

    def size(self, dim: Count) -> Count:
        terms = count_terms(self.sieve, self.dim or dim, len(self.arguments), self.interactions)
        return terms - (self.location.anchor is not None)

    def component(self, batch: Batch, dimension: Dimension, keep: bool) -> Component:
        if self.dim or keep:
            return _component(batch.of(self.arguments), self, self.dim or dimension.most)
        return self.made(batch, dimension.most, dimension.each)

    def made(self, batch: Batch, size: int, each: Array | None = None) -> Component:
        bases = tuple(_basis(batch, self.sieve, x, size, each) for x in self.arguments)
        samples = tuple(batch.data[name] for name in self.arguments)
        return Component(bases, samples, self.location, self.interactions)

    def over(self, samples: Sequence[Array], dimension: Dimension) -> Component:
        """Fitted to any values of the arguments."""
        size, each = (self.dim, None) if self.dim else (dimension.most, dimension.each)
        bases = tuple(self.sieve.family(self.sieve, x, size, each) for x in samples)
        return Component(bases, tuple(samples), self.location, self.interactions)


@shared
def _component(batch: Batch, sieve: FunctionSieve, size: int) -> Component:
    return sieve.made(batch, size)


@dataclass(frozen=True)
class Design:
    """Linear terms followed by sieves, at any dimension."""

    linear: tuple[Column, ...]
    sieves: tuple[FunctionSieve, ...] = ()

    @cached_property
    def key(self) -> str:
        return repr(self)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        own = [*(column.variables for column in self.linear), *(sieve.arguments for sieve in self.sieves)]
        return tuple(sorted({name for names in own for name in names}))

    @cached_property
    def parts(self) -> list["Design"]:
        """Its linear terms and each of its sieves, which other designs may have too."""
        return [Design(self.linear)] * bool(self.linear) + [Design((), (sieve,)) for sieve in self.sieves]

    @cached_property
    def nested(self) -> bool:
        """Whether a smaller dimension's terms are a larger one's leading terms."""
        match self.sieves:
            case [FunctionSieve(arguments=[_], dim=None) as only]:
                return only.sieve.family.nested
        return False

    def size(self, dim: Count) -> Count:
        return sum((sieve.size(dim) for sieve in self.sieves), 0 * dim + len(self.linear))

    def check(self, dim: int, n: int, where: str) -> None:
        size = self.size(dim)
        cause = f"{where}.dim={dim} gives" if self.sieves else f"the {where} are"
        if size >= n:
            fix = "lower it" if self.sieves else "drop some"
            raise SimlabError(f"{cause} {size:,} terms for n={n:,}; {fix} or raise n")
        if size > MAX_TERMS or size * n > MAX_NUMBERS:
            limits = f"{MAX_TERMS:,} terms, and {MAX_NUMBERS:,} for terms times n"
            raise SimlabError(f"{cause} {size:,} terms for n={n:,}; the limits are {limits}")

    def built(self, batch: Batch, dimension: Dimension, keep: bool = False) -> Additive:
        origins = tuple(column.origin for column in self.linear)
        return Additive(
            tuple(column.values(batch) for column in self.linear),
            tuple(sieve.component(batch, dimension, keep) for sieve in self.sieves),
            origins if any(origins) else (),
        )

    def functions(self, batch: Batch, dimension: Dimension) -> Additive:
        if dimension.each is None:
            return _functions(batch.of(self.variables), self, dimension.most)
        return self.built(batch, dimension)

    def span(self, batch: Batch, dimension: Dimension, zeroed: bool = True) -> Span:
        """Unless they must be `zeroed`, terms that do not count may stay in the rows, unused."""
        if dimension.each is None:
            return _span(batch.of(self.variables), self, dimension.most)
        if self.nested and not zeroed:
            whole = self.span(batch, Dimension(dimension.most))
            return whole.leading(self.size(dimension.most), self.size(dimension.each))
        return span(self.built(batch, dimension).design())


@shared
def _functions(batch: Batch, design: Design, dim: int) -> Additive:
    return design.built(batch, Dimension(dim), keep=True)


@dataclass(frozen=True)
class Leading:
    """A design at one dimension. Its key is the same for those of which one is the other's leading rows."""

    design: Design
    dim: int

    @cached_property
    def key(self) -> str:
        follows = not (self.design.nested or all(sieve.dim for sieve in self.design.sieves))
        return self.design.key + str(self.dim) * follows

    @cached_property
    def size(self) -> int:
        return self.design.size(self.dim)

    def rows(self, batch: Batch) -> Array:
        return _rows(batch.of(self.design.variables), self.size, self)[:, : self.size]


@largest
def _rows(batch: Batch, size: int, terms: Leading) -> Array:
    design = terms.design
    if design.sieves:
        return _functions(batch, design, terms.dim).design()
    rows = np.empty((batch.count, size, batch.n))
    for some in batch.slices(8):  # so that the parts of an expression stay in the processor's cache
        data = {name: values[some] for name, values in batch.data.items()}
        for j, column in enumerate(design.linear):
            rows[some, j] = evaluate(column.tree, data, FUNCTIONS)
    return rows


@largest
def _largest_span(batch: Batch, size: int, terms: Leading) -> Span:
    design = terms.design
    if not design.nested or design.linear or design.sieves[0].location.anchor is not None:
        return span(terms.rows(batch))
    only_basis = _functions(batch, design, terms.dim).components[0].bases[0]
    return only_basis.span()


@shared
def _span(batch: Batch, design: Design, dim: int) -> Span:
    terms = Leading(design, dim)
    return _largest_span(batch, terms.size, terms).leading(terms.size)


@dataclass(frozen=True)
class Candidates:
    """A design with the dimensions that it may take, and the name of the rule that chooses among them."""

    design: Design
    dims: Sequence[int] = (1,)
    rule: str | None = None
    design_effect: bool = True

    @classmethod
    def of(cls, design: Design, sieve: Sieve) -> "Candidates":
        return cls(
            design, sieve.candidates(), str(sieve.dim) if sieve.selected else None, sieve.design_effect
        )

    @property
    def dim(self) -> int:
        return self.dims[-1]

    @property
    def size(self) -> int:
        return self.design.size(self.dim)

    @cached_property
    def leading(self) -> Leading:
        return Leading(self.design, self.dim)

    @property
    def footprint(self) -> dict[str, int]:
        return {self.leading.key: 2 * self.size}

    def squares(self, batch: Batch, names: Sequence[str]) -> tuple[Array, Array]:
        """Each variable's residual sum of squares on each candidate, ``(R, q, c)``, and the ranks, ``(R, c)``."""
        design, y = self.design, stacked(batch, tuple(names))
        if design.nested:
            return nested_squares(design.span(batch, Dimension(self.dim)), y, self._sizes)
        linear = Leading(Design(design.linear), 1).rows(batch) if design.linear else y[:, :0]
        sieves = (Design((), design.sieves).built(batch, Dimension(dim)).design() for dim in self.dims)
        return separate_squares(linear, sieves, y)

    @property
    def _sizes(self) -> list[int]:
        return [self.design.size(dim) for dim in self.dims]

    def scores(self, batch: Batch, score: Callable[[Span, Sequence[int]], Array]) -> Array:
        """``(R, c)`` from a `score` of a span's leading rows, in one pass if the sieve is nested."""
        design = self.design
        if design.nested:
            return score(design.span(batch, Dimension(self.dim)), self._sizes)
        spans = (span(design.built(batch, Dimension(dim)).design()) for dim in self.dims)
        return np.hstack([score(own, [size]) for own, size in zip(spans, self._sizes, strict=True)])

    def in_use(self, dimension: Dimension, rank: Array) -> Array:
        """The dimension, less any terms that the sample cannot tell from the others."""
        chosen = np.asarray(dimension.most if dimension.each is None else dimension.each)
        return chosen - (self.design.size(chosen) - rank)


def along(axis: int, point: Sequence[float]) -> Location:
    return Location(tuple(x if j == axis else np.nan for j, x in enumerate(point)))


@dataclass(frozen=True)
class _LineComponent(Component):
    @property
    def _axis(self) -> int:
        return next(j for j, x in enumerate(self.location.anchor or ()) if not isnan(x))

    @property
    def size(self) -> int:
        return prod(basis.size - (j == self._axis) for j, basis in enumerate(self.bases))

    def _combined(self, factors: Sequence[Array]) -> Array:
        axis, own = self._axis, factors[self._axis]
        at_anchor = self.bases[axis](np.array(self.location.anchor)[axis : axis + 1])
        return tensor([*factors[:axis], own[:, 1:] - at_anchor[:, 1:] * own[:, :1], *factors[axis + 1 :]])

    def _anchored(self, values: Array, derivative: int) -> Array:
        return values


def _lined(component: Component) -> Component:
    return _LineComponent(*(getattr(component, x.name) for x in fields(component)))


@dataclass(frozen=True)
class _LineSieve(FunctionSieve):
    def size(self, dim: Count) -> Count:
        own = 0 * dim + (self.dim or dim)
        return own ** (len(self.arguments) - 1) * (own - 1)

    def made(self, batch: Batch, size: int, each: Array | None = None) -> Component:
        return _lined(super().made(batch, size, each))

    def over(self, samples: Sequence[Array], dimension: Dimension) -> Component:
        return _lined(super().over(samples, dimension))


def function_sieve(
    arguments: tuple[str, ...], sieve: Sieve, interactions: bool, location: Location, dim: int | None = None
) -> FunctionSieve:
    lined = any(map(isnan, location.anchor or ()))
    return (_LineSieve if lined else FunctionSieve)(arguments, sieve, interactions or lined, location, dim)

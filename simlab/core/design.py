"""Design matrices: from the names of variables and the settings of sieves to the rows of X or Z on a batch.

A `Design` is a description that holds no data: some linear `Column`s, followed by a `FunctionSieve` for each unknown
function. Given a batch and a `Dimension`, it returns

- `functions`: the sieves fitted to the samples, which evaluate an estimated function anywhere;
- `rows`: the matrix itself, ``(R, k, n)``;
- `span`: that matrix with its orthonormal basis.

`Candidates` adds the dimensions that a rule may choose among.

All of this is computed once for a batch, however many cells of a sweep ask for it. A *nested* sieve, such as a
polynomial, serves its smaller dimensions with the leading rows of the largest.

On the view of a batch that `within.py` gives, every matrix here is weighted, and has the absorbed effects swept out.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan
from typing import Any, TypeVar

import numpy as np

from ..errors import SimlabError
from ..expressions import FUNCTIONS, Expression, parse
from ..expressions.trees import evaluate
from ..fields import MAX_TERMS, Array
from .batch import Batch, largest, shared, stacked
from .numerics.linalg import Span, span
from .numerics.sample_quantiles import Quantiles
from .numerics.selection import CandidateTerms, StoredTerms, leading_squares, nested_squares, separate_squares
from .sieves.additive import Additive, Component, LineComponent, Location, count_terms
from .sieves.basis import Basis, Sieve

MAX_NUMBERS = 500_000_000  # in one design matrix
Count = TypeVar("Count", int, Array)  # one number, or one for each replication


@dataclass(frozen=True)
class Dimension:
    """The number of terms for each variable of a sieve.

    Attributes
    ----------
    largest : the dimension that sets the arrays' shapes.
    per_replication : (R,), each replication's dimension, if a rule has chosen it. Terms beyond it are zero.
    """

    largest: int
    per_replication: Array | None = None

    @property
    def chosen(self) -> Array:
        """The dimension in use: each replication's, or else the one for all."""
        return np.asarray(self.largest if self.per_replication is None else self.per_replication)


@dataclass(frozen=True)
class Column:
    """A linear term: a variable or an expression, less an `origin` that keeps it apart from the constant."""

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
        """Return the term at the observations, ``(R, n)``."""
        return np.broadcast_to(evaluate(self.tree, batch.data, FUNCTIONS), (batch.count, batch.n))


CONSTANT = Column(parse(1, ""))


@dataclass(frozen=True)
class FunctionSieve:
    """The sieve of one unknown function.

    Attributes
    ----------
    arguments : the names of its variables.
    interactions : whether the variables' terms are multiplied, and not only added.
    location : where the function is pinned, if the model does not identify its level. That removes the constant.
    dim : its terms for each variable, or None to follow the design's dimension.
    higher : whether `sieve` has the next degree, for a bias correction. A dimension then still sets the same knots.
    """

    arguments: tuple[str, ...]
    sieve: Sieve
    interactions: bool
    location: Location = Location()
    dim: int | None = None
    higher: bool = False

    def __post_init__(self) -> None:
        """Forget the settings that only choose a dimension, so that all dimensions share their work."""
        sieve = replace(self.sieve, dim="auto", min_dim=1, max_dim=1, design_effect=True)
        object.__setattr__(self, "sieve", sieve)

    def size(self, dim: Count) -> Count:
        """Return its number of coefficients when the design has this dimension."""
        terms = count_terms(self.sieve, self._terms(self.dim or dim), len(self.arguments), self.interactions)
        return terms if self.location.anchor is None else terms - 1

    def component(self, batch: Batch, dimension: Dimension, keep: bool) -> Component:
        """Return the sieve fitted to a batch. The batch keeps it if the sieve has its own `dim`, or if asked to."""
        if self.dim or keep:
            return _kept_component(batch.of(self.arguments), self, self.dim or dimension.largest)
        return self.fitted(batch, dimension)

    def fitted(self, batch: Batch, dimension: Dimension) -> Component:
        """Return the sieve fitted to a batch anew, at this dimension whatever its own."""
        bases = tuple(_basis(batch, self.sieve, name, self._sized(dimension)) for name in self.arguments)
        return self._component(bases, tuple(batch.data[name] for name in self.arguments))

    def over(self, samples: Sequence[Array], dimension: Dimension) -> Component:
        """Return the sieve fitted to any ``(R, n)`` values of its arguments."""
        if self.dim:
            dimension = Dimension(self.dim)
        dimension = self._sized(dimension)
        bases = tuple(
            self.sieve.family(self.sieve, x, dimension.largest, dimension.per_replication) for x in samples
        )
        return self._component(bases, tuple(samples))

    def _terms(self, dim: Any) -> Any:
        """Return its terms for each variable at a dimension, which are more under a `higher` degree."""
        return self.sieve.family.higher_dim(self.sieve.degree, dim) if self.higher else dim

    def _sized(self, dimension: Dimension) -> Dimension:
        dims = dimension.per_replication
        return Dimension(self._terms(dimension.largest), None if dims is None else self._terms(dims))

    def _component(self, bases: tuple[Basis, ...], samples: tuple[Array, ...]) -> Component:
        return Component(bases, samples, self.location, self.interactions)


@dataclass(frozen=True)
class _LineSieve(FunctionSieve):
    """The sieve of a function that is pinned along a whole line, as `LineComponent` describes."""

    def size(self, dim: Count) -> Count:
        per_variable = 0 * dim + self._terms(self.dim or dim)  # an array if dim is one
        return per_variable ** (len(self.arguments) - 1) * (per_variable - 1)

    def _component(self, bases: tuple[Basis, ...], samples: tuple[Array, ...]) -> Component:
        return LineComponent(bases, samples, self.location, self.interactions)


def function_sieve(
    arguments: tuple[str, ...], sieve: Sieve, interactions: bool, location: Location, dim: int | None = None
) -> FunctionSieve:
    """Return the sieve of a function at any location. One that is pinned `along` a line is a tensor product."""
    if any(map(isnan, location.anchor or ())):
        return _LineSieve(arguments, sieve, True, location, dim)
    return FunctionSieve(arguments, sieve, interactions, location, dim)


def along(axis: int, point: Sequence[float]) -> Location:
    """Return the location of a function that is zero wherever its argument number `axis` equals that of `point`."""
    return Location(tuple(x if j == axis else np.nan for j, x in enumerate(point)))


@dataclass(frozen=True)
class Design:
    """The terms of a matrix, at any dimension: first the `linear` ones, then those of each of the `sieves`."""

    linear: tuple[Column, ...]
    sieves: tuple[FunctionSieve, ...] = ()

    def size(self, dim: Count) -> Count:
        """Return k, the number of its terms at a dimension."""
        linear_terms = 0 * dim + len(self.linear)  # an array if dim is one
        return sum((sieve.size(dim) for sieve in self.sieves), linear_terms)

    def functions(self, batch: Batch, dimension: Dimension) -> Additive:
        """Return the terms fitted to a batch. At a fixed dimension, the batch keeps them."""
        if dimension.per_replication is None:
            return _kept_functions(batch.of(self.variables), self, dimension.largest)
        return self.built(batch, dimension)

    def built(self, batch: Batch, dimension: Dimension, keep: bool = False) -> Additive:
        """Return the terms fitted to a batch anew. The batch keeps their sieves only if asked to."""
        origins = tuple(column.origin for column in self.linear)
        return Additive(
            linear=tuple(column.values(batch) for column in self.linear),
            components=tuple(sieve.component(batch, dimension, keep) for sieve in self.sieves),
            origins=origins if any(origins) else (),
            transform=batch.transform,
        )

    def rows(self, batch: Batch, dim: int) -> Array:
        """Return the matrix at a fixed dimension, ``(R, k, n)``."""
        terms = _Terms(self, dim)
        return _largest_rows(batch.of(self.variables), terms.size, terms)[:, : terms.size]

    def span(self, batch: Batch, dimension: Dimension, zeroed: bool = True) -> Span:
        """Return the matrix with its orthonormal basis.

        Terms beyond a replication's dimension are not in the basis. Unless they must be `zeroed`, they may stay in
        the rows, which spares a nested sieve a second factorisation.
        """
        if dimension.per_replication is None:
            return _kept_span(batch.of(self.variables), self, dimension.largest)
        if self.nested and not zeroed:
            whole = self.nested_span(batch, dimension.largest)
            return whole.leading(self.size(dimension.largest), self.size(dimension.per_replication))
        return span(self.built(batch, dimension).design())

    def nested_span(self, batch: Batch, dim: int) -> Span:
        """Return the span of a nested design at the largest dimension that a rule may choose.

        The rule and the fit take only a few products with all those terms, so a sieve by itself need not store them.
        """
        unstored = _unstored_span(batch.of(self.variables), self, dim)
        return unstored or self.span(batch, Dimension(dim))

    def projected(
        self, batch: Batch, dim: int, instruments: "Design", instrument_dim: int
    ) -> tuple[Array, Array]:
        """Return Q'X, ``(R, k, J)``, for its terms X and the instruments' basis Q, and X's sums of squares, ``(R, k)``.

        Where either is nested, this is a corner of the result for the largest so far, which saves a pass over both.
        """
        terms, basis = _Terms(self, dim), _Terms(instruments, instrument_dim)
        widest = _largest_span(batch.of(instruments.variables), basis.size, basis)
        both = batch.of((*instruments.variables, *self.variables))
        coordinates, squares = _largest_projection(both, terms.size, terms, basis, widest.rows.shape[1])
        return coordinates[:, : terms.size, : basis.size], squares[:, : terms.size]

    def check(self, dim: int, n: int, where: str) -> None:
        """Refuse more terms than the sample or the memory can carry. `where` names the setting, or the terms."""
        size = self.size(dim)
        cause = f"{where}.dim={dim} gives" if self.sieves else f"the {where} are"
        if size >= n:
            fix = "lower it" if self.sieves else "drop some"
            raise SimlabError(f"{cause} {size:,} terms for n={n:,}; {fix} or raise n")
        if size > MAX_TERMS or size * n > MAX_NUMBERS:
            limits = f"{MAX_TERMS:,} terms, and {MAX_NUMBERS:,} for terms times n"
            raise SimlabError(f"{cause} {size:,} terms for n={n:,}; the limits are {limits}")

    @cached_property
    def key(self) -> str:
        """The name under which a batch keeps work on it."""
        return repr(self)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        names: set[str] = set()
        for column in self.linear:
            names.update(column.variables)
        for sieve in self.sieves:
            names.update(sieve.arguments)
        return tuple(sorted(names))

    @cached_property
    def parts(self) -> list["Design"]:
        """Its linear terms and each of its sieves, as designs by themselves. Other designs may have them too."""
        sieves = [Design((), (sieve,)) for sieve in self.sieves]
        return [Design(self.linear), *sieves] if self.linear else sieves

    @cached_property
    def nested(self) -> bool:
        """Whether a smaller dimension's terms are a larger one's leading terms."""
        if len(self.sieves) != 1:
            return False
        (function,) = self.sieves
        return len(function.arguments) == 1 and function.dim is None and function.sieve.family.nested


@dataclass(frozen=True)
class Candidates:
    """A design with the dimensions that it may take.

    Attributes
    ----------
    dims : the c candidates, in increasing order. A fixed dimension is the only one.
    rule : the name of the rule that chooses among them, such as "aic".
    design_effect : whether that rule allows for dependent rows.
    """

    design: Design
    dims: Sequence[int] = (1,)
    rule: str | None = None
    design_effect: bool = True

    @classmethod
    def of(cls, design: Design, sieve: Sieve) -> "Candidates":
        """Return the design with the dimensions and the rule that a sieve's keys give."""
        rule = str(sieve.dim) if sieve.selected else None
        return cls(design, sieve.candidates(), rule, sieve.design_effect)

    @property
    def dim(self) -> int:
        """The largest dimension."""
        return self.dims[-1]

    @property
    def size(self) -> int:
        """The number of terms at the largest dimension."""
        return self.design.size(self.dim)

    @property
    def footprint(self) -> dict[str, int]:
        """The rows of n numbers that a replication holds for the terms and their basis, as `Plan.footprint` counts."""
        return {_Terms(self.design, self.dim).key: 2 * self.size}

    def squares(self, batch: Batch, names: Sequence[str]) -> tuple[Array, Array]:
        """Return q variables' residual sums of squares on each candidate, ``(R, q, c)``, and the ranks, ``(R, c)``."""
        if batch.transform:
            return self._transformed_squares(batch, np.stack([batch.transformed(name) for name in names], 1))
        design, y = self.design, stacked(batch, tuple(names))
        if design.nested:
            return nested_squares(design.nested_span(batch, self.dim), y, self._sizes)
        linear = Design(design.linear).rows(batch, 1) if design.linear else y[:, :0]
        return separate_squares(linear, (self._sieve_terms(batch, dim) for dim in self.dims), y)

    def _transformed_squares(self, batch: Batch, y: Array) -> tuple[Array, Array]:
        """Return `squares` where the constant's column has become the root of the weights, or zero."""
        constant = Design((CONSTANT,)).span(batch, Dimension(1))
        y = y - constant.fitted(y)
        if self.design.nested:
            return leading_squares(self.design.nested_span(batch, self.dim), y, self._sizes)
        spans = (span(self.design.built(batch, Dimension(dim)).design()) for dim in self.dims)
        squares, ranks = zip(*(leading_squares(x, y, [x.rows.shape[1]]) for x in spans), strict=True)
        return np.concatenate(squares, -1), np.hstack(ranks)

    def _sieve_terms(self, batch: Batch, dim: int) -> CandidateTerms:
        """Return one candidate's terms, but for the linear ones."""
        functions = Design((), self.design.sieves).built(batch, Dimension(dim))
        first, *others = functions.components
        if others or len(first.bases) > 1 or first.location.anchor is not None:
            return StoredTerms(functions.design())
        return first.bases[0].as_candidate()

    def scores(self, batch: Batch, score: Callable[[Span, Sequence[int]], Array]) -> Array:
        """Return the candidates' scores, ``(R, c)``. `score` takes a span and the numbers of leading rows to try."""
        design = self.design
        if design.nested:
            return score(design.nested_span(batch, self.dim), self._sizes)
        scores = []
        for dim in self.dims:
            regressors = span(design.built(batch, Dimension(dim)).design())
            scores.append(score(regressors, [design.size(dim)]))
        return np.hstack(scores)

    def in_use(self, dimension: Dimension, rank: Array) -> Array:
        """Return each replication's dimension, less any terms that its sample cannot tell from the others.

        With several variables, the rank does not tell whose terms those were, and the dimension stands.
        """
        if sum(len(sieve.arguments) for sieve in self.design.sieves) > 1:
            return dimension.chosen + 0 * rank
        dropped = self.design.size(dimension.chosen) - rank
        return dimension.chosen - dropped

    @property
    def _sizes(self) -> list[int]:
        return [self.design.size(dim) for dim in self.dims]


# What a batch keeps. `shared` computes a result once, and `largest` keeps the one of the largest size asked for.


@dataclass(frozen=True)
class _Terms:
    """A design at one dimension. Two have the same key if the terms of one are the other's leading terms."""

    design: Design
    dim: int

    @cached_property
    def key(self) -> str:
        if self.design.nested or all(sieve.dim for sieve in self.design.sieves):
            return self.design.key
        return f"{self.design.key}{self.dim}"

    @cached_property
    def size(self) -> int:
        return self.design.size(self.dim)


@shared
def quantiles_of(batch: Batch, name: str) -> Quantiles:
    """Return a variable's quantiles, for which it is sorted once."""
    return Quantiles(batch.data[name])


@largest
def _largest_basis(batch: Batch, size: int, sieve: Sieve, name: str) -> Basis:
    return sieve.family(sieve, batch.data[name], size, quantiles=quantiles_of(batch, name))


def _basis(batch: Batch, sieve: Sieve, name: str, dimension: Dimension) -> Basis:
    """Only a nested kind gains from a larger one's terms. The others share just the variable's scaling."""
    shared_size = dimension.largest if sieve.family.nested else sieve.family.smallest(sieve)
    return _largest_basis(batch.of((name,)), shared_size, sieve, name).resized(
        dimension.largest, dimension.per_replication
    )


@shared
def _kept_component(batch: Batch, sieve: FunctionSieve, dim: int) -> Component:
    return sieve.fitted(batch, Dimension(dim))


@shared
def _kept_functions(batch: Batch, design: Design, dim: int) -> Additive:
    return design.built(batch, Dimension(dim), keep=True)


@largest
def _largest_rows(batch: Batch, size: int, terms: _Terms) -> Array:
    design = terms.design
    if design.sieves:
        return _kept_functions(batch, design, terms.dim).design()
    rows = np.empty((batch.count, size, batch.n))
    for j, column in enumerate(design.linear):
        rows[:, j] = column.values(batch)
    return batch.transform(rows) if batch.transform else rows


@largest
def _largest_span(batch: Batch, size: int, terms: _Terms) -> Span:
    return span(terms.design.rows(batch, terms.dim))


@largest
def _largest_projection(
    batch: Batch, size: int, terms: _Terms, instruments: _Terms, width: int
) -> tuple[Array, Array]:
    rows = terms.design.rows(batch, terms.dim)
    basis = _largest_span(batch.of(instruments.design.variables), width, instruments)  # which the batch holds
    return basis.coordinates(rows), np.vecdot(rows, rows)


@shared
def _kept_span(batch: Batch, design: Design, dim: int) -> Span:
    terms = _Terms(design, dim)
    return _largest_span(batch, terms.size, terms).leading(terms.size)


@shared
def _unstored_span(batch: Batch, design: Design, dim: int) -> Span | None:
    (function,) = design.sieves
    if design.linear or function.location.anchor is not None or batch.transform:
        return None
    return _basis(batch, function.sieve, function.arguments[0], Dimension(dim)).unstored_span()

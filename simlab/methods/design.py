"""Design matrices, built once for all the cells that need them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core import selection
from ..core.additive import Additive, Component, Location, count_terms
from ..core.errors import Infeasible
from ..core.fields import MAX_TERMS, Array
from ..core.linalg import Span, span
from ..core.sieves.basis import Basis, Sieve
from ..expressions import Expression
from .base import Batch

MAX_NUMBERS = 500_000_000  # in one design matrix


def basis(batch: Batch, sieve: Sieve, name: str, size: int, dims: Array | None, keep: bool) -> Basis:
    key, build = ("basis", name, sieve), partial(sieve.family, sieve, batch.data[name], size)
    if sieve.family.nested:
        return batch.largest(key, size, build).resized(size, dims)
    resized = partial(batch.shared(key, build).resized, size, dims)
    return batch.shared((key, size), resized) if keep else resized()


@dataclass(frozen=True)
class Part:
    """The sieve of one function. It has `dim` terms per argument, or else follows the layout's."""

    arguments: tuple[str, ...]
    sieve: Sieve
    location: Location
    interactions: bool
    dim: int | None = None

    @classmethod
    def of(
        cls,
        arguments: tuple[str, ...],
        sieve: Sieve,
        location: Location,
        interactions: bool,
        dim: int | None = None,
    ) -> "Part":
        """Without the settings that only choose a dimension, so that dimensions share their work."""
        return cls(arguments, replace(sieve, dim="auto", min_dim=1, max_dim=1), location, interactions, dim)

    def size(self, dim: Any) -> Any:
        terms = count_terms([self.dim or dim] * len(self.arguments), self.interactions)
        return terms - (self.location.anchor is not None)

    def component(self, batch: Batch, dim: int, dims: Array | None, keep: bool) -> Component:
        size, dims, keep = (self.dim, None, True) if self.dim else (dim, dims, keep)
        bases = tuple(basis(batch, self.sieve, name, size, dims, keep) for name in self.arguments)
        return Component(
            bases, tuple(batch.data[name] for name in self.arguments), self.location, self.interactions
        )


@dataclass(frozen=True)
class Layout:
    """Linear terms followed by sieves, at any dimension.

    Where the dimension differs between replications, `dim` is the largest that it may be and `dims`
    says which terms count; the others are zero.
    """

    linear: tuple[Expression | str, ...]
    parts: tuple[Part, ...]

    @cached_property
    def key(self) -> str:
        return repr(self)

    @cached_property
    def nested(self) -> bool:
        """Whether a smaller dimension's terms are a larger one's leading terms."""
        match self.parts:
            case [Part(arguments=[_], dim=None) as part]:
                return part.sieve.family.nested
        return False

    def size(self, dim: Any) -> Any:
        return len(self.linear) + sum(part.size(dim) for part in self.parts)

    def check(self, dim: int, n: int, where: str) -> None:
        size = self.size(dim)
        if size >= n:
            raise Infeasible(f"{where}.dim={dim} gives {size:,} terms for n={n:,}; lower it or raise n")
        if size > MAX_TERMS or size * n > MAX_NUMBERS:
            limits = f"{MAX_TERMS:,} terms, and {MAX_NUMBERS:,} for terms times n"
            raise Infeasible(f"{where}.dim={dim} gives {size:,} terms for n={n:,}; the limits are {limits}")

    def _model(self, batch: Batch, dim: int, dims: Array | None = None, keep: bool = False) -> Additive:
        linear = (batch.data[term] if isinstance(term, str) else term(batch.data) for term in self.linear)
        rows = tuple(np.broadcast_to(row, (batch.count, batch.n)) for row in linear)
        return Additive(rows, tuple(part.component(batch, dim, dims, keep) for part in self.parts))

    def model(self, batch: Batch, dim: int, dims: Array | None = None) -> Additive:
        if dims is not None:
            return self._model(batch, dim, dims)
        return batch.shared((self.key, "model", dim), lambda: self._model(batch, dim, keep=True))

    def span(self, batch: Batch, dim: int, dims: Array | None = None, zeroed: bool = True) -> Span:
        """Unless they must be `zeroed`, terms that do not count may stay in the rows, unused."""

        def build(dims: Array | None = None) -> Span:
            return span(self.model(batch, dim, dims).design())

        def leading(counts: Array | None = None) -> Span:
            return batch.largest((self.key, "span"), dim, build).leading(self.size(dim), counts)

        if dims is None:
            return batch.shared((self.key, "span", dim), leading if self.nested else build)
        return leading(self.size(dims)) if self.nested and not zeroed else build(dims)

    def scores(
        self, batch: Batch, dims: Sequence[int], score: Callable[[Span, Sequence[int]], Array]
    ) -> Array:
        """``(R, len(dims))`` from a `score` of a span's leading rows, in one pass if the sieve is nested."""
        if self.nested:
            return score(self.span(batch, dims[-1]), [self.size(dim) for dim in dims])
        return np.hstack([score(span(self._model(batch, dim).design()), [self.size(dim)]) for dim in dims])


@dataclass(frozen=True)
class Sized:
    """A layout with the dimensions that it may take, and the rule that chooses among them."""

    layout: Layout
    candidates: Sequence[int]
    rule: str | None

    @classmethod
    def of(cls, layout: Layout, sieve: Sieve) -> "Sized":
        return cls(layout, sieve.candidates(), str(sieve.dim) if sieve.selected else None)

    @property
    def dim(self) -> int:
        return self.candidates[-1]

    @property
    def size(self) -> int:
        return self.layout.size(self.dim)

    @property
    def key(self) -> str:
        """The same for designs of which one is the other's leading rows."""
        return self.layout.key + ("" if self.layout.nested else str(self.dim))

    @property
    def footprint(self) -> dict[str, int]:
        return {self.key: 2 * self.size}

    def best_fit(self, batch: Batch, names: Sequence[str]) -> Array:
        """The dimension at which the variables are best explained by least squares."""

        def score(regressors: Span, sizes: Sequence[int]) -> Array:
            scores = (
                selection.regression_scores(str(self.rule), regressors, batch.data[y], sizes) for y in names
            )
            return sum(
                (np.log(x) if self.rule == "cv" else x for x in scores), np.zeros((batch.count, len(sizes)))
            )

        return selection.best(self.layout.scores(batch, self.candidates, score), self.candidates)

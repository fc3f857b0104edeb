"""The linear system of a regression, with or without instruments, on which several criteria build.

The instruments' coordinates of the regressors, part by part, so that designs share their common parts.

Fetching the instruments from memory takes longer than multiplying them, so one pass serves all the parts that a
batch expects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import cast

import numpy as np

from ....fields import Array
from ...batch import Batch, Results
from ...composed import NOT_CONVERGED
from ...design import Column, Design, Dimension, Leading
from ...method import Facts
from ...model.dimension import Explained, Scores, folds
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics import selection
from ...numerics.fit import Fit, Problems, rank_problems
from ...numerics.gauss_newton import Minimum, Objective
from ...numerics.linalg import Span, cross, project, span
from ...objectives.distance import Linear
from ...sieves.additive import Additive
from .instruments import InstrumentSet
from .penalty import Penalty

Sums = tuple[Array, Array]  # (R, k, J) coordinates of k terms, and the terms' own (R, k) sums of squares


@dataclass(frozen=True, eq=False)
class Product:
    """Of some instruments with a design's linear terms, or with one of its sieves."""

    instruments: Leading
    part: Leading

    @cached_property
    def key(self) -> tuple[type, str, str]:
        return Product, self.instruments.key, self.part.key

    def holder(self, batch: Batch) -> Results:
        return batch.of((*self.instruments.design.variables, *self.part.design.variables)).results

    def known(self, batch: Batch) -> Sums | None:
        """Its sums, if the batch has them. Nested sieves take theirs from a larger one's."""
        k, j = self.part.size, self.instruments.size
        stored = cast(Sums | None, self.holder(batch).get(self.key))
        if stored is None or stored[0].shape[1] < k or stored[0].shape[2] < j:
            return None
        coordinates, squares = stored
        return coordinates[:, :k, :j], squares[:, :k]


def _compute(batch: Batch, wanted: Sequence[Product]) -> None:
    """Store the sums of some products. All have the same instruments, or their leading rows."""
    instruments = max((x.instruments for x in wanted), key=lambda x: x.size)
    span = instruments.design.span(batch, Dimension(instruments.dim))
    largest = list({x.key: x for x in sorted(wanted, key=lambda x: x.part.size)}.values())
    parts = [x.part.rows(batch) for x in largest]
    edges = np.cumsum([0, *(x.part.size for x in largest)])
    sums = np.empty((batch.count, edges[-1], instruments.size))
    squares = np.empty((batch.count, edges[-1]))
    for some in batch.slices(edges[-1]):
        terms = np.concatenate([part[some] for part in parts], 1)
        sums[some] = cross(terms, span.rows[some])
        squares[some] = np.vecdot(terms, terms)
    coordinates = span.transformed(sums)
    for product, (start, stop) in zip(largest, pairwise(edges), strict=True):
        product.holder(batch)[product.key] = coordinates[:, start:stop], squares[:, start:stop]


def products(batch: Batch, parts: Sequence[Product]) -> Sums:
    """Of parts with the same instruments, joined."""
    while not all(part.known(batch) for part in parts):  # again if expected work has displaced a known part
        expected = batch.expected.pop(parts[0].instruments.key, ())
        _compute(batch, [x for x in (*parts, *expected) if not x.known(batch)])
    coordinates, squares = zip(*(cast(Sums, part.known(batch)) for part in parts), strict=True)
    return np.concatenate(coordinates, 1), np.hstack(squares)


def _distinct(slopes: Array, squares: Array) -> bool:
    """Whether the fitted terms, as shares of the whole terms' lengths, are far from dependent in every sample."""
    fitted = span(slopes)
    return bool(fitted.kept.all() and (project(fitted.transform**2, squares) < 1e10).all())


@dataclass(frozen=True)
class System:
    model: Model
    penalty: Penalty = Penalty()
    instruments: InstrumentSet | None = None

    @property
    def footprint(self) -> dict[str, int]:
        return self.instruments.footprint(self.model.n) if self.instruments else {}

    @property
    def expected(self) -> dict[str, list[Product]]:
        parts = self._products.get(self.model.regressors.dim)
        return {parts[0].instruments.key: parts} if parts else {}

    @property
    def summed(self) -> bool:
        """Whether the products tell the regressors' rank too, so that their rows need not be put together."""
        own = self.model.regressors
        return bool(self._products) and len(own.design.parts) > 1 and not own.rule

    def at(self, batch: Batch, dimension: Dimension) -> "BatchSystem":
        model, design = self.model, self.model.regressors.design
        functions, fixed = design.functions(batch, dimension), dimension.each is None
        root = (
            self.penalty.shared_root(batch, model, dimension.most)
            if fixed
            else self.penalty.root(model, functions)
        )
        if self.instruments:
            linear, distinct = self._instrumented(batch, dimension, self.instruments.span(batch, dimension))
        else:
            own = design.span(batch, dimension, zeroed=root is not None)
            linear, distinct = Linear(y=batch.data[str(model.roles.outcome)], instruments=own), False
        linear = replace(linear, root=root, penalty_in_variance=self.penalty.penalty_in_variance)
        return BatchSystem(self, batch, dimension, functions, linear, distinct)

    @cached_property
    def _products(self) -> dict[int, list[Product]]:
        """For each dimension, the outcome's and the regressors', if all samples have the same instruments."""
        if not self.instruments or self.instruments.candidates.rule or not self.instruments.projects:
            return {}
        theirs, own = self.instruments.candidates.leading, self.model.regressors
        outcome = Product(theirs, Leading(Design((Column(str(self.model.roles.outcome)),)), 1))
        return {
            dim: [outcome, *(Product(theirs, Leading(x, dim)) for x in own.design.parts)] for dim in own.dims
        }

    def _instrumented(self, batch: Batch, dimension: Dimension, instruments: Span) -> tuple[Linear, bool]:
        """Also whether the regressors are sure to be of full rank, which spares putting their rows together."""
        assert self.instruments is not None
        design, y = self.model.regressors.design, batch.data[str(self.model.roles.outcome)]
        if dimension.each is not None:
            return Linear(
                y=y, x=cache(design.functions(batch, dimension).design), instruments=instruments
            ), False
        linear = Linear(y=y, x=partial(Leading(design, dimension.most).rows, batch), instruments=instruments)
        if not (parts := self._products.get(dimension.most)):
            return linear, False
        both, squares = products(batch, parts)
        distinct = len(design.parts) > 1 and _distinct(both[:, 1:], squares[:, 1:])
        return replace(linear, moments=(both[:, 0], both[:, 1:])), distinct

    @property
    def scores(self) -> Scores:
        """With instruments, squared errors would reward fitting the endogenous error, so the criterion is used."""
        if self.instruments:
            return Scores(self._deviances, self._held_out)
        return Explained(self.model.regressors, [str(self.model.roles.outcome)]).scores

    def _candidates(self, batch: Batch, instruments: Span) -> tuple[list[Span], Array]:
        """Their spans, and ``(R, c)`` infinities for those that the instruments cannot identify."""
        own = self.model.regressors
        spans = [own.design.span(batch, Dimension(dim)) for dim in own.dims[::-1]][::-1]
        return spans, np.stack([np.where(x.rank <= instruments.rank, 0, np.inf) for x in spans], 1)

    def _deviances(self, batch: Batch) -> tuple[Array, Array]:
        """J statistics over one variance, the least. A candidate's own would reward a wild fit's residuals."""
        assert self.instruments is not None
        instruments, parts = self.instruments.span(batch), []
        barred = self._candidates(batch, instruments)[1]
        for dim in self.model.regressors.dims[::-1]:
            linear = self._instrumented(batch, Dimension(dim), instruments)[0]
            found = linear.minimise()
            parts.append((found.value, linear.scale(found.coef), linear.factor.rank))
        values, variances, ranks = np.transpose(parts[::-1], (1, 2, 0))
        return values / (variances + barred).min(-1, keepdims=True) + barred, ranks

    def folds(self, batch: Batch, independent: bool) -> list[Array]:
        roles = self.model.roles
        return folds(batch, [*roles.instruments, *roles.regressors, str(roles.outcome)], independent)

    def _held_out(self, batch: Batch, independent: bool) -> Array:
        assert self.instruments is not None
        instruments, y = self.instruments.span(batch), batch.data[str(self.model.roles.outcome)]
        spans, barred = self._candidates(batch, instruments)
        loss = selection.HeldOut(y, instruments, self.folds(batch, independent))
        return np.stack([loss(x.rows) for x in spans], 1) + barred


@dataclass(frozen=True)
class BatchSystem:
    """A system on one batch, at one dimension."""

    system: System
    batch: Batch
    dimension: Dimension
    functions: Additive
    linear: Linear
    distinct: bool  # the regressors are known to be of full rank

    @cached_property
    def regressors(self) -> Span:
        if not self.system.instruments:
            return self.linear.instruments
        if self.dimension.each is None:
            return self.system.model.regressors.design.span(self.batch, self.dimension)
        return span(self.linear.regressors)

    @cached_property
    def rank(self) -> Array:
        return np.full(self.batch.count, self.functions.size) if self.distinct else self.regressors.rank

    def estimate(
        self,
        minimum: Minimum,
        objective: Objective | None = None,
        linearise: Callable[[Array], Fit] | None = None,
        problems: Problems | None = None,
    ) -> Estimate:
        """From the `minimum` of a criterion, which is an `objective` or at least can be linearised."""
        linearise = linearise or (objective.linearised if objective else None)
        assert linearise is not None
        dim, instruments = (
            self.system.model.regressors.in_use(self.dimension, self.rank),
            self.system.instruments,
        )
        return Estimate(
            minimum=minimum,
            linearise=linearise,
            objective=objective,
            functions=self.functions,
            linear=self.linear,
            problems=self._identification() | (problems or {}) | {NOT_CONVERGED: ~minimum.converged},
            columns={"sieve/dim": dim},
            facts=partial(self._facts, dim),
            strengths=partial(instruments.strengths, self.batch, self.dimension) if instruments else None,
        )

    def _identification(self) -> Problems:
        """Terms of a sieve may depend on each other, and are then dropped. Linear regressors may not."""
        model, problems = self.system.model, {}
        size = model.regressors.design.size(
            np.asarray(self.dimension.most if self.dimension.each is None else self.dimension.each)
        )
        if model.roles.linear and (self.rank < size).any():
            problems = redundant(self.functions.design(), model.roles.linear, "regressors")
        if len(model.roles.functions) > 1 and (self.rank < size).any():
            problems |= self._overlaps()
        if self.system.instruments:
            fix = f"{'lower method.sieve.dim, or ' * bool(model.roles.functions)}use instruments that take more values"
            problems |= rank_problems(self.linear.instruments.rank, self.rank, "the instruments", fix)
            fix = "use instruments that are related to every regressor"
            problems |= rank_problems(self.linear.factor.rank, self.rank, "the fitted regressors", fix)
        return problems

    def _overlaps(self) -> Problems:
        """A function cannot be told from the earlier ones if they span its variable, or all of its terms."""
        rows, problems = self.functions.design(), Problems()
        for j, function in list(enumerate(self.system.model.roles.functions))[1:]:
            first, size = self.functions.first_row(j), self.functions.components[j].size
            own = rows[:, first : first + size]
            lost = own.any((1, 2)) & ~self.regressors.kept[:, first : first + size].any(-1)
            for name in function.arguments:
                values = self.batch.data[name] - self.batch.data[name].mean(-1, keepdims=True)
                spanned = ~span(np.concatenate([rows[:, :first], values[:, None]], 1)).kept[:, -1]
                cause = f"{name} is constant or a combination of the other terms, so {function.name} is not identified"
                problems[f"{cause}; drop {name}"] = lost | spanned
        return problems

    def _facts(self, dim: Array) -> Facts:
        facts: Facts = {"sieve_dim": int(dim[0])} if self.functions.components else {}
        facts["regressor_rank"] = int(self.rank[0])
        if instruments := self.system.instruments:
            facts["instrument_rank"] = instruments.rank(self.batch, self.linear.instruments)
        return facts


def redundant(rows: Array, names: Sequence[str], what: str) -> Problems:
    """A cause for each of the leading, named rows that is a combination of earlier ones and of all the later."""
    kept = span(np.roll(rows, -len(names), 1)).kept
    found, lost, problems = kept.sum(-1), ~kept[:, -len(names) :], Problems()
    for j, name in enumerate(names):
        needed = np.where(lost[:, j], found + lost.sum(-1), 0)
        fix = f"drop {name}, which is constant or a combination of the other terms"
        problems |= rank_problems(found, needed, f"the {what}", fix)
    return problems

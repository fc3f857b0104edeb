"""The instruments' coordinates of the regressors, part by part, so that designs share their common parts.

Fetching the instruments from memory takes longer than multiplying them, so one pass serves all the parts that a
batch expects.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...core.additive import Additive
from ...core.fields import Array
from ...core.linalg import aligned, cross
from ..batch import Batch, Results
from ..design import Dimension, Leading

Sums = tuple[Array, Array]  # (R, k, J) coordinates of k terms, and the terms' own (R, k) sums of squares
_JOINED = 1 << 18  # numbers of one sample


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
        """Nested sieves take theirs from a larger one's."""
        k, j = self.part.size, self.instruments.size
        found = cast(Sums | None, self.holder(batch).get(self.key))
        if found is None or found[0].shape[1] < k or found[0].shape[2] < j:
            return None
        return found[0][:, :k, :j], found[1][:, :k]


def _sums(batch: Batch, theirs: Array, parts: Sequence[Additive]) -> Sums:
    """With the instruments' own rows. The parts are made and joined in the cache, if a sample's can stay there.

    One row stands for all the sieves' constants.
    """
    constant = np.concatenate([part.constants for part in parts])
    if len(constant) * batch.n > _JOINED:
        return _joined([(cross(x, theirs), np.vecdot(x, x)) for x in map(Additive.design, parts)])
    size = 1 + int((~constant).sum())
    sums, squares = np.empty((batch.count, size, theirs.shape[1])), np.empty((batch.count, size))
    room = aligned((slices := batch.slices(size))[0].stop, size, batch.n)
    room[:, 0] = 1
    for some in slices:
        rows, start = room[: some.stop - some.start], 1
        for part in parts:
            start += part.write_varying(some, rows[:, start:])
        sums[some], squares[some] = cross(rows, theirs[some]), np.vecdot(rows, rows)
    places = np.cumsum(~constant) * ~constant
    return sums.take(places, 1), squares.take(places, 1)


def _joined(parts: Iterable[Sums]) -> Sums:
    sums, squares = zip(*parts, strict=True)
    return np.concatenate(sums, 1), np.hstack(squares)


def _compute(batch: Batch, wanted: Sequence[Product]) -> None:
    """All have the same instruments, or their leading rows."""
    instruments = max((x.instruments for x in wanted), key=lambda x: x.size)
    span = instruments.design.span(batch, Dimension(instruments.dim))
    largest = {x.key: x for x in sorted(wanted, key=lambda x: x.part.size)}.values()
    parts = [x.part.design.functions(batch, Dimension(x.part.dim)) for x in largest]
    sums, squares = _sums(batch, span.rows, parts)
    coordinates, start = span.transformed(sums), 0
    for own in largest:
        rows = slice(start, start := start + own.part.size)
        own.holder(batch)[own.key] = coordinates[:, rows], squares[:, rows]


def _of_part(batch: Batch, part: Product, others: Sequence[Product]) -> Sums:
    if (found := part.known(batch)) is None:
        alike = *others, *batch.expected.pop(part.instruments.key, ())
        _compute(batch, [x for x in alike if not x.known(batch)])
    return found or _of_part(batch, part, others)


def products(batch: Batch, parts: Sequence[Product]) -> Sums:
    """Of parts with the same instruments, joined."""
    return _joined(_of_part(batch, part, parts) for part in parts)

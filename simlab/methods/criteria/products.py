"""The instruments' coordinates of the regressors, part by part, so that designs share their common parts.

Fetching the instruments from memory takes longer than multiplying them, so one pass serves all the parts that a
batch expects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...core.fields import Array
from ...core.linalg import aligned, cross
from ..batch import Batch, Results
from ..design import Dimension, Leading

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
        """Nested sieves take theirs from a larger one's."""
        k, j = self.part.size, self.instruments.size
        found = cast(Sums | None, self.holder(batch).get(self.key))
        if found is None or found[0].shape[1] < k or found[0].shape[2] < j:
            return None
        return found[0][:, :k, :j], found[1][:, :k]


def _compute(batch: Batch, wanted: Sequence[Product]) -> None:
    """All have the same instruments, or their leading rows."""
    instruments = max((x.instruments for x in wanted), key=lambda x: x.size)
    largest = {x.key: x for x in sorted(wanted, key=lambda x: x.part.size)}.values()
    functions = [x.part.design.functions(batch, Dimension(x.part.dim)) for x in largest]
    *starts, size = np.cumsum([x.part.size for x in largest]).tolist()
    span, slices = instruments.design.span(batch, Dimension(instruments.dim)), batch.slices(size)
    sums, squares = np.empty((batch.count, size, instruments.size)), np.empty((batch.count, size))
    theirs, room = span.rows, aligned(slices[0].stop, size, batch.n)
    for some in slices:
        blocks = [block for own in functions for block in own.blocks(some)]
        rows = np.concatenate(blocks, 1, out=room[: some.stop - some.start])
        sums[some], squares[some] = cross(rows, theirs[some]), np.vecdot(rows, rows)
    for own, *found in zip(
        largest, np.split(span.transformed(sums), starts, 1), np.split(squares, starts, 1), strict=True
    ):
        own.holder(batch)[own.key] = tuple(found)


def products(batch: Batch, parts: Sequence[Product]) -> Sums:
    """Of parts with the same instruments, joined."""
    found = [part.known(batch) for part in parts]
    if not all(found):
        alike = batch.expected.pop(parts[0].instruments.key, [])
        _compute(batch, [x for x in (*parts, *alike) if not x.known(batch)])
        found = [part.known(batch) for part in parts]
    sums, squares = zip(*filter(None, found), strict=True)
    return np.concatenate(sums, 1), np.hstack(squares)

"""The instruments' coordinates of the regressors, part by part, so that designs share their common parts.

Fetching the instruments from memory takes longer than multiplying them, so one pass serves all the parts that a
batch expects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np

from ...core.fields import Array
from ...core.linalg import cross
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

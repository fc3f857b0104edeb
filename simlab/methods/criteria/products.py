"""The instruments' products with the regressors, part by part, so that designs share their common parts."""

import numpy as np

from ...core.fields import Array
from ...core.linalg import cross, project
from ..batch import Batch, largest
from ..design import Design, Dimension, Leading


@largest
def _of_part(
    batch: Batch, sizes: tuple[int, int], instruments: Leading, part: Leading
) -> tuple[Array, Array]:
    rows, theirs = part.design.functions(batch, Dimension(part.dim)).design(), instruments.rows(batch)
    single = len(part.design.linear) == 1
    return project(theirs, rows[:, 0])[:, None] if single else cross(rows, theirs), np.vecdot(rows, rows)


def products(batch: Batch, instruments: Leading, design: Design, dim: int) -> tuple[Array, Array]:
    """``(R, k, J)``, and the terms' own sums of squares. Nested sieves take theirs from the largest one's."""
    found, squares = [], []
    for part in (Leading(own, dim) for own in design.parts):
        both = batch.of((*instruments.design.variables, *part.design.variables))
        own, lengths = _of_part(both, (part.size, instruments.size), instruments, part)
        found.append(own[:, : part.size, : instruments.size])
        squares.append(lengths[:, : part.size])
    return np.concatenate(found, 1), np.hstack(squares)

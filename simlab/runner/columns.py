"""Consecutive replications of one cell, as columns in memory."""

from collections.abc import Sequence

import numpy as np

from ..core.method import Columns
from ..fields import Array
from ..user.estimator import WARNING

FAILURE = "failure"  # the cause, or None
TEXTS = (FAILURE, WARNING)


def joined(parts: Sequence[Columns]) -> Columns:
    """One part's replications after another's. A column that some lack is NaN or None there."""
    if len(parts) == 1:
        return parts[0]
    examples = {name: values for part in parts for name, values in part.items()}
    for name in (name for name in reversed(TEXTS) if name in examples):
        examples[name] = examples.pop(name)

    def column(part: Columns, name: str) -> Array:
        like, gap = examples[name], None if name in TEXTS else np.nan
        return part[name] if name in part else np.full((len(part[FAILURE]), *like.shape[1:]), gap, like.dtype)

    return {name: np.concatenate([column(part, name) for part in parts]) for name in examples}

"""Scores for choosing the dimension of a criterion that must be minimised anew for each candidate."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ....fields import Array
from ...batch import Batch
from ...design import Dimension
from ...model.dimension import Scores, masks
from ...model.estimate import Estimate
from ...model.model import Model
from ...objectives.distance import Distance

Solve = Callable[[Batch, Dimension], Estimate]
Folds = Callable[[Batch, bool], list[Array]]


def _fits(model: Model, solve: Solve, batch: Batch) -> Iterator[tuple[Estimate, Array]]:
    """From the largest candidate down, each with ``(R,)`` infinities where it failed."""
    for dim in model.regressors.dims[::-1]:
        estimate = solve(batch, Dimension(dim))
        yield estimate, np.where(np.any(list(estimate.problems.values()), 0), np.inf, 0)


def minima(model: Model, solve: Solve, batch: Batch) -> tuple[Array, Array]:
    """Each candidate's minimum, over the least of their scales, and its number of terms."""
    parts = [
        (
            estimate.minimum.value + failed,
            (estimate.objective.scale(estimate.coef) if estimate.objective else 1) + failed,
            model.regressors.design.size(estimate.columns["sieve/dim"]),
        )
        for estimate, failed in _fits(model, solve, batch)
    ]
    values, scales, sizes = np.transpose(parts[::-1], (1, 2, 0))
    return values / np.fmin.reduce(scales, -1, keepdims=True), sizes


def _held_out(model: Model, solve: Solve, folds: Folds, batch: Batch, independent: bool) -> Array:
    held, losses = masks(batch, folds(batch, independent)), []
    for estimate, loss in _fits(model, solve, batch):
        criterion = estimate.objective
        assert isinstance(criterion, Distance)
        for mask in held:
            coef = criterion.minimise(weights=1 - mask, start=estimate.coef).coef
            moments = criterion.instruments.coordinates(
                criterion.residuals(coef) * np.tile(mask, criterion.equations)
            )
            loss = loss + (moments**2).sum(-1)
        losses.append(loss)
    return np.stack(losses[::-1], 1)


def distance_scores(model: Model, solve: Solve, folds: Folds) -> Scores:
    """The J statistic, and the moments of held-out folds at the other folds' fit."""
    return Scores(partial(minima, model, solve), partial(_held_out, model, solve, folds))

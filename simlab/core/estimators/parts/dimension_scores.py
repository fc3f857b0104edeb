"""The scores by which ``aic``, ``bic`` and ``cv`` choose a sieve's dimension, where squared errors will not do.

With instruments, squared errors would reward fitting the endogenous error, so the criterion itself is the score.
For each of c candidate dimensions, ``aic`` and ``bic`` need a *deviance* on a chi-square scale with the number of
terms, and ``cv`` needs a loss on held-out rows. All are ``(R, c)``. The rules are in ../../model/dimension.py.

Linear IV has closed forms for both. Any other criterion is minimised anew for each candidate and each fold.
Candidates are visited from the largest down, as the smaller ones share its work.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ....fields import Array
from ...batch import Batch
from ...design import Dimension
from ...model.dimension import Explained, Scores, masks
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics import selection
from ...numerics.linalg import Span
from ...objectives.distance import Distance
from .system import System

Solve = Callable[[Batch, Dimension], Estimate]
Folds = Callable[[Batch, bool], list[Array]]  # the rows of each fold, given whether rows are independent


def regression_scores(system: System) -> Scores:
    """Return the scores of least squares, or of linear IV if the system has instruments."""
    if system.instruments:
        scores = Scores(partial(j_statistics, system), partial(_held_out_iv, system))
    else:
        scores = Explained(system.model.regressors, [system.outcome]).scores
    deviances, held_out = scores.deviances, scores.held_out
    assert deviances and held_out
    return Scores(
        lambda batch: deviances(system.view(batch)),
        lambda batch, independent: held_out(system.view(batch), independent),
        scores.squares,
    )


def j_statistics(system: System, batch: Batch) -> tuple[Array, Array]:
    """Return each candidate's J statistic in two-stage least squares, and its rank.

    All are divided by one residual variance, the least. A candidate's own would reward a wild fit for its residuals.
    """
    assert system.instruments is not None
    instruments = system.instruments.span(batch)
    _, unidentified = _candidate_spans(system, batch, instruments)
    values, variances, ranks = np.empty((3, *unidentified.shape))
    for j, dim in reversed(list(enumerate(system.model.regressors.dims))):
        criterion, _ = system.two_stage(batch, Dimension(dim), instruments)
        minimum = criterion.minimise()
        values[:, j] = minimum.value
        variances[:, j] = criterion.scale(minimum.coef) * (batch.n / batch.df)
        ranks[:, j] = criterion.factor.rank
    least_variance = (variances + unidentified).min(-1, keepdims=True)
    return values / least_variance + unidentified, ranks


def _held_out_iv(system: System, batch: Batch, independent: bool) -> Array:
    """Return the criterion of two-stage least squares on the folds, each at the fit to the other folds."""
    assert system.instruments is not None
    instruments = system.instruments.span(batch)
    spans, unidentified = _candidate_spans(system, batch, instruments)
    loss = selection.HeldOut(batch.transformed(system.outcome), instruments, system.folds(batch, independent))
    return np.stack([loss(regressors.rows) for regressors in spans], 1) + unidentified


def _candidate_spans(system: System, batch: Batch, instruments: Span) -> tuple[list[Span], Array]:
    """Return each candidate's regressors, and a score to add: infinity if their rank exceeds the instruments'."""
    candidates = system.model.regressors
    spans = [candidates.design.span(batch, Dimension(dim)) for dim in reversed(candidates.dims)]
    spans.reverse()
    ranks = np.stack([regressors.rank for regressors in spans], 1)
    return spans, np.where(ranks <= instruments.rank[:, None], 0, np.inf)


def distance_scores(model: Model, solve: Solve, folds: Folds) -> Scores:
    """Return the scores of any minimum distance criterion: its J statistic, and its value on held-out folds."""
    return Scores(partial(minima, model, solve), partial(held_out_distances, model, solve, folds))


def minima(model: Model, solve: Solve, batch: Batch) -> tuple[Array, Array]:
    """Return each candidate's minimum, divided by the least of their chi-square scales, and its number of terms."""
    values, scales, sizes = np.empty((3, batch.count, len(model.regressors.dims)))
    for j, estimate, failed in _candidate_fits(model, solve, batch):
        scale = estimate.objective.scale(estimate.coef) if estimate.objective else 1
        values[:, j] = estimate.minimum.value + failed
        scales[:, j] = scale + failed
        sizes[:, j] = model.regressors.design.size(estimate.columns["sieve/dim"])
    return values / np.fmin.reduce(scales, -1, keepdims=True), sizes


def held_out_distances(model: Model, solve: Solve, folds: Folds, batch: Batch, independent: bool) -> Array:
    """Return ``|Q'rho|^2`` of each fold's residuals at the fit to the other folds, summed over the folds."""
    fold_masks = masks(batch, folds(batch, independent))
    losses = np.empty((batch.count, len(model.regressors.dims)))
    for j, estimate, failed in _candidate_fits(model, solve, batch):
        criterion = estimate.objective
        assert isinstance(criterion, Distance)
        losses[:, j] = failed
        for held_out in fold_masks:
            coef = criterion.minimise(weights=1 - held_out, start=estimate.coef).coef
            residuals = criterion.residuals(coef) * np.tile(held_out, criterion.equations)
            losses[:, j] += (criterion.instruments.coordinates(residuals) ** 2).sum(-1)
    return losses


def _candidate_fits(model: Model, solve: Solve, batch: Batch) -> Iterator[tuple[int, Estimate, Array]]:
    """Yield each candidate's position, its estimate, and a score to add: infinity where the fit failed."""
    for j, dim in reversed(list(enumerate(model.regressors.dims))):
        estimate = solve(batch, Dimension(dim))
        failed = np.any(list(estimate.problems.values()), 0)
        yield j, estimate, np.where(failed, np.inf, 0)

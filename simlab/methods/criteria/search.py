"""The rounds of a local search over written expressions: further starts, and sieves that follow their arguments."""

from collections.abc import Callable

import numpy as np

from ...core.fields import Array
from ...core.optimise import Minimum
from ...core.sieves.polynomial import Polynomial
from ..batch import Batch
from ..design import Dimension
from ..evaluation import Evaluation
from ..following import followed, standardised, started
from ..models.base import Model

Descend = Callable[[Evaluation, Array], Minimum]  # from a start; it has not converged where it is singular


def searched(
    batch: Batch, model: Model, dimension: Dimension, descend: Descend
) -> tuple[Evaluation, Minimum]:
    """Unknowns without a start begin at 0. Where that fails, as it does for ``a * b``, they begin again at 1.

    A likelihood has a third try at 0.5, as its shares are on their edge at 0 and at 1.
    """
    formulas, design = model.formulas, model.regressors.design
    assert formulas is not None
    moving = [own.sieve for j, own in enumerate(design.sieves) if formulas.order(j)]
    rounds = max((1 if issubclass(sieve.family, Polynomial) else 2 for sieve in moving), default=0)

    def attempt(defaults: Array, wanted: Array) -> tuple[Evaluation, Minimum]:
        evaluation, start = started(formulas, batch, design, dimension, defaults)
        found = descend(evaluation, np.where(wanted[:, None], start, np.nan))
        for _ in range(rounds):
            evaluation, start = followed(*standardised(evaluation, found.coef), design, dimension)
            found = descend(evaluation, start)
        return evaluation, found

    everyone = np.ones(batch.count, bool)
    evaluation, found = attempt(np.zeros(batch.count), everyone)
    if found.converged.all() or formulas.start.keys() >= set(formulas.unknowns):
        return evaluation, found
    defaults, waiting = np.zeros(batch.count), ~found.converged
    for value in (1.0, 0.5) if formulas.role == "loglik" else (1.0,):
        again = attempt(np.full(batch.count, value), waiting)[1].converged if waiting.any() else waiting
        defaults, waiting = np.where(again, value, defaults), waiting & ~again
    return attempt(defaults, everyone) if defaults.any() else (evaluation, found)

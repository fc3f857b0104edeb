"""The bootstrap t whose variance is estimated anew in each draw (Chen and Pouzo 2015, equation B.34)."""

from collections.abc import Iterator

import numpy as np

from ...core.distance import Distance
from ...core.fields import Array
from ...core.fit import Fit
from ...core.linalg import gram, product, quadratic_form, transpose
from ...core.optimise import least_squares_map
from ...core.smoothers import Squares
from ..traits import DISTANCE, INDEPENDENT, NO_AVERAGE, REFITS
from .base import RESAMPLES, AtNull, Claim, Resampled
from .bootstrap import Studentised


def _draws(claim: Claim) -> Iterator[Array]:
    evidence, criterion = claim.evidence, claim.evidence.estimate.objective
    assert isinstance(criterion, Distance)
    instruments, root = (
        evidence.estimate.fit.instruments,
        criterion.root if criterion.penalty_in_variance else None,
    )
    each = evidence.bootstrap.sample(evidence.batch.rngs(), evidence.batch.n)
    for draw, own in zip(evidence.refits.draws(), each, strict=True):
        coef, weights = draw.minimum.coef, np.tile(own, criterion.equations)
        slopes = criterion.slopes(coef)
        bread = least_squares_map(instruments.stable_coordinates(slopes * weights[:, None]), root)[0]
        if isinstance(criterion, Squares):  # whose weights multiply the squared residuals
            factor = least_squares_map(slopes * np.sqrt(weights)[:, None], root)[1].transform
            bread = product(transpose(factor), product(factor, slopes))
        fit = Fit(coef, bread, instruments, criterion.residuals(coef) * (weights - 1), criterion.equations)
        values, rows = claim.restriction.at(coef)
        yield quadratic_form(gram(fit.influence(rows)), values - claim.estimated[0])


class BootstrapFullT(Studentised):
    """The residuals, their slopes and the target's gradient are all the draw's own."""

    name, needs, offers = "bootstrap_full_t", (REFITS, DISTANCE, INDEPENDENT, NO_AVERAGE), (RESAMPLES,)

    def of_claim(self, claim: Claim) -> AtNull:
        values, rows = claim.estimated
        covariance = gram(claim.evidence.estimate.fit.influence(rows))
        return Resampled(
            lambda null: quadratic_form(covariance, values - null), np.array(list(_draws(claim)))
        )

"""Weighting a minimum distance criterion by the residuals' conditional variance."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ...core.distance import Distance
from ...core.fields import Range, Trait, traits
from ...core.optimise import Minimum
from ...core.sieves.basis import Sieve
from ...core.weighting import Continuous, optimally_weighted
from ..batch import Batch
from ..design import Design, Dimension, FunctionSieve
from .base import EXACT_SLOPES

_WEIGHTED = Trait("method.weighting=optimal or continuous")


@dataclass(frozen=True)
class Weighting:
    weighting: Literal["identity", "optimal", "continuous"] = "identity"
    variance_dim: Annotated[int, Range(1, 20), _WEIGHTED] = 3

    @property
    def used(self) -> bool:
        return self.weighting != "identity"

    @property
    def offers(self) -> set[Trait]:
        return traits({_WEIGHTED: self.used})

    @property
    def effort(self) -> float:
        return {"identity": 1, "optimal": 3, "continuous": 30}[self.weighting]

    @property
    def corrections(self) -> set[str]:
        return {EXACT_SLOPES} if self.weighting == "continuous" else set()

    def applied(
        self, batch: Batch, plain: Distance, minimum: Minimum, exogenous: tuple[str, ...]
    ) -> tuple[Distance, Minimum]:
        """From the unweighted criterion and its minimum, with a variance that is a sum of polynomials."""
        if not self.used:
            return plain, minimum
        series = Design((), (FunctionSieve(exogenous, Sieve(), False),)).span(
            batch, Dimension(self.variance_dim)
        )
        criterion = optimally_weighted(plain, minimum.coef, series)
        minimum = criterion.minimise(start=minimum.coef)
        if self.weighting == "continuous":
            criterion = Continuous.of(plain, minimum.coef, series)
            minimum = criterion.minimise()
        return criterion, minimum

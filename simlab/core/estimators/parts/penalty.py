"""The penalties on the unknown functions: on their roughness, and on their coefficients."""

from dataclasses import dataclass, field
from typing import Annotated

from ....fields import Array, NonNegative, Trait, traits
from ...batch import Batch, shared
from ...design import Design, Dimension
from ...model.model import Model, check_smooth
from ...model.targets import check_interval
from ...sieves.additive import Additive, Roughness

PENALISED = Trait("method.penalty or method.ridge above 0")
_ROUGH = Trait("method.penalty above 0")


@shared
def _root(
    batch: Batch, design: Design, dim: int, roughness: Roughness, weights: tuple[float, ...], ridge: float
) -> Array | None:
    return design.functions(batch, Dimension(dim)).penalty_root(roughness, weights, ridge)


@dataclass(frozen=True)
class Penalty:
    penalty: NonNegative = 0.0
    roughness: Annotated[Roughness, _ROUGH] = field(default_factory=Roughness)
    penalty_in_variance: Annotated[bool, PENALISED] = True
    ridge: NonNegative = 0.0

    def weights(self, model: Model) -> tuple[float, ...]:
        """Of each function's roughness, in n times the criterion."""
        return tuple(model.n * (self.penalty if own is None else own) for own in model.penalties)

    def checked(self, model: Model) -> set[Trait]:
        """What it offers."""
        check_interval(self.roughness.over, "method.roughness.over")
        for own, weight in zip(model.regressors.design.sieves, self.weights(model), strict=True):
            check_smooth(own.sieve, max(self.roughness.orders, default=0) if weight else 0, "the penalty")
        return traits({PENALISED: self.ridge or any(self.weights(model)), _ROUGH: any(self.weights(model))})

    def root(self, model: Model, functions: Additive) -> Array | None:
        """``(R, k, m)`` whose Gram matrix is the penalty, if there is one."""
        return functions.penalty_root(self.roughness, self.weights(model), model.n * self.ridge)

    def shared_root(self, batch: Batch, model: Model, dim: int) -> Array | None:
        """That of the model's own design at a fixed dimension."""
        return _root(
            batch, model.regressors.design, dim, self.roughness, self.weights(model), model.n * self.ridge
        )

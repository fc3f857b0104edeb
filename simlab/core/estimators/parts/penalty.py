"""The penalties on the unknown functions: on their roughness, and on the size of their coefficients.

Together they add ``n lambda b'Kb`` to a criterion. K is never formed. A criterion gets a *root* L, ``(R, k, m)``, with
LL' = n lambda K, and treats the m numbers L'b as further residuals. `Additive.penalty_root` computes it.
"""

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


@dataclass(frozen=True)
class Penalty:
    """The keys of the penalties.

    Attributes
    ----------
    penalty : lambda, the weight of each function's roughness, unless `method.functions` gives it another.
    roughness : which squared derivatives are integrated, and over which interval.
    penalty_in_variance : whether the bread of the standard errors includes the penalty.
    ridge : the weight of the sum of the functions' squared coefficients.
    """

    penalty: NonNegative = 0.0
    roughness: Annotated[Roughness, _ROUGH] = field(default_factory=Roughness)
    penalty_in_variance: Annotated[bool, PENALISED] = True
    ridge: NonNegative = 0.0

    def weights(self, model: Model) -> tuple[float, ...]:
        """Return n lambda for each function."""
        return tuple(model.n * (self.penalty if given is None else given) for given in model.penalties)

    def checked(self, model: Model) -> set[Trait]:
        """Refuse a sieve that lacks the derivatives to penalise, and return the traits that the penalty offers."""
        check_interval(self.roughness.over, "method.roughness.over")
        weights = self.weights(model)
        for function, weight in zip(model.regressors.design.sieves, weights, strict=True):
            if weight:
                check_smooth(function.sieve, max(self.roughness.orders, default=0), "the penalty")
        return traits({PENALISED: self.ridge or any(weights), _ROUGH: any(weights)})

    def root(self, model: Model, functions: Additive) -> Array | None:
        """Return the root L for these `functions`, or None if nothing is penalised."""
        return functions.penalty_root(self.roughness, self.weights(model), model.n * self.ridge)

    def shared_root(self, batch: Batch, model: Model, dim: int) -> Array | None:
        """Return the root for the model's regressors at a fixed dimension, computed once for a batch."""
        design = model.regressors.design
        return _root(batch, design, dim, self.roughness, self.weights(model), model.n * self.ridge)


@shared
def _root(
    batch: Batch, design: Design, dim: int, roughness: Roughness, weights: tuple[float, ...], ridge: float
) -> Array | None:
    return design.functions(batch, Dimension(dim)).penalty_root(roughness, weights, ridge)

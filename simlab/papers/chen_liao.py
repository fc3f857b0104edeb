"""Chen and Liao (2015): their form of AIC, and the long-run variances that fit their tables."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from ..core import keys
from ..core.batch import Batch, shared
from ..core.design import Candidates
from ..core.estimators.two_step.method import TwoStepGmm
from ..core.keys import Part
from ..core.method import Facts, Locate, Method, Nulls, Output, Plan
from ..core.model.dimension import Scores
from ..core.numerics import selection
from ..core.numerics.linalg import transpose
from ..core.roles import Roles
from ..core.variances import long_run
from ..core.variances.base import Covariance, Influence
from ..core.variances.long_run import Kernel
from ..fields import Array, Positive


@dataclass(frozen=True)
class _PricedSquares:
    """Minimises ``RSS / n + price k / n``, which depends on the outcome's units."""

    price: float
    outcome: str

    def check(self, scores: Scores, where: str) -> None:
        pass

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        squares, ranks = candidates.squares(batch, [self.outcome])
        return selection.best(squares[:, 0] + self.price * ranks, candidates.dims)


@shared
def _half(batch: Batch, influence: Influence, kernel: Kernel) -> Array:
    return long_run.kernel_half(influence.values, kernel.kind, kernel.bandwidth, standardised=False)


@dataclass(frozen=True)
class _PrintedKernel(Kernel):
    """Andrews' bandwidth from the scores in their own units. `one_sided` doubles Gamma_j, and omits its transpose."""

    one_sided: bool = False

    def __call__(self, influence: Influence) -> Covariance:
        half = _half(influence.batch, influence, Kernel(self.kind, self.bandwidth))
        return Covariance((half + (half if self.one_sided else transpose(half))) * influence.values.shape[-1])

    @property
    def pools_series(self) -> bool:
        """The paper takes the instruments as they are."""
        return False


@dataclass(frozen=True, kw_only=True)
class ChenLiao(Method):
    name = "chen_liao_2015"
    gmm: Part[TwoStepGmm] = field(default_factory=TwoStepGmm)
    price: Positive = 2.0
    one_sided: bool = False

    @cached_property
    def _printed(self) -> TwoStepGmm:
        usual = self.gmm.variance.options["kernel"]
        assert isinstance(usual, Kernel)
        return keys.changed(self.gmm, {"kernel": _PrintedKernel(usual.kind, usual.bandwidth, self.one_sided)})

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        rule = _PricedSquares(self.price, roles.first_step.outcome if roles.first_step else "")
        return replace(self._printed, rule=rule).plan(roles, n, locate)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        return self._printed.run(batch, plan, nulls)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        return self._printed.diagnostics(batch, plan)

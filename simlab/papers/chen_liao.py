"""Chen and Liao (2015): two-step GMM with their form of AIC, and the long-run variances that fit their tables.

The method `chen_liao_2015` is simlab's `two_step_gmm` but for three things:

- The first step's dimension k minimises ``RSS / n + price k / n``, which depends on the outcome's units.
- Andrews' bandwidth is found from the scores in their own units, where simlab would standardise them.
- With `one_sided`, the kernel variance is ``Gamma_0 + 2 sum w_j Gamma_j``. The paper's equation (42) has
  ``Gamma_j + Gamma_j'`` in place of ``2 Gamma_j``.

The defaults follow the paper's text. Its tables are matched by ``price=1`` and ``one_sided=true``, both of which
were inferred from the printed numbers and not from the authors' code.
"""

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
from ..core.variances.base import Covariance, Influence
from ..core.variances.kernel import Kernel, kernel_half
from ..fields import Array, Positive


@dataclass(frozen=True, kw_only=True)
class ChenLiao(Method):
    """Two-step GMM as in the paper.

    Attributes
    ----------
    gmm : the keys of `two_step_gmm`.
    price : the penalty on each term of the first step's sieve, times n.
    one_sided : whether the kernel variance doubles each autocovariance, and so is not symmetric.
    """

    name = "chen_liao_2015"
    gmm: Part[TwoStepGmm] = field(default_factory=TwoStepGmm)
    price: Positive = 2.0
    one_sided: bool = False

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        """Plan two-step GMM, with the paper's rule for the first step's dimension."""
        rule = _PricedSquares(self.price, roles.first_step.outcome if roles.first_step else "")
        return replace(self._printed, rule=rule).plan(roles, n, locate)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        return self._printed.run(batch, plan, nulls)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        return self._printed.diagnostics(batch, plan)

    @cached_property
    def _printed(self) -> TwoStepGmm:
        """`gmm`, with the paper's kernel variance in place of simlab's."""
        usual = self.gmm.variance.options["kernel"]
        assert isinstance(usual, Kernel)
        return keys.changed(self.gmm, {"kernel": _PrintedKernel(usual.kind, usual.bandwidth, self.one_sided)})


@dataclass(frozen=True)
class _PricedSquares:
    """The rule for a sieve's dimension that minimises ``RSS + price k`` in the regression of `outcome`."""

    price: float
    outcome: str

    def check(self, scores: Scores, where: str) -> None:
        """Accept any estimator, since the rule runs its own regressions."""

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        """Return each replication's choice among the candidates, ``(R,)``."""
        squares, ranks = candidates.squares(batch, [self.outcome])
        return selection.best(squares[:, 0] + self.price * ranks, candidates.dims)


@dataclass(frozen=True)
class _PrintedKernel(Kernel):
    """The kernel variance with Andrews' bandwidth in the scores' own units, and `one_sided` if asked."""

    one_sided: bool = False

    def __call__(self, influence: Influence) -> Covariance:
        half = _half(influence.batch, influence, Kernel(self.kind, self.bandwidth))
        other_half = half if self.one_sided else transpose(half)
        n = influence.values.shape[-1]
        return Covariance((half + other_half) * n)

    @property
    def pools_series(self) -> bool:
        """False, so that the instruments are not centred: the paper takes them as they are."""
        return False


@shared
def _half(batch: Batch, influence: Influence, kernel: Kernel) -> Array:
    """``Gamma_0 / 2 + sum w_j Gamma_j``, which the one-sided and the symmetric variance have in common."""
    return kernel_half(influence.values, kernel.kind, kernel.bandwidth, standardised=False)

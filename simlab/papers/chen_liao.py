"""Chen and Liao (2015): their form of AIC, and the one-sided long-run variance that fits their tables."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from ..core import selection
from ..core.fields import Array, Positive
from ..core.linalg import Span
from ..core.variance import Estimator, LongRun
from ..methods.base import Batch, Plan
from ..methods.regression import Regression, SieveLs
from ..methods.two_step import TwoStepGmm


@dataclass(frozen=True, kw_only=True)
class _FirstStep(SieveLs):
    price: float

    def choose(self, batch: Batch, plan: Plan, instruments: Span | None) -> Array:
        def score(regressors: Span, sizes: Sequence[int]) -> Array:
            squares, ranks = selection.sums_of_squares(regressors, batch.data[str(plan.roles.outcome)], sizes)
            return squares + self.price * ranks

        design = plan.details.regressors
        return selection.best(design.layout.scores(batch, design.candidates, score), design.candidates)


@dataclass(frozen=True, kw_only=True)
class ChenLiao(TwoStepGmm):
    """The first step minimises ``RSS / n + price k / n``; `one_sided` doubles Gamma_j, and omits its transpose."""

    name = "chen_liao_2015"
    price: Positive = 2.0
    one_sided: bool = False

    def first_step(self, instrumented: bool) -> Regression:
        usual = super().first_step(instrumented)
        if instrumented:
            return usual
        return _FirstStep(price=self.price, **{f.name: getattr(usual, f.name) for f in fields(usual)})

    @property
    def long_run(self) -> Estimator:
        if self.one_sided and self.variance == "kernel":
            return lambda series: LongRun(2 * self.kernel.half(series))
        return super().long_run

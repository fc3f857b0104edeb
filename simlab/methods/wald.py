"""Standard errors and Wald tests, which every built-in method reports in the same way."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np

from ..core.additive import Model
from ..core.errors import Infeasible, SimlabError, unknown
from ..core.fields import Array
from ..core.fit import Fit
from ..core.functionals import Linearised, Target
from ..core.laws import Statistic
from ..core.linalg import cross, quadratic_form
from ..core.variance import Estimator, Kernel, LongRun, Series, outer_product
from .base import Batch, Columns, Method, Nulls, Plan, test_columns

Covariance = Callable[[tuple[str, ...]], LongRun]  # of the named estimates


@dataclass(frozen=True, kw_only=True)
class WaldMethod(Method):
    variance: Literal["robust", "conditional", "kernel", "series"] = "robust"
    standard_errors: bool = True
    kernel: Kernel = field(default_factory=Kernel)
    series: Series = field(default_factory=Series)
    joint: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()

    @property
    def long_run(self) -> Estimator:
        estimators: dict[str, Estimator] = {"kernel": self.kernel, "series": self.series}
        return estimators.get(self.variance, outer_product)

    def reported(self, scalars: Mapping[str, Target], others: Iterable[str]) -> tuple[str, ...]:
        """The names that get columns: those in `targets`, or else all."""
        for name in self.joint:
            if name not in scalars:
                raise unknown("target", name, scalars, "method.joint")
        if len(set(self.joint)) < len(self.joint):
            raise SimlabError(f"method.joint={list(self.joint)} repeats a target; name each once")
        names = [*scalars, *(["joint"] if self.joint else []), *others]
        for name in self.targets:
            if name not in names:
                raise unknown("target", name, names, "method.targets")
        return tuple(name for name in names if name in (self.targets or names))

    def check_variance(self, n: int, series: int, conditional: bool = False) -> None:
        """`series` is the dimension of the largest long-run variance; `conditional` says if V2 exists."""
        if self.variance == "conditional" and not conditional:
            raise Infeasible(f"method.variance=conditional is not defined for this {self.name}; use robust")
        terms = self.series.terms if isinstance(self.series.terms, int) else 2 * series
        if self.variance == "series" and not series <= terms <= n - 2:
            limits = f"between {series} and n - 2 = {n - 2}"
            raise Infeasible(
                f"method.series.terms={self.series.terms} is not possible here; it must be {limits}"
            )


class Wald:
    """Estimates with their covariances, each computed once for all the nulls that are tested."""

    def __init__(self, estimate: Callable[[str], Array], covariance: Covariance) -> None:
        self.estimate, self.covariance = estimate, cache(covariance)

    def columns(self, method: WaldMethod, plan: Plan, nulls: Nulls) -> Columns:
        columns = {}
        for name in (name for name in plan.targets if name in plan.reported):
            columns[f"{name}/estimate"] = self.estimate(name)
            if method.standard_errors:
                columns[f"{name}/se"] = self.se(name)
                if (terms := self.covariance((name,)).terms) is not None:
                    columns[f"{name}/terms"] = terms
        if "joint" in plan.reported:
            joint = method.joint or tuple(plan.targets)
            gaps = np.stack([self.estimate(name) - nulls[name] for name in joint], 1)
            columns |= test_columns("joint", "wald", wald_statistic(gaps, self.covariance(joint)))
        return columns

    def se(self, name: str) -> Array:
        return np.sqrt(self.covariance((name,)).matrix[:, 0, 0])


def wald_statistic(gaps: Array, covariance: LongRun) -> Statistic:
    return Statistic(quadratic_form(covariance.matrix, gaps), gaps.shape[1], covariance.terms)


class DeltaMethod(Wald):
    """Wald inference from the linear representation that `fit` gives, if it is needed."""

    def __init__(
        self,
        method: WaldMethod,
        plan: Plan,
        batch: Batch,
        model: Model | None,
        coef: Array,
        fit: Callable[[], Fit],
    ) -> None:
        super().__init__(lambda name: self.linearised(name).value, self._covariance)
        self._method, self._fit = method, cache(fit)
        self.linearised: Callable[[str], Linearised] = cache(
            lambda name: plan.targets[name].linearise(model, coef, batch.data)
        )

    def _covariance(self, names: tuple[str, ...]) -> LongRun:
        parts = [self.linearised(name) for name in names]
        return self.covariance_of(
            np.stack([part.gradient for part in parts], 1), [part.sampling for part in parts]
        )

    def covariance_of(self, gradient: Array, sampling: Iterable[Array | None] = ()) -> LongRun:
        """The sieve variance V1, its long-run forms, or V2, where squared residuals give way to their fit."""
        fit = self._fit()
        loadings = fit.loadings(gradient)
        shares = fit.shares(loadings)
        for row, extra in enumerate(sampling):
            if extra is not None:
                shares[:, row] += extra
        found = self._method.long_run(shares)
        matrix = found.matrix * shares.shape[-1]
        if self._method.variance == "conditional":
            matrix += cross(loadings * fit.variance_less_squares[:, None], loadings)
        return LongRun(matrix, found.terms)

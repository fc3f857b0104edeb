"""Chen, Liao and Sun (2012): the F rule that is fitted to their table, and their delta functions."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..core.batch import Batch
from ..core.keys import Part
from ..core.method import METHODS, Facts, Locate, Method, Nulls, Output, Plan
from ..core.numerics.linalg import span
from ..core.numerics.quadrature import gauss_legendre
from ..core.roles import Roles
from ..core.sieves.basis import Sieve
from ..fields import Array


@dataclass(frozen=True, kw_only=True)
class HalvedTerms(Method):
    """Takes the F critical value at M / 2, and leaves the statistic as it is. No theory supports this."""

    name = "chen_liao_sun_2012"
    regression: Part[Method] = field(default_factory=METHODS["sieve_ls"])

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        return self.regression.plan(roles, n, locate)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        return self.regression.diagnostics(batch, plan)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        output = self.regression.run(batch, plan, nulls)
        halved = {name: values / 2 for name, values in output.columns.items() if name == "joint/wald.terms"}
        return replace(output, columns=output.columns | halved)


def _terms(basis: str, k: int, x: Array, limits: tuple[float, float]) -> Array:
    j = np.arange(k)[:, None]
    if basis == "sine":
        return np.sin((j + 0.5) * np.pi * x)
    if basis == "hermite":
        return special.eval_hermite(j, x) * np.exp(-x * x / 2 - (j * np.log(2) + special.gammaln(j + 1)) / 2)
    sieve = Sieve(kind=basis, support=limits)
    return sieve.family(sieve, x[None], k).sample()[0]


def delta_function(basis: str, k: int, centre: float, limits: tuple[float, float], x: Array) -> Array:
    """The sieve's Riesz representer of evaluation at `centre`, in L2 over `limits`, divided by sqrt(k)."""
    nodes, weights = gauss_legendre(np.linspace(*limits, 401), 6)
    inverse = span((_terms(basis, k, nodes, limits) * np.sqrt(weights))[None]).inverse_gram()[0]
    return (
        _terms(basis, k, np.array([centre]), limits)[:, 0]
        @ inverse
        @ _terms(basis, k, x, limits)
        / np.sqrt(k)
    )

"""Chen, Liao and Sun (2012): the F rule that is fitted to their Table 8.1, and the delta functions that they draw.

The paper compares a Wald statistic for j restrictions, from a series variance with M terms and divided by j, with
``M / (M - j + 1)`` times a quantile of ``F(j, M - j + 1)``. That test rejects more often than printed. The table is
matched with M / 2 in place of M in the critical value alone. This rule was fitted to the table, and no theory
supports it.
"""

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
    """A `regression` whose joint Wald test takes its critical value at M / 2, and keeps its statistic."""

    name = "chen_liao_sun_2012"
    regression: Part[Method] = field(default_factory=METHODS["sieve_ls"])

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        return self.regression.plan(roles, n, locate)

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        return self.regression.diagnostics(batch, plan)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        """Run the regression, and halve the stored M, from which the critical value is later found."""
        output = self.regression.run(batch, plan, nulls)
        halved = {name: values / 2 for name, values in output.columns.items() if name == "joint/wald.terms"}
        return replace(output, columns=output.columns | halved)


def delta_function(basis: str, k: int, centre: float, limits: tuple[float, float], x: Array) -> Array:
    """Return, at the points x, a sieve's approximation to Dirac's delta at `centre`, divided by sqrt(k).

    That is the Riesz representer of evaluation at the centre, ``p(centre)' G^-1 p(x)``. Here p holds the k terms
    of the basis, and G is the integral of p p' over the `limits`.
    """
    nodes, weights = gauss_legendre(np.linspace(*limits, 401), 6)
    weighted_basis = _basis_values(basis, k, nodes, limits) * np.sqrt(weights)
    inverse_gram = span(weighted_basis[None]).inverse_gram()[0]
    at_centre = _basis_values(basis, k, np.array([centre]), limits)[:, 0]
    return at_centre @ inverse_gram @ _basis_values(basis, k, x, limits) / np.sqrt(k)


def _basis_values(basis: str, k: int, x: Array, limits: tuple[float, float]) -> Array:
    """The first k terms at the points x, ``(k, m)``: the paper's sines or Hermite functions, or any of simlab's."""
    j = np.arange(k)[:, None]
    if basis == "sine":
        return np.sin((j + 0.5) * np.pi * x)
    if basis == "hermite":
        log_norm = (j * np.log(2) + special.gammaln(j + 1)) / 2
        return special.eval_hermite(j, x) * np.exp(-x * x / 2 - log_norm)
    sieve = Sieve(kind=basis, support=limits)
    return sieve.family(sieve, x[None], k).sample()[0]

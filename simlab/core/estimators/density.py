"""Sieve maximum likelihood for a density, `sieve_density` (Chen 2007, section 2.2).

With the sieve's terms X(x), the key `form` chooses between two families:

    log    f(x) = exp(X(x)'b), on the sieve's support or else the sample's range
    snp    f(x) = (X(x)'b)^2 times the normal density with the sample's mean and variance

Newton's method maximises ``mean of log f(x_i) - integral of f``. The maximiser integrates to one, with no constraint.
With H minus the Hessian of that objective, observation i's influence on b is

    H^-1 (d log f(x_i) / db - d (integral of f) / db) / n,

and under `snp` also its effect through the mean and the variance. This file has the keys and their checks.
`objectives.density` has the two families and the search.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ...errors import SimlabError
from ...fields import Array
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..model.dimension import Scores
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.gauss_newton import Minimum
from ..objectives.density import HermiteDensity, LogDensity
from ..roles import Roles
from ..sieves.basis import SUPPORT
from ..sieves.polynomial import Polynomial
from ..traits import MODEL_VARIANCE
from .parts.dimension_scores import minima

_HEAPED = "the variable has a mass point, and so no density; leave those rows out, as by where= in a fit"


@dataclass(frozen=True)
class DensityLikelihood(Criterion):
    """Maximum likelihood for the role density, with a log-density sieve or the Hermite (SNP) sieve."""

    form: Literal["log", "snp"] = "log"

    def read(self, roles: Roles, method: str) -> Roles:
        roles.require(method, "density")
        return roles.only("density")

    def plan(self, model: Model) -> Estimator:
        sieve = model.regressors.design.sieves[0].sieve
        if self.form == "snp" and not (issubclass(sieve.family, Polynomial) and sieve.mapping == "none"):
            raise SimlabError(
                f"method.form=snp squares a polynomial, not a {sieve.kind}; use method.sieve.kind=poly"
            )
        if self.form == "log" and sieve.support and sieve.mapping != "none":
            raise SimlabError(
                f"method.sieve.support={list(sieve.support)} is a density's own, and so takes no mapping; drop one"
            )
        solve = partial(self._solve, model)
        sieve_keys = ("sieve", f"functions.{model.roles.density[0].name}.sieve")
        return Estimator(
            solve=solve,
            scores=Scores(partial(minima, model, solve)),
            offers={MODEL_VARIANCE, *map(SUPPORT.under, sieve_keys)} if self.form == "log" else (),
            effort=10 * len(model.regressors.dims),
        )

    def _solve(self, model: Model, batch: Batch, dimension: Dimension) -> Estimate:
        """Return the estimate on a batch, at one dimension of the sieve."""
        design = model.regressors.design
        component = design.functions(batch, dimension).components[0]
        terms = design.span(batch, dimension)
        basis, x = component.bases[0], component.samples[0]
        density = LogDensity(basis, x) if self.form == "log" else HermiteDensity(basis, x)
        fit, log_likelihood = density.fit(terms.kept)

        low, high = -np.inf, np.inf
        if self.form == "log" and basis.sieve.support:
            low, high = basis.sieve.support
        outside = np.asarray(((x < low) | (x > high)).any(-1))
        dim = model.regressors.in_use(dimension, terms.rank)
        return Estimate(
            minimum=Minimum(fit.coef, -2 * log_likelihood, np.isfinite(log_likelihood)),
            linearise=lambda coef: fit,
            functions=density,
            samples=((x,),),
            problems={
                _HEAPED: _has_mass_point(x),
                f"observations lie outside method.sieve.support=[{low:g},{high:g}]; widen it": outside,
                "the likelihood has no maximum in reach; lower method.sieve.dim": np.isnan(log_likelihood),
            },
            columns={"sieve/dim": dim},
            facts=lambda: {"sieve_dim": int(dim[0])},
        )


def _has_mass_point(x: Array) -> Array:
    """Return whether one value holds 5% of a sample, and five times as many rows as the third commonest: ``(R,)``.

    Censoring heaps one or two values in this way. Rounding ties many values alike, and passes.
    """
    least = max(x.shape[1] // 20, 5)
    ordered = np.sort(x)
    is_heaped = (ordered[:, least:] == ordered[:, :-least]).any(-1)
    for r in np.flatnonzero(is_heaped):
        counts = np.sort(np.unique(x[r], return_counts=True)[1])
        is_heaped[r] = len(counts) < 3 or counts[-1] > 5 * counts[-3]
    return is_heaped


register("sieve_density", DensityLikelihood())

"""Sieve maximum likelihood for a density."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ...errors import SimlabError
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


@dataclass(frozen=True)
class DensityLikelihood(Criterion):
    """A log-density sieve, or the Hermite (SNP) sieve."""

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
        solve, keys = partial(self._solve, model), ("sieve", f"functions.{model.roles.density[0].name}.sieve")
        return Estimator(
            solve=solve,
            scores=Scores(partial(minima, model, solve)),
            offers={MODEL_VARIANCE, *map(SUPPORT.under, keys)} if self.form == "log" else (),
            effort=10 * len(model.regressors.dims),
        )

    def _solve(self, model: Model, batch: Batch, dimension: Dimension) -> Estimate:
        design = model.regressors.design
        component, terms = design.functions(batch, dimension).components[0], design.span(batch, dimension)
        (basis,), (x,) = component.bases, component.samples
        density = (LogDensity if self.form == "log" else HermiteDensity)(basis, x)
        fit, likelihood = density.fit(terms.kept)
        low, high = basis.sieve.support if basis.sieve.support and self.form == "log" else (-np.inf, np.inf)
        outside = np.asarray(((x < low) | (x > high)).any(-1))
        dim = model.regressors.in_use(dimension, terms.rank)
        return Estimate(
            minimum=Minimum(fit.coef, -2 * likelihood, np.isfinite(likelihood)),
            linearise=lambda coef: fit,
            functions=density,
            samples=((x,),),
            problems={
                f"observations lie outside method.sieve.support=[{low:g},{high:g}]; widen it": outside,
                "the likelihood has no maximum in reach; lower method.sieve.dim": np.isnan(likelihood),
            },
            columns={"sieve/dim": dim},
            facts=lambda: {"sieve_dim": int(dim[0])},
        )


register("sieve_density", DensityLikelihood())

"""Limited-information maximum likelihood (``liml``), which is less biased than ``tsls`` under many instruments.

The model, X and Z are those of linear.py. With M = I - QQ', the estimate is the k-class estimator::

    b = [X'(I - kappa M)X]^-1 X'(I - kappa M)y.

``1 - 1 / kappa`` is the least squared canonical correlation of [X, y] with the instruments. Fuller's modification
then lowers kappa by ``fuller / (n - J)``. At kappa = 1, b is two-stage least squares.

The standard errors are linearmodels' by default. The bread is ``A = [X'(I - kappa M)X]^-1 D'`` for D = Q'X, so that
the scores are those of two-stage least squares. They do not allow for many or weak instruments.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ...fields import Array, NonNegative
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..method import DIAGNOSTIC, Facts
from ..model.estimate import Estimate
from ..model.model import LinearModel, Model
from ..numerics.fit import Fit
from ..numerics.linalg import Span, combine, cross, gram, identity, product, project, solve, span, transpose
from ..objectives.distance import Linear
from ..roles import Roles
from ..tests.weak_instruments import LINEAR_IV
from ..traits import REGRESSION
from .linear import linear_roles, linear_system
from .parts.system import System


@dataclass(frozen=True)
class Liml(Criterion):
    """The keys of ``liml``.

    Attributes
    ----------
    fuller : Fuller's constant. Zero gives LIML itself.
    errors : "k_class" for the sandwich above, or "iv" for that of IV with the instruments (I - kappa M)X.
    """

    fuller: NonNegative = 0.0
    errors: Literal["k_class", "iv"] = "k_class"

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, instrumented=True)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        offers = {*REGRESSION, LINEAR_IV, *system.offers}
        return Estimator(solve=partial(self._solve, system), offers=offers, footprint=system.footprint)

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        assert system.instruments is not None
        batch_system = system.at(batch, dimension)
        fit, kappa = liml(batch_system.linear, batch_system.regressors, self.fuller, batch_system.batch.df)
        if self.errors == "iv":
            regressors = batch_system.regressors.rows
            unexplained = regressors - batch_system.linear.instruments.fitted(regressors)  # MX
            estimate = batch_system.just_identified(regressors - kappa[:, None, None] * unexplained)
        else:
            estimate = batch_system.closed_form(fit)

        def facts() -> Facts:
            return estimate.facts() | {"kappa": float(kappa[0])}

        columns = {f"{name}/{DIAGNOSTIC}kappa": kappa for name in system.instruments.endogenous}
        return replace(estimate, columns=estimate.columns | columns, facts=facts)


def liml(two_stage: Linear, regressors: Span, fuller: float, n: int) -> tuple[Fit, Array]:
    """Return the LIML fit and its kappa, ``(R,)``, from the criterion of two-stage least squares.

    The two-stage residuals e stand in for y, which leaves kappa as it is. The estimate is then a move from the
    two-stage one, and an outcome far from zero costs no digits. n counts the rows less any absorbed effects.
    """
    instruments = two_stage.instruments
    start = two_stage.minimise().coef
    residuals = two_stage.residuals(start)

    # In an orthonormal basis of [X, e], the eigenvalues of the projection are the squared canonical correlations.
    joint = span(np.concatenate([regressors.rows, residuals[:, None]], 1))
    projection = np.nan_to_num(gram(instruments.coordinates(joint.basis)))
    least = np.maximum(np.linalg.eigvalsh(projection)[:, 0], 0)
    kappa = 1 / (1 - least) - fuller / (n - instruments.rank)

    # I - kappa M = kappa (QQ' - shift I), and the leading block of the projection is that of X.
    shift = 1 - 1 / kappa
    shifted = projection[:, :-1, :-1] - shift[:, None, None] * identity(*start.shape)
    inverse = product(transpose(regressors.transform), solve(shifted, regressors.transform))
    inverse = inverse / kappa[:, None, None]

    projected = instruments.coordinates(regressors.rows)
    moments = project(projected, instruments.coordinates(residuals))
    moments = kappa[:, None] * (moments - shift[:, None] * project(regressors.rows, residuals))
    move = project(inverse, moments)
    fit = KClassFit(
        coef=start + move,
        bread=product(inverse, projected),
        instruments=instruments,
        residuals=residuals - combine(move, regressors.rows),
        projected_regressors=projected,
        inverse=inverse,
    )
    return fit, kappa


@dataclass(frozen=True, eq=False, kw_only=True)
class KClassFit(Fit):
    """A k-class fit. Its classical covariance is sigma^2 times `inverse`, and its hat matrix the second stage's."""

    inverse: Array  # (R, k, k): of X'(I - kappa M)X

    def unit_covariance(self, gradient: Array, loadings: Array) -> Array:
        return cross(product(gradient, self.inverse), gradient)

    @property
    def hat_root_of_terms(self) -> Array:
        assert self.projected_regressors is not None
        return self.instruments.expand(span(self.projected_regressors).basis)


register("liml", Liml(), LinearModel())

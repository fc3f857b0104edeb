"""Sieve IV (``sieve_iv``) and sieve least squares (``sieve_ls``): a conditional mean, in closed form.

**The model** is partially linear and additive, with an error whose mean is zero given the instruments w::

    y = theta'x + h_1(x_1) + h_2(x_2) + ... + u,        E[u | w] = 0.

Each unknown function is replaced by a combination of the terms of its sieve, `method.sieve`. That leaves the linear
model ``y = Xb + u``, where the n-by-k matrix X holds the linear regressors and then each sieve's basis values.

**The instruments** Z are the exogenous regressors, with the terms of their sieves, and the terms of
`method.instrument_sieve` in the excluded instruments. By default that sieve has twice the dimension of the model's.
Q is an orthonormal basis of Z. In least squares, Z = X.

**The criterion** is the squared length of the residuals' projection on the instruments, plus any penalty::

    |Q'(y - Xb)|^2 + n lambda b'Kb.

Here b'Kb is the integral of the functions' squared derivatives, which ../sieves/additive.py computes.

**The estimate** is penalised two-stage least squares. With the projected regressors D = Q'X::

    b = A Q'y,        where the bread is  A = (D'D + n lambda K)^-1 D'.

Terms that a sample cannot tell from earlier ones get the coefficient zero.

**The influence function.** Apart from the bias of the sieve and of the penalty, the error in b is A Q'u. So a target
phi(b) with the gradient g has the loadings l = Q A'g, and observation i has the influence ``psi_i = l_i e_i`` for the
residuals e = y - Xb. Every variance starts from there: the robust one is the sum of the psi_i^2.

Where the steps are
-------------------
parts/instruments.py
    `Instruments.resolve` decides what Z holds.
parts/system.py
    `System.at` builds y, X, Q and the penalty for a batch, and `BatchSystem.estimate` checks their ranks.
../objectives/distance.py
    `Linear.minimise` computes b. `Linear.linearised` returns A, Q and e as a `Fit`, whose `influence` is psi.
../inference/scalars.py
    `Inference` takes each target's g, and hands its psi to the variance. choice.py picks the default variance.

The keys that change the criterion each have a file in parts/: penalty.py, weighting.py and shapes.py.
So has the bias correction that combines two such regressions: correction.py.

References
----------
Chen (2007), sections 2.2 to 2.4, for the estimators. Chen and Pouzo (2015) for the penalised criterion, which is n
times their equation (2.2), and for the sieve variance.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from ...errors import SimlabError
from ...fields import Trait
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..inference.corrected import TWO_FITS
from ..keys import Part
from ..model.estimate import Estimate
from ..model.model import Model
from ..objectives.distance import Linear
from ..roles import Roles
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, ORDINARY, OVERIDENTIFIED, REFITS, REGRESSION
from ..variances.base import Variance
from .likelihood import MEstimation
from .parts.correction import corrected
from .parts.dimension_scores import regression_scores
from .parts.instruments import Instruments, InstrumentSet
from .parts.penalty import PENALISED, Penalty
from .parts.shapes import Shaping
from .parts.system import System, additive_roles, additive_system
from .parts.weighting import Weighting

_PROFILES = Trait("linear regressors and a penalty")


@dataclass(frozen=True)
class MeanRegression(Criterion):
    """The keys of ``sieve_ls`` and ``sieve_iv``, and the steps from them to the estimate.

    Attributes
    ----------
    penalty : the keys that set lambda and K.
    weighting : the keys that weight the criterion by an inverse variance, in a second fit.
    shaping : the keys that restrict the first function's shape, or penalise its total variation.
    profile : whether theta minimises the criterion without its penalty, once the sieve is profiled out.
    instruments : the keys that set Z. None gives least squares.
    """

    penalty: Part[Penalty] = Penalty()
    weighting: Part[Weighting] = Weighting()
    shaping: Part[Shaping] = Shaping()
    profile: Annotated[bool, _PROFILES] = False
    instruments: Part[Instruments | None] = None

    def read(self, roles: Roles, method: str) -> Roles:
        return additive_roles(roles, method, instrumented=self.instruments is not None)

    def plan(self, model: Model) -> Estimator:
        system = additive_system(model, self.penalty, self.instruments)
        estimator = Estimator(
            solve=partial(self._solve, system),
            scores=regression_scores(system),
            offers=self.checked(model, system.instruments) | (system.offers - self.weighting.bars),
            footprint=system.footprint,
            summed=system.summed and not (self.weighting.used or self.shaping.used),
            effort=self.weighting.effort,
        )
        is_plain = not (PENALISED in estimator.offers or self.weighting.used or self.shaping.used)
        projects = system.instruments is None or system.instruments.projects
        if model.has_two_fits and is_plain and projects:  # any other is refused, as it lacks TWO_FITS
            return self._with_correction(estimator, model)
        return estimator

    def _with_correction(self, higher: Estimator, model: Model) -> Estimator:
        """Combine the estimator of the next degree with the sieve's own. The result minimises no criterion."""
        uncorrected = model.uncorrected()
        lower = self.plan(uncorrected)
        return replace(
            higher,
            solve=partial(_solve_both, lower, higher, model.correction == "plug_in"),
            offers={TWO_FITS, *higher.offers} - {CHI_SQUARE, DISTANCE, ORDINARY, OVERIDENTIFIED, REFITS},
            footprint={
                **lower.footprint,
                **higher.footprint,
                **uncorrected.regressors.footprint,
                model.key: 3 * model.regressors.size,
            },
            summed=False,
            effort=4 * higher.effort,
        )

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        """Estimate b in each sample: by the closed form, then under any weights, then under any shape."""
        roles = system.model.roles
        batch_system = system.at(batch, dimension)
        if self.profile:
            profiled = replace(batch_system.linear, profiled=len(roles.linear))
            batch_system = replace(batch_system, linear=profiled)

        minimum = batch_system.linear.minimise()
        criterion, minimum = self.weighting.applied(batch, batch_system.linear, minimum, roles)
        if not self.shaping.used:
            return batch_system.estimate(minimum, criterion)

        assert isinstance(criterion, Linear)
        minimum = self.shaping.corners(batch_system.functions, batch.n).minimum(criterion, minimum)
        problems = self.shaping.problems(batch_system.functions, criterion.factor.kept)
        return batch_system.estimate(minimum, criterion, problems=problems)

    def under(self, variance: Variance) -> "MeanRegression":
        return replace(self, weighting=self.weighting.under(variance))

    def for_networks(self) -> Criterion:
        """A network has no closed form, so plain least squares becomes M-estimation."""
        if self == MeanRegression(self.penalty):
            return MEstimation(self.penalty)
        return super().for_networks()

    def checked(self, model: Model, instruments: InstrumentSet | None) -> set[Trait]:
        """Refuse keys that exclude each other, and return the traits that the criterion offers.

        ``sieve_md`` has the same keys, and calls this too.
        """
        self._check_combination(instruments.smoother if instruments else "series")
        offers = {CHI_SQUARE, DISTANCE, ONE_RESIDUAL, *REGRESSION, *self.weighting.offers}
        offers |= self.penalty.checked(model)
        offers |= self.shaping.checked(model)
        penalised = PENALISED in offers
        if not (self.shaping.used or self.profile):
            offers.add(REFITS)
        if penalised and model.roles.linear:
            offers.add(_PROFILES)
        if not (instruments or self.weighting.used or self.shaping.used or penalised):
            offers.add(ORDINARY)
        offers -= self.weighting.bars
        if instruments:
            offers |= instruments.offers
            offers -= instruments.bars
        return offers

    def _check_combination(self, smoother: str) -> None:
        weighting = self.weighting.weighting
        if sum([self.shaping.used, self.profile, weighting == "continuous"]) > 1:
            raise SimlabError(
                "method.shape (or .variation), method.profile and method.weighting=continuous exclude each "
                "other; keep one"
            )
        is_gls = smoother == "none" and weighting == "optimal"
        if smoother != "series" and self.weighting.used and not is_gls:
            raise SimlabError(f"method.smoother={smoother} takes no method.weighting={weighting}; drop one")


def _solve_both(
    lower: Estimator, higher: Estimator, plug_in: bool, batch: Batch, dimension: Dimension
) -> Estimate:
    return corrected(lower.solve(batch, dimension), higher.solve(batch, dimension), plug_in)


register("sieve_ls", MeanRegression())
register("sieve_iv", MeanRegression(instruments=Instruments()))

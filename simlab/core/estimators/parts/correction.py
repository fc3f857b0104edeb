"""Robust bias correction of a sieve regression: ``method.bias_correction=least_squares`` or ``plug_in``.

Write P[f] for the regression's fit of a variable f on the sieve p, with any linear regressors and instruments. The
estimate is m0 = P[y]. If r is the error of approximating the function by p, the bias of m0 is ``P[r] - r``. A second
regression, on the sieve q of the next degree, gives the coefficients c, and r is estimated by E'c (see
../../sieves/corrections.py for the terms E). The corrected estimate is::

    m0 + E'c - P[E'c]

With C for the coefficients of P[E], that is the function ``p'(b - Cc) + E'c``. It is again linear in y. A target with
the gradient (g, d) in the coefficients of p and E has the loadings of g in the first regression, plus those of
``d - C'g`` in the second. Every variance therefore includes the noise of the correction, which makes it *robust*.

``higher_order`` is the second regression by itself, and needs nothing from this file.

References
----------
Cattaneo, Farrell and Feng (2020), for least squares without linear regressors.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ....fields import Array
from ...model.estimate import Estimate
from ...numerics.fit import Fit
from ...numerics.linalg import combine, cross, product, transpose
from ...sieves.additive import Additive
from ...sieves.corrections import CorrectedComponent

_MOST_LEVERAGE = 0.9  # the hat matrix is no projection, so its diagonal may pass one


def corrected(estimate: Estimate, higher: Estimate, plug_in: bool) -> Estimate:
    """Return the corrected estimate, from the regressions on p and on q."""
    assert isinstance(estimate.functions, Additive) and isinstance(higher.functions, Additive)
    assert higher.linear is not None
    pairs = zip(estimate.functions.components, higher.functions.components, strict=True)
    components = tuple(CorrectedComponent.of(p, q, plug_in) for p, q in pairs)
    functions = replace(estimate.functions, components=components)

    is_error = np.zeros(functions.size, bool)
    for j, component in enumerate(components):
        is_error[functions.positions(j)][component.sieve.size :] = True
    errors = replace(functions, linear=(), components=tuple(component.error for component in components))
    fit = CorrectedFit.of(estimate, higher, errors.design(), is_error)
    return replace(
        estimate,
        minimum=replace(estimate.minimum, coef=fit.coef),
        linearise=lambda coef: fit,
        objective=None,
        functions=functions,
        linear=replace(higher.linear, x=functions.design, projections=None),  # for y and the fitted values
        problems=higher.problems | estimate.problems,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedFit(Fit):
    """The corrected estimate, with its own residuals, loadings and leverages.

    `bread` and `instruments` are those of the regression on q. So is `hat_root`, for what needs a symmetric hat matrix,
    as CR2 does.

    Attributes
    ----------
    lower, higher : the regressions on p and on q.
    is_error : ``(k,)``, which coefficients belong to the e terms E.
    error_fits : C', ``(R, e, k - e)``.
    correction_terms : E - P[E] at the sample, ``(R, e, n)``.
    """

    lower: Fit
    higher: Fit
    is_error: Array
    error_fits: Array
    correction_terms: Array

    @classmethod
    def of(cls, estimate: Estimate, higher: Estimate, error_terms: Array, is_error: Array) -> "CorrectedFit":
        """Return the fit from the two regressions, and the ``(R, e, n)`` terms E at the sample."""
        assert estimate.linear is not None
        lower = estimate.fit
        error_fits = cross(lower.instruments.coordinates(error_terms), lower.bread)
        correction_terms = product(-error_fits, estimate.linear.regressors)
        correction_terms += error_terms

        c = higher.coef[:, -is_error.sum() :]  # which leaves out the linear regressors
        coef = np.empty((len(c), len(is_error)))
        coef[:, ~is_error] = lower.coef - combine(c, error_fits)
        coef[:, is_error] = c
        inherited = {field.name: getattr(higher.fit, field.name) for field in fields(Fit)}
        inherited |= {"coef": coef, "residuals": lower.residuals - combine(c, correction_terms)}
        return cls(
            **inherited,
            lower=lower,
            higher=higher.fit,
            is_error=is_error,
            error_fits=error_fits,
            correction_terms=correction_terms,
        )

    def loadings(self, gradient: Array) -> Array:
        in_sieve = gradient[..., ~self.is_error]
        in_higher = np.zeros((*gradient.shape[:2], self.higher.coef.shape[1]))
        in_higher[..., self._of_sieves] = gradient[..., self.is_error] - product(
            in_sieve, transpose(self.error_fits)
        )
        loadings = self.lower.instruments.expand(product(in_sieve, self.lower.bread))
        loadings += self.instruments.expand(product(in_higher, self.bread))
        return loadings

    @cached_property
    def leverage(self) -> Array:
        """The weight of each outcome in its own corrected fit. With instruments, q's second stage stands in."""
        if self.projected_regressors is not None:
            return self.higher.leverage
        return np.minimum(self.lower.leverage + self._added_leverage, _MOST_LEVERAGE)

    @cached_property
    def rank(self) -> Array:
        """The degrees of freedom that the fit takes: the trace of its hat matrix."""
        if self.projected_regressors is not None:
            return self.higher.rank
        return self.lower.rank + self._added_leverage.sum(-1)

    @cached_property
    def _added_leverage(self) -> Array:
        loadings_of_c = self.higher.instruments.expand(self.higher.bread[:, self._of_sieves])
        return np.einsum("ren,ren->rn", self.correction_terms, loadings_of_c)

    @property
    def _of_sieves(self) -> slice:
        """The positions of c among the coefficients of the regression on q."""
        return slice(-self.is_error.sum(), None)

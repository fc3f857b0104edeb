"""Satterthwaite's degrees of freedom for HC2 and CR2: `method.critical=satterthwaite`.

Both variances are a sum over units g, which are rows or clusters::

    V = sum over g of (a_g'e_g) (a_g'e_g)',    a_g = (I - H_gg)^-1/2 l_g

Suppose that the errors u are independent and normal with one variance. As ``e = (I - H) u``, each entry of V is then
a quadratic form in u, whose mean and variance follow from the design alone. nu is that of the Wishart matrix with
the same total variance. For estimates that are scaled to be uncorrelated with a variance of one::

    nu = p (p + 1) / (sum over s and t of Var V_st)
    Var V_st = sum over g and h of (P_st[g, h] P_ts[g, h] + P_ss[g, h] P_tt[g, h])

P_st[g, h] is the covariance of unit g's term for estimate s with unit h's for estimate t. A t ratio is t(nu), which
is Bell and McCaffrey's (2002) test. A Wald statistic has Hotelling's law with nu, which is the approximate Hotelling
test of Pustejovsky and Tipton (2018).
"""

from collections.abc import Callable

import numpy as np

from ...fields import Array
from ..numerics.clusters import Clusters
from ..numerics.linalg import cross, gram, product, root, span
from .base import Influence


def satterthwaite_df(
    influence: Influence, corrected: Callable[[Array], Array], clusters: Clusters | None
) -> Array:
    """Return nu, ``(R,)``, and at least 1. `corrected` multiplies ``(R, n)`` values by each ``(I - H_gg)^-1/2``.

    The residuals' covariance is ``I - E'E`` for a matrix E of J rows, which is the hat matrix's root in least
    squares. So with ``b_g = E_g a_g``, P_st is a diagonal matrix less that of the products ``b_sg'b_th``. The sums
    over pairs of units then need only J-by-J matrices.
    """
    fit, loadings = influence.fit, influence.loadings
    assert fit is not None and loadings is not None

    def by_unit(values: Array) -> Array:
        return clusters.sums(values) if clusters else values

    def total(values: Array) -> Array:
        """Add up in order, so that the zeros beyond a replication's last cluster change no bit."""
        return values.cumsum(-1)[:, -1]

    scaled = span(loadings / np.sqrt(np.broadcast_to(fit.weights, fit.residuals.shape))[:, None])
    a = [corrected(row) for row in scaled.basis.swapaxes(0, 1)]
    overlap = gram(fit.hat_root)  # the identity, unless a penalty shrinks the fit
    residual_root = product(root(2 * np.eye(overlap.shape[1]) - overlap), fit.hat_root)
    b = [by_unit(residual_root * row[:, None]) for row in a]  # each (R, J, G)

    variance = np.zeros(len(loadings))
    own_trace = shared_trace = np.zeros_like(b[0][:, 0])
    for s, t in np.ndindex(len(a), len(a)):
        own = by_unit((a[s] * a[t])[:, None])[:, 0]
        shared = (b[s] * b[t]).sum(1)
        products = cross(b[s], b[t])
        variance += total(own * (own - 2 * shared))
        variance += (products * (products + products.swapaxes(1, 2))).sum((1, 2))
        if s == t:
            own_trace, shared_trace = own_trace + own, shared_trace + shared
    variance += total(own_trace * (own_trace - 2 * shared_trace))

    p = scaled.rank
    mean = total(own_trace - shared_trace) / p  # 1, unless the correction leaves a bias
    return np.fmax(p * (p + 1) * mean**2 / variance, 1)

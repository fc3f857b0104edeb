"""Whether the outcome bends in a regressor that a fit takes to be linear.

A check's world keeps such a bend in its errors. The true coefficient is then that of the best line, which intervals may
well cover, so no verdict would show it. A score test does. For the square and the cube of the regressor, less their
regression on the model's terms, let s_g be their products with the errors, summed over a group g of dependent rows::

    LM = (sum of s_g)' (sum of s_g s_g')^-1 (sum of s_g)

Its law is chi-square(2) if the model is right. The level of 1% is divided among the regressors.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...core.batch import Batch
from ...core.numerics.linalg import span
from ...fields import Array

_LEVEL = 0.01
_FEWEST_VALUES = 5  # of a regressor that is tested


def bends(
    view: Batch, regressors: Mapping[str, Array], terms: Array, errors: Array, groups: Array
) -> list[str]:
    """Return the names of those ``(n,)`` regressors in which the errors of least squares bend.

    Parameters
    ----------
    view : the sample as the regression sees it, under any weights and effects.
    terms : ``(J, n)``, the model's, in that view.
    groups : ``(n,)`` codes, which join the rows that may depend on each other.
    """
    transform = view.transform or np.asarray
    model = span(terms[None])
    errors = transform(errors[None, None])[0, 0]
    tested = {name: x for name, x in regressors.items() if len(np.unique(x)) >= _FEWEST_VALUES}
    names = []
    for name, x in tested.items():
        standardised = (x - x.mean()) / x.std()
        powers = transform(np.array([[standardised**2, standardised**3]]))
        extended = span(np.concatenate([model.basis, powers], 1))
        added = extended.basis[0, -2:][extended.kept[0, -2:]]
        if not len(added):
            continue
        scores = span(np.array([[np.bincount(groups, term * errors) for term in added]]))
        statistic = (scores.basis.sum(-1) ** 2).sum()
        if special.chdtrc(len(added), statistic) < _LEVEL / len(tested):
            names.append(name)
    return names

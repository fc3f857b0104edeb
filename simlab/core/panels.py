"""What the roles `absorb` and `weights` ask of a method's variance, tests and dimension rule.

`within.py` transforms the regression, which is all that most parts need. This file refuses those for which that is
not enough. docs/panels.md lists them.
"""

from collections.abc import Mapping

import numpy as np

from ..errors import SimlabError
from ..fields import Array, Trait
from .batch import Batch
from .numerics.fit import Fit, Problems
from .roles import Roles
from .sieves.basis import Sieve
from .tests.base import TESTS
from .tests.choice import TestChoice
from .traits import CLUSTERED, ONE_RESIDUAL, ORDINARY
from .variances.base import VarianceChoice
from .within import absorbed, row_weights


def check_row_roles(
    roles: Roles,
    variance: VarianceChoice,
    testing: TestChoice,
    settings: Mapping[str, object],
    offers: set[Trait],
) -> None:
    """Refuse the parts of a method, with these `settings`, that do not hold under its effects or weights."""
    for role in ("absorb", "weights"):
        if not getattr(roles, role):
            continue
        for test in (*testing.selected, testing.inverted_test):
            if role not in test.takes:
                suited = [
                    name for name, x in sorted(TESTS.items()) if role in x.takes and offers >= {*x.needs}
                ]
                raise SimlabError(
                    f"the test {test.name} does not allow for the role {role}; use one of {', '.join(suited)}"
                )
        if ONE_RESIDUAL in variance.selected.needs:  # it would model the spread by the transformed terms
            raise SimlabError(
                f"method.variance={variance.variance} does not allow for the role {role}; use hc1 or cluster"
            )
    if roles.absorb and settings.get("critical") == "satterthwaite" and CLUSTERED not in variance.offers:
        raise SimlabError(
            "method.critical=satterthwaite allows for the role absorb only with clusters; name some"
        )
    for key, sieve in settings.items():
        if roles.absorb and isinstance(sieve, Sieve) and sieve.rule == "cv":
            raise SimlabError(
                f"method.{key}.dim={sieve.dim} would leave out rows that the absorbed effects were fitted to; "
                "use aic or bic"
            )


def inexact_hat_matrix(batch: Batch, roles: Roles, variance: VarianceChoice, testing: TestChoice) -> Problems:
    """Return a failure if a variance or a wild bootstrap needs the hat matrix of more effects than it can hold."""
    settings = [test.name for test in testing.selected if ORDINARY in test.needs]
    if variance.uses_leverage:
        settings += variance.selected.further_needs or [variance.variance]
    if not settings or has_hat_matrix(batch, roles, CLUSTERED in variance.offers):
        return {}
    cause = (
        f"{settings[0]} needs the leverages of too many absorbed effects; cluster by the largest set, "
        "or use wald tests with hc1 or the plain cluster variance"
    )
    return {cause: np.ones(batch.count, bool)}


def has_hat_matrix(batch: Batch, roles: Roles, is_clustered: bool) -> bool:
    """Tell whether a fit's hat matrix allows for all absorbed effects: in its clusters' blocks, or in its diagonal."""
    swept = absorbed(batch, roles)
    return not swept or (swept.has_hat_root if is_clustered else swept.effects.has_leverage)


def weights_effect(batch: Batch, roles: Roles, fit: Fit | None) -> Array:
    """Return the factor by which the weights inflate the gain from a needless term, ``(R,)``, for aic and bic.

    A row's leverage is about in proportion to its weight w. For a regression's residuals e, the factor is therefore
    ``sum of w^2 e^2 / sum of w e^2``. That is one if the weights are inverse variances, and Kish's mean of w^2 if they
    say nothing of the errors, as is taken to hold without such a `fit`.
    """
    weights = row_weights(batch, roles)
    assert weights is not None
    squares = weights if fit is None else fit.residuals**2 * fit.weights
    return np.fmax(np.vecdot(weights, squares) / squares.sum(-1), 1)

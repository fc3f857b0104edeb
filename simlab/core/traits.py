"""The traits by which the parts of a method say what they offer each other, and what they need.

No part names another. The test `sqlr`, for example, needs REFITS and INDEPENDENT. Any criterion that can be minimised
under a null offers the first, and any variance for independent rows offers the second. A method's plan pools the
offers of all its parts, and `require` refuses a part whose need is not among them. A key that is annotated with a
trait that nothing offers draws a warning instead.

A trait's two texts complete the sentence "SETTING needs WHAT; FIX". One that concerns a single file is defined there.
"""

from collections.abc import Collection, Iterable

from ..errors import SimlabError
from ..fields import Trait

# Offered by a variance
INDEPENDENT = Trait(
    "independent data, and so no kernel, series or cluster variance",
    "keep to wald tests and intervals, or for clusters take method.tests=[wild_cluster]",
)
CLUSTERED = Trait("clusters", "set method.variance=cluster")
SANDWICH = Trait("a variance from squared residuals", "use robust, hc1, hc2, hc3 or one-way cluster")
WITHIN_UNITS = Trait("a long-run variance within the units of a panel")
UNCLUSTERED = Trait("rows without clusters, which it would split", "give a number, aic or bic")

# Offered by a criterion
REFITS = Trait(
    "a fit under the null, which liml, jive1, jive2, sieve_quantile, and a shape, profile or bounds lack",
    "use Wald inference, or another method such as tsls or sieve_quantile_iv",
)
CHI_SQUARE = Trait(
    "a criterion whose rise is chi-square",
    "use rescaled_sqlr, or with several residuals set method.weighting=optimal",
)
ONE_RESIDUAL = Trait("a regression with one residual and no weighting", "use robust")
DISTANCE = Trait("a least squares or minimum distance criterion", "use another test")
OVERIDENTIFIED = Trait(
    "a projection on more instruments than there are unknowns",
    "add instruments, raise method.instrument_sieve.dim, or drop the test",
)
MODEL_VARIANCE = Trait(
    "a model that implies a variance, unlike snp_density, two_step_gmm, a weighted likelihood "
    "and several unweighted residuals",
    "use robust",
)
LEVERAGE = Trait("a mean regression with one residual and one step", "use robust, hc1 or the plain cluster")
REGRESSION = (MODEL_VARIANCE, LEVERAGE)  # what every mean regression offers
ORDINARY = Trait("least squares without instruments, weighting, a penalty or a shape", "use another test")
ABSORBS = Trait(
    "a linear regression for the mean",
    "use ols, tsls, liml, or a plain sieve_ls or sieve_iv, or else put the effects among linear as dummies",
)
WEIGHS = Trait(
    "a criterion that can weight its rows",
    "use ols, tsls, liml, jive1, jive2, GMM without a first step, nls, sieve_m, or a plain sieve_ls, sieve_iv, "
    "sieve_md or sieve_quantile",
)
WRITTEN = Trait("a role that is written as an expression")

# Offered by the targets
NO_AVERAGE = Trait(
    "targets without a sample average, whose noise it would ignore",
    "use method.tests=[wald], or an integral such as weighted_derivative",
)
RESTRICTIONS = Trait("a test of several restrictions, as under method.joint or method.shape_tests")
LINEAR_TARGETS = Trait("targets that are linear in the coefficients", "drop the square or the transform")
UNCERTAINTY = Trait("standard errors, a joint test or a band")

# Offered by a test or a band
ROW_DRAWS = Trait("a random multiplier for each row")


def require(setting: str, needs: Iterable[Trait], offers: Collection[Trait]) -> None:
    """Refuse a `setting`, such as ``method.variance=hc2``, if one of its needs is not offered."""
    for need in needs:
        if need not in offers:
            raise SimlabError(f"{setting} needs {need.what}; {need.fix}")

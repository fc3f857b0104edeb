"""The sieve likelihood ratio."""

from ...core.fields import Trait
from ..traits import CHI_SQUARE, INDEPENDENT, NO_AVERAGE
from .asymptotic import Sqlr

LIKELIHOOD = Trait(
    "a likelihood, which method sieve_m maximises", "use that method, also for a density, or the test sqlr"
)


class LikelihoodRatio(Sqlr):
    """Twice the fall in the log likelihood that the null causes. It is chi-square only if the likelihood is true."""

    name = "lr"
    needs = (LIKELIHOOD, INDEPENDENT, NO_AVERAGE, CHI_SQUARE)

"""What a criterion is asked, and what it answers."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ...core.errors import SimlabError
from ...core.fields import Trait
from ...roles import Roles
from ..batch import Batch
from ..design import Dimension
from ..dimension import Scores
from ..estimate import Estimate
from ..formulas import Formulas
from ..models.base import Model
from ..variances.base import Variance

NOT_CONVERGED = "the search did not converge; try other starts or fewer terms"


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A criterion, checked against a model. The fields after `offers` shape the method's `Plan`."""

    solve: Callable[[Batch, Dimension], Estimate]
    scores: Scores = Scores()
    offers: Collection[Trait] = ()
    quantile: float | None = None
    footprint: Mapping[str, int] = field(default_factory=dict)
    expected: Mapping[str, Sequence[object]] = field(default_factory=dict)
    summed: bool = False  # whether those sums are all that the estimate needs of the regressors
    effort: float = 1.0
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Criterion:
    """A subclass's fields are keys of the methods that hold it."""

    def read(self, roles: Roles, method: str) -> Roles:
        """Only the roles that it uses; it refuses if one that it needs is missing."""
        raise NotImplementedError

    def under(self, variance: Variance) -> "Criterion":
        """With the method's variance, if the estimate depends on it."""
        return self

    def formulas(self, roles: Roles) -> Formulas | None:
        """Its written expressions, if it has any."""
        return None

    def for_networks(self) -> "Criterion":
        """The same criterion, for a sieve that is not linear in its coefficients."""
        raise SimlabError(
            "a network as method.sieve.kind needs sieve_m, or sieve_ls without weights or a shape; use a spline"
        )

    def plan(self, model: Model) -> Estimator:
        raise NotImplementedError

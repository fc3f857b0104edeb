"""Models without an unknown function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from ...core.fields import Trait
from ...core.functionals import Coefficient
from ...roles import Roles
from ..base import Locate
from ..design import CONSTANT, Candidates, Column, Design
from ..formulas import Formulas
from .base import Model, centred, positions

_LINEAR_ROLES = Trait("the roles outcome and linear, in the place of a written residual")


def linear_terms(
    names: Sequence[str], locate: Locate, intercept: str | None = None
) -> tuple[Design, dict[str, Coefficient]]:
    """The regressors, then any `intercept`, and the coefficient of each on its variable's own origin."""
    levels = {name: locate(name).least for name in names if locate(name).constant}
    levels |= {intercept: 1.0} if intercept else {}
    coefficients = positions([*names, *([intercept] if intercept else [])])
    columns = centred(names, locate) if levels else tuple(map(Column, names))
    for name, level in list(levels.items())[:1] if any(column.origin for column in columns) else ():
        coefficients[name] = Coefficient(
            coefficients[name].position, tuple(x.origin / level for x in columns)
        )
    return Design(columns + (CONSTANT,) * bool(intercept)), coefficients


@dataclass(frozen=True)
class LinearModel:
    """Linear regressors, and an intercept unless one of them is constant."""

    intercept: bool = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        vary = not any(locate(name).constant for name in roles.linear)
        name = "intercept" + "_" * ("intercept" in roles.linear) if self.intercept and vary else None
        design, coefficients = linear_terms(roles.linear, locate, name)
        design.check(1, n, "linear regressors")
        return Model(roles, n, locate, coefficients, Candidates(design), intercept=name)


@dataclass(frozen=True)
class ParametricModel:
    """The parameters of the written roles, or else a linear model."""

    intercept: Annotated[bool, _LINEAR_ROLES] = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        if formulas:
            return Model(
                roles, n, locate, positions(roles.parameters), Candidates(Design(())), formulas=formulas
            )
        return replace(LinearModel(self.intercept).resolve(roles, n, locate, None), offers=(_LINEAR_ROLES,))

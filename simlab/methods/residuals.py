"""Residuals and moments that the user writes as expressions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.additive import Additive
from ..core.errors import unknown
from ..core.fields import Array
from ..core.linalg import combine
from ..expressions import FUNCTIONS, Expression
from ..roles import Roles
from .base import Batch


def starting_values(start: Mapping[str, float], names: Sequence[str]) -> list[float]:
    for name in start:
        if name not in names:
            raise unknown("parameter", name, names, "method.start")
    return [start.get(name, 0.0) for name in names]


class Written:
    """Expressions in the data, the parameters and the unknown functions of `model`."""

    def __init__(
        self, expressions: Sequence[Expression], roles: Roles, batch: Batch, model: Additive | None = None
    ) -> None:
        self.expressions, self.roles, self.batch, self.model = expressions, roles, batch, model
        self.known = {**roles.constants, **batch.data}

    def __call__(self, theta: Array, coef: Array | None = None) -> Array:
        """``(R, len(expressions), n)``, at the parameters that lead `theta` and the model's `coef`."""
        variables = {
            **self.known,
            **{name: theta[:, j, None] for j, name in enumerate(self.roles.parameters)},
        }
        functions = dict(FUNCTIONS)
        for position, function in enumerate(self.roles.nonparametric if self.model else ()):
            functions[function.name] = partial(self._function, position, coef)
        values = np.empty((self.batch.count, len(self.expressions), self.batch.n))
        for row, expression in enumerate(self.expressions):
            values[:, row] = expression(variables, functions)
        return values

    def _function(self, position: int, coef: Any, *arguments: Any) -> Array:
        assert self.model is not None
        component, first = self.model.components[position], self.model.first_row(position)
        at_sample = all(x is own for x, own in zip(arguments, component.samples, strict=True))
        points = None if at_sample else np.broadcast_arrays(*map(np.atleast_1d, arguments))
        return combine(coef[:, first : first + component.size], component.terms(points)) + self.model.level(
            position
        )

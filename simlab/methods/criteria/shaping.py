"""The first function's shape, and a penalty on its total variation (Chen 2007, sections 2.3.4 and 2.3.5)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...core.additive import Additive
from ...core.errors import SimlabError
from ...core.fields import Array, NonNegative, OneOf, Range, Trait, traits
from ...core.fit import Problems
from ...core.shapes import Corners, spline_rows, variation_rows
from ...core.sieves.spline import Spline
from ...settings import Constants, Reader, convert
from ..models.base import Model
from ..models.sieves import check_smooth

# The derivative that each shape signs, and its sign
_SIGNS = {
    "nonnegative": (0, 1),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}
_VARIED = Trait("method.variation above 0")


def _read(value: object, where: str, constants: Constants) -> str | tuple[str, ...]:
    given = convert(tuple[Annotated[str, OneOf(["none", *_SIGNS])], ...], value, where, constants)
    names = tuple(name for name in _SIGNS if name in given)
    if len({_SIGNS[name][0] for name in names}) < len(names):
        raise SimlabError(f"{where}=[{', '.join(names)}] holds opposite shapes; keep one of them")
    return names if len(names) > 1 else next(iter(names), "none")


@dataclass(frozen=True)
class Shaping:
    shape: Annotated[str | tuple[str, ...], Reader(_read)] = "none"
    variation: NonNegative = 0.0
    variation_order: Annotated[int, Range(0, 2), _VARIED] = 0

    @property
    def _names(self) -> list[str]:
        return [x for x in ([self.shape] if isinstance(self.shape, str) else self.shape) if x != "none"]

    @property
    def used(self) -> bool:
        return bool(self._names or self.variation)

    def checked(self, model: Model) -> set[Trait]:
        """What it offers."""
        first = model.regressors.design.sieves[0]
        for name in self._names:
            if not (issubclass(first.sieve.family, Spline) and len(first.arguments) == 1):
                raise SimlabError(
                    f"method.shape={name} needs a spline of one variable; set method.sieve.kind=spline"
                )
            if _SIGNS[name][0] == 2 and (first.sieve.mapping != "none" or not first.sieve.degree):
                raise SimlabError(
                    f"method.shape={name} needs a spline of degree 1 or more in the variable itself; "
                    "raise method.sieve.degree, or drop its mapping"
                )
            if name == "nonnegative" and first.location.anchor is not None:
                raise SimlabError(
                    "method.shape=nonnegative needs a function whose level the model identifies, "
                    "and this one is pinned at an anchor; drop the shape"
                )
        if self.variation:
            check_smooth(first.sieve, self.variation_order, "method.variation_order")
            if len(first.arguments) > 1:
                raise SimlabError("method.variation needs a function of one variable; use method.penalty")
        return traits({_VARIED: self.variation})

    def corners(self, functions: Additive, n: int) -> Corners:
        component, first = functions.components[0], functions.first_row(0)
        (basis,), pinned = component.bases, component.location.anchor is not None
        none = np.zeros((len(component.samples[0]), 0, component.size))

        def padded(rows: Array) -> Array:
            found = np.zeros((*rows.shape[:2], functions.size))
            found[..., first : first + component.size] = rows
            if functions.origins:
                found[..., : len(functions.origins)] = -rows[..., :1] * functions.origins
            return found

        signs = [none]
        for order, sign in map(_SIGNS.__getitem__, self._names):
            assert isinstance(basis, Spline)
            signs.append(sign * spline_rows(basis, order)[..., pinned:])
        changes = (
            n * self.variation * variation_rows(component, self.variation_order) if self.variation else none
        )
        origin = -functions.level(0) * (np.arange(functions.size) == first) * (not pinned)
        return Corners(padded(np.concatenate(signs, 1)), origin, padded(changes))

    def problems(self, functions: Additive, kept: Array) -> Problems:
        """From the coefficients that the criterion determines. Only the spline's last ones may be missing."""
        first = functions.first_row(0)
        own = kept[:, first : first + functions.components[0].size].astype(int)
        cause = "a piece of the shaped spline has too few observations; use quantile knots"
        return {cause: np.asarray((np.diff(own[:, 1:]) > 0).any(-1))} if self._names else {}

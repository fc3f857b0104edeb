"""The first function's shape, and a penalty on its total variation (Chen 2007, sections 2.3.4 and 2.3.5).

Minima under a spline's shape or a penalty on total variation. Both are corners at linear functions of b.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ....errors import SimlabError
from ....fields import Array, NonNegative, OneOf, Range, Trait, traits
from ....settings import Constants, Reader, convert
from ...model.model import Model, check_smooth
from ...numerics.fit import Problems
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span, combine, product, span
from ...objectives.distance import Distance, Linear
from ...sieves.additive import Additive, Component
from ...sieves.spline import Spline

_CELLS, _STEPS, _HALVINGS = 64, 40, 8


def spline_rows(spline: Spline, order: int) -> Array:
    """``(R, size - order, size)``: they give the B-spline coefficients of a derivative, up to positive factors.

    A spline is nonnegative if those are. The condition is also necessary if the derivative is piecewise linear.
    """
    size, degree, knots = spline.size, spline.sieve.degree, spline.knots
    rows = np.tile(np.eye(size), (len(knots), 1, 1))
    rows[:, :, 0] = 1  # the constant stands for the first B-spline, so the others are measured from it
    if order:
        rows = np.diff(rows, axis=1)
    if order == 2:
        widths = knots[:, degree + 1 : size + degree] - knots[:, 1:size]
        rows = np.diff(rows / np.where(widths > 0, widths, 1)[..., None], axis=1)
    return rows


def variation_rows(component: Component, order: int) -> Array:
    """``(R, m, size)``: the changes of a derivative over a grid, which is exact where it is piecewise linear."""
    (basis,), (x,) = component.bases, component.samples
    low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
    edges = np.hstack([low, np.clip(basis.breaks(), low, high), high])
    exact = isinstance(basis, Spline) and basis.sieve.degree <= order + 1
    cuts = 1 if exact else -(-_CELLS // (edges.shape[1] - 1))
    shares = (np.arange(cuts) + 0.5 * (exact and basis.sieve.degree == order)) / cuts
    grid = (edges[:, :-1, None] + np.diff(edges)[..., None] * shares).reshape(len(x), -1)
    return np.diff(component.basis_values([np.hstack([grid, high])], order)).swapaxes(1, 2)


@dataclass(frozen=True)
class Corners:
    """``signs @ (b - origin) >= 0``, and the penalty ``sum of |changes @ b|``."""

    signs: Array  # (R, m, k)
    origin: Array  # (k,): it moves only the function's level, and so no change
    changes: Array  # (R, q, k)

    def penalty(self, coef: Array) -> Array:
        return np.abs((self.changes * coef[:, None]).sum(-1)).sum(-1)

    def _dual(
        self, r: np.integer, kept: Array, transform: Array, weight: float
    ) -> tuple[Array, Array, Array]:
        """The corners' unit normals in orthonormal coordinates, and the bounds of their multipliers."""
        signs = self.signs[r][~(self.signs[r] * ~kept).any(-1)]
        normals = transform @ np.vstack([signs, self.changes[r]]).T
        lengths, signed = np.linalg.norm(normals, axis=0), np.arange(normals.shape[1]) < len(signs)
        used = signed | (lengths > 1e-10 * lengths[~signed].max(initial=0))
        low, high = np.where(signed, 0, -weight * lengths), np.where(signed, np.inf, weight * lengths)
        return normals[:, used] / lengths[used], low[used], high[used]

    def _binding(self, coef: Array) -> Array:
        return ((self.signs * (coef - self.origin)[:, None]).sum(-1) < 0).any(-1) | bool(self.changes.size)

    def _centre(self, coef: Array, factor: Span) -> Array:
        """In orthonormal coordinates. A coefficient that no corner holds, such as a large level, only adds rounding."""
        held = self.signs.any(1) | self.changes.any(1)
        return factor.coordinates(combine((coef - self.origin) * held, factor.rows))

    def nearest(self, coef: Array, factor: Span) -> Array:
        """The minimiser of a quadratic whose free minimiser is `coef`, by bounded least squares on the dual."""
        from scipy.optimize import lsq_linear, nnls

        centre, coef = self._centre(coef, factor), coef.copy()
        for r in np.flatnonzero(self._binding(coef) & np.isfinite(centre).all(-1)):
            normals, low, high = self._dual(r, factor.kept[r], factor.transform[r], 0.5)
            if self.changes.size and (size := np.abs(normals.T @ centre[r]).max(initial=0)):
                moved = np.linalg.lstsq(normals.T, normals.T @ centre[r])[0] / size
                found = lsq_linear(normals, -moved, (low / size, high / size), "bvls", 1e-13, max_iter=2000)
                coef[r] += size * normals @ found.x @ factor.transform[r] if found.success else np.nan
            elif normals.size:
                coef[r] += normals @ nnls(normals, -centre[r])[0] @ factor.transform[r]
        return coef

    def minimum(self, criterion: Distance, free: Minimum) -> Minimum:
        """Gauss-Newton steps that each solve the quadratic problem; for a linear criterion, the first is exact."""

        def stacked(coef: Array) -> Array:
            return criterion.penalised(criterion.instruments.coordinates(criterion.residuals(coef)), coef)

        def total(coef: Array) -> Array:
            return (stacked(coef) ** 2).sum(-1) + self.penalty(coef)

        def target(coef: Array) -> Array:
            slopes = -criterion.instruments.coordinates(criterion.negative_jacobian(coef))
            factor = span(slopes if criterion.root is None else np.concatenate([slopes, criterion.root], -1))
            return self.nearest(coef - combine(factor.coordinates(stacked(coef)), factor.transform), factor)

        if isinstance(criterion, Linear):
            coef = self.nearest(free.coef, criterion.factor)
            return Minimum(coef, free.value, np.isfinite(coef.sum(-1)))
        active = self._binding(free.coef)
        coef = np.where(active[:, None], target(free.coef), free.coef)
        value, least = total(coef), 1e-9 * criterion.scale(free.coef)
        for _ in range(_STEPS):
            step, before, searching = target(coef) - coef, value, active
            for halving in range(_HALVINGS):
                trial = coef + step / 2**halving
                lower = searching & ((tried := total(trial)) < value)
                coef, value = np.where(lower[:, None], trial, coef), np.where(lower, tried, value)
                if not (searching := searching & ~lower).any():
                    break
            if not (active := active & (before - value > least)).any():
                break
        return Minimum(coef, value, free.converged & np.isfinite(value) & (before - value < 1e6 * least))

    def check_minimum(self, linear: Linear, quantile: float, free: Minimum) -> Minimum:
        """Of the check function, by the dual linear program for the move from the free minimiser."""
        from scipy.optimize import linprog

        factor, coef, y = linear.factor, free.coef.copy(), linear.residuals(free.coef)
        centre = self._centre(coef, factor)
        basis, sizes = (
            product(factor.transform, linear.negative_jacobian(coef)),
            np.quantile(np.abs(y), 0.9, -1),
        )
        for r in np.flatnonzero(self._binding(coef) & (sizes > 0)):
            normals, low, high = self._dual(r, factor.kept[r], factor.transform[r], 1.0)
            costs = np.hstack([-np.clip(y[r] / sizes[r], -1e7, 1e7), centre[r] @ normals / sizes[r]])
            bounds = np.vstack([np.tile([quantile - 1, quantile], (y.shape[1], 1)), np.c_[low, high]])
            found = linprog(costs, A_eq=np.hstack([basis[r], normals]), b_eq=0 * coef[r], bounds=bounds)
            coef[r] -= sizes[r] * found.eqlin.marginals @ factor.transform[r] if found.success else np.nan
        return Minimum(coef, free.value, free.converged & np.isfinite(coef.sum(-1)))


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

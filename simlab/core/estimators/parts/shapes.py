"""The keys `shape` and `variation`: a restriction on the first function's shape, and a penalty on its variation.

Both act through linear functions of the coefficients. A spline is increasing if its B-spline coefficients are, and
likewise for the other shapes, which gives inequalities ``Sb >= 0``. The total variation is the sum of the absolute
changes over a grid, ``|Cb|_1``. Either gives the criterion a *corner* where a row of S or C times b is zero.

`Shaping` holds the keys, and builds S and C as `Corners`. That moves an unrestricted minimum to the restricted one.
Standard errors ignore the corners, so they hold only where none binds.

References
----------
Chen (2007), sections 2.3.4 and 2.3.5.
"""

from dataclasses import dataclass
from math import ceil
from typing import Annotated, NamedTuple

import numpy as np

from ....errors import SimlabError
from ....fields import Array, NonNegative, OneOf, Range, Trait, traits
from ....settings import Constants, Reader, convert
from ...design import FunctionSieve
from ...model.model import Model, check_smooth
from ...numerics.fit import Problems
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span, combine, product, span
from ...objectives.distance import Distance, Linear
from ...sieves.additive import Additive, Component
from ...sieves.spline import Spline

_GRID_CELLS = 64  # over which the variation of a smooth function is added up
_MAX_STEPS = 40
_MAX_HALVINGS = 8
_VARIED = Trait("method.variation above 0")


class _Shape(NamedTuple):
    derivative: int  # the order of the derivative that has a sign
    sign: int


_SHAPES = {
    "nonnegative": _Shape(0, 1),
    "increasing": _Shape(1, 1),
    "decreasing": _Shape(1, -1),
    "convex": _Shape(2, 1),
    "concave": _Shape(2, -1),
}


def _read_shapes(value: object, where: str, constants: Constants) -> str | tuple[str, ...]:
    """Read one shape or a list. The result has a fixed order, so that the same shapes name the same cell."""
    given = convert(tuple[Annotated[str, OneOf(["none", *_SHAPES])], ...], value, where, constants)
    names = tuple(name for name in _SHAPES if name in given)
    if len({_SHAPES[name].derivative for name in names}) < len(names):
        raise SimlabError(f"{where}=[{', '.join(names)}] holds opposite shapes; keep one of them")
    if len(names) > 1:
        return names
    return names[0] if names else "none"


@dataclass(frozen=True)
class Shaping:
    """The keys of the first function's shape and variation.

    Attributes
    ----------
    shape : "none", one of the shapes above, or several.
    variation : the weight of the total variation in the criterion over n.
    variation_order : the derivative whose variation counts.
    """

    shape: Annotated[str | tuple[str, ...], Reader(_read_shapes)] = "none"
    variation: NonNegative = 0.0
    variation_order: Annotated[int, Range(0, 2), _VARIED] = 0

    @property
    def _names(self) -> tuple[str, ...]:
        if isinstance(self.shape, str):
            return () if self.shape == "none" else (self.shape,)
        return self.shape

    @property
    def used(self) -> bool:
        return bool(self._names or self.variation)

    def checked(self, model: Model) -> set[Trait]:
        """Refuse a sieve that cannot take these keys, and return the traits that they offer."""
        if not self.used:
            return set()
        function = model.regressors.design.sieves[0]
        for name in self._names:
            _check_shape(name, function)
        if self.variation:
            check_smooth(function.sieve, self.variation_order, "method.variation_order")
            if len(function.arguments) > 1:
                raise SimlabError("method.variation needs a function of one variable; use method.penalty")
        return traits({_VARIED: self.variation})

    def corners(self, functions: Additive, n: int) -> "Corners":
        """Return S and C for the first of the `functions`, in samples of size n."""
        component = functions.components[0]
        (basis,) = component.bases
        is_anchored = component.location.anchor is not None
        no_rows = np.zeros((len(component.samples[0]), 0, component.size))

        signs = [no_rows]
        for name in self._names:
            assert isinstance(basis, Spline)
            rows = _SHAPES[name].sign * _derivative_coefficients(basis, _SHAPES[name].derivative)
            signs.append(rows[..., 1:] if is_anchored else rows)  # an anchored function has no constant
        changes = no_rows
        if self.variation:
            changes = n * self.variation * _changes_over_grid(component, self.variation_order)

        origin = np.zeros(functions.size)
        if not is_anchored:
            origin[functions.first_row(0)] = -functions.level(0)
        return Corners(_padded(np.concatenate(signs, 1), functions), origin, _padded(changes, functions))

    def problems(self, functions: Additive, kept: Array) -> Problems:
        """Return the failure of a shape whose spline lacks an inner term. Only its last terms may be dropped.

        `kept`, ``(R, k)``, tells the coefficients that the criterion determines.
        """
        if not self._names:
            return {}
        of_spline = kept[:, functions.positions(0)][:, 1:]
        has_gap = np.asarray((of_spline[:, 1:] & ~of_spline[:, :-1]).any(-1))
        return {"a piece of the shaped spline has too few observations; use quantile knots": has_gap}


def _check_shape(name: str, function: FunctionSieve) -> None:
    sieve = function.sieve
    if not (issubclass(sieve.family, Spline) and len(function.arguments) == 1):
        raise SimlabError(f"method.shape={name} needs a spline of one variable; set method.sieve.kind=spline")
    if _SHAPES[name].derivative == 2 and (sieve.mapping != "none" or not sieve.degree):
        raise SimlabError(
            f"method.shape={name} needs a spline of degree 1 or more in the variable itself; "
            "raise method.sieve.degree, or drop its mapping"
        )
    if name == "nonnegative" and function.location.anchor is not None:
        raise SimlabError(
            "method.shape=nonnegative needs a function whose level the model identifies, "
            "and this one is pinned at an anchor; drop the shape"
        )


def _derivative_coefficients(spline: Spline, order: int) -> Array:
    """Return the rows, ``(R, size - order, size)``, that give a derivative's B-spline coefficients.

    They do so up to positive factors. A spline is nonnegative if its coefficients are. The condition is also
    necessary if the spline is piecewise linear.
    """
    size, degree, knots = spline.size, spline.sieve.degree, spline.knots
    rows = np.tile(np.eye(size), (len(knots), 1, 1))
    rows[:, :, 0] = 1  # the constant stands for the first B-spline, so the others are measured from it
    if order >= 1:
        rows = np.diff(rows, axis=1)
    if order == 2:
        widths = knots[:, degree + 1 : size + degree] - knots[:, 1:size]
        rows = np.diff(rows / np.where(widths > 0, widths, 1)[..., None], axis=1)
    return rows


def _changes_over_grid(component: Component, order: int) -> Array:
    """Return the rows, ``(R, m, size)``, that give a derivative's changes between the points of a grid.

    A piecewise linear derivative needs only its knots, and a piecewise constant one the middles of its pieces. The
    variation is then exact.
    """
    (basis,), (x,) = component.bases, component.samples
    low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
    edges = np.hstack([low, np.clip(basis.breaks(), low, high), high])
    if isinstance(basis, Spline) and basis.sieve.degree <= order + 1:
        places = np.array([0.5 if basis.sieve.degree == order else 0.0])
    else:
        cells_per_piece = ceil(_GRID_CELLS / (edges.shape[1] - 1))
        places = np.arange(cells_per_piece) / cells_per_piece
    grid = (edges[:, :-1, None] + np.diff(edges)[..., None] * places).reshape(len(x), -1)
    return np.diff(component.basis_values([np.hstack([grid, high])], order)).swapaxes(1, 2)


def _padded(rows: Array, functions: Additive) -> Array:
    """Extend rows in the first function's coefficients to all k. Its constant makes up for the regressors' origins."""
    padded = np.zeros((*rows.shape[:2], functions.size))
    padded[..., functions.positions(0)] = rows
    if functions.origins:
        padded[..., : len(functions.origins)] = -rows[..., :1] * functions.origins
    return padded


@dataclass(frozen=True)
class Corners:
    """The restrictions ``signs @ (b - origin) >= 0`` and the penalty ``sum of |changes @ b|``, on a batch.

    Each problem is solved through its dual, in coordinates in which the criterion's Hessian is the identity. A
    corner's multiplier is nonnegative for a restriction, and bounded on both sides for the penalty.
    """

    signs: Array  # (R, m, k)
    origin: Array  # (k,): it moves only the function's level, and so no change
    changes: Array  # (R, q, k)

    def minimum(self, criterion: Distance, unrestricted: Minimum) -> Minimum:
        """Minimise a distance under the corners. One step is exact for a linear one."""
        if isinstance(criterion, Linear):
            coef = self._quadratic_minimum(unrestricted.coef, criterion.factor)
            return Minimum(coef, unrestricted.value, np.isfinite(coef.sum(-1)))
        return self._gauss_newton(criterion, unrestricted)

    def check_function_minimum(self, linear: Linear, quantile: float, unrestricted: Minimum) -> Minimum:
        """Minimise the check function under the corners, by a linear program for the move from its free minimum."""
        from scipy.optimize import linprog

        coef, factor = unrestricted.coef.copy(), linear.factor
        residuals = linear.residuals(coef)
        centre = self._centre(coef, factor)
        basis = product(factor.transform, linear.regressors)
        sizes = np.quantile(np.abs(residuals), 0.9, -1)
        residual_bounds = np.tile([quantile - 1, quantile], (residuals.shape[1], 1))
        for r in np.flatnonzero(self._binding(coef) & (sizes > 0)):
            normals, low, high = self._dual(r, factor, weight=1.0)
            costs = [-np.clip(residuals[r] / sizes[r], -1e7, 1e7), centre[r] @ normals / sizes[r]]
            solution = linprog(
                np.hstack(costs),
                A_eq=np.hstack([basis[r], normals]),
                b_eq=np.zeros(coef.shape[1]),
                bounds=np.vstack([residual_bounds, np.column_stack([low, high])]),
            )
            if solution.success:
                coef[r] -= sizes[r] * solution.eqlin.marginals @ factor.transform[r]
            else:
                coef[r] = np.nan
        return Minimum(coef, unrestricted.value, unrestricted.converged & np.isfinite(coef.sum(-1)))

    def _quadratic_minimum(self, unrestricted: Array, factor: Span) -> Array:
        """Minimise the quadratic that has this `unrestricted` minimiser and Hessian `factor`, under the corners."""
        from scipy.optimize import lsq_linear, nnls

        coef = unrestricted.copy()
        centre = self._centre(coef, factor)
        for r in np.flatnonzero(self._binding(coef) & np.isfinite(centre).all(-1)):
            normals, low, high = self._dual(r, factor, weight=0.5)
            slacks = normals.T @ centre[r]
            size = np.abs(slacks).max(initial=0)
            if self.changes.size and size:
                target = -np.linalg.lstsq(normals.T, slacks)[0] / size
                solution = lsq_linear(
                    normals, target, (low / size, high / size), "bvls", 1e-13, max_iter=2000
                )
                coef[r] += size * normals @ solution.x @ factor.transform[r] if solution.success else np.nan
            elif normals.size:
                multipliers, _ = nnls(normals, -centre[r])
                coef[r] += normals @ multipliers @ factor.transform[r]
        return coef

    def _gauss_newton(self, criterion: Distance, unrestricted: Minimum) -> Minimum:
        """Take steps towards the minimum of the criterion's quadratic approximation, halved until they descend."""

        def moments(coef: Array) -> Array:
            return criterion.penalised(criterion.instruments.coordinates(criterion.residuals(coef)), coef)

        def value_at(coef: Array) -> Array:
            variation = np.abs((self.changes * coef[:, None]).sum(-1)).sum(-1)
            return (moments(coef) ** 2).sum(-1) + variation

        def target(coef: Array) -> Array:
            jacobian = -criterion.instruments.coordinates(criterion.negative_jacobian(coef))
            factor = span(criterion.penalised_jacobian(jacobian))
            return self._quadratic_minimum(coef - factor.coefficients(moments(coef)), factor)

        active = self._binding(unrestricted.coef)
        coef = np.where(active[:, None], target(unrestricted.coef), unrestricted.coef)
        value = value_at(coef)
        tolerance = 1e-9 * criterion.scale(unrestricted.coef)
        for _ in range(_MAX_STEPS):
            step = target(coef) - coef
            previous_value, searching = value, active
            for halving in range(_MAX_HALVINGS):
                trial = coef + step / 2**halving
                trial_value = value_at(trial)
                descends = searching & (trial_value < value)
                coef = np.where(descends[:, None], trial, coef)
                value = np.where(descends, trial_value, value)
                searching = searching & ~descends
                if not searching.any():
                    break
            gain = previous_value - value
            active = active & (gain > tolerance)
            if not active.any():
                break
        return Minimum(coef, value, unrestricted.converged & np.isfinite(value) & (gain < 1e6 * tolerance))

    def _binding(self, coef: Array) -> Array:
        """Tell which replications must move, ``(R,)``: those that break a restriction, or all under a penalty."""
        violated = (self.signs * (coef - self.origin)[:, None]).sum(-1) < 0
        return violated.any(-1) | bool(self.changes.size)

    def _centre(self, coef: Array, factor: Span) -> Array:
        """Return `coef` in orthonormal coordinates, without the entries that no corner holds.

        Those, such as a large level, would only add rounding.
        """
        held = self.signs.any(1) | self.changes.any(1)
        return factor.coordinates(combine((coef - self.origin) * held, factor.rows))

    def _dual(self, r: np.integer, factor: Span, weight: float) -> tuple[Array, Array, Array]:
        """Return one replication's corners as unit normals, ``(k, m)``, and their multipliers' two bounds.

        The penalty counts with this `weight`. A restriction on a dropped coefficient is left out, and so is a change
        that is zero but for rounding.
        """
        on_dropped = (self.signs[r] * ~factor.kept[r]).any(-1)
        signs = self.signs[r][~on_dropped]
        normals = factor.transform[r] @ np.vstack([signs, self.changes[r]]).T
        lengths = np.linalg.norm(normals, axis=0)
        is_restriction = np.arange(normals.shape[1]) < len(signs)
        used = is_restriction | (lengths > 1e-10 * lengths[~is_restriction].max(initial=0))
        low = np.where(is_restriction, 0, -weight * lengths)
        high = np.where(is_restriction, np.inf, weight * lengths)
        return normals[:, used] / lengths[used], low[used], high[used]

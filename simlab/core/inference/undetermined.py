"""Estimates that depend on a thin cell of a piecewise sieve, which are left empty.

A cell with fewer distinct rows than terms, or with none, leaves its polynomial open: some terms are, at the sample,
combinations ``x_j = sum of a_ji x_i`` of earlier ones. The fit drops them, and so reports one of many equally good
functions. A target with the gradient g is the same for all of those only if ``g_j = sum of a_ji g_i`` for each dropped
term. Any other target, or point of a curve, is left empty. Those in other cells stand.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...fields import Array
from ..method import DIAGNOSTIC, Columns, Empty, Plan
from ..model.estimate import Estimate
from ..model.model import Model
from ..numerics.fit import Problems
from ..numerics.linalg import product, span, transpose
from ..sieves.additive import Additive
from ..written.evaluation import Evaluation
from .scalars import Inference

_THIN = (
    "a cell of the piecewise sieve has too few observations for its polynomial; lower method.sieve.dim or .degree, "
    "or set method.sieve.knots=quantile"
)
_ROUNDING = 1e-7  # of the size of the gradient


def undetermined(inference: Inference, plan: Plan, columns: Columns) -> Empty:
    """Return the entries of the `columns` that the sample does not determine, under the reason."""
    estimate = inference.fitted.estimate
    open_terms = list(_open_terms(inference.fitted.model, estimate))
    if not open_terms:
        return {}

    def is_open(gradients: Array) -> Array:
        """``(R, k, m) -> (R, m)``."""
        verdicts = []
        for positions, combinations in open_terms:
            g = gradients[:, positions]
            size = np.abs(combinations).sum(-1, keepdims=True) * np.abs(g).max(1, keepdims=True)
            verdicts.append((np.abs(product(combinations, g)) > _ROUNDING * size).any(1))
        return np.any(verdicts, 0)

    masks: dict[str, Any] = {}
    for name in plan.reported:
        if name in plan.curves:
            assert estimate.functions is not None
            curve = plan.curves[name]
            _, gradients = estimate.functions.evaluate(
                curve.function, estimate.coef, curve.points, curve.derivative
            )
            masks[name] = is_open(gradients)
        elif name in plan.targets:
            masks[name] = is_open(inference.linearised(name).gradient[..., None])[:, 0]
        elif name == "joint" or name in inference.shapes:
            masks[name] = is_open(transpose(inference.tested(name).gradient)).any(-1)

    empty = {}
    for column, values in columns.items():
        target, _, field = column.rpartition("/")
        if target in masks and masks[target].any() and not field.startswith(DIAGNOSTIC):
            # A band's critical value still serves the curve's other points.
            is_band = target in plan.curves and np.ndim(values) < 2
            empty[column] = masks[target].all(-1) if is_band else masks[target]
    return {_THIN: empty} if empty else {}


def thin_cells(model: Model, estimate: Estimate) -> Problems:
    """Return the replications with any thin cell, for a second step, which may evaluate a function anywhere."""
    is_thin = [combinations.any((1, 2)) for _, combinations in _open_terms(model, estimate)]
    return {_THIN: np.any(is_thin, 0)} if is_thin else {}


def _open_terms(model: Model, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
    """Yield the positions of some terms, and the ``(R, terms, terms)`` combinations of them that vanish at the sample.

    Functions that are added up are taken together, and those of written expressions one by one.
    """
    functions = estimate.functions
    if isinstance(functions, Evaluation):
        functions = functions.functions
    has_cells = any(function.sieve.family.jumps for function in model.regressors.design.sieves)
    if not (has_cells and isinstance(functions, Additive)):
        return
    numbers = range(len(functions.components))
    for group in [[j] for j in numbers] if model.formulas else [list(numbers)]:
        positions = slice(functions.first_row(group[0]), functions.positions(group[-1]).stop)
        if estimate.coef[:, positions].all():  # a dropped term's coefficient is zero
            continue
        rows = np.concatenate([functions.components[j].basis_values() for j in group], 1)
        if functions.components[group[0]].location.anchor:  # and something else holds the constant
            rows -= rows.mean(-1, keepdims=True)
        terms = span(rows)
        combinations = np.eye(rows.shape[1]) - terms.coefficients(terms.rows)
        is_dropped = ~terms.kept & (estimate.coef[:, positions] == 0)  # and not settled by a penalty
        yield positions, combinations * is_dropped[..., None]

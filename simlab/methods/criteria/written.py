"""What criteria of written expressions share: bounds on parameters, and a check of their integrals."""

from dataclasses import replace

import numpy as np

from ...core.errors import SimlabError, unknown
from ...core.fields import Array, Interval, Named
from ...core.fit import Problems
from ..base import DIAGNOSTIC, Columns
from ..evaluation import Evaluation
from ..forms import Density
from ..formulas import Formulas
from ..targets import check_interval


def started_inside(formulas: Formulas, bounds: Named[Interval]) -> Formulas:
    """With a start for each parameter whose bounds exclude zero."""
    inside: dict[str, float] = {}
    for name, (low, high) in bounds.items():
        if name not in formulas.names:
            raise unknown("parameter", name, formulas.names, "method.bounds")
        check_interval((low, high), f"method.bounds.{name}")
        if not low <= formulas.start.get(name, low) <= high:
            raise SimlabError(
                f"method.start.{name}={formulas.start[name]:g} is outside its bounds; move it inside"
            )
        margin = min(1, (high - low) / 2)
        inside |= {} if low < 0 < high else {name: low + margin if low >= 0 else high - margin}
    return replace(formulas, start=Named(inside | formulas.start))


def limits(evaluation: Evaluation, bounds: Named[Interval]) -> tuple[Array, Array] | None:
    """The least and the most of every coefficient."""
    found = np.tile([[-np.inf], [np.inf]], evaluation.functions.size)
    for name, interval in bounds.items():
        found[:, evaluation.formulas.names.index(name)] = interval
    return (found[0], found[1]) if bounds else None


def at_bounds(evaluation: Evaluation, coef: Array, bounds: Named[Interval]) -> Columns:
    return {
        f"{name}/{DIAGNOSTIC}at_bound": np.isin(coef[:, evaluation.formulas.names.index(name)], ends) * 1.0
        for name, ends in bounds.items()
    }


def integrates(formulas: Formulas) -> bool:
    return any(
        block.nodes for x in formulas.graph.parts(formulas.outputs) if (block := formulas.graph.block(x))
    )


def rough_integrals(evaluation: Evaluation, coef: Array) -> Problems:
    """Where half as many nodes again move an expression by a twentieth of its mean's standard error."""
    if not integrates(formulas := evaluation.formulas):
        return {}
    nodes = formulas.nodes * 3 // 2 + 1
    forms = tuple(
        replace(form, nodes=nodes) if isinstance(form, Density) else form for form in formulas.forms
    )
    finer = Evaluation(
        replace(formulas, nodes=nodes, forms=forms),
        evaluation.batch,
        evaluation.functions.components,
        evaluation.constants,
    )
    parts = evaluation.values(coef)
    rough = np.abs(finer.values(coef) - parts).mean(-1) > 0.05 * parts.std(-1) / np.sqrt(parts.shape[-1])
    return {f"an integral is not accurate with method.nodes={formulas.nodes}; raise it": rough.any(-1)}

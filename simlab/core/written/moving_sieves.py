"""Sieves that follow their functions' real arguments, which may move with the unknowns."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ...expressions.graph import Node
from ...fields import Array
from ..batch import Batch
from ..design import Design, Dimension
from ..numerics.linalg import combine, span
from ..sieves.additive import Component
from .evaluation import Evaluation
from .forms import Density
from .formulas import Formulas

Position = tuple[Evaluation, Array]  # with coefficients in its terms


def started(
    formulas: Formulas, batch: Batch, design: Design, dimension: Dimension, default: Array | float = 0.0
) -> Position:
    """The expressions with sieves over their arguments at the start, and that start.

    The variable that a role names may be the true index, so a sieve is fitted to it only if a call holds it.
    """
    grid = np.broadcast_to(np.linspace(0, 1, batch.n), (batch.count, batch.n))
    components = [
        sieve.component(batch, dimension, keep=dimension.each is None)
        if formulas.plain(j)
        else sieve.over([grid] * len(sieve.arguments), dimension)
        for j, sieve in enumerate(design.sieves)
    ]
    constants = {form.own("unit"): np.ones((1, 1)) for form in formulas.forms}
    for form in formulas.forms:
        found = [formulas.graph.values(own, batch.data) for own in formulas.observed(form.name)]
        calls = [
            [np.broadcast_to(x[node], grid.shape) for node in own]
            for x, own in zip(found, formulas.observed(form.name), strict=True)
        ]
        samples = [np.hstack(values) for values in zip(*calls, strict=True)]
        constants |= form.constants([grid] if form in _drifting(formulas) else samples)
    evaluation = Evaluation(formulas, batch, components, constants)
    if not all(map(formulas.plain, range(len(components)))):
        evaluation = standardised(evaluation, evaluation.start(default))[0]
        evaluation = followed(evaluation, evaluation.start(default), design, dimension)[0]
    return evaluation, _tilted(evaluation, evaluation.start(default))


def _tilted(evaluation: Evaluation, coef: Array) -> Array:
    """With the slopes that `start` gives under names such as h'."""
    for j, (name, own) in enumerate(
        zip(evaluation.formulas.functions, evaluation.functions.components, strict=True)
    ):
        if slope := evaluation.formulas.start.get(f"{name}'"):
            x, anchor = own.samples[0], (own.location.anchor or [np.nan])[0]
            line = slope * (x - (x.mean(-1, keepdims=True) if np.isnan(anchor) else anchor))
            coef[:, evaluation.rows_of(j)] += _coefficients(own, line)
    return coef


def _coefficients(component: Component, values: Array) -> Array:
    terms = span(component.basis_values())
    return combine(terms.coordinates(values), terms.transform)


def _pooled(evaluation: Evaluation, coef: Array, arguments: Sequence[Sequence[Node]]) -> list[Array]:
    """Each argument's values over all calls; a variable of integration takes its ends and its middle."""
    calls, graph = [], evaluation.formulas.graph
    for nodes in arguments:
        bound = [name for name in graph.variables(nodes) if name in graph.bound]
        for places in product((0.0, 0.5, 1.0), repeat=len(bound)):
            shares = {name: np.full((1, 1), u) for name, u in zip(bound, places, strict=True)}
            calls.append(
                np.nan_to_num(evaluation.on({**evaluation.batch.data, **shares}).values(coef, nodes))
            )
    return list(np.concatenate(calls, -1).swapaxes(0, 1))


def followed(evaluation: Evaluation, coef: Array, design: Design, dimension: Dimension) -> Position:
    """With each sieve over the arguments that its function has at `coef`, and `coef` in the new terms."""
    formulas, components, new = evaluation.formulas, list(evaluation.functions.components), coef.copy()
    for j, sieve in enumerate(design.sieves):
        if not formulas.plain(j):
            samples, rows = _pooled(evaluation, coef, formulas.arguments(j)), evaluation.rows_of(j)
            values = combine(coef[:, rows], components[j].basis_values(samples))
            components[j] = sieve.over(samples, dimension)
            new[:, rows] = _coefficients(components[j], values)
    return Evaluation(formulas, evaluation.batch, components, evaluation.constants), new


def _drifting(formulas: Formulas) -> list[Density]:
    """The densities that take their place and spread from an argument that holds unknowns, as a residual does."""
    own = (x for x in formulas.forms if isinstance(x, Density) and x.mapping != "none" and x.standardise)
    return [x for x in own if formulas.estimated(x.name) and not formulas.observed(x.name)]


def standardised(evaluation: Evaluation, coef: Array) -> Position:
    """Those densities begin anew, about their arguments at `coef`."""
    formulas, constants, new = evaluation.formulas, dict(evaluation.constants), coef.copy()
    if not (densities := _drifting(formulas)):
        return evaluation, coef
    for form in densities:
        constants |= form.constants(_pooled(evaluation, coef, formulas.estimated(form.name)))
        new[:, evaluation.rows_of(formulas.functions.index(form.name))] = 0
    return Evaluation(formulas, evaluation.batch, evaluation.functions.components, constants), new

"""Sieves that follow their functions' arguments, which may move with the unknowns.

A sieve takes its range and its knots from the sample of its argument. In ``h(x1 + a * x2)``, that sample depends on a.
So a search begins with a sieve over the argument at its start. It then calls `move_sieves`, which builds the sieve
again over the argument at the estimate, and restates the fitted function in the new terms.
"""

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

Position = tuple[Evaluation, Array]  # an evaluation, with (R, k) coefficients of its sieves


def starting_position(
    formulas: Formulas, batch: Batch, design: Design, dimension: Dimension, default: Array | float = 0.0
) -> Position:
    """Return the evaluation whose sieves cover their arguments at the start, and that start.

    Unknowns without a start of the user's take the `default`. The variable that a role names may be the true index,
    which no method may see. So a sieve is built over it only if that is where the function is called.
    """
    placeholder = np.broadcast_to(np.linspace(0, 1, batch.n), (batch.count, batch.n))
    components = []
    for j, function in enumerate(design.sieves):
        if formulas.is_called_as_named(j):
            components.append(function.component(batch, dimension, keep=dimension.per_replication is None))
        else:
            components.append(function.over([placeholder] * len(function.arguments), dimension))
    constants = {form.label("unit"): np.ones((1, 1)) for form in formulas.forms}
    for form in formulas.forms:
        samples = _observed_samples(formulas, batch, form.name)
        constants |= form.constants([placeholder] if form in _drifting_densities(formulas) else samples)

    evaluation = Evaluation(formulas, batch, components, constants)
    if not all(map(formulas.is_called_as_named, range(len(components)))):
        evaluation, _ = restandardise_densities(evaluation, evaluation.start(default))
        evaluation, _ = move_sieves(evaluation, evaluation.start(default), design, dimension)
    start = evaluation.start(default)
    _add_starting_slopes(evaluation, start)
    return evaluation, start


def move_sieves(evaluation: Evaluation, coef: Array, design: Design, dimension: Dimension) -> Position:
    """Return the position with each sieve over the arguments that its function has at `coef`."""
    formulas = evaluation.formulas
    components = list(evaluation.functions.components)
    new_coef = coef.copy()
    for j, function in enumerate(design.sieves):
        if formulas.is_called_as_named(j):
            continue
        rows = evaluation.rows_of(j)
        samples = _argument_samples(evaluation, coef, formulas.arguments(j))
        fitted = combine(coef[:, rows], components[j].basis_values(samples))
        components[j] = function.over(samples, dimension)
        new_coef[:, rows] = _least_squares(components[j], fitted)
    return Evaluation(formulas, evaluation.batch, components, evaluation.constants), new_coef


def restandardise_densities(evaluation: Evaluation, coef: Array) -> Position:
    """Return the position with each drifting density begun anew, about the mean and spread of its argument."""
    formulas = evaluation.formulas
    densities = _drifting_densities(formulas)
    if not densities:
        return evaluation, coef
    constants: dict[str, Array] = {}
    new_coef = coef.copy()
    for density in densities:
        constants |= density.constants(
            _argument_samples(evaluation, coef, formulas.estimated_arguments(density.name))
        )
        new_coef[:, evaluation.rows_of(formulas.functions.index(density.name))] = 0
    return evaluation.with_constants(constants), new_coef


def _drifting_densities(formulas: Formulas) -> list[Density]:
    """Return the densities that take their place and spread from an argument with unknowns, such as a residual."""
    drifting = []
    for form in formulas.forms:
        if not (isinstance(form, Density) and form.mapping != "none" and form.standardise):
            continue
        if formulas.estimated_arguments(form.name) and not formulas.observed_arguments(form.name):
            drifting.append(form)
    return drifting


def _observed_samples(formulas: Formulas, batch: Batch, name: str) -> list[Array]:
    """Return each argument's values, ``(R, calls n)``, over those calls of a function that hold data alone."""
    calls = []
    for arguments in formulas.observed_arguments(name):
        values = formulas.graph.values(arguments, batch.data)
        calls.append([np.broadcast_to(values[argument], (batch.count, batch.n)) for argument in arguments])
    return [np.hstack(of_argument) for of_argument in zip(*calls, strict=True)]


def _argument_samples(evaluation: Evaluation, coef: Array, calls: Sequence[Sequence[Node]]) -> list[Array]:
    """Return each argument's values at `coef`, over all calls. A variable of integration takes its ends and middle."""
    graph = evaluation.formulas.graph
    samples = []
    for arguments in calls:
        bound = [name for name in graph.variables(arguments) if name in graph.bound]
        for places in product((0.0, 0.5, 1.0), repeat=len(bound)):
            at_places = {name: np.full((1, 1), place) for name, place in zip(bound, places, strict=True)}
            values = evaluation.on_data({**evaluation.batch.data, **at_places}).values(coef, arguments)
            samples.append(np.nan_to_num(values))
    return list(np.concatenate(samples, -1).swapaxes(0, 1))


def _add_starting_slopes(evaluation: Evaluation, coef: Array) -> None:
    """Add to each function in `coef` a line with the slope that `start` gives under a name such as h'."""
    formulas = evaluation.formulas
    for j, component in enumerate(evaluation.functions.components):
        slope = formulas.start.get(f"{formulas.functions[j]}'")
        if not slope:
            continue
        x = component.samples[0]
        anchor = component.location.anchor[0] if component.location.anchor else np.nan
        origin = x.mean(-1, keepdims=True) if np.isnan(anchor) else anchor
        coef[:, evaluation.rows_of(j)] += _least_squares(component, slope * (x - origin))


def _least_squares(component: Component, values: Array) -> Array:
    """Return the coefficients with which a sieve best fits some values at its sample."""
    terms = span(component.basis_values())
    return combine(terms.coordinates(values), terms.transform)

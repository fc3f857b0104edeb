"""The search for a likelihood with hidden parameters, which has many maxima and long, flat ridges.

It first fits each network as a constant and each law as one point. That gives the unit in which they vary, and
the objective's own scale. A weak prior in those terms then keeps units from merging or running away.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from ...core.fields import Array
from ...core.likelihood import Likelihood
from ...core.optimise import Minimum
from ..batch import Batch
from ..design import Dimension
from ..evaluation import Evaluation
from ..following import followed, standardised, started
from ..models.base import Model

Build = Callable[[Evaluation, Array], Likelihood]


def with_hidden(
    batch: Batch, model: Model, dimension: Dimension, build: Build, starts: int
) -> tuple[Evaluation, Likelihood, Minimum]:
    formulas = model.formulas
    assert formulas is not None
    evaluation, start = started(formulas, batch, model.regressors.design, dimension)
    precision, first = np.zeros(start.shape[1]), len(formulas.names)
    priors = [sd for form in formulas.forms for sd in form.priors.values()]
    precision[first : first + len(priors)] = np.power(priors, -2.0)

    def in_units(units: dict[str, Array]) -> Evaluation:
        return Evaluation(formulas, batch, evaluation.functions.components, evaluation.constants | units)

    forms = [form for form in formulas.forms if form.priors]

    def flattened(start: Array) -> tuple[Evaluation, Likelihood, Array]:
        own = in_units({form.own("unit"): np.zeros((1, 1)) for form in forms})
        flat = replace(build(own, start), free=own.kept & (precision == 0))
        return own, flat, flat.minimise().coef

    constant, flat, coef = flattened(start)
    if any(map(formulas.order, range(len(formulas.functions)))):
        moved, start = followed(*standardised(constant, coef), model.regressors.design, dimension)
        units = {form.own("unit"): np.ones((1, 1)) for form in forms}
        evaluation = Evaluation(formulas, batch, moved.functions.components, moved.constants | units)
        _, flat, coef = flattened(start)
    scale = flat.dispersion(coef) if flat.free.any() else np.ones(batch.count)
    units = {}
    for form in forms:  # a form's first hidden parameter moves it by about one unit
        row = formulas.parameters.index(formulas.graph.variable(next(iter(form.priors))))
        own = flat if form.name in formulas.laws else build(evaluation, coef)
        scores = own.summand.scores(coef, None)[:, row] * (1 if form.name in formulas.laws else 3)
        units[form.own("unit")] = (scale / np.sqrt((scores**2).mean(-1)))[:, None]

    scaled = in_units(units)
    plain = build(scaled, coef)

    def with_prior(scale: Array, enough: float) -> Likelihood:
        prior = scale[:, None, None] * np.diag(precision)
        return replace(
            plain, penalty=prior if plain.penalty is None else plain.penalty + prior, enough=enough * scale
        )

    attempts = (np.where(precision > 0, scaled.start(attempt=attempt), coef) for attempt in range(starts))
    best = reduce(Minimum.or_better, (with_prior(scale, 1e-3).minimise(start=x) for x in attempts))
    if flat.free.any():
        scale = replace(plain, free=flat.free, axes=flat.axes).dispersion(best.coef)
    criterion = with_prior(scale, 1e-3)
    found = criterion.minimise(start=best.coef)
    # The tighter stop keeps rounding from deciding where a ridge is left.
    polished = with_prior(scale, 1e-9).minimise(start=found.coef)
    found = found.or_better(replace(polished, value=np.where(polished.converged, polished.value, np.inf)))
    return scaled, replace(criterion, start=found.coef), found

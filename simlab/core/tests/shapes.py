"""Hypotheses about the first function as a whole, as restrictions that are zero under the null."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import SimlabError
from ...fields import Array
from ..model.model import Model
from ..numerics.linalg import combine, span
from ..sieves.additive import Additive
from ..sieves.polynomial import Polynomial
from ..sieves.spline import Spline
from .base import Evidence
from .restricted import Restriction


@dataclass(frozen=True)
class Shape:
    check: Callable[[Model, str], None]
    restriction: Callable[[Evidence], Restriction]


def _check_constant(model: Model, name: str, fits: bool = True) -> None:
    first = model.regressors.design.sieves[0] if model.roles.nonparametric else None
    if (
        not first
        or model.regressors.rule
        or len(first.arguments) > 1
        or not fits
        or (model.formulas and model.formulas.forms)
        or (first.dim or model.regressors.dim) < 3
    ):
        needs = "a regression function of one variable and an unmapped polynomial or spline of fixed dim 3 or more"
        raise SimlabError(f"method.shape_tests=[{name}] needs {needs}; change method.sieve")


def _check_line(model: Model, name: str) -> None:
    sieves = [own.sieve for own in model.regressors.design.sieves[:1] if own.sieve.mapping == "none"]
    fits = any(issubclass(x.family, Polynomial | Spline) and x.family.smoothness(x) > 0 for x in sieves)
    _check_constant(model, name, fits)


def _varying(evidence: Evidence) -> tuple[Additive, Array]:
    """Rows that pick the first function's coefficients, but for its constant."""
    functions = evidence.estimate.functions
    assert isinstance(functions, Additive)
    first, start = functions.components[0], functions.first_row(0)
    rows = np.eye(functions.size)[start + (first.location.anchor is None) : start + first.size]
    return functions, np.tile(rows, (evidence.batch.count, 1, 1))


def _constant(evidence: Evidence) -> Restriction:
    return Restriction.of_rows(_varying(evidence)[1])


def _line(evidence: Evidence) -> Restriction:
    functions, rows = _varying(evidence)
    terms, x = span(functions.components[0].bases[0].sample()), functions.components[0].samples[0]
    line = combine(terms.coordinates(x - x.mean(-1, keepdims=True)), terms.transform)[:, 1:, None]
    return Restriction.of_rows(rows[:, 1:] - rows[:, :1] * line[:, 1:] / line[:, :1])


SHAPES = {"linearity": Shape(_check_line, _line), "constancy": Shape(_check_constant, _constant)}

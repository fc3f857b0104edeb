"""The nulls that the first function is a constant, or a line (`method.shape_tests`).

Each is written as linear restrictions on the sieve's coefficients, which are zero under the null. Any test of
restrictions then applies. With K terms, constancy is K - 1 restrictions and linearity K - 2.
"""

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
from .base import FittedModel
from .restricted import Restriction


@dataclass(frozen=True)
class Shape:
    """A hypothesis about the first function as a whole."""

    check: Callable[[Model, str], None]  # refuses a model that cannot test it, given the hypothesis's name
    restriction: Callable[[FittedModel], Restriction]  # which is zero under the null


def _constancy(fitted: FittedModel) -> Restriction:
    """Restrict every coefficient but the constant's to zero."""
    return Restriction.of_rows(_nonconstant_rows(fitted))


def _linearity(fitted: FittedModel) -> Restriction:
    """Restrict the coefficients b, but for the constant's, to a multiple of those of the line h(x) = x.

    The sieve holds that line exactly, with some coefficients a. The restrictions are ``b_j - b_1 a_j / a_1``.
    """
    functions = fitted.estimate.functions
    assert isinstance(functions, Additive)
    first = functions.components[0]
    terms = span(first.bases[0].sample())
    x = first.samples[0]
    line = combine(terms.coordinates(x - x.mean(-1, keepdims=True)), terms.transform)[:, 1:, None]
    rows = _nonconstant_rows(fitted)
    return Restriction.of_rows(rows[:, 1:] - rows[:, :1] * line[:, 1:] / line[:, :1])


def _nonconstant_rows(fitted: FittedModel) -> Array:
    """Return the rows of the identity that pick the first function's coefficients, but for its constant."""
    functions = fitted.estimate.functions
    assert isinstance(functions, Additive)
    first = functions.components[0]
    start = functions.first_row(0)
    stop = start + first.size
    if first.location.anchor is None:  # a function that is pinned has no constant
        start += 1
    return np.tile(np.eye(functions.size)[start:stop], (fitted.batch.count, 1, 1))


def _check_constancy(model: Model, name: str) -> None:
    if not _has_fixed_sieve_in_one_variable(model):
        raise _refusal(name)


def _check_linearity(model: Model, name: str) -> None:
    _check_constancy(model, name)
    sieve = model.regressors.design.sieves[0].sieve
    is_piecewise_polynomial = sieve.mapping == "none" and issubclass(sieve.family, Polynomial | Spline)
    if not (is_piecewise_polynomial and sieve.family.smoothness(sieve) > 0):  # it would hold no line
        raise _refusal(name)


def _has_fixed_sieve_in_one_variable(model: Model) -> bool:
    if not model.roles.nonparametric or model.regressors.rule:
        return False
    if model.formulas and model.formulas.forms:  # a network, a density or a law
        return False
    first = model.regressors.design.sieves[0]
    return len(first.arguments) == 1 and (first.dim or model.regressors.dim) >= 3


def _refusal(name: str) -> SimlabError:
    needs = (
        "a regression function of one variable and an unmapped polynomial or spline of fixed dim 3 or more"
    )
    return SimlabError(f"method.shape_tests=[{name}] needs {needs}; change method.sieve")


SHAPES = {
    "linearity": Shape(_check_linearity, _linearity),
    "constancy": Shape(_check_constancy, _constancy),
}

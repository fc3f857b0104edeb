"""The value of a sieve's `dim`: a number, a rule, or an expression in a rule's choice such as ``"bic + 2"``.

A rule balances bias against variance, so at its choice the bias is as large as the standard error, and intervals
cover too rarely. To *undersmooth* is to take more terms than the rule chose.

Such a `dim` is kept as a text in which the rule is the only name: n and the params are replaced by their values.
"""

import ast
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from ...errors import SimlabError, shorten
from ...expressions import parse
from ...expressions.trees import literal, substitute
from ...fields import Array, Terms
from ...settings import Constants, convert

Word = Literal["auto", "aic", "bic", "cv", "gcv", "adaptive", "fit"]
_IN_EXPRESSIONS = ("aic", "bic", "cv", "gcv")


def read_dim(value: object, where: str, constants: Constants) -> object:
    """Return the setting `dim`, whose dotted key is `where`, as a number or a text."""
    if isinstance(value, str) and not value.isidentifier():
        expression = parse(value, where)
        rules = [name for name in expression.names if name in get_args(Word) and name not in constants]
        if len(rules) > 1 or not set(rules) <= set(_IN_EXPRESSIONS):
            raise SimlabError(
                f"{where}={shorten(value)} may use one of {', '.join(_IN_EXPRESSIONS)}; write it as in 'bic + 2'"
            )
        if rules:
            expression.check([*rules, *constants])
            numbers = {
                name: literal(_number(constants[name])) for name in expression.names if name in constants
            }
            return ast.unparse(substitute(expression.tree, numbers))
    return convert(Terms | Word, value, where, constants)


def _number(value: float) -> float:
    """Return a constant as a Python number, which is an integer if it can be, so that 2 and 2.0 read alike."""
    return int(value) if float(value).is_integer() else float(value)


def rule_in(dim: str) -> str:
    """Return the rule that a `dim` names."""
    return next(name for name in parse(dim, "dim").names if name in get_args(Word))


def evaluated(dim: str, choices: Sequence[int]) -> Array:
    """Return the value of a `dim` at each of its rule's `choices`. It need not be whole, or even finite."""
    with np.errstate(all="ignore"):
        return np.asarray(parse(dim, "dim")({rule_in(dim): np.array(choices, float)}), float)

"""Expressions of the DGP language as they would be printed, in HTML."""

import ast
import re
import unicodedata
from collections.abc import Sequence
from html import escape

from markupsafe import Markup

_MINUS, _LONGEST = "\u2212", 600
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_GREEK = {x: unicodedata.lookup(f"GREEK SMALL LETTER {x.replace('mb', 'm')}") for x in _LETTERS.split()}
_SIGNS = {ast.Add: ("+", 4), ast.Sub: (_MINUS, 4), ast.Mult: ("", 5), ast.Div: ("/", 5), ast.Mod: ("mod", 5)}
_RELATIONS = {ast.Eq: "=", ast.NotEq: "≠", ast.Lt: "&lt;", ast.LtE: "≤", ast.Gt: "&gt;", ast.GtE: "≥"}
_CALLED = {
    "normcdf": "Φ", "normpdf": "φ", "norminv": f"Φ<sup>{_MINUS}1</sup>", "student_t": "t", "chi2": "χ²",
    "bernoulli": "Bernoulli", "ar1": "AR1", "poisson": "Poisson", "laplace": "Laplace", "sum": "Σ",
}  # fmt: skip
_TWO_SIDED = {"normal": ("N", "mean", "sd"), "uniform": ("U", "low", "high")}
_LAWS = (
    *_TWO_SIDED, "mvnormal", "student_t", "chi2", "bernoulli", "exponential", "ar1",
    "gamma", "beta", "poisson", "binomial", "lognormal", "laplace", "categorical",
)  # fmt: skip
_POWER, _ATOM = 7, 8


def symbol(name: str) -> str:
    stem, index = re.fullmatch(r"(.*?)_?(\d*)", name).groups()  # type: ignore[union-attr]
    stem, index = (stem, index) if len(stem) == 1 or stem in _GREEK else (name, "")
    return f"<i>{escape(_GREEK.get(stem, stem))}</i>" + f"<sub>{index}</sub>" * bool(index)


def _inside(node: ast.expr, least: int) -> str:
    """In brackets if it binds more loosely than `least`."""
    text, binding = _written(node)
    return text if binding >= least else f"({text})"


def _joined(nodes: Sequence[ast.expr]) -> str:
    return ", ".join(_inside(node, 0) for node in nodes)


def _call(name: str, given: list[ast.expr], named: dict[str | None, ast.expr]) -> str:
    if name in _LAWS and "by" in named:  # a draw for each group
        rest = {key: x for key, x in named.items() if key != "by"}
        return f"{_call(name, given, rest)}<sub>{_inside(named['by'], 0)}</sub>"
    if name in _LAWS and "size" in named:
        rest = {key: x for key, x in named.items() if key != "size"}
        return f"{_call(name, given, rest)}<sup>\u2297{_inside(named['size'], _ATOM)}</sup>"
    if name in _TWO_SIDED and set(named) <= set(_TWO_SIDED[name][1:]):
        law, *keys = _TWO_SIDED[name]
        known = dict(zip(keys, given, strict=False)) | named
        first, second = (known.get(key, ast.Constant(j)) for j, key in enumerate(keys))
        if law == "N" and getattr(second, "value", None) != 1:
            root = isinstance(second, ast.Call) and getattr(second.func, "id", "") == "sqrt"
            second = second.args[0] if root else ast.BinOp(second, ast.Pow(), ast.Constant(2))  # type: ignore[attr-defined]
        return f"{law}({_joined([first, second])})"
    if not named and len(given) == 1 and name in ("mvnormal", "sqrt", "abs", "log1p"):
        form = {"mvnormal": "N(0, {})", "sqrt": "√{}", "abs": "|{}|", "log1p": "log(1 + {})"}[name]
        return form.format(_inside(given[0], _ATOM if name == "sqrt" else 0))
    if name == "lag" and not named and 0 < len(given) < 3:
        return f"{_inside(given[0], _ATOM)}<sub><i>t</i>{_MINUS}{_joined(given[1:]) or 1}</sub>"
    if name == "where" and not named and len(given) == 3:
        return f"({_inside(given[1], 0)} if {_condition(given[0])}, else {_inside(given[2], 0)})"
    parts = [_joined(given), *(f"{escape(str(key))} = {_inside(x, 0)}" for key, x in named.items())]
    called = _CALLED.get(name) or (symbol(name) if re.fullmatch(r".\d*", name) else escape(name))
    return f"{called}({', '.join(filter(None, parts))})"


def _condition(node: ast.expr) -> str:
    return _inside(node, 0)[2:-1] if isinstance(node, ast.Compare) else _inside(node, 0)


def _written(node: ast.expr) -> tuple[str, int]:
    """The text, and how tightly it binds."""
    match node:
        case ast.Name(name):
            return symbol(name), _ATOM
        case ast.Constant(int() | float() as value):
            return f"{value:.10g}".replace("-", _MINUS), _ATOM
        case ast.UnaryOp(ast.USub(), operand):
            return _MINUS + _inside(operand, 5), 4
        case ast.BinOp(left, ast.Pow(), right):
            return f"{_inside(left, _ATOM)}<sup>{_inside(right, 0)}</sup>", _POWER
        case ast.BinOp(left, ast.MatMult(), right):
            return f"{_inside(left, _ATOM)}\u2032{_inside(right, _ATOM)}", 6
        case ast.BinOp(left, operator, right) if type(operator) in _SIGNS:
            sign, binding = _SIGNS[type(operator)]
            after = _inside(right, binding + 1)
            divided = not sign and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Div | ast.Mod)
            sign = sign or "·" * (after[0].isdigit() or (after[0] == "(" and isinstance(left, ast.Name)))
            return f"{_inside(left, binding + divided)}{f' {sign} ' if sign else '&thinsp;'}{after}", binding
        case ast.Compare(left, relations, others) if all(type(x) in _RELATIONS for x in relations):
            pairs = zip(relations, others, strict=True)
            rest = "".join(f" {_RELATIONS[type(relation)]} {_inside(x, 4)}" for relation, x in pairs)
            return f"1{{{_inside(left, 4)}{rest}}}", _ATOM
        case ast.BoolOp(operator, values):
            return f"1{{{f' {type(operator).__name__.lower()} '.join(map(_condition, values))}}}", _ATOM
        case ast.List(rows) if 1 < len(rows) < 7 and all(isinstance(row, ast.List) for row in rows):
            cells = ["".join(f"<td>{_inside(x, 0)}</td>" for x in row.elts) for row in rows]  # type: ignore[attr-defined]
            return f'<table class="matrix"><tr>{"</tr><tr>".join(cells)}</tr></table>', _ATOM
        case ast.List(items):
            return f"({_joined(items)})", _ATOM
        case ast.Tuple(items):
            return f"({_joined(items)})", _ATOM
        case ast.Subscript(ast.Name(name), index):
            return f"{symbol(name)}[{_inside(index, 0)}]", _ATOM
        case ast.Call(ast.Name(name), given, named):
            return _call(name, given, {x.arg: x.value for x in named}), _POWER if name == "sqrt" else _ATOM
    return escape(ast.unparse(node)), 0


def formula(expression: object) -> Markup:
    """What is too long or too odd to typeset is shown as it was typed."""
    text = " ".join(str(expression).split())
    try:
        return Markup(
            _written(ast.parse(text[: _LONGEST + 1] + "(" * (len(text) > _LONGEST), mode="eval").body)[0]
        )
    except (SyntaxError, ValueError, RecursionError, OverflowError, IndexError):
        return Markup(escape(text[:_LONGEST] + "…" * (len(text) > _LONGEST)))


def equation(left: str, rights: Sequence[object]) -> Markup:
    """A variable, param or function, with what it is in different cells."""
    drawn = all(_is_law(str(right)) for right in rights)
    shown = [formula(right) for right in rights]
    shown = [*shown[:3], Markup("…"), shown[-1]] if len(shown) > 8 else shown
    numbers = all(isinstance(right, int | float) for right in rights)
    return (
        formula(left)
        + (" \u223c " if drawn else " = ")
        + Markup(", " if numbers else "&ensp;or&ensp;").join(shown)
    )


def _is_law(text: str) -> bool:
    try:
        node = ast.parse(text[:_LONGEST], mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return False
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in _LAWS

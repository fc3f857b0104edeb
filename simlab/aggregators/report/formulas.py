"""Expressions of the DGP language as they would be printed, in HTML.

``rho * x1 + normal(0, sqrt(2))`` gets a Greek letter, a subscript, no sign for the product, and N(0, 2). An
expression is parsed, never evaluated. Each node of its tree gives its HTML and its precedence, so that brackets
appear just where they are needed.
"""

import ast
import re
import unicodedata
from collections.abc import Sequence
from html import escape

from markupsafe import Markup

Keywords = dict[str | None, ast.expr]

_LONGEST = 600  # characters
_MOST_ALTERNATIVES = 8
_LARGEST_MATRIX = 6  # rows

# Precedences, from the loosest binding to the tightest.
_LOOSEST, _SUM, _PRODUCT, _INNER_PRODUCT, _POWER, _ATOM = range(6)

_MINUS = "\u2212"
_PRIME = "\u2032"
_TENSOR_POWER = "\u2297"
_DISTRIBUTED_AS = "\u223c"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_GREEK = {
    name: unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
    for name in _GREEK_NAMES.split()
}
_OPERATORS = {
    ast.Add: ("+", _SUM),
    ast.Sub: (_MINUS, _SUM),
    ast.Div: ("/", _PRODUCT),
    ast.Mod: ("mod", _PRODUCT),
}
_RELATIONS = {ast.Eq: "=", ast.NotEq: "≠", ast.Lt: "&lt;", ast.LtE: "≤", ast.Gt: "&gt;", ast.GtE: "≥"}
_FUNCTION_NAMES = {
    "normcdf": "Φ", "normpdf": "φ", "norminv": f"Φ<sup>{_MINUS}1</sup>", "student_t": "t", "chi2": "χ²",
    "bernoulli": "Bernoulli", "ar1": "AR1", "poisson": "Poisson", "laplace": "Laplace", "sum": "Σ",
}  # fmt: skip
_LAWS = (
    "normal", "uniform", "mvnormal", "student_t", "chi2", "bernoulli", "exponential", "ar1",
    "gamma", "beta", "poisson", "binomial", "lognormal", "laplace", "categorical",
)  # fmt: skip


def formula(expression: object) -> Markup:
    """Typeset an expression. One that is too long or too odd is shown as it was typed."""
    text = " ".join(str(expression).split())
    if len(text) > _LONGEST:
        return Markup(escape(text[:_LONGEST] + "…"))
    try:
        return Markup(_html(ast.parse(text, mode="eval").body))
    except (SyntaxError, ValueError, RecursionError, OverflowError, IndexError):
        return Markup(escape(text))


def equation(name: str, alternatives: Sequence[object]) -> Markup:
    """Typeset the definition of a variable, param or function, with its alternatives in different cells."""
    is_drawn = all(_is_law(str(alternative)) for alternative in alternatives)
    relation = _DISTRIBUTED_AS if is_drawn else "="
    shown = [formula(alternative) for alternative in alternatives]
    if len(shown) > _MOST_ALTERNATIVES:
        shown = [*shown[:3], Markup("…"), shown[-1]]
    are_numbers = all(isinstance(alternative, int | float) for alternative in alternatives)
    separator = Markup(", " if are_numbers else "&ensp;or&ensp;")
    return formula(name) + f" {relation} " + separator.join(shown)


def _is_law(text: str) -> bool:
    """Whether an expression is just a random draw."""
    try:
        node = ast.parse(text[:_LONGEST], mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return False
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _LAWS


# The nodes of the tree


def _html(node: ast.expr, least_precedence: int = _LOOSEST) -> str:
    """Typeset a node, in brackets if it binds more loosely than its place requires."""
    text, precedence = _typeset(node)
    return text if precedence >= least_precedence else f"({text})"


def _comma_separated(nodes: Sequence[ast.expr]) -> str:
    return ", ".join(_html(node) for node in nodes)


def _typeset(node: ast.expr) -> tuple[str, int]:
    """Return a node's HTML and its precedence."""
    match node:
        case ast.Name(name):
            return _symbol(name), _ATOM
        case ast.Constant(int() | float() as value):
            return f"{value:.10g}".replace("-", _MINUS), _ATOM
        case ast.UnaryOp(ast.USub(), operand):
            return _MINUS + _html(operand, _PRODUCT), _SUM
        case ast.BinOp(base, ast.Pow(), exponent):
            return f"{_html(base, _ATOM)}<sup>{_html(exponent)}</sup>", _POWER
        case ast.BinOp(left, ast.MatMult(), right):
            return _html(left, _ATOM) + _PRIME + _html(right, _ATOM), _INNER_PRODUCT
        case ast.BinOp(left, ast.Mult(), right):
            return _product(left, right), _PRODUCT
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            sign, precedence = _OPERATORS[type(operator)]
            return f"{_html(left, precedence)} {sign} {_html(right, precedence + 1)}", precedence
        case ast.Compare() if _is_comparison(node):
            return "1{" + _condition(node) + "}", _ATOM
        case ast.BoolOp(operator, conditions):
            conjunction = " and " if isinstance(operator, ast.And) else " or "
            return "1{" + conjunction.join(map(_condition, conditions)) + "}", _ATOM
        case ast.List(rows) if _is_matrix(rows):
            return _matrix(rows), _ATOM
        case ast.List(items) | ast.Tuple(items):
            return f"({_comma_separated(items)})", _ATOM
        case ast.Subscript(ast.Name(name), index):
            return f"{_symbol(name)}[{_html(index)}]", _ATOM
        case ast.Call(ast.Name(name), arguments, keywords):
            text = _call(name, arguments, {keyword.arg: keyword.value for keyword in keywords})
            return text, _POWER if name == "sqrt" else _ATOM
    return escape(ast.unparse(node)), _LOOSEST


def _symbol(name: str) -> str:
    """Typeset a name in italics. Digits after a single or a Greek letter become its subscript."""
    stem = name.rstrip("0123456789")
    digits = name.removeprefix(stem)
    letter = stem.removesuffix("_")
    if len(letter) != 1 and letter not in _GREEK:
        return f"<i>{escape(name)}</i>"
    subscript = f"<sub>{digits}</sub>" if digits else ""
    return f"<i>{escape(_GREEK.get(letter, letter))}</i>{subscript}"


def _product(left: ast.expr, right: ast.expr) -> str:
    """Set two factors side by side. A dot goes before a number, and where they would read as a call."""
    is_quotient = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Div | ast.Mod)
    first = _html(left, _PRODUCT + 1 if is_quotient else _PRODUCT)
    second = _html(right, _PRODUCT + 1)
    needs_dot = second[0].isdigit() or (second[0] == "(" and isinstance(left, ast.Name))
    return f"{first} · {second}" if needs_dot else f"{first}&thinsp;{second}"


def _is_comparison(node: ast.Compare) -> bool:
    return all(type(relation) in _RELATIONS for relation in node.ops)


def _condition(node: ast.expr) -> str:
    """Typeset a condition. A comparison stands bare here, and elsewhere in the braces of an indicator."""
    if not (isinstance(node, ast.Compare) and _is_comparison(node)):
        return _html(node)
    text = _html(node.left, _SUM)
    for relation, operand in zip(node.ops, node.comparators, strict=True):
        text += f" {_RELATIONS[type(relation)]} {_html(operand, _SUM)}"
    return text


def _is_matrix(rows: Sequence[ast.expr]) -> bool:
    return 1 < len(rows) <= _LARGEST_MATRIX and all(isinstance(row, ast.List) for row in rows)


def _matrix(rows: Sequence[ast.expr]) -> str:
    html_rows = []
    for row in rows:
        assert isinstance(row, ast.List)
        cells = "".join(f"<td>{_html(element)}</td>" for element in row.elts)
        html_rows.append(f"<tr>{cells}</tr>")
    return f'<table class="matrix">{"".join(html_rows)}</table>'


# Calls


def _call(name: str, arguments: list[ast.expr], keywords: Keywords) -> str:
    if name in _LAWS and "by" in keywords:  # one draw for each group
        groups = keywords.pop("by")
        return f"{_call(name, arguments, keywords)}<sub>{_html(groups)}</sub>"
    if name in _LAWS and "size" in keywords:  # a vector of independent draws
        size = keywords.pop("size")
        return f"{_call(name, arguments, keywords)}<sup>{_TENSOR_POWER}{_html(size, _ATOM)}</sup>"
    if name == "normal" and keywords.keys() <= {"mean", "sd"}:
        mean, sd = _two_parameters(("mean", "sd"), arguments, keywords)
        return f"N({_html(mean)}, {_html(_squared(sd))})"
    if name == "uniform" and keywords.keys() <= {"low", "high"}:
        low, high = _two_parameters(("low", "high"), arguments, keywords)
        return f"U({_html(low)}, {_html(high)})"
    if not keywords:
        notation = _special_notation(name, arguments)
        if notation:
            return notation

    texts = [_html(argument) for argument in arguments]
    texts += [f"{escape(str(key))} = {_html(value)}" for key, value in keywords.items()]
    return f"{_function_name(name)}({', '.join(texts)})"


def _special_notation(name: str, arguments: list[ast.expr]) -> str | None:
    """Typeset a function that has a notation other than name(arguments), or return None."""
    match name, arguments:
        case "mvnormal", [covariance]:
            return f"N(0, {_html(covariance)})"
        case "sqrt", [x]:
            return f"√{_html(x, _ATOM)}"
        case "abs", [x]:
            return f"|{_html(x)}|"
        case "log1p", [x]:
            return f"log(1 + {_html(x)})"
        case "lag", [x]:
            return f"{_html(x, _ATOM)}<sub><i>t</i>{_MINUS}1</sub>"
        case "lag", [x, periods]:
            return f"{_html(x, _ATOM)}<sub><i>t</i>{_MINUS}{_html(periods)}</sub>"
        case "where", [condition, if_true, if_false]:
            return f"({_html(if_true)} if {_condition(condition)}, else {_html(if_false)})"
    return None


def _function_name(name: str) -> str:
    """A function such as h or g2 is set as a symbol, and one such as exp upright."""
    if name in _FUNCTION_NAMES:
        return _FUNCTION_NAMES[name]
    return _symbol(name) if re.fullmatch(r".\d*", name) else escape(name)


def _two_parameters(
    names: tuple[str, str], arguments: list[ast.expr], keywords: Keywords
) -> tuple[ast.expr, ast.expr]:
    """Return the two parameters of a normal or a uniform law, which default to 0 and 1."""
    given: Keywords = dict(zip(names, arguments, strict=False))
    given |= keywords
    return given.get(names[0], ast.Constant(0)), given.get(names[1], ast.Constant(1))


def _squared(sd: ast.expr) -> ast.expr:
    """Return the variance that goes with a standard deviation."""
    match sd:
        case ast.Constant(1):
            return sd
        case ast.Call(ast.Name("sqrt"), [variance]):
            return variance
    return ast.BinOp(sd, ast.Pow(), ast.Constant(2))

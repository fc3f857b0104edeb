"""The forms that only a written model may hold: integrals, means over an unknown law, and transforms of a function.

They are no ordinary calls, since they bind a variable or take the name of a function. `lowered` rewrites each as
an ordinary call whose name starts with @, which no user can write:

==============================  ==============================
``integral(f, s, low, high)``   ``@integral D(f, low, high)``
``expect(f, u, G)``             ``@expect D G(f)``
``s`` or ``u`` within ``f``     ``@bound D()``
``pdf(f, y)``                   ``f(y)``
``cdf(f, y)``                   ``@cdf f(y)``
``derivative(h, x)``            ``@derivative h(x)``
==============================  ==============================

D is the number of integrals around this one. `simlab.core.written` gives these calls their values.
"""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ..errors import SimlabError, shorten, unknown
from .syntax import Expression
from .trees import call_node, callee, with_operands

_USAGES = {
    "integral": "integral(expression, s, low, high), with s the variable of integration",
    "expect": "expect(expression, u, G), with u the unobserved variable and G a name for its law",
    "pdf": "pdf(f, y), with f under the role density",
    "cdf": "cdf(f, y), with f under the role density",
    "derivative": "derivative(h, x), with h an unknown function",
}
_MAX_NESTING = 2


def special_name(kind: str, *words: object) -> str:
    """Return the name of a rewritten form: ``special("cdf", "f")`` is ``"@cdf f"``."""
    return " ".join([f"@{kind}", *map(str, words)])


def is_special(name: str) -> bool:
    """Return whether a function's name is that of a rewritten form."""
    return name.startswith("@")


def lowered(expression: Expression, functions: Mapping[str, int], densities: Collection[str]) -> Expression:
    """Return the expression with these forms rewritten as ordinary calls. Its text stays as it was written.

    `functions` holds the number of arguments of each unknown function, and `densities` names those that are
    densities. An unknown function hides a form of the same name.
    """
    lowering = _Lowering(expression.where, functions, densities)
    if not any(map(lowering.is_form, expression.calls)):
        return expression
    return replace(expression, tree=lowering.rewrite(expression.tree))


@dataclass(frozen=True)
class _Lowering:
    """The rewriting at one place in an expression. `bound` has the variables of the integrals around that place."""

    where: str
    functions: Mapping[str, int]
    densities: Collection[str]
    bound: tuple[str, ...] = ()  # from the outermost inwards

    def is_form(self, name: str) -> bool:
        return name in _USAGES and name not in self.functions

    def rewrite(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and node.id in self.bound:
            innermost = max(depth for depth, name in enumerate(self.bound) if name == node.id)
            return call_node(special_name("bound", innermost))
        if isinstance(node, ast.Call) and self.is_form(callee(node)):
            return self._rewrite_form(callee(node), node)
        return with_operands(node, self.rewrite)

    def _rewrite_form(self, name: str, node: ast.Call) -> ast.expr:
        depth = len(self.bound)
        if depth >= _MAX_NESTING and name in ("integral", "expect"):
            raise SimlabError(f"{self.where}: integrals are nested over {_MAX_NESTING} deep; simplify it")
        match name, node.args, node.keywords:
            case "integral", [body, ast.Name(id=variable), low, high], []:
                integrand = self._binding(variable).rewrite(body)
                return call_node(special_name(name, depth), integrand, self.rewrite(low), self.rewrite(high))
            case "expect", [body, ast.Name(id=variable), ast.Name(id=law)], []:
                if law in self.densities or law not in self.functions:
                    return call_node(special_name(name, depth, law), self._binding(variable).rewrite(body))
            case "pdf" | "cdf" | "derivative", [ast.Name(id=function), *arguments], []:
                self._check_function(name, function)
                if len(arguments) == self.functions[function]:
                    new_name = function if name == "pdf" else special_name(name, function)
                    return call_node(new_name, *map(self.rewrite, arguments))
        raise SimlabError(
            f"{self.where}: {shorten(ast.unparse(node))} has the wrong arguments; use {_USAGES[name]}"
        )

    def _binding(self, variable: str) -> "_Lowering":
        """The rewriting inside an integral over this variable."""
        return replace(self, bound=(*self.bound, variable))

    def _check_function(self, form: str, function: str) -> None:
        if form == "derivative":
            if function not in self.functions:
                raise unknown("function", function, self.functions, self.where)
        elif function not in self.densities:
            raise unknown("density", function, self.densities, self.where)

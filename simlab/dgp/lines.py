"""One line under `draw`, as scalar equations."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field
from inspect import Parameter, signature
from typing import Any

import numpy as np

from ..expressions import Expression
from .covariances import cholesky
from .draws import LAWS, Draws
from .equations import Equation
from .groups import apportioned
from .scope import Scope, Value, entries_of, entry_names, literal
from .vectors import Bound, Expander, Mismatch, call

_OWN = {
    "index": "index() or index(by=group)",
    "groups": "groups(size=5), groups(count=10), groups(sizes=vector) or groups(shares=vector)",
    "sum": "sum(vector) or sum(x, by=group)",
    "mean": "mean(vector) or mean(x, by=group)",
    "categorical": "categorical([0.2, 0.3, 0.5])",
    "mvnormal": "mvnormal(cov)",
}


def _usage(law: str) -> Any:
    """A stand-in with the arguments that a user may give the draw."""

    def stand_in() -> None: ...

    own = signature(getattr(Draws, law))
    options = [
        Parameter(x, Parameter.KEYWORD_ONLY, default=None) for x in ("size", "by")[: 1 + (law != "ar1")]
    ]
    vars(stand_in)["__signature__"] = own.replace(parameters=[*list(own.parameters.values())[1:], *options])
    return stand_in


_USAGES = {law: _usage(law) for law in LAWS}


@dataclass
class Sheet:
    """The equations so far. A name with # is a step of simlab's own, which no sample shows."""

    later: dict[str, int]  # each name under draw with its size as far as that is known, and 0 for a scalar
    equations: list[Equation] = field(default_factory=list)
    tables: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, None] = field(default_factory=dict)
    vectors: bool = False  # whether their sizes may decide what is drawn
    trial: bool = False  # whether the sizes of lagged variables are yet to be found
    guessed: bool = False

    def table(self, values: Any) -> ast.expr:
        self.tables[name := f"#table{len(self.tables)}"] = values
        return ast.Name(name)


class Line(Expander):
    """Adds draws, lags and groups to what any expression may hold."""

    own = {**Expander.own, **dict.fromkeys(LAWS, ""), **_OWN}  # noqa: RUF012

    def __init__(self, scope: Scope, expression: Expression, sheet: Sheet) -> None:
        super().__init__(scope, expression, sheet.variables)
        self.sheet = sheet

    def step(self, tree: ast.expr, size: int = 1) -> list[ast.expr]:
        names = entry_names(f"#{len(self.sheet.equations)}_", size)
        self.sheet.equations.append(Equation(tuple(names), self.expression(tree)))
        return [ast.Name(name) for name in names]

    def value(self, node: ast.expr, bound: Bound) -> Value:
        try:
            return super().value(node, bound)
        except Mismatch:
            if not (self.sheet.trial and self.source.lags):
                raise
            self.sheet.guessed = True  # as for sum(lag(y)), before y has a size
            return literal(0)

    def named(self, tree: ast.expr) -> ast.expr:
        """So that it is computed once, and a draw in it is one draw."""
        return self.step(tree)[0]

    def name(self, name: str, bound: Bound) -> Value:
        later = self.sheet.later
        if bound is None and name.startswith("lag("):
            variable, _ = self.source.lags[name]
            if size := later.get(variable):
                return [
                    ast.Name(name.replace(f"({variable},", f"({x},")) for x in entry_names(variable, size)
                ]
            return ast.Name(name)
        if (
            bound is None
            and name in later
            and name not in self.sheet.variables
            and name not in self.scope.names()
        ):
            raise self.error(f"{name} is not drawn yet; move it above, or write lag({name})")
        return super().name(name, bound)

    def entry(self, entries: list[ast.expr], node: ast.Subscript, bound: Bound) -> Value:
        position = self.value(node.slice, bound)
        if not isinstance(position, list) and self.is_constant(position):
            return super().entry(entries, node, bound)
        entries = list(map(self.shared, entries))
        return self.entrywise(lambda x: call("#pick", x, *entries), [position], node)

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        keys = [keyword.arg for keyword in node.keywords]
        if name == "logistic" and bound is None and (len(node.args), keys) not in ((1, []), (0, ["x"])):
            return self.builtin(name, node, bound)
        return super().call(name, node, bound)

    def builtin(self, name: str, node: ast.Call, bound: Bound) -> Value:
        options = {str(x.arg): x.value for x in node.keywords if x.arg in ("size", "by")}
        bare = ast.Call(node.func, node.args, [x for x in node.keywords if x.arg not in options])
        given = [*bare.args, *(keyword.value for keyword in bare.keywords)]
        if bound is not None and (name not in Expander.own or options):
            raise self.error("works only under draw; give the function its value as an argument", node)
        match name, given, list(options):
            case ("index", [], []) | ("index", [], ["by"]):
                return call("#index", **self._by(options))
            case "sum" | "mean", [values], ["by"]:
                by = self._by(options)
                return self.entrywise(lambda x: call(f"#{name}", x, **by), [self.value(values, None)], node)
            case "groups", _, _ if not node.args and len(node.keywords) == 1:
                return self.named(call("#groups", self.sheet.table(self._sizes(node.keywords[0], node))))
            case "mvnormal", [cov], [] | ["by"]:
                factor = cholesky(cov, self, None)
                draw = call(
                    "#correlated", self.sheet.table(factor), size=literal(len(factor)), **self._by(options)
                )
                entries = self.step(draw, len(factor))
                return entries[0] if isinstance(cov, ast.List) and len(factor) == 1 else entries
            case "categorical", [chances], _:
                entries = self.vector(chances, None, f"write {self.own[name]}")
                return self._draw(name, ast.Call(node.func, entries, []), list(entries), options)
        if name not in LAWS:
            return super().builtin(name, node, bound)
        self.source.check_call(_USAGES[name], node)
        return self._draw(name, bare, self.arguments(bare, None), options)

    def mapped(self, name: str, node: ast.Call, operands: Sequence[Value], **more: ast.expr) -> Value:
        """The grouping under `within=` becomes a variable, as that under `by=` does."""
        keys = [None] * len(node.args) + [keyword.arg for keyword in node.keywords]
        operands = list(operands)
        if "within" in keys:
            position = keys.index("within")
            operands[position] = self.entrywise(self.shared, [operands[position]], node)
        return super().mapped(name, node, operands, **more)

    def _by(self, options: dict[str, ast.expr]) -> dict[str, ast.expr]:
        if "by" not in options:
            return {}
        if isinstance(groups := self.value(options["by"], None), list):
            raise self.error("is a vector; give by= one variable", options["by"])
        return {"by": self.shared(groups)}

    def _draw(self, law: str, node: ast.Call, operands: list[Value], options: dict[str, ast.expr]) -> Value:
        by = self._by(options)
        if "size" not in options:
            return self.mapped(f"#{law}", node, operands, **by)
        size = self.whole("size", options["size"], None)
        if law != "ar1" and all(not isinstance(x, list) and self.is_constant(x) for x in operands):
            (draw,) = entries_of(self.mapped(f"#{law}", node, operands, size=literal(size), **by))
            return self.step(draw, size)
        return self.mapped(f"#{law}", node, [*operands, [literal(0)] * size], **by)

    def _sizes(self, rule: ast.keyword, node: ast.Call) -> Any:
        n = int(self.scope.numbers["n"])
        if rule.arg == "size":
            size = self.whole("a group's size", rule.value, None, n)
            return np.diff(np.r_[0:n:size, n])
        if rule.arg == "count":
            count = self.whole("the count of groups", rule.value, None, n)
            return n // count + (np.arange(count) < n % count)
        if rule.arg not in ("sizes", "shares"):
            raise self.error(f"has the wrong arguments; use {self.own['groups']}", node)
        given = self.numbers(self.vector(rule.value, None, "write one such as [10, 20, 70]"), node)
        if min(given) <= 0 or (sizes := apportioned(n, given)).min() < 1:
            raise self.error(
                f"leaves a group empty at n={n:,}; raise n or the smallest of the {rule.arg}", node
            )
        if rule.arg == "sizes" and not np.allclose(sizes, given, 0, 1e-9):
            fix = f"they add up to {sum(given):g}; change n, or write shares= to scale them"
            raise self.error(f"needs whole sizes that add up to n={n:,}, and {fix}", node)
        return sizes

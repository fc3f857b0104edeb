"""From the lines under `draw` to a `System` of scalar equations.

`read_system` hands each line to a `Line`, which writes out its vectors and marks its draws. With a `z` of two
entries, the line ``x: z + normal(by=firm)`` becomes three equations::

    #3_1 = #normal(by=firm)
    x1 = z1 + #3_1
    x2 = z2 + #3_1

Names that start with # are simlab's, and no user can write them. As a function, such a name is a draw (see
`draws`) or knows where a row stands (see `groups`). As a variable, it is a step that is computed once, or a table
of numbers such as the sizes of groups. No sample shows it.

When all lines are read, each lag is given the grouping that it stays in, and the equations that `fixed` makes the
same in all replications are picked out.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from inspect import Parameter, signature
from typing import Any

import numpy as np
import scipy

from ..errors import SimlabError, unknown
from ..expressions import Expression, check_name
from ..expressions.trees import PI, call_arguments, call_node, literal
from ..fields import Array, Named
from ..settings import convert
from .definitions import expression_of, split_names
from .draws import LAWS, Draws
from .equations import Equation, Lag, System, dependence
from .fitted_rows import FittedRows
from .groups import apportioned
from .resampling import Rows
from .vectors import MAX_SIZE, Bound, Expander, Mismatch, Scope, Value, entries_of, entry_names, name_nodes

MAX_EQUATIONS = 1000  # lines under draw
MAX_VARIABLES = 10_000
_MAX_PASSES = 10

Names = tuple[str, ...]  # the left side of a line, such as ("a", "b")
Options = Mapping[str, ast.expr]  # the arguments size= and by= of a call


@dataclass
class Draft:
    """The equations that one pass over the lines has written so far.

    Attributes
    ----------
    sizes : the entries of each name under `draw`, as far as they are known, and 0 for a scalar.
    first_pass : whether the sizes of the variables further down are still unknown.
    equations : all of them, in order.
    by_line : the equations of each line.
    variables : the scalar variables that the user can name, as an ordered set.
    tables : arrays of constants, under the names by which equations read them.
    uses_vectors : whether any line does, other than to name the entries of one mvnormal.
    incomplete : whether a part was left out for want of a size, so that another pass is needed.
    """

    sizes: dict[str, int]
    first_pass: bool
    equations: list[Equation] = field(default_factory=list)
    by_line: dict[Names, list[Equation]] = field(default_factory=dict)
    variables: dict[str, None] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    uses_vectors: bool = False
    incomplete: bool = False

    def table(self, values: Array | FittedRows) -> ast.expr:
        """Keep an array of constants, and return its name."""
        name = f"#table{len(self.tables)}"
        self.tables[name] = values
        return ast.Name(name)


def read_system(
    given: Any, scope: Scope, fixed: Sequence[str], seed: int, rows: Rows | FittedRows | None
) -> System:
    """Return the system of the lines `given` under `draw`, and add its vector variables to the scope.

    The variables in `fixed` are drawn once, from `seed`. The `rows` of a data file are drawn before all lines.
    """
    draw = convert(Named[Any], given, "dgp.draw", {})
    if len(draw) > MAX_EQUATIONS or not (draw or rows):
        raise SimlabError(
            f"dgp.draw has {len(draw):,} equations; give 1 to {MAX_EQUATIONS:,}, such as x: normal()"
        )
    lines = [(split_names(key), expression_of(text, f"dgp.draw.{key}")) for key, text in draw.items()]
    draft = _write_lines(lines, rows, scope)

    has_lags = any(expression.lags for _, expression in lines)
    panels = _panels(draft) if has_lags else []
    by_line = {}
    for names, equations in draft.by_line.items():
        by_line[names] = [_with_lags(equation, panels, draft) for equation in equations]

    pi = {} if "pi" in draft.variables else {"pi": PI}
    return System(
        written={", ".join(names): expression for names, expression in lines},
        equations=[equation for equations in by_line.values() for equation in equations],
        constants=pi | scope.constants() | draft.tables,
        functions=dict(scope.functions),
        fixed=_fixed_equations(by_line, fixed) if fixed else (),
        seed=seed,
        uses_vectors=draft.uses_vectors,
    )


def _write_lines(
    lines: Sequence[tuple[Names, Expression]], rows: Rows | FittedRows | None, scope: Scope
) -> Draft:
    """Write all lines as equations.

    A lag may come before its variable, whose size is then not known yet. So the lines are read again until the
    sizes of the lagged variables stay the same. One pass is enough unless a vector is lagged.
    """
    sizes = {name: 0 for names, _ in lines for name in names}
    lagged = {variable for _, expression in lines for variable, _ in expression.lags.values()}
    vector_params = scope.vectors
    for attempt in range(_MAX_PASSES):
        draft = Draft(dict(sizes), first_pass=attempt == 0)
        scope.vectors = dict(vector_params)
        if isinstance(rows, FittedRows):
            _write_fitted_rows(rows, scope, draft)
        elif rows:
            _write_rows(rows, scope, draft)
        for names, expression in lines:
            line = Line(scope, expression, draft)
            line.define(names, line.expand())
        settled = all(draft.sizes[name] == sizes[name] for name in lagged & sizes.keys())
        if settled and not draft.incomplete:
            return draft
        sizes = draft.sizes
    raise SimlabError("dgp.draw: a vector grows with its own lag; give it one size")


def _write_rows(rows: Rows, scope: Scope, draft: Draft) -> None:
    """Write the equation that draws the rows of a data file."""
    draw = call_node("#resample" if rows.replace else "#subsample", draft.table(rows.values))
    line = Line(scope, Expression("", "dgp.resample", draw), draft)
    columns = line.step(draw, len(rows.names))
    line.define(rows.names, columns if len(columns) > 1 else columns[0])


def _write_fitted_rows(rows: FittedRows, scope: Scope, draft: Draft) -> None:
    """Write the equation that draws the rows of a fit. Its variables keep their names, which may be no identifiers."""
    for name in (*rows.names, *rows.vectors):
        if name in scope.names():
            raise SimlabError(f"dgp.params.{name}: the fit has a variable of that name; choose another")
    draw = call_node("#fitted_rows", draft.table(rows))
    draft.by_line[rows.names] = [Equation(rows.names, Expression("", "dgp.resample", draw))]
    draft.equations += draft.by_line[rows.names]
    draft.variables |= dict.fromkeys(rows.names)
    draft.uses_vectors = True
    scope.vectors |= {name: name_nodes(entries) for name, entries in rows.vectors.items()}


class Line(Expander):
    """Expands one line under `draw`, which may hold draws, lags and groups, and adds its equations to a draft."""

    builtins = {  # noqa: RUF012
        **Expander.builtins,
        **dict.fromkeys(LAWS, ""),  # their usage comes from their signatures
        "index": "index() or index(by=group)",
        "groups": "groups(size=5), groups(count=10), groups(sizes=vector) or groups(shares=vector)",
        "sum": "sum(vector) or sum(x, by=group)",
        "mean": "mean(vector) or mean(x, by=group)",
        "categorical": "categorical([0.2, 0.3, 0.5])",
        "mvnormal": "mvnormal(cov)",
    }

    def __init__(self, scope: Scope, expression: Expression, draft: Draft) -> None:
        super().__init__(scope, expression, draft.variables)
        self.draft = draft
        self._first_equation = len(draft.equations)

    # Adding equations

    def define(self, names: Names, value: Value) -> None:
        """Give the line's expanded value its names: one for each entry, or one for a whole vector."""
        draft = self.draft
        entries = entries_of(value)
        is_vector = len(names) == 1 and isinstance(value, list)
        if not is_vector and len(entries) != len(names):
            values = "1 value" if len(entries) == 1 else f"{len(entries)} values"
            raise self.error(
                f"the draw gives {values} for {len(names)} names; make them agree, as in a, b: mvnormal(cov)"
            )
        scalars = self._declare(names, len(entries) if is_vector else None)

        steps = draft.equations[self._first_equation :]
        is_one_mvnormal = len(steps) == 1 and re.fullmatch(r"mvnormal\(.*\)", self.source.text) is not None
        if self.used_vectors and (is_vector or not is_one_mvnormal):
            draft.uses_vectors = True

        if steps and steps[-1].names == tuple(getattr(entry, "id", None) for entry in entries):
            draft.equations[-1] = replace(steps[-1], names=scalars)  # the last step is the line's value
        else:
            for name, entry in zip(scalars, entries, strict=True):
                draft.equations.append(Equation((name,), self.expression(entry)))
        if max(len(draft.variables), len(draft.equations)) > MAX_VARIABLES:
            raise self.error(f"the DGP has over {MAX_VARIABLES:,} variables and entries; use smaller vectors")
        draft.by_line[names] = draft.equations[self._first_equation :]

    def _declare(self, names: Names, size: int | None) -> Names:
        """Declare some scalars, or with a `size` one vector, and return the names of the new scalar variables."""
        for name in names:
            check_name(name, "dgp.draw")
        if size is None:
            for name in names:
                self._refuse_taken(name, name)
                self.draft.variables[name] = None
            return names
        (vector,) = names
        self._refuse_taken(vector, vector)
        entries = entry_names(vector, size)
        for entry in entries:
            self._refuse_taken(entry, f"{entry}, an entry of {vector},")
            self.draft.variables[entry] = None
        self.scope.vectors[vector] = name_nodes(entries)
        self.draft.sizes[vector] = size
        return tuple(entries)

    def _refuse_taken(self, name: str, description: str) -> None:
        if name in self.draft.variables or name in self.scope.numbers or name in self.scope.vectors:
            raise self.error(f"{description} is defined already; choose another name")

    def step(self, tree: ast.expr, size: int = 1) -> list[ast.expr]:
        """Add an equation that gives `size` values, and return the hidden variables that hold them."""
        names = entry_names(f"#{len(self.draft.equations)}_", size)
        self.draft.equations.append(Equation(tuple(names), self.expression(tree)))
        return name_nodes(names)

    def computed_once(self, tree: ast.expr) -> ast.expr:
        """Return a hidden variable for a scalar, so that a draw in it is one draw however often it is used."""
        return self.step(tree)[0]

    # Lags, and entries that a variable picks

    def value(self, node: ast.expr, bound: Bound) -> Value:
        """Return a part, expanded. One such as ``sum(lag(y))`` waits for the next pass if y has no size yet."""
        try:
            return super().value(node, bound)
        except Mismatch:
            if not (self.draft.first_pass and self.source.lags):
                raise
            self.draft.incomplete = True
            return literal(0)

    def name(self, name: str, bound: Bound) -> Value:
        """Return what a name stands for. The lag of a vector is the vector of its entries' lags."""
        if bound is not None:
            return super().name(name, bound)
        if name in self.source.lags:
            variable, _ = self.source.lags[name]
            size = self.draft.sizes.get(variable)
            if not size:
                return ast.Name(name)
            entries = entry_names(variable, size)
            return name_nodes(name.replace(f"({variable},", f"({entry},") for entry in entries)
        if name in self.draft.sizes and name not in self.draft.variables and name not in self.scope.names():
            raise self.error(f"{name} is not drawn yet; move it above, or write lag({name})")
        return super().name(name, bound)

    def entry(self, entries: list[ast.expr], node: ast.Subscript, bound: Bound) -> Value:
        """Return the entry that a subscript picks. In ``b[g]``, a variable picks one in each row."""
        position = self.value(node.slice, bound)
        if self.is_constant(position):
            return super().entry(entries, node, bound)
        choices = [self.repeatable(entry) for entry in entries]
        return self.entrywise(lambda scalar: call_node("#pick", scalar, *choices), [position], node)

    # Draws and groups

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        """Return a call, expanded. ``logistic(x)`` is the function, and with any other arguments it is the draw."""
        if name == "logistic" and bound is None:
            keys = [keyword.arg for keyword in node.keywords]
            is_function = (len(node.args), keys) in ((1, []), (0, ["x"]))
            if not is_function:
                return self.builtin_call(name, node, bound)
        return super().call(name, node, bound)

    def builtin_call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        """Return a draw, or a call of another of the `builtins`, expanded."""
        options = {str(named.arg): named.value for named in node.keywords if named.arg in ("size", "by")}
        keywords = [named for named in node.keywords if named.arg not in options]
        without_options = ast.Call(node.func, node.args, keywords)
        if bound is not None and (options or name not in Expander.builtins):
            raise self.error("works only under draw; give the function its value as an argument", node)
        if name in LAWS:
            self.source.check_call(_with_options(name), node)
            return self._draw(name, without_options, self.arguments(without_options, None), options)

        match name, call_arguments(without_options), list(options):
            case "index", [], [] | ["by"]:
                return call_node("#index", **self._by(options))
            case "sum" | "mean", [values], ["by"]:
                by = self._by(options)
                summands = self.value(values, None)
                return self.entrywise(lambda scalar: call_node(f"#{name}", scalar, **by), [summands], node)
            case "groups", _, _ if not node.args and len(node.keywords) == 1:
                sizes = self.draft.table(self._group_sizes(node))
                return self.computed_once(call_node("#groups", sizes))
            case "mvnormal", [cov], [] | ["by"]:
                return self._mvnormal(cov, options)
            case "categorical", [probabilities], _:
                entries = self.vector(probabilities, None, f"write {self.builtins[name]}")
                return self._draw(name, ast.Call(node.func, entries, []), entries, options)
        return super().builtin_call(name, node, bound)

    def call_by_entry(
        self, name: str, node: ast.Call, arguments: Sequence[Value], **options: ast.expr
    ) -> Value:
        """Return a call for each entry. The grouping under `within=` becomes a variable, as that under `by=` does."""
        arguments = list(arguments)
        for position, keyword in enumerate(node.keywords, start=len(node.args)):
            if keyword.arg == "within":
                arguments[position] = self.entrywise(self.repeatable, [arguments[position]], node)
        return super().call_by_entry(name, node, arguments, **options)

    def _by(self, options: Options) -> dict[str, ast.expr]:
        """The argument `by=` as one variable, to be passed on to a call. It is empty if there is none."""
        if "by" not in options:
            return {}
        grouping = self.value(options["by"], None)
        if isinstance(grouping, list):
            raise self.error("is a vector; give by= one variable", options["by"])
        return {"by": self.repeatable(grouping)}

    def _draw(self, law: str, node: ast.Call, arguments: Sequence[Value], options: Options) -> Value:
        """One draw from a law, or an independent one for each entry of its arguments or of its `size=`."""
        by = self._by(options)
        if "size" not in options:
            return self.call_by_entry(f"#{law}", node, arguments, **by)
        size = self.whole_number("size", options["size"], None)
        if law != "ar1" and all(map(self.is_constant, arguments)):  # then one call draws all entries
            (draw,) = entries_of(self.call_by_entry(f"#{law}", node, arguments, size=literal(size), **by))
            return self.step(draw, size)
        placeholder = [literal(0)] * size  # a further argument, which only sets the number of entries
        return self.call_by_entry(f"#{law}", node, [*arguments, placeholder], **by)

    def _mvnormal(self, cov: ast.expr, options: Options) -> Value:
        factor = _cholesky_factor(cov, self)
        size = len(factor)
        draw = call_node("#correlated", self.draft.table(factor), size=literal(size), **self._by(options))
        entries = self.step(draw, size)
        is_scalar = size == 1 and isinstance(cov, ast.List)
        return entries[0] if is_scalar else entries

    def _group_sizes(self, node: ast.Call) -> Array:
        """The sizes of the groups that a call of `groups` with one named argument asks for. They add up to n."""
        n = int(self.scope.numbers["n"])
        (rule,) = node.keywords
        if rule.arg == "size":
            size = self.whole_number("a group's size", rule.value, None, n)
            return np.diff(np.r_[0:n:size, n])
        if rule.arg == "count":
            count = self.whole_number("the count of groups", rule.value, None, n)
            return n // count + (np.arange(count) < n % count)
        if rule.arg not in ("sizes", "shares"):
            raise self.error(f"has the wrong arguments; use {self.builtins['groups']}", node)
        given = self.numbers(self.vector(rule.value, None, "write one such as [10, 20, 70]"), node)
        if min(given) <= 0 or apportioned(n, given).min() < 1:
            raise self.error(
                f"leaves a group empty at n={n:,}; raise n or the smallest of the {rule.arg}", node
            )
        sizes = apportioned(n, given)
        if rule.arg == "sizes" and not np.allclose(sizes, given, rtol=0, atol=1e-9):
            fix = f"they add up to {sum(given):g}; change n, or write shares= to scale them"
            raise self.error(f"needs whole sizes that add up to n={n:,}, and {fix}", node)
        return sizes


@cache
def _with_options(law: str) -> Any:
    """A function to check a draw's call against: it has the arguments of the law's method, and its options."""
    _, *arguments = signature(getattr(Draws, law)).parameters.values()
    for option in ("size",) if law == "ar1" else ("size", "by"):
        arguments.append(Parameter(option, Parameter.KEYWORD_ONLY, default=None))

    def stand_in() -> None: ...

    vars(stand_in)["__signature__"] = signature(stand_in).replace(parameters=arguments)
    return stand_in


# The covariance of mvnormal

_COVARIANCES = "[[1, r], [r, 1]], toeplitz(size, rho), toeplitz(first row) or equicorrelated(size, rho)"


def _cholesky_factor(cov: ast.expr, line: Line) -> Array:
    """The lower Cholesky factor of a written covariance, which must be symmetric and positive definite."""
    matrix = _matrix(cov, line)
    line.scope.count_terms(matrix.size // 10, line.where)
    shown = matrix.tolist() if len(matrix) < 5 else ast.unparse(cov)[:60]
    if len(matrix) != matrix.shape[1] or not np.allclose(matrix, matrix.T, rtol=1e-12, atol=0):
        raise line.error(f"cov={shown} is not a symmetric matrix; write [[1, r], [r, 1]]")
    smallest = np.linalg.eigvalsh(matrix)[0] if np.isfinite(matrix).all() else np.nan
    if not smallest > 1e-14 * np.abs(matrix).max():
        raise line.error(
            f"cov={shown} is not positive definite (its smallest eigenvalue is {smallest:.3g}); "
            "weaken the correlations"
        )
    return np.linalg.cholesky(matrix)


def _matrix(node: ast.expr, line: Line) -> Array:
    """The numbers of a matrix that is written in one of the forms of `_COVARIANCES`, or as a multiple of one."""
    match node:
        case ast.List(elts=items) if 0 < len(items) <= MAX_SIZE:
            rows = [line.numbers(entries_of(line.value(item, None)), node) for item in items]
            if len(set(map(len, rows))) > 1:
                raise line.error("cov has rows of different lengths; write a square matrix")
            return np.array(rows)
        case ast.Call(func=ast.Name(id="toeplitz"), args=[first_row], keywords=[]):
            entries = line.vector(first_row, None, f"write {_COVARIANCES}")
            return scipy.linalg.toeplitz(line.numbers(entries, node))
        case ast.Call(func=ast.Name(id="toeplitz" | "equicorrelated" as form), args=[size, rho], keywords=[]):
            distances = np.arange(line.whole_number("size", size, None))
            powers = distances if form == "toeplitz" else distances > 0
            with np.errstate(over="ignore"):
                return scipy.linalg.toeplitz(line.number(rho, None) ** powers)
        case ast.BinOp(left=multiple, op=ast.Mult(), right=matrix):
            return line.number(multiple, None) * _matrix(matrix, line)
    raise line.error(f"is not a covariance matrix; write {_COVARIANCES}", node)


# The grouping of each lag


def _panels(draft: Draft) -> list[str]:
    """The groupings that a lag might stay in: the distinct ones of ``groups()``, or else those of an `ar1`."""
    by_sizes: dict[bytes, str] = {}
    for equation in draft.equations:
        if equation.expression.calls == ("#groups",):
            sizes = draft.tables[equation.expression.names[0]]
            by_sizes.setdefault(sizes.tobytes(), equation.names[0])
    if by_sizes:
        return list(by_sizes.values())
    return list(dependence(draft.equations, draft.variables).groups)


def _with_lags(equation: Equation, panels: Sequence[str], draft: Draft) -> Equation:
    """The equation with its lags filled in. Each stays in the grouping that it names, or in the DGP's only one."""
    where = equation.expression.where
    lags = {}
    for name, (variable, order) in equation.expression.lags.items():
        if variable not in draft.variables:
            raise unknown("variable", variable, draft.variables, where)
        _, _, within = name.removesuffix(")").partition("within=")
        if within:
            if within != "none" and within not in draft.variables:
                raise unknown("variable", within, [*draft.variables, "none"], where)
        elif len(panels) > 1:
            example = next((panel for panel in panels if panel in draft.variables), "GROUP")
            raise SimlabError(
                f"{where}: the DGP has several groupings, so say where the lag stays: "
                f"lag({variable}, within={example}), or within=none for the whole sample"
            )
        else:
            within = panels[0] if panels else "none"
        lags[name] = Lag(variable, order, None if within == "none" else within)
    return replace(equation, lags=lags)


# Fixed variables


def _fixed_equations(by_line: Mapping[Names, list[Equation]], fixed: Sequence[str]) -> list[Equation]:
    """The equations that all replications share: those of the `fixed` lines, and any that nothing random enters."""
    fixed_lines = _fixed_lines(list(by_line), fixed)
    line_of: dict[str, Names] = {}
    for line, equations in by_line.items():
        line_of.update((name, line) for equation in equations for name in equation.names)
    all_equations = [equation for equations in by_line.values() for equation in equations]

    # A lag may read a later line, so go through the equations until no more turn out to be redrawn.
    redrawn: set[str] = set()
    while True:
        count_before = len(redrawn)
        for equation in all_equations:
            line = line_of[equation.names[0]]
            redrawn_inputs = [name for name in equation.inputs if name in redrawn]
            if line not in fixed_lines:
                if redrawn_inputs or equation.draw_count:
                    redrawn.update(equation.names)
            elif redrawn_inputs:
                source = ", ".join(line_of[redrawn_inputs[0]])
                raise SimlabError(
                    f"dgp.fixed: {line[0]} depends on {source}, which is not fixed; add it to the list"
                )
        if len(redrawn) == count_before:
            return [equation for equation in all_equations if equation.names[0] not in redrawn]


def _fixed_lines(lines: Sequence[Names], fixed: Sequence[str]) -> list[Names]:
    """The lines that `fixed` names. It must name all the variables of a line, or none."""
    all_names = [name for line in lines for name in line]
    for name in fixed:
        if name not in all_names:
            raise unknown("variable", name, all_names, "dgp.fixed")
    fixed_lines = [line for line in lines if any(name in fixed for name in line)]
    for line in fixed_lines:
        for name in line:
            if name not in fixed:
                raise SimlabError(
                    f"dgp.fixed: {name} is drawn together with a fixed variable; add it to the list"
                )
    return fixed_lines

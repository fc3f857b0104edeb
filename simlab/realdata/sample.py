"""From a table and the user's roles to the sample that a method needs.

`read_sample` finds or computes the columns, keeps the rows that meet ``where`` and lack no value, turns
categories into dummies, and puts the rows in the order of time. Whatever it decides on the way becomes a note in the
summary.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from ..core.roles import FirstStep, Roles
from ..dgp.definitions import read_functions
from ..dgp.roles import RESERVED_TARGETS, RolesConfig, check_roles, expand_models, read_roles
from ..dgp.vectors import Scope, entry_names
from ..errors import SimlabError, shorten
from ..expressions import Expression
from ..fields import Array, Named
from ..seeding import Seed
from .dummies import Dummies, Term, cluster_codes, is_categorical, make_dummies
from .interactions import Coding, coding, interaction_terms
from .notes import notes_on_labels, notes_on_missing_codes, notes_on_numbers, notes_on_percent
from .panels import Labels, UsedRows
from .reading.column import Column, Mask
from .reading.derived import DerivedTable
from .reading.options import ReadOptions
from .reading.table import Table
from .reading.undefined import refuse_undefined
from .reading.where import Selection, select
from .rounding import Rounding
from .time_order import periods, time_order, unordered_dates

_FEWEST_ROWS = 3

Terms = Mapping[str, list[Term]]
"""The terms of each role that may hold categories, by the role's key."""


@dataclass(frozen=True)
class FitOptions(ReadOptions):
    """The keys of a fit, apart from those of its method. docs/real-data.md explains them."""

    outcome: str | None = None
    nonparametric: tuple[str, ...] = ()
    linear: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep = field(default_factory=FirstStep)
    loglik: tuple[Expression, ...] = ()
    functions: Named[Any] = field(default_factory=Named)
    density: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    absorb: tuple[str, ...] = ()
    weights: str | None = None
    where: str | None = None
    base: Named[Any] = field(default_factory=Named)
    h0: Named[float] = field(default_factory=Named)
    seed: Seed = 0
    out: str | None = None
    figures: bool = True


@dataclass(frozen=True)
class Sample:
    """The data of a fit, and how they were taken from the table.

    Attributes
    ----------
    roles
        The roles, with each category replaced by its dummies.
    data
        Each variable as a ``(1, n)`` array: a batch of one.
    rows, filtered, missing
        The number of rows in the table, of those that fail ``where``, and of those that lack a value which
        ``where`` or the model needs.
    rounding
        How far the rounding of the file's numbers may have moved the variables.
    notes
        What the user should know of how the columns and rows were read.
    time
        The columns that have put the rows in order.
    unordered_dates
        Without `time`, a column of dates that shows the rows to be out of order.
    effects
        The names of the dummies of each category.
    dropped, units
        Those of `panels.UsedRows`.
    codings
        How each category, and each product with one, gives its variables.
    sources
        The columns of the file that the regressors read.
    labels
        Those of each absorbed set.
    positions
        The place of each row in the file or the frame, from 0.
    """

    roles: Roles
    data: Mapping[str, Array]
    rows: int
    filtered: int
    missing: int
    rounding: Rounding
    notes: tuple[str, ...] = ()
    time: str | None = None
    unordered_dates: str | None = None
    effects: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    units: str | None = None
    codings: Mapping[str, Coding] = field(default_factory=dict)
    sources: tuple[str, ...] = ()
    labels: Mapping[str, Labels] = field(default_factory=dict)
    positions: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def n(self) -> int:
        """The number of rows that are used."""
        return self.rows - self.filtered - self.missing - sum(self.dropped.values())


def read_sample(table: Table, options: FitOptions, intercept: bool = True) -> Sample:
    """Return the sample that the options take from a table.

    `intercept` says whether the method adds one. If it does not, and no unknown function holds one, the first
    category among ``linear`` keeps all its levels.
    """
    # The columns. Until the rows are known, each category stands in the roles as one variable.
    table = DerivedTable(table)
    terms = _read_terms(table, options)
    implied = _implied_instruments(table, options, terms)
    terms["instruments"] += implied
    roles = _read_roles(table, options, terms, dummies={})
    columns = _columns(table, roles)
    check_roles(roles, columns, "")
    regressors = roles.regressors

    # The rows.
    selection = select(table.source, options.where) if options.where else Selection(np.ones(len(table)))
    selected = np.abs(selection.verdict) > 0
    filtered = int((selection.verdict == 0).sum())
    times = [table.column(name, "time") for name in options.time]
    needed = [*columns.values(), *times]
    rows = selected & ~np.any([column.missing for column in needed], axis=0)
    missing = len(table) - filtered - int(rows.sum())
    used = UsedRows.of(table, roles, columns, rows)
    rows = used.rows
    n = int(rows.sum())
    consulted = {column.name: column for column in (*needed, *map(table.column, selection.columns))}
    consulted |= {name: table.column(name) for name in table.sources(consulted)}
    table.refuse_undefined(rows)

    # The variables that are numbers.
    categories = _categories(terms, roles, columns, rows)
    numeric = [name for name in model_variables(roles) if name not in categories]
    data = {}
    for name in numeric:
        advice = f", or give i.{name} for dummies" if name in roles.linear else ""
        data[name] = table.numbers(name, selected, advice)[rows]
    if n < _FEWEST_ROWS:
        raise _too_few_rows(table, options, selection, consulted.values(), n)

    # The dummies and the clusters.
    bases = _bases(table, options, [*categories, *chain(*map(table.categories, categories))])
    effects = [name for name in categories if not table.slope(name)]
    has_constant = intercept or roles.functions or roles.absorb
    without_base = [] if has_constant else _without_base(roles, effects, data)
    dummies = {}
    for name in categories:
        if name in table.interactions:
            margins = _beside(name, roles)
            dummies[name] = interaction_terms(table, name, rows, bases, margins, name in without_base)
        else:
            dummies[name] = make_dummies(
                table, columns[name], rows, bases.get(name), name in without_base, columns
            )
        data |= dummies[name].columns
    roles = _read_roles(table, options, terms, dummies)
    for name in model_variables(roles):
        if name not in data:  # it gives dummies in one role, and is a number in another
            data[name] = table.numbers(name, selected)[rows]
    data = used.codes | data
    for name in roles.clusters:
        data.setdefault(name, cluster_codes(table, columns[name], rows))

    _refuse_constants(roles, data, options)
    for expression in roles.written:
        refuse_undefined(
            expression, {**roles.constants, **data}, n, lambda i: table.place(np.flatnonzero(rows)[i])
        )

    notes = [category.note for category in dummies.values()]
    notes += [f"{term.column} is its own instrument, as its columns are" for term in implied]
    in_roles = {column.name for column in columns.values()} | table.as_numbers
    for name, column in consulted.items():
        if name in dummies or column.words.any() or (name in roles.variables and name not in numeric):
            notes += notes_on_labels(column, selection.verdict != 0)
        else:
            notes += notes_on_percent(column, rows)
            if name in in_roles:
                notes += notes_on_numbers(column, rows, is_linear=name in roles.linear)
    notes += notes_on_missing_codes(consulted.values())
    notes += [*selection.notes, *table.remarks]
    notes += table.doubts(rows)

    clusters = data[roles.cluster] if roles.cluster else None
    order = time_order(table, times, rows, clusters) if times else slice(None)
    if roles.cluster and not isinstance(order, slice):
        roles = replace(roles, time="#time")
        data["#time"] = periods(table, times, rows, order)
    return Sample(
        roles=roles,
        data={name: values[None, order] for name, values in data.items()},
        rows=len(table),
        filtered=filtered,
        missing=missing,
        rounding=Rounding.of(table, numeric, dummies, rows),
        notes=tuple(notes),
        time=",".join(column.name for column in times) or None,
        unordered_dates=None if times else unordered_dates(table, rows, clusters),
        effects={name: tuple(dummies[name].columns) for name in effects},
        dropped=used.dropped,
        units=used.units,
        codings={name: coding(table, name, rows, dummies[name]) for name in dummies},
        sources=(*regressors, *table.sources(regressors)),
        labels={name: Labels.of(table, name, rows, codes) for name, codes in used.codes.items()},
        positions=table.positions[rows][order],
    )


# Roles


def _read_terms(table: DerivedTable, options: FitOptions) -> dict[str, list[Term]]:
    given = {
        "linear": options.linear,
        "instruments": options.instruments,
        "first_step.instruments": options.first_step.instruments,
    }
    terms = {}
    for role, texts in given.items():
        terms[role] = [_read_term(table, text, role) for text in texts]
    return terms


def _read_term(table: DerivedTable, text: str, role: str) -> Term:
    """Return a term of a role that takes categories. A product with one counts as a category itself."""
    interaction = table.interaction(text, role, is_categorical)
    return Term(interaction, prefix="i.") if interaction else Term.read(table, text, role)


def _implied_instruments(table: DerivedTable, options: FitOptions, terms: Terms) -> list[Term]:
    """Return the regressors that are no instruments, but expressions in exogenous regressors alone.

    With x among both the regressors and the instruments, x**2 is exogenous too. A term that reads any other column
    is its own instrument only if the user lists it.
    """
    arguments = [Term(name, "c.") for text in options.nonparametric for name in _arguments(table, text)]
    regressors = [*terms["linear"], *arguments]
    listed = {term.column for term in terms["instruments"]}
    exogenous = listed & {term.column for term in regressors}
    implied = []
    for term in regressors:
        sources = table.sources([term.column])
        if sources and term.column not in listed and exogenous.issuperset(sources):
            implied.append(term)
    return implied


def _beside(name: str, roles: Roles) -> tuple[str, ...]:
    """Return the variables of the first role that holds a term. Its other roles must get the same dummies."""
    step = roles.first_step or FirstStep()
    return next(names for names in (roles.regressors, roles.instruments, step.instruments) if name in names)


def _read_roles(table: Table, options: FitOptions, terms: Terms, dummies: Mapping[str, Dummies]) -> Roles:
    """Return the roles in the table's spelling, with the `dummies` in place of their categories.

    They are read as a DGP's roles are, but without true values. The unknown functions are called h, or h1, h2,
    ..., and the densities f, or f1, f2, ...
    """

    def resolved(name: str | None, key: str) -> str | None:
        return table.resolve(name, key) if name else None

    step = options.first_step
    is_written = any((options.residual, options.moments, options.loglik, step.residual, step.loglik))
    linear = _variables(terms["linear"], dummies)
    arguments = [_arguments(table, term) for term in options.nonparametric]
    density_variables = [table.resolve(name, "density") for name in options.density]
    _refuse_repeats("linear", options.linear, linear)
    if not is_written:  # a written model may have two functions of one variable
        _refuse_repeats("nonparametric", options.nonparametric, arguments)
    _refuse_repeats("density", options.density, density_variables)
    for name in linear:
        if name in RESERVED_TARGETS:
            raise SimlabError(f"linear: the name {name} is reserved; rename that column")

    function_names = _numbered(_free_stem(linear), len(arguments))
    density_names = _numbered("f", len(density_variables))
    functions_by_arguments: dict[Any, list[str]] = {}
    for name, variables in zip(function_names, arguments, strict=True):
        functions_by_arguments.setdefault(variables, []).append(name)

    config = RolesConfig(
        outcome=resolved(options.outcome, "outcome"),
        linear=Named(dict.fromkeys(linear)),
        nonparametric=Named(functions_by_arguments),
        instruments=_variables(terms["instruments"], dummies),
        parameters=Named(dict.fromkeys(options.parameters)),
        residual=options.residual,
        moments=options.moments,
        first_step=replace(
            step,
            outcome=resolved(step.outcome, "first_step.outcome") or "",
            instruments=_variables(terms["first_step.instruments"], dummies),
        ),
        density=Named(zip(density_variables, density_names, strict=True)),
        loglik=options.loglik,
        cluster=tuple(table.resolve(name, "cluster") for name in options.cluster),
        absorb=tuple(table.resolve(name, "absorb") for name in options.absorb),
        weights=resolved(options.weights, "weights"),
    )
    estimated = [*function_names, *density_names]
    scope = _known_functions(options, estimated, is_written)
    config = expand_models(config, scope, {name: [name] for name in estimated})
    return read_roles(config, {}, "", table.names)


def _variables(terms: list[Term], dummies: Mapping[str, Dummies]) -> tuple[str, ...]:
    """Return the variables that some terms stand for: a category's dummies, or else the column itself."""
    names: list[str] = []
    for term in terms:
        names += dummies[term.column].columns if term.column in dummies else [term.column]
    return tuple(names)


def _arguments(table: Table, term: str) -> tuple[str, ...]:
    """Return the arguments of an unknown function. x:z gives two, unless a column has that very name."""
    names = [term] if term in table.names else term.split(":")
    return tuple(table.resolve(name, "nonparametric") for name in names)


def _refuse_repeats(role: str, given: Sequence[str], resolved: Sequence[object]) -> None:
    if len(set(resolved)) < len(resolved):
        raise SimlabError(f"{role}={shorten(list(given))} repeats a column; name each once")


def _free_stem(linear: Sequence[str]) -> str:
    """Return h as the name of the unknown functions, or h_ if a linear regressor is called h or h1, say."""
    stem = "h"
    while any(re.fullmatch(rf"{stem}\d*", name) for name in linear):
        stem += "_"
    return stem


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else list(entry_names(stem, count))


def _known_functions(options: FitOptions, estimated: Sequence[str], is_written: bool) -> Scope:
    """Return a scope with the functions that the user defines for a written model."""
    scope = Scope(estimated=options.parameters)
    read_functions(options.functions, scope, "functions")
    for name in estimated:
        if name in scope.written:
            raise SimlabError(f"functions.{name}: that is the name of a function to estimate; choose another")
    if scope.written and not is_written:
        raise SimlabError("functions= is for residual, moments or loglik; write one of them, or drop it")
    return scope


def model_variables(roles: Roles) -> tuple[str, ...]:
    """Return the variables that have a role other than naming the clusters or the effects."""
    return replace(roles, cluster=None, second_cluster=None, absorb=()).variables


def _columns(table: Table, roles: Roles) -> dict[str, Column]:
    """Return the column of each variable, under its name in the roles."""
    if not roles.variables:
        raise SimlabError("no column has a role; give some, such as outcome=y nonparametric=x")
    keys: dict[str, str] = {}  # for the error if a written model names a column that is not there
    for expression in roles.written:
        keys |= dict.fromkeys(expression.names, expression.where)
    return {name: table.column(name, keys.get(name, "roles")) for name in roles.variables}


# Categories


def _categories(terms: Terms, roles: Roles, columns: Mapping[str, Column], rows: Mask) -> list[str]:
    """Return the columns that become dummies, which they do in every role that takes dummies or in none.

    The user's i. or c. decides. Otherwise the column's content does, unless another role needs it as a number.
    """
    step = replace(roles.first_step, instruments=()) if roles.first_step else None
    other_roles = replace(roles, linear=(), instruments=(), first_step=step)
    needed_as_numbers = {columns[name].name for name in model_variables(other_roles)}

    prefixes: dict[str, set[str]] = {}
    for term in chain(*terms.values()):
        prefixes.setdefault(term.column, set()).add(term.prefix)
    categories = []
    for name, given in prefixes.items():
        if "i." in given and "c." in given:
            raise SimlabError(f"{name} is given both as i.{name} and as c.{name}; choose one")
        is_open = "c." not in given and name not in needed_as_numbers
        if "i." in given or (is_open and is_categorical(columns[name], rows)):
            categories.append(name)
    return categories


def _bases(table: Table, options: FitOptions, categories: list[str]) -> dict[str, Any]:
    """Return the base levels that the user has chosen, by column."""
    bases = {table.resolve(name, "base"): level for name, level in options.base.items()}
    for name in bases:
        if name not in categories:
            raise SimlabError(f"base.{name}: that column gives no dummies; name it as i.{name} in linear")
    return bases


def _without_base(roles: Roles, categories: list[str], data: Mapping[str, Array]) -> list[str]:
    """Return the categories that keep all their levels in a model without an intercept.

    The first category among the regressors does so, unless a regressor is constant. If the instruments do not
    span the constant then, the first category among the excluded ones does so too.
    """
    constants = [name for name, values in data.items() if np.ptp(values) == 0]
    excluded = [name for name in roles.instruments if name not in roles.linear]
    complete: list[str] = []
    for names, candidates in ((roles.linear, roles.linear), (roles.instruments, excluded)):
        spans_constant = any(name in constants or name in complete for name in names)
        first = next((name for name in candidates if name in categories), None)
        if first and not spans_constant:
            complete.append(first)
    return complete


# Refusals


def _too_few_rows(
    table: Table, options: FitOptions, selection: Selection, columns: Collection[Column], n: int
) -> SimlabError:
    filtered = int((selection.verdict == 0).sum())
    missing = len(table) - filtered - n
    counts = []
    if options.where:
        counts.append(f"{filtered:,} fail where={shorten(options.where)}")
    counts.append(f"{missing:,} have missing values")
    if missing:
        emptiest = max(columns, key=lambda column: column.missing.sum())
        counts.append(f"most in {emptiest.name}")
    hint = selection.notes[0] if selection.notes else "check the filter and data"
    return SimlabError(f"only {n} of {len(table):,} rows are left ({', '.join(counts)}); {hint}")


def _refuse_constants(roles: Roles, data: Mapping[str, Array], options: FitOptions) -> None:
    """Refuse an outcome, or an argument of an unknown function, that does not vary."""
    names = [roles.outcome] if roles.outcome else []
    for function in roles.nonparametric:
        names += function.arguments
    for name in names:
        values = data[name]
        if np.ptp(values) == 0:
            fix = "choose another column, or drop the filter" if options.where else "choose another column"
            raise SimlabError(f"{name} is {values[0]:g} in all {len(values):,} rows used; {fix}")

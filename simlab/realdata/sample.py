"""From a table and the user's roles to the rows and columns that a method needs."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from ..core.roles import FirstStep, Roles
from ..dgp.definitions import read_functions
from ..dgp.models import expand_models
from ..dgp.roles import RESERVED_TARGETS, RolesConfig, check_roles, read_roles
from ..dgp.scope import Scope, entry_names
from ..errors import SimlabError, shorten
from ..expressions import Expression
from ..fields import Array, Named
from ..seeding import Seed
from . import remarks
from .dummies import Term, clusters, dummies, is_categorical
from .reading.column import Column, Mask
from .reading.options import ReadOptions
from .reading.table import Table
from .reading.where import Selection, select
from .rounding import rounding_errors
from .time_order import time_order, unordered_dates
from .written import refuse_undefined


@dataclass(frozen=True)
class FitOptions(ReadOptions):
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
    cluster: str | None = None
    time: tuple[str, ...] = ()
    where: str | None = None
    base: Named[Any] = field(default_factory=Named)
    h0: Named[float] = field(default_factory=Named)
    seed: Seed = 0
    out: str | None = None
    figures: bool = True


@dataclass(frozen=True)
class Sample:
    roles: Roles
    data: Mapping[str, Array]  # (1, n)
    rows: int
    filtered: int  # rows that fail the filter
    missing: int  # rows that lack a value which the filter or the model needs
    notes: tuple[str, ...] = ()
    time: str | None = None  # the column that has put the rows in order
    unordered_dates: str | None = None  # without `time`, a column of dates that shows them out of order
    effects: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the dummies of each category
    rounding: Mapping[str, float] = field(default_factory=dict)  # the size of each variable's rounding errors

    @property
    def n(self) -> int:
        return self.rows - self.filtered - self.missing


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(entry_names(stem, count))


def _roles(table: Table, options: FitOptions, terms: Mapping[str, list[str]]) -> Roles:
    """The unknown functions are h, or h1, h2, ...; x:z is one function of two variables."""

    def columns(names: tuple[str, ...], where: str) -> tuple[str, ...]:
        return tuple(table.resolve(name, where) for name in names)

    groups = [
        columns((term,) if term in table.names else tuple(term.split(":")), "nonparametric")
        for term in options.nonparametric
    ]
    linear = tuple(terms["linear"])
    step, densities = options.first_step, columns(options.density, "density")
    written = any((options.residual, options.moments, options.loglik, step.residual, step.loglik))
    for role, names in (
        ("linear", linear),
        ("nonparametric", [] if written else groups),
        ("density", densities),
    ):
        if len(set(names)) < len(names):
            raise SimlabError(
                f"{role}={shorten(list(getattr(options, role)))} repeats a column; name each once"
            )
    stem = next(
        stem for stem in ("h", "h_", "h__") if not any(re.fullmatch(rf"{stem}\d*", x) for x in linear)
    )
    names, laws = _numbered(stem, len(groups)), _numbered("f", len(densities))
    if taken := set(linear) & set(RESERVED_TARGETS):
        raise SimlabError(f"linear: the name {taken.pop()} is reserved; rename that column")
    unknowns: dict[Any, list[str]] = {}
    for name, group in zip(names, groups, strict=True):
        unknowns.setdefault(group, []).append(name)
    config = RolesConfig(
        outcome=options.outcome and table.resolve(options.outcome, "outcome"),
        linear=Named(dict.fromkeys(linear)),
        nonparametric=Named(unknowns),
        instruments=tuple(terms["instruments"]),
        parameters=Named(dict.fromkeys(options.parameters)),
        residual=options.residual,
        moments=options.moments,
        first_step=replace(
            step,
            outcome=step.outcome and table.resolve(step.outcome, "first_step.outcome"),
            instruments=tuple(terms["first_step.instruments"]),
        ),
        density=Named(zip(densities, laws, strict=True)),
        loglik=options.loglik,
        cluster=options.cluster and table.resolve(options.cluster, "cluster"),
    )
    scope = Scope(estimated=options.parameters)
    read_functions(options.functions, scope, "functions")
    if both := [name for name in (*names, *laws) if name in scope.written]:
        raise SimlabError(f"functions.{both[0]}: that is the name of a function to estimate; choose another")
    if scope.written and not written:
        raise SimlabError("functions= is for residual, moments or loglik; write one of them, or drop it")
    config = expand_models(config, scope, {name: [name] for name in (*names, *laws)})
    return read_roles(config, {}, "", table.names)


def _terms(table: Table, options: FitOptions) -> dict[str, list[Term]]:
    """The roles that take dummies."""
    given = (options.linear, options.instruments, options.first_step.instruments)
    roles = ("linear", "instruments", "first_step.instruments")
    return {
        role: [Term.read(table, text, role) for text in own] for role, own in zip(roles, given, strict=True)
    }


def _columns(table: Table, roles: Roles) -> dict[str, Column]:
    """By their names in the roles."""
    if not (names := roles.variables):
        raise SimlabError("no column has a role; give some, such as outcome=y nonparametric=x")
    keys = {name: expression.where for expression in roles.written for name in expression.names}
    return {name: table.column(table.resolve(name, keys.get(name, "roles"))) for name in names}


def _categories(
    terms: Mapping[str, list[Term]], roles: Roles, columns: Mapping[str, Column], rows: Mask
) -> list[str]:
    """The columns that become dummies: in every role that takes them, or in none."""
    step = roles.first_step and replace(roles.first_step, instruments=())
    others = replace(roles, linear=(), instruments=(), first_step=step, cluster=None)
    numeric = {columns[name].name for name in others.variables}
    asked: dict[str, set[bool]] = {}
    for term in chain(*terms.values()):
        asked.setdefault(term.column, set()).update({term.dummies} - {None})  # type: ignore[arg-type]
    if both := [name for name, wishes in asked.items() if len(wishes) > 1]:
        raise SimlabError(f"{both[0]} is given both as i.{both[0]} and as c.{both[0]}; choose one")
    return [
        name
        for name, wishes in asked.items()
        if (True in wishes if wishes else name not in numeric and is_categorical(columns[name], rows))
    ]


def _without_base(roles: Roles, categories: list[str], data: Mapping[str, Array]) -> list[str]:
    """With no constant, one category among the regressors keeps all its levels, and so does one instrument."""
    found: list[str] = []
    for names, others in ((roles.linear, ()), (roles.instruments, roles.linear)):
        if not any(name in found or (name in data and np.ptp(data[name]) == 0) for name in names):
            found += [name for name in names if name in categories and name not in others][:1]
    return found


def _too_few(
    table: Table, options: FitOptions, selection: Selection, columns: Collection[Column], n: int
) -> SimlabError:
    filtered = int((selection.verdict == 0).sum())
    counts = [f"{filtered:,} fail where={shorten(options.where)}"] * bool(options.where)
    counts += [f"{len(table) - filtered - n:,} have missing values"]
    if filtered + n < len(table):
        counts += [f"most in {max(columns, key=lambda column: column.missing.sum()).name}"]
    hint = selection.notes[0] if selection.notes else "check the filter and data"
    return SimlabError(f"only {n} of {len(table):,} rows are left ({', '.join(counts)}); {hint}")


def read_sample(table: Table, options: FitOptions, intercept: bool = True) -> Sample:
    """Without an `intercept` or a function that holds one, the first category among `linear` has no base."""
    terms = _terms(table, options)
    roles = _roles(table, options, {role: [term.column for term in own] for role, own in terms.items()})
    columns = _columns(table, roles)
    check_roles(roles, columns, "")
    selection = select(table, options.where) if options.where else Selection(np.ones(len(table)))
    chosen = np.abs(selection.verdict) > 0
    times = [table.column(table.resolve(name, "time")) for name in options.time]
    needed = [*columns.values(), *times]
    rows = chosen & ~np.any([column.missing for column in needed], axis=0)
    read = {column.name: column for column in (*needed, *map(table.column, selection.columns))}
    categories = _categories(terms, roles, columns, rows)
    advice = {name: f", or give i.{name} for dummies" for name in roles.linear}
    modelled = [name for name in replace(roles, cluster=None).variables if name not in categories]
    data = {name: table.numbers(name, chosen, advice.get(name, ""))[rows] for name in modelled}
    if rows.sum() < 3:
        raise _too_few(table, options, selection, read.values(), int(rows.sum()))

    bases = {table.resolve(name, "base"): level for name, level in options.base.items()}
    if idle := [name for name in bases if name not in categories]:
        raise SimlabError(f"base.{idle[0]}: that column gives no dummies; name it as i.{idle[0]} in linear")
    complete = [] if intercept or roles.functions else _without_base(roles, categories, data)
    made = {
        name: dummies(table, columns[name], rows, bases.get(name), name in complete, columns)
        for name in categories
    }
    names = {
        role: [name for x in own for name in (made[x.column].columns if x.column in made else [x.column])]
        for role, own in terms.items()
    }
    roles = _roles(table, options, names)
    data |= {name: values for own in made.values() for name, values in own.columns.items()}
    for name in replace(roles, cluster=None).variables:
        data[name] = data[name] if name in data else table.numbers(name, chosen)[rows]
    if roles.cluster:
        data.setdefault(roles.cluster, clusters(table, columns[roles.cluster], rows))
    for name in (
        *([roles.outcome] if roles.outcome else []),
        *(x for f in roles.nonparametric for x in f.arguments),
    ):
        if np.ptp(data[name]) == 0:
            fix = "choose another column, or drop the filter" if options.where else "choose another column"
            raise SimlabError(f"{name} is {data[name][0]:g} in all {rows.sum():,} rows used; {fix}")
    refuse_undefined(roles, data, lambda row: table.place(np.flatnonzero(rows)[row]))

    notes = [own.note for own in made.values()]
    for name, column in read.items():
        if name in made or column.words.any() or (name == roles.cluster and name not in modelled):
            notes += remarks.on_labels(column, selection.verdict != 0)
        elif any(name == own.name for own in columns.values()):
            notes += remarks.on_numbers(column, rows, name in roles.linear)
        else:
            notes += remarks.on_percent(column, rows)
    notes += [*remarks.on_codes(list(read.values())), *selection.notes]
    notes += table.doubts(rows)
    filtered = int((selection.verdict == 0).sum())
    groups = data[roles.cluster] if roles.cluster else None
    order = time_order(table, times, rows, groups) if times else slice(None)
    return Sample(
        roles=roles,
        data={name: values[order][None] for name, values in data.items()},
        rows=len(table),
        filtered=filtered,
        missing=len(table) - filtered - int(rows.sum()),
        notes=tuple(notes),
        effects={name: tuple(own.columns) for name, own in made.items()},
        rounding=rounding_errors(columns, {name: data[name] for name in modelled}),
        time=",".join(column.name for column in times) or None,
        unordered_dates=None if times else unordered_dates(table, rows, groups),
    )

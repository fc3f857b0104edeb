"""From a table and the user's roles to the rows and columns that a method needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.errors import SimlabError, shorten
from ..core.fields import Array, Named
from ..data.table import Table
from ..dgp.reading import RESERVED_TARGETS, RolesConfig, check_roles, read_roles
from ..expressions import Expression, parse
from ..roles import FirstStep, Roles
from ..seeding import Seed


@dataclass(frozen=True)
class FitOptions:
    outcome: str | None = None
    nonparametric: tuple[str, ...] = ()
    linear: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep = field(default_factory=FirstStep)
    density: str | None = None
    where: str | None = None
    h0: Named[float] = field(default_factory=Named)
    seed: Seed = 0
    out: str | None = None
    figures: bool = True
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Sample:
    roles: Roles
    data: Mapping[str, Array]  # (1, n)
    rows: int
    filtered: int  # rows that fail the filter
    missing: int  # rows that lack a value which the filter or the model needs

    @property
    def n(self) -> int:
        return self.rows - self.filtered - self.missing


def _column(table: Table, name: str, where: str) -> str:
    """In an expression, _ may stand for a space or another sign that a name cannot have."""
    spelt = [own for own in table.names if re.sub(r"\W", "_", own).casefold() == name.casefold()]
    return table.resolve(spelt[0] if len(spelt) == 1 else name, where)


def _roles(table: Table, options: FitOptions) -> Roles:
    """The unknown functions are h, or h1, h2, ...; x:z is one function of two variables."""

    def columns(names: tuple[str, ...], where: str) -> tuple[str, ...]:
        return tuple(table.resolve(name, where) for name in names)

    groups = [
        columns((term,) if term in table.names else tuple(term.split(":")), "nonparametric")
        for term in options.nonparametric
    ]
    linear = columns(options.linear, "linear")
    for role, names in (("linear", linear), ("nonparametric", groups)):
        if len(set(names)) < len(names):
            raise SimlabError(
                f"{role}={shorten(list(getattr(options, role)))} repeats a column; name each once"
            )
    stem = next(
        stem for stem in ("h", "h_", "h__") if not any(re.fullmatch(rf"{stem}\d*", x) for x in linear)
    )
    names = tuple(stem if len(groups) == 1 else f"{stem}{j + 1}" for j in range(len(groups)))
    if taken := set(linear) & set(RESERVED_TARGETS):
        raise SimlabError(f"linear: the name {taken.pop()} is reserved; rename that column")
    step = options.first_step
    config = RolesConfig(
        outcome=options.outcome and table.resolve(options.outcome, "outcome"),
        linear=Named(dict.fromkeys(linear)),
        nonparametric=Named(dict(zip(groups, names, strict=True))),  # type: ignore[arg-type]
        instruments=columns(options.instruments, "instruments"),
        parameters=Named(dict.fromkeys(options.parameters)),
        residual=options.residual,
        moments=options.moments,
        first_step=replace(
            step,
            outcome=step.outcome and table.resolve(step.outcome, "first_step.outcome"),
            instruments=columns(step.instruments, "first_step.instruments"),
        ),
        density=Named({table.resolve(options.density, "density"): "f"} if options.density else {}),
    )
    return read_roles(config, {}, "")


def _filter(table: Table, text: str) -> Array:
    """1 for the rows to keep, 0 for the others, and NaN where a value that the filter reads is missing."""
    expression = parse(re.sub(r"(?<![=!<>])=(?!=)", "==", text), "where", strings=True)
    values: dict[str, Any] = {}
    unknown = np.zeros(len(table), bool)
    for name in (name for name in expression.names if name != "pi"):
        column = _column(table, name, "where")
        quoted = rf"\b{name} [=!]= ['\"]|['\"] [=!]= {name}\b"
        if re.search(quoted, expression.text):
            values[name] = table.strings(column)
            unknown |= values[name] == ""
        else:
            values[name] = table.numbers(column)
    try:
        with np.errstate(all="ignore"):
            kept = np.broadcast_to(np.asarray(expression.check(values)(values), float), len(table))
    except (TypeError, ValueError):
        raise SimlabError(
            f"where={shorten(text)} calculates with text; compare it by == or != only"
        ) from None
    return np.where(unknown, np.nan, kept)


def read_sample(table: Table, options: FitOptions) -> Sample:
    roles = _roles(table, options)
    if not roles.variables:
        raise SimlabError("no column has a role; give some, such as outcome=y nonparametric=x")
    written = "residual" if roles.residual else "moments"
    data = {
        name: table.numbers(name if name in table.names else _column(table, name, written))
        for name in roles.variables
    }
    check_roles(roles, data, "")
    verdict = _filter(table, options.where) if options.where else np.ones(len(table))
    usable = (verdict != 0) & ~np.isnan(verdict)
    for values in data.values():
        usable &= ~np.isnan(values)
    filtered = int((verdict == 0).sum())
    kept = {name: values[usable][None] for name, values in data.items()}
    sample = Sample(roles, kept, len(table), filtered, len(table) - filtered - int(usable.sum()))
    if sample.n < 3:
        counts = f"{filtered:,} fail where={shorten(options.where)}, " * bool(options.where)
        counts += f"{sample.missing:,} have missing values"
        counts += f", most in {max(data, key=lambda name: np.isnan(data[name]).sum())}" * bool(sample.missing)
        raise SimlabError(
            f"only {sample.n} of {len(table):,} rows are left ({counts}); check the filter and data"
        )
    for name in (*roles.regressors, *([roles.outcome] if roles.outcome else [])):
        if np.ptp(kept[name]) == 0 and (roles.functions or name == roles.outcome):
            raise SimlabError(
                f"{name} is {kept[name][0, 0]:g} in all {sample.n:,} rows used; drop it or the filter"
            )
    return sample

"""The columns that follow from the functions that the user's estimator returns.

Reading whatever the user's estimator returns as fields of targets.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.method import DIAGNOSTIC, Curve, Plan
from ..core.numerics.differences import slope
from ..core.sieves.functionals import Functional
from ..errors import SimlabError, shorten
from ..fields import Array

Fields = dict[str, Any]  # numbers, or for a function of the DGP, functions

_FIELDS = ("estimate", "se", "low", "high", "pvalue")
_MEANT = {
    "estimate": "est|coefs?|params",
    "se": "bse|std_?err(or)?s?|standard_errors?",
    "low and high": "ci|interval|conf_int|(ci_)?(lower|upper)|ci_(low|high)",
    "pvalue": "p|p_?val(ue)?s?",
}
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


@dataclass(frozen=True)
class Reader:
    """Knows the names that the DGP's roles give: of the coefficients in their order, and of the functions."""

    coefficients: tuple[str, ...]
    functions: tuple[str, ...]
    scalars: tuple[str, ...]  # the coefficients, and any functionals

    def read(self, result: Any) -> dict[str, Fields]:
        if isinstance(result, float):
            return {self._only(()): {"estimate": float(result)}}
        if type(result) is tuple and len(result) == 2 and all(isinstance(x, float) for x in result):
            return {self._only(()): {"estimate": float(result[0]), "se": float(result[1])}}
        if type(result) is dict and {x in self.functions and callable(result[x]) for x in result} == {True}:
            return {name: {"estimate": function} for name, function in result.items()}
        result = _plain(result)
        if not isinstance(result, dict):
            found = self._by_field(self._pair(result))
        else:
            known = (*self.scalars, *self.functions)
            extras = _plain(result.pop("diagnostics")) if "diagnostics" in result.keys() - known else {}
            if isinstance(extras, dict) and any(callable(result.get(name)) for name in self.functions):
                others = [name for name in result if name not in (*known, *_FIELDS)]
                extras |= {name: result.pop(name) for name in others if isinstance(result[name], _NUMBERS)}
            by_field = any(name in _FIELDS and name not in known for name in result)
            loose = {name: result.pop(name) for name in list(result) if by_field and name not in known}
            found = {name: self._fields(name, value) for name, value in result.items()}
            named = [name for name in found if name in self.scalars]
            for name, fields in self._by_field(loose, named).items() if loose else ():
                found[name] = found.get(name, {}) | fields
            if not isinstance(extras, dict):
                raise SimlabError(f"the estimator returned diagnostics={shorten(extras)}; return a dict")
            for fields in list(found.values())[:1]:
                fields |= _diagnostics(extras)
        if not (found := {name: fields for name, fields in found.items() if fields}):
            raise SimlabError("the estimator returned nothing; return an estimate or (estimate, se)")
        return found

    def _pair(self, result: Any) -> Fields:
        """A tuple of two is an estimate with its se. Another sequence is too, unless it fits the coefficients."""
        if not isinstance(result, tuple | list):
            return {"estimate": result}
        fits = len(result) > 1 and len(result) in (len(self.coefficients), len(self.scalars))
        pair = isinstance(result, tuple) and len(result) == 2
        if fits and not pair and all(isinstance(x, _NUMBERS) for x in result):
            return {"estimate": result}
        return _positional(result)

    def _by_field(self, given: Fields, named: Sequence[str] = ()) -> dict[str, Fields]:
        """Each field holds one target's value, or a vector of all, or a dict by target."""
        found: dict[str, Fields] = {}
        for field in _FIELDS:
            if (value := _plain(given.get(field))) is None:
                continue
            tests = (
                field == "pvalue" and isinstance(value, dict) and not value.keys() & {*found, *self.scalars}
            )
            for target, own in ({self._only(named): value} if tests else self._spread(value, named)).items():
                found.setdefault(target, {})[field] = own
        if extras := {name: x for name, x in given.items() if name not in _FIELDS}:
            found.setdefault(next(iter(found), None) or self._only(named), {}).update(extras)
        return {target: self._fields(target, fields) for target, fields in found.items()}

    def _spread(self, value: Any, named: Sequence[str]) -> Fields:
        if isinstance(value, dict):
            return value
        if callable(value):
            if len(self.functions) != 1:
                raise self._misnamed("a function")
            return {self.functions[0]: value}
        if isinstance(value, _NUMBERS) or np.size(value) == 1:
            return {self._only(named): value}
        for names in (self.coefficients, self.scalars):
            if np.size(value) == len(names) == max(np.shape(value)):
                return dict(zip(names, np.ravel(value), strict=True))
        wanted = f"one for each of {', '.join(self.coefficients)}" if self.coefficients else "one"
        raise SimlabError(
            f"the estimator returned {np.size(value)} values; return {wanted}, or a dict by target"
        )

    def _only(self, named: Sequence[str]) -> str:
        if len(names := named or self.scalars or ["estimate"]) > 1:
            raise SimlabError(
                f"the estimator returned one result; return a dict by target ({', '.join(self.scalars)}), "
                "or an array in that order"
            )
        return names[0]

    def _misnamed(self, what: str) -> SimlabError:
        names = ", ".join(self.functions) or "it has none; add dgp.roles.nonparametric"
        return SimlabError(f"the estimator returned {what}; name it as the DGP does ({names})")

    def _fields(self, target: str, value: Any) -> Fields:
        if target in self.functions and callable(value):
            return {"estimate": value}
        if not isinstance(value := _plain(value), dict):
            value = _positional(value if isinstance(value, tuple | list) else [value])
        fields: Fields = {}
        for name in (name for name in _FIELDS if value.get(name) is not None):
            if name == "pvalue":
                tests = own if isinstance(own := _plain(value[name]), dict) else {"test": own}
                fields |= {f"{_word(x)}.pvalue": _number(p, name) for x, p in tests.items() if p is not None}
            elif not callable(value[name]):
                fields[name] = _number(value[name], f"{target} {name}")
            elif target in self.functions:
                fields[name] = value[name]
            else:
                raise self._misnamed(f"a function as {target}")
        if ("low" in fields) != ("high" in fields):
            raise SimlabError(
                "the estimator returned one end of an interval; return low and high, inf if open"
            )
        extras = {name: x for name, x in value.items() if name not in _FIELDS}
        for name in extras:
            for field, spellings in _MEANT.items():
                if re.fullmatch(f"{spellings}|{field}", name.lower()) and field.split()[0] not in value:
                    raise SimlabError(
                        f"the estimator returned {name}; call it {field}, or put it under diagnostics"
                    )
        nested = _plain(extras.pop("diagnostics")) if isinstance(extras.get("diagnostics"), Mapping) else {}
        return fields | _diagnostics(extras | nested)


def _plain(value: Any) -> Any:
    """A mapping, a named tuple of fields, or pandas's labelled values as a new dict. A frame has a row per target."""
    if value is None or isinstance(value, _NUMBERS):
        return value
    if hasattr(value, "iloc"):
        if value.ndim == 2:
            return {str(name): _plain(column) for name, column in value.items()}
        if not any(isinstance(name, str) for name in value.index):
            return value.to_numpy()
    elif isinstance(value, tuple) and set(names := getattr(value, "_fields", ())) & {"low", "high", "pvalue"}:
        return dict(zip(names, value, strict=True))
    elif not isinstance(value, Mapping):
        return value
    return {str(name): item for name, item in value.items()}


def _positional(values: Sequence[Any]) -> Fields:
    if len(values) > 2:
        raise SimlabError(
            f"the estimator returned {len(values)} values; return (estimate, se), or a dict of {', '.join(_FIELDS)}"
        )
    return dict(zip(("estimate", "se"), values, strict=False))


def _diagnostics(extras: Fields) -> Fields:
    """One that is None or not finite is left out, and spoils nothing else."""
    if not extras:
        return {}
    numbers = {name: _number(x, name) for name, x in extras.items() if x is not None}
    if "se" in numbers:
        raise SimlabError("the estimator returned se among its diagnostics; give that number another name")
    return {DIAGNOSTIC + _word(name): x for name, x in numbers.items() if np.isfinite(x)}


def _word(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_") or "unnamed"


def _number(value: Any, name: str) -> float:
    if isinstance(value, _NUMBERS):
        return float(value)
    try:
        if not np.iscomplexobj(value):
            return float(np.asarray(value, float).item())
    except (TypeError, ValueError):
        pass
    found = (
        f"{np.size(value)} values"
        if isinstance(value, np.ndarray) and value.size != 1
        else f"a {type(value).__name__}"
    )
    raise SimlabError(f"the estimator returned {found} as {name}; return a real number")


Row = dict[str, Any]  # by column
ANCHOR = (
    "anchor of "  # starts the name of a curve of one point, at which a later function is set to its truth
)


def _values(name: str, function: Callable[..., Any], points: Sequence[Array]) -> Array:
    values = np.asarray(function(*[np.array(x, float) for x in points]), float)
    if values.ndim and values.size != points[0].size:
        raise SimlabError(
            f"the fitted {name} gave {values.size} values at {points[0].size} points; return one for each point"
        )
    return values.ravel() if values.ndim else np.full(points[0].shape, values)


@dataclass(frozen=True)
class Scorer:
    plan: Plan
    truths: Sequence[Callable[..., Array]]
    sample: bool  # whether to score the functions at the observations too

    @cached_property
    def _names(self) -> list[str]:
        return [function.name for function in self.plan.roles.functions]

    @cached_property
    def _functionals(self) -> dict[str, tuple[Functional, tuple[Array, Sequence[Array]] | None]]:
        """By column, each with its weights and points unless they are the sample's."""
        own = ((name, x) for name, x in self.plan.targets.items() if isinstance(x, Functional))
        return {f"{name}/estimate": (x, x.rule({}) if x.nodes else None) for name, x in own}

    @cached_property
    def _anchors(self) -> list[Curve]:
        return [curve for name, curve in self.plan.curves.items() if name.startswith(ANCHOR)]

    def _shifts(self, functions: Mapping[int, Fields]) -> dict[int, float]:
        """Additive functions share one constant, which goes to the first."""
        if not self._anchors or len(functions) < len(self._names):
            return {}
        found = {}
        for at in self._anchors:
            ours = _values(self._names[at.function], functions[at.function]["estimate"], at.points)
            found[at.function] = (self.truths[at.function](at.points) - ours)[0]
        return found | {0: -sum(found.values())}

    def row(self, results: Mapping[str, Fields], samples: Mapping[str, Array], r: int) -> Row:
        """The columns of replication r."""
        plan, names = self.plan, self._names
        row = {
            f"{name}/{part}": x for name, own in results.items() for part, x in own.items() if not callable(x)
        }
        functions = {
            j: results[x] for j, x in enumerate(names) if callable(results.get(x, {}).get("estimate"))
        }
        if not functions:
            return row
        shifts, data = self._shifts(functions), {name: values[r] for name, values in samples.items()}

        def fitted(j: int, points: Sequence[Array], derivative: int = 0, part: str = "estimate") -> Array:
            function = functions[j][part]
            if not derivative:
                values = _values(names[j], function, points)
                return values + shifts[j] if shifts and part != "se" else values.copy()
            spread = float(np.std(data[plan.roles.functions[j].arguments[0]]))
            return slope(
                lambda x: _values(names[j], function, [x, *points[1:]]), points[0], derivative, spread
            )

        for column, (target, rule) in self._functionals.items():
            if target.function in functions and column not in row:
                weights, points = rule or target.rule(data)
                row[column] = target.value(weights, fitted(target.function, points, target.derivative))
        for name, curve in plan.curves.items():
            for part, own in functions.get(curve.function, {}).items() if name in plan.reported else ():
                if part == "estimate" or (callable(own) and not curve.derivative):
                    column = f"{name}/curve" + f"_{part}" * (part != "estimate")
                    row[column] = fitted(curve.function, curve.points, curve.derivative, part)
        for j in functions if self.sample else ():
            points = [data[x] for x in plan.roles.functions[j].arguments]
            row[f"{names[j]}/sample_error"] = np.mean((fitted(j, points) - self.truths[j](points)) ** 2)
        return row

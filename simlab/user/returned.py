"""From whatever the user's estimator returns to the columns of one replication.

An estimator may return a number, a pair, an array, a dict or a pandas object; docs/python.md has the table.
`ResultReader` brings all of these into one form, the *fields* of each target::

    {"x": {"estimate": 0.3, "se": 0.1}, "h": {"estimate": fitted_function}}

`CurveScorer` then evaluates the fitted functions, and gives the row that is stored::

    {"x/estimate": 0.3, "x/se": 0.1, "functional/estimate": 1.2, "h/curve": array([...])}
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.method import DIAGNOSTIC, Curve, Plan
from ..core.numerics.differences import central_difference
from ..core.sieves.functionals import Functional
from ..errors import SimlabError, shorten
from ..fields import Array

Fields = dict[str, Any]  # of one target: numbers, or functions if the target is one of the DGP's functions
Results = dict[str, Fields]  # by target
Row = dict[str, Any]  # by column: a number, or an array along a curve
Rule = tuple[Array, Sequence[Array]]  # the weights and the points over which a functional sums

ANCHOR = "anchor of "  # starts the name of a curve of one point, at which a function is set to its truth

_FIELDS = ("estimate", "se", "low", "high", "pvalue")
# Other libraries' names for the fields. Taken for diagnostics, they would be ignored without a word.
_OTHER_SPELLINGS = {
    "estimate": "est|coefs?|params",
    "se": "bse|std_?err(or)?s?|standard_errors?",
    "low and high": "ci|interval|conf_int|(ci_)?(lower|upper)|ci_(low|high)",
    "pvalue": "p|p_?val(ue)?s?",
}
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


@dataclass(frozen=True)
class ResultReader:
    """Reads an estimator's result as fields of targets. A result that fits no form raises a `SimlabError`.

    Attributes
    ----------
    coefficients : the names of the DGP's linear coefficients and parameters, in the order of a returned array.
    functions : the names of its unknown functions.
    scalars : the coefficients, and then any functionals.
    """

    coefficients: tuple[str, ...]
    functions: tuple[str, ...]
    scalars: tuple[str, ...]

    def read(self, result: Any) -> Results:
        """Return the fields of each target that the result speaks of."""
        # The two commonest forms come first, since the general way takes longer than a quick estimator.
        if isinstance(result, float):
            return {self._sole_target(): {"estimate": float(result)}}
        if type(result) is tuple and len(result) == 2:
            estimate, se = result
            if isinstance(estimate, float) and isinstance(se, float):
                return {self._sole_target(): {"estimate": float(estimate), "se": float(se)}}

        result = _as_plain(result)
        if isinstance(result, dict):
            results = self._read_dict(result)
        else:
            results = self._read_by_field(self._unnamed_fields(result))
        results = {target: fields for target, fields in results.items() if fields}
        if not results:
            raise SimlabError("the estimator returned nothing; return an estimate or (estimate, se)")
        return results

    def _unnamed_fields(self, result: Any) -> Fields:
        """A tuple of two is an estimate with its se. Another sequence is too, unless it fits the coefficients."""
        if not isinstance(result, tuple | list):
            return {"estimate": result}
        is_pair = isinstance(result, tuple) and len(result) == 2
        fits_targets = len(result) > 1 and len(result) in (len(self.coefficients), len(self.scalars))
        if fits_targets and not is_pair and all(isinstance(item, _NUMBERS) for item in result):
            return {"estimate": result}
        return _estimate_and_se(result)

    def _read_dict(self, result: dict[str, Any]) -> Results:
        """Read a dict whose keys are targets, fields or diagnostics. The diagnostics go to the first target."""
        known_targets = (*self.scalars, *self.functions)
        diagnostics = self._pop_diagnostics(result)
        others = [key for key in result if key not in known_targets]
        by_field = {}
        if any(key in _FIELDS for key in others):  # else the other keys are targets without a true value
            by_field = {key: result.pop(key) for key in others}

        results = {target: self._read_target(target, value) for target, value in result.items()}
        if by_field:
            named_scalars = [target for target in results if target in self.scalars]
            for target, fields in self._read_by_field(by_field, named_scalars).items():
                results[target] = results.get(target, {}) | fields
        if not isinstance(diagnostics, dict):
            raise SimlabError(f"the estimator returned diagnostics={shorten(diagnostics)}; return a dict")
        if results and diagnostics:
            first_target = next(iter(results))
            results[first_target] |= _diagnostic_fields(diagnostics)
        return results

    def _pop_diagnostics(self, result: dict[str, Any]) -> Any:
        """Take out what is under ``diagnostics``, and any other numbers that stand beside a fitted function."""
        known_targets = (*self.scalars, *self.functions)
        diagnostics = {}
        if "diagnostics" in result and "diagnostics" not in known_targets:
            diagnostics = _as_plain(result.pop("diagnostics"))
        if isinstance(diagnostics, dict) and any(callable(result.get(name)) for name in self.functions):
            for key in list(result):
                if key not in known_targets and key not in _FIELDS and isinstance(result[key], _NUMBERS):
                    diagnostics[key] = result.pop(key)
        return diagnostics

    def _read_by_field(self, given: Fields, named_scalars: Sequence[str] = ()) -> Results:
        """Read fields that each hold one target's value, a vector of all the targets', or a dict by target."""
        results: Results = {}
        for field in _FIELDS:
            value = _as_plain(given.get(field))
            if value is None:
                continue
            is_dict_of_tests = (
                field == "pvalue" and isinstance(value, dict) and not value.keys() & {*results, *self.scalars}
            )
            if is_dict_of_tests:
                by_target = {self._sole_target(named_scalars): value}
            else:
                by_target = self._split_by_target(value, named_scalars)
            for target, target_value in by_target.items():
                results.setdefault(target, {})[field] = target_value

        diagnostics = {key: value for key, value in given.items() if key not in _FIELDS}
        if diagnostics:
            first_target = next(iter(results), None) or self._sole_target(named_scalars)
            results.setdefault(first_target, {}).update(diagnostics)
        return {target: self._read_target(target, fields) for target, fields in results.items()}

    def _split_by_target(self, value: Any, named_scalars: Sequence[str]) -> dict[str, Any]:
        """Say which target each entry of one field's value belongs to."""
        if isinstance(value, dict):
            return value
        if callable(value):
            if len(self.functions) != 1:
                raise self._misnamed_function("a function")
            return {self.functions[0]: value}
        if isinstance(value, _NUMBERS) or np.size(value) == 1:
            return {self._sole_target(named_scalars): value}
        for targets in (self.coefficients, self.scalars):
            if np.size(value) == len(targets) == max(np.shape(value)):
                return dict(zip(targets, np.ravel(value), strict=True))
        wanted = f"one for each of {', '.join(self.coefficients)}" if self.coefficients else "one"
        raise SimlabError(
            f"the estimator returned {np.size(value)} values; return {wanted}, or a dict by target"
        )

    def _sole_target(self, named_scalars: Sequence[str] = ()) -> str:
        """Return the target of a result that names none: the only one named beside it, or the DGP's only one."""
        candidates = named_scalars or self.scalars or ["estimate"]
        if len(candidates) > 1:
            raise SimlabError(
                f"the estimator returned one result; return a dict by target ({', '.join(self.scalars)}), "
                "or an array in that order"
            )
        return candidates[0]

    def _read_target(self, target: str, value: Any) -> Fields:
        """Check what was returned for one target, and name its fields as the store does."""
        if target in self.functions and callable(value):
            return {"estimate": value}
        given = _as_plain(value)
        if isinstance(given, tuple | list):
            given = _estimate_and_se(given)
        elif not isinstance(given, dict):
            given = {"estimate": given}

        fields: Fields = {}
        for field in _FIELDS:
            content = given.get(field)
            if content is None:
                continue
            if field == "pvalue":
                fields |= _pvalue_fields(content)
            elif not callable(content):
                fields[field] = _as_number(content, f"{target} {field}")
            elif target in self.functions:
                fields[field] = content
            else:
                raise self._misnamed_function(f"a function as {target}")
        if ("low" in fields) != ("high" in fields):
            raise SimlabError(
                "the estimator returned one end of an interval; return low and high, inf if open"
            )

        diagnostics = {key: content for key, content in given.items() if key not in _FIELDS}
        for key in diagnostics:
            _refuse_misspelt_field(key, given)
        if isinstance(diagnostics.get("diagnostics"), Mapping):
            nested = diagnostics.pop("diagnostics")
            diagnostics |= _as_plain(nested)
        return fields | _diagnostic_fields(diagnostics)

    def _misnamed_function(self, what: str) -> SimlabError:
        names = ", ".join(self.functions) or "it has none; add dgp.roles.nonparametric"
        return SimlabError(f"the estimator returned {what}; name it as the DGP does ({names})")


def _as_plain(value: Any) -> Any:
    """Turn a mapping, a named tuple of fields or a labelled pandas object into a new dict; leave the rest."""
    if value is None or isinstance(value, _NUMBERS):
        return value
    if hasattr(value, "iloc"):  # pandas, which need not be imported for this
        if value.ndim == 2:  # a column for each field, and a row for each target
            return {str(name): _as_plain(column) for name, column in value.items()}
        if not any(isinstance(label, str) for label in value.index):
            return value.to_numpy()
        return {str(label): item for label, item in value.items()}
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, tuple):
        names = getattr(value, "_fields", ())
        if {"low", "high", "pvalue"}.intersection(names):
            return dict(zip(names, value, strict=True))
    return value


def _estimate_and_se(values: Sequence[Any]) -> Fields:
    if len(values) > 2:
        raise SimlabError(
            f"the estimator returned {len(values)} values; return (estimate, se), or a dict of {', '.join(_FIELDS)}"
        )
    return dict(zip(("estimate", "se"), values, strict=False))


def _pvalue_fields(value: Any) -> Fields:
    """Read one p-value, whose test is called ``test``, or a dict of them by test."""
    pvalues = _as_plain(value)
    if not isinstance(pvalues, dict):
        pvalues = {"test": pvalues}
    return {
        f"{_as_word(test)}.pvalue": _as_number(pvalue, "pvalue")
        for test, pvalue in pvalues.items()
        if pvalue is not None
    }


def _refuse_misspelt_field(key: str, given: Fields) -> None:
    for field, spellings in _OTHER_SPELLINGS.items():
        is_missing = field.split()[0] not in given
        if is_missing and re.fullmatch(f"{spellings}|{field}", key.lower()):
            raise SimlabError(f"the estimator returned {key}; call it {field}, or put it under diagnostics")


def _diagnostic_fields(diagnostics: Mapping[str, Any]) -> Fields:
    """Name the numbers that are only averaged. One that is None or not finite is left out, and spoils nothing."""
    numbers = {name: _as_number(value, name) for name, value in diagnostics.items() if value is not None}
    if "se" in numbers:
        raise SimlabError("the estimator returned se among its diagnostics; give that number another name")
    return {DIAGNOSTIC + _as_word(name): number for name, number in numbers.items() if np.isfinite(number)}


def _as_word(name: str) -> str:
    """Make a name fit to be part of a column's."""
    return re.sub(r"\W+", "_", name).strip("_") or "unnamed"


def _as_number(value: Any, name: str) -> float:
    if isinstance(value, _NUMBERS):
        return float(value)
    try:
        if not np.iscomplexobj(value):
            return float(np.asarray(value, float).item())
    except (TypeError, ValueError):
        pass
    is_array = isinstance(value, np.ndarray) and value.size != 1
    what = f"{np.size(value)} values" if is_array else f"a {type(value).__name__}"
    raise SimlabError(f"the estimator returned {what} as {name}; return a real number")


@dataclass(frozen=True)
class CurveScorer:
    """Evaluates the fitted functions that an estimator returns, where a built-in method evaluates its sieve.

    In a sum ``h_1 + ... + h_q``, only the total's level is identified. So each later ``h_j`` is shifted to meet
    the truth at its anchor, and ``h_1`` by minus the sum of those shifts, which leaves the total as it was.

    Attributes
    ----------
    plan : gives the functionals, the grids and the anchors.
    truths : the DGP's true functions, in the order of the roles.
    at_observations : whether to store each function's mean squared error over the sample too.
    """

    plan: Plan
    truths: Sequence[Callable[..., Array]]
    at_observations: bool

    @cached_property
    def _names(self) -> list[str]:
        return [function.name for function in self.plan.roles.functions]

    @cached_property
    def _anchors(self) -> list[Curve]:
        return [curve for name, curve in self.plan.curves.items() if name.startswith(ANCHOR)]

    @cached_property
    def _functionals(self) -> dict[str, tuple[Functional, Rule | None]]:
        """Each functional under its column, with its rule unless that depends on the sample."""
        functionals = {}
        for name, target in self.plan.targets.items():
            if isinstance(target, Functional):
                functionals[f"{name}/estimate"] = target, (target.rule({}) if target.nodes else None)
        return functionals

    def row(self, results: Results, samples: Mapping[str, Array], rep: int) -> Row:
        """Return the columns of one replication, from its results and the batch's `samples`, each ``(R, n)``."""
        row = {}
        for target, fields in results.items():
            for field, value in fields.items():
                if not callable(value):
                    row[f"{target}/{field}"] = value
        fitted = self._fitted_functions(results, samples, rep)
        if not fitted:
            return row

        sample = {name: values[rep] for name, values in samples.items()}
        for column, (functional, rule) in self._functionals.items():
            if functional.function in fitted and column not in row:
                weights, points = rule or functional.rule(sample)
                values = fitted[functional.function].estimate(points, functional.derivative)
                row[column] = functional.value(weights, values)
        for name, curve in self.plan.curves.items():
            if curve.function in fitted and name in self.plan.reported:
                row |= fitted[curve.function].curve_columns(name, curve)
        if self.at_observations:
            for index, function in fitted.items():
                points = [sample[argument] for argument in self.plan.roles.functions[index].arguments]
                errors = function.estimate(points) - self.truths[index](points)
                row[f"{function.name}/sample_error"] = np.mean(errors**2)
                row[f"{function.name}/sample_absolute_error"] = np.mean(np.abs(errors))
        return row

    def _fitted_functions(
        self, results: Results, samples: Mapping[str, Array], rep: int
    ) -> dict[int, "_FittedFunction"]:
        """Return the functions among the results by their places in the roles, shifted if all of a sum are there."""
        fitted = {}
        for index, name in enumerate(self._names):
            if name in results and callable(results[name].get("estimate")):
                first_argument = self.plan.roles.functions[index].arguments[0]
                fitted[index] = _FittedFunction(name, results[name], samples[first_argument][rep])
        if self._anchors and len(fitted) == len(self._names):
            shifts = []
            for anchor in self._anchors:
                function = fitted[anchor.function]
                gap = self.truths[anchor.function](anchor.points) - function.estimate(anchor.points)
                function.shift = gap[0]
                shifts.append(gap[0])
            if not self.plan.roles.absorb:  # whose effects take up the total's level
                fitted[0].shift = -sum(shifts)
        return fitted


@dataclass
class _FittedFunction:
    """A function that the estimator returned, perhaps with its ``se``, ``low`` and ``high`` as functions too.

    Attributes
    ----------
    first_argument : its observations, ``(n,)``, whose spread scales the step of a numerical derivative.
    shift : what is added to its level.
    """

    name: str
    fields: Fields
    first_argument: Array
    shift: float | None = None

    def estimate(self, points: Sequence[Array], derivative: int = 0) -> Array:
        """Return its values ``(m,)`` at some points, or a derivative in its first argument."""
        if not derivative:
            return self._level("estimate", points)

        def along_first(first: Array) -> Array:
            return self._call("estimate", [first, *points[1:]])

        return central_difference(along_first, points[0], derivative, float(np.std(self.first_argument)))

    def curve_columns(self, name: str, curve: Curve) -> Row:
        """Return its values along a curve. A derivative has no standard error or band."""
        columns = {f"{name}/curve": self.estimate(curve.points, curve.derivative)}
        if not curve.derivative:
            for field, value in self.fields.items():
                if field != "estimate" and callable(value):
                    columns[f"{name}/curve_{field}"] = self._level(field, curve.points)
        return columns

    def _level(self, field: str, points: Sequence[Array]) -> Array:
        """Return a field's shifted values in a new array, since the user's function may fill the same one again."""
        values = self._call(field, points)
        if self.shift is None or field == "se":
            return values.copy()
        return values + self.shift

    def _call(self, field: str, points: Sequence[Array]) -> Array:
        """Call the user's function on copies of the points. One number stands for a constant function."""
        arguments = [np.array(coordinate, float) for coordinate in points]
        values = np.asarray(self.fields[field](*arguments), float)
        if not values.ndim:
            return np.full(points[0].shape, values)
        if values.size != points[0].size:
            raise SimlabError(
                f"the fitted {self.name} gave {values.size} values at {points[0].size} points; "
                "return one for each point"
            )
        return values.ravel()

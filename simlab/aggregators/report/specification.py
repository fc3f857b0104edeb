"""The design as equations and the methods in words, from the configs that a store remembers.

A sweep has many cells but few kinds of design or method. Cells of one kind are described together, with each
setting's values as alternatives, as in "a polynomial sieve with 3, 4 or 5 terms".
"""

import re
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any

from markupsafe import Markup

from ...config.groups import sources
from ...core.estimators.choice import read_method
from ...errors import SimlabError
from ...settings import flatten, plain
from ...user.identity import PYTHON
from ..document import Facts
from ..names import Labels
from ..summary import group_by
from ..wording import key_headings, listed, spelt, unknown_functions
from .formulas import equation, formula

Config = Mapping[str, Any]
LabelledConfig = tuple[Labels, Config]  # a cell's labels, and its DGP or its method

_MOST_DESIGNS = 4
_MOST_METHODS = 12
_MOST_EQUATIONS = 30
_LONGEST_VALUE = 80  # characters

_ESTIMATORS = {
    "angrist_imbens_krueger_1999": "jackknife IV (JIVE2), with the constant as its own instrument",
    "sieve_ls": "sieve least squares",
    "sieve_iv": "sieve two-stage least squares",
    "sieve_md": "sieve minimum distance",
    "sieve_quantile_iv": "sieve quantile IV",
    "sieve_density": "sieve maximum likelihood for a density",
    "two_step_gmm": "two-step GMM with a sieve first step",
}
_CRITERIA = {
    "fourier": "Hsu and Kuan's Fourier-coefficient estimator",
    "indicators": "Domínguez and Lobato's indicator estimator",
    "least_squares": "nonlinear least squares",
    "optimal_iv": "IV with the residual's gradient as instrument",
}
_SIEVES = {"poly": "polynomial", "trig": "trigonometric"}
_VARIANCES = {
    "robust": "robust (HC0)",
    "hc1": "HC1",
    "hc2": "HC2",
    "hc3": "HC3",
    "cluster": "clustered",
    "kernel": "kernel long-run",
    "series": "orthonormal-series long-run",
}
# The keys of a method that its sentences or the targets' names state, and that need not be listed again.
_STATED_KEYS = re.compile(
    r"name|function|criterion|variance|max_leverage|tests|(instrument_)?sieve\.(kind|dim)|functionals?\b.*|targets"
)


def describe_designs(dgps: Sequence[LabelledConfig], summary: str = "") -> Facts:
    """Return the DGPs as equations. Those with the same variables in the same roles are shown as one."""
    groups = _titled_groups(dgps, _kind_of_design, "dgp")
    return Facts(_describe_first(groups, _MOST_DESIGNS, _design_lines), "equations", summary)


def describe_methods(methods: Sequence[LabelledConfig], summary: str = "") -> Facts:
    """Return a paragraph on each kind of method."""
    groups = _titled_groups(methods, _kind_of_method, "method")
    return Facts(_describe_first(groups, _MOST_METHODS, _method_lines), "words", summary)


# Grouping the cells


def _kind_of_design(cell: LabelledConfig) -> Hashable:
    labels, dgp = cell
    draw = dgp.get("draw")
    variables = list(draw) if isinstance(draw, Mapping) else draw  # or else a Python function
    roles = dict(dgp.get("roles") or {})
    if "linear" in roles:
        roles["linear"] = list(roles["linear"])  # without the true coefficients
    return labels.get("dgp"), str(variables), str(roles)


def _kind_of_method(cell: LabelledConfig) -> Hashable:
    labels, method = cell
    return labels.get("method"), method["name"], method.get("function"), method.get("criterion")


def _titled_groups(
    cells: Sequence[LabelledConfig], kind: Callable[[LabelledConfig], Hashable], name_key: str
) -> list[tuple[str, list[Config]]]:
    """Return the configs of each kind, titled by their label of `name_key`, or else by those that set them apart."""
    common_to_all = _common_labels(cells)
    groups = []
    for members in group_by(cells, kind).values():
        common = _common_labels(members)
        distinctive = {key: value for key, value in common.items() if value and key not in common_to_all}
        headings = key_headings(list(distinctive), {})
        settings = ", ".join(f"{headings[key]} = {value}" for key, value in distinctive.items())
        groups.append((distinctive.get(name_key) or settings, [config for _, config in members]))
    return groups


def _common_labels(cells: Sequence[LabelledConfig]) -> Labels:
    common, _ = cells[0]
    for labels, _ in cells[1:]:
        common = {key: value for key, value in common.items() if labels.get(key) == value}
    return common


def _describe_first(
    groups: Sequence[tuple[str, list[Config]]], most: int, describe: Callable[[Sequence[Config]], list[str]]
) -> list[tuple[str, list[str]]]:
    items = [(title, describe(configs)) for title, configs in groups[:most]]
    if len(groups) > most:
        items.append(("", [f"… and {len(groups) - most:,} more, which study.yaml lists."]))
    return items


def _values(configs: Sequence[Config], *path: str) -> list[Any]:
    """Return the distinct values that the configs have under a path of keys."""
    distinct = {}  # by their text, as lists and mappings cannot be hashed
    for config in configs:
        value: Any = config
        for key in path:
            value = value.get(key) if isinstance(value, Mapping) else None
        if value is not None:
            distinct[repr(value)] = value
    return list(distinct.values())


def _function_name(stored: object) -> str:
    """Return the name of a user's function without the fingerprint of its code."""
    return str(stored).removeprefix(PYTHON).partition("#")[0]


# A design. Its lines are HTML where they are `Markup`, which escapes any plain text that is added to it.


def _design_lines(configs: Sequence[Config]) -> list[str]:
    first = configs[0]
    lines: list[str] = []
    if first.get("resample"):
        lines.append(_resampling(first["resample"]))
    if isinstance(first.get("draw"), Mapping):
        lines += _equations(configs, "draw")
    if not lines:
        lines.append(f"Drawn by the Python function {_function_name(first.get('draw'))}")
    fixed = [formula(", ".join(variables)) for variables in _values(configs, "fixed")]
    if fixed:
        lines.append("Drawn once for all replications: " + Markup(" or ").join(fixed))
    lines += _equations(configs, "functions")
    lines += _equations(configs, "estimands")
    if len(lines) > _MOST_EQUATIONS:
        lines = [*lines[:_MOST_EQUATIONS], f"… and {len(lines) - _MOST_EQUATIONS} more"]

    numbers = [equation("n", _values(configs, "n")), *_equations(configs, "params")]
    lines.append(Markup(";&ensp;").join(numbers))
    roles = _roles(first.get("roles") or {})
    if roles:
        lines.append("Roles: " + roles)
    return lines


def _equations(configs: Sequence[Config], section: str) -> list[Markup]:
    """Return an equation for each name in a section of the DGP, such as ``draw``."""
    names = dict.fromkeys(chain.from_iterable(config.get(section) or () for config in configs))
    return [equation(name, _values(configs, section, name)) for name in names]


def _resampling(resample: Config) -> Markup:
    if "fit" in resample:
        return Markup("Rows of {}, each with its error in the fit").format(resample["file"] or "a data frame")
    source = f"rows of {resample['file']}"
    if "where" in resample:
        source += f" where {resample['where']}"
    preposition = "with" if resample.get("replace", True) else "without"
    return formula(", ".join(resample["columns"])) + f": {source}, drawn {preposition} replacement"


def _roles(roles: Config) -> Markup:
    """Return what the estimators are told about the variables."""
    unknowns = [equation(name, [truth]) for name, truth in (roles.get("parameters") or {}).items()]
    unknowns += [formula(f"{name}({arguments})") for name, arguments in unknown_functions(roles)]
    members = {
        "outcome": _formulas(roles.get("outcome")),
        "linear in": _formulas(list(roles.get("linear") or ())),
        "unknown": unknowns,
    }
    stated = ("outcome", "linear", "nonparametric", "density", "parameters")
    others = {role: value for role, value in roles.items() if role not in stated}
    for role, value in flatten(others).items():
        members[re.sub(r"[._]", " ", role)] = _formulas(value)
    clauses = [f"{role} " + Markup(", ").join(formulas) for role, formulas in members.items() if formulas]
    return Markup("; ").join(clauses)


def _formulas(value: Any) -> list[Markup]:
    """Typeset a role, which holds one expression, a list of them, or nothing."""
    if isinstance(value, list):
        return [formula(expression) for expression in value]
    return [formula(value)] if value else []


# A method


def _method_lines(configs: Sequence[Config]) -> list[str]:
    first = configs[0]
    estimator = _estimator(first)
    if "sieve" in first:
        estimator += f", on {_sieve(configs, 'sieve')}"
    sentences = [estimator[0].upper() + estimator[1:]]

    if "instrument_sieve" in first and not first.get("instrument_terms"):
        article = "The" if first["name"].endswith("_iv") else "Any"
        sentences.append(f"{article} instruments enter through {_sieve(configs, 'instrument_sieve')}")

    variances = [_VARIANCES.get(name, spelt(name)) for name in _values(configs, "variance")]
    if variances and first.get("standard_errors", True):
        sentences.append(f"Standard errors are {listed(variances, 'or')}")
        if limits := [limit for limit in _values(configs, "max_leverage") if limit < 1]:
            sentences.append(
                f"One that rests on a row of leverage above {listed(limits, 'or')} is left empty"
            )

    tests = []
    for names in _values(configs, "tests"):
        tests += [spelt(name) for name in names]
    if tests:
        noun = "Tests" if len(set(tests)) > 1 else "Test"
        sentences.append(f"{noun}: {listed(tests)}")

    settings = _other_settings(configs)
    if settings:
        sentences.append(f"Also: {'; '.join(settings)}")
    return [". ".join(sentences) + "."]


def _estimator(config: Config) -> str:
    name = config["name"]
    if name == "python":
        return f"the Python function {_function_name(config.get('function'))}"
    if config.get("criterion") in _CRITERIA:
        return _CRITERIA[config["criterion"]]
    if name in _ESTIMATORS:
        return _ESTIMATORS[name]
    config_file = sources("method").get(name)
    summary = config_file.summary().rstrip(".") if config_file else ""
    return summary or f"the method {name}"


def _sieve(configs: Sequence[Config], key: str) -> str:
    """Describe the ``sieve`` or the ``instrument_sieve``."""
    if _values(configs, "sieve", "dim") == ["adaptive"]:
        return "a spline sieve with the adaptive dimension of Chen, Christensen and Kankanala"
    kinds = [_SIEVES.get(kind, spelt(kind)) for kind in _values(configs, key, "kind")]
    dims = _values(configs, key, "dim")
    numbers = [dim for dim in dims if not isinstance(dim, str)]
    rules = [spelt(dim) for dim in dims if isinstance(dim, str) and dim != "auto"]
    sizes = []
    if numbers:
        sizes.append(f"{listed(numbers, 'or')} terms")
    if "auto" in dims:
        sizes.append("the default dimension" if key == "sieve" else "twice as many terms")
    if rules:
        sizes.append(f"a dimension chosen from the data ({listed(rules, 'or')})")
    return f"a {listed(kinds, 'or')} sieve with {', or '.join(sizes)}"


def _other_settings(configs: Sequence[Config]) -> list[str]:
    """Return "key = value" for each key that no sentence states, unless it is empty or has its default."""
    defaults = _defaults(configs[0]["name"])
    flat_configs = [flatten(config) for config in configs]
    changed = {}
    for key in dict.fromkeys(chain.from_iterable(flat_configs)):
        values = _values(flat_configs, key)
        is_empty = values in ([], [{}], [[]])
        if not (is_empty or values == [defaults.get(key)] or _STATED_KEYS.fullmatch(key)):
            changed[f"method.{key}"] = listed(map(_as_typed, values), "or")
    headings = key_headings(list(changed), {})
    return [f"{headings[key]} = {text}" for key, text in changed.items()]


@cache
def _defaults(name: str) -> dict[str, Any]:
    """Return a method's default settings by their dotted keys, or none if it cannot be built from its name alone."""
    config: dict[str, Any] = {"name": name}
    if name == "python":
        config["function"] = len  # any function will do
    try:
        return flatten(plain(read_method(config, {}), describe=str))
    except SimlabError:
        return {}


def _as_typed(value: Any) -> str:
    """Return a setting's value much as a user would type it, but short."""
    if isinstance(value, list):
        items = ", ".join(map(_as_typed, value))
        return f"[{textwrap.shorten(items, _LONGEST_VALUE, placeholder=' …')}]"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)[:_LONGEST_VALUE]

"""The design as equations and the methods in words, from the configs that a store remembers."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from markupsafe import Markup

from ..config.groups import sources
from ..core.estimators.choice import read_method
from ..errors import SimlabError
from ..settings import flatten, plain
from ..user.identity import PYTHON
from .document import Facts
from .formulas import equation, formula
from .wording import key_headings, listed, spelt

Config = Mapping[str, Any]
Labelled = Sequence[tuple[Mapping[str, str], Config]]  # each cell's labels, and its DGP or its method

_MOST_DESIGNS, _MOST_METHODS, _MOST_EQUATIONS = 4, 12, 30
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
_VARIANCES = {"robust": "robust (HC0)", "kernel": "kernel long-run", "series": "orthonormal-series long-run"}
_VARIANCES |= {"hc1": "HC1", "hc2": "HC2", "hc3": "HC3", "cluster": "clustered"}
_SAID = re.compile(
    r"name|function|criterion|variance|tests|(instrument_)?sieve\.(kind|dim)|functionals?\b.*|targets"
)


def _groups(
    cells: Labelled, kind: Callable[[Mapping[str, str], Config], Hashable], named: str
) -> list[tuple[str, list[Config]]]:
    """The configs of each kind, under the labels that set it apart."""
    found: dict[Hashable, list[tuple[Mapping[str, str], Config]]] = defaultdict(list)
    for labels, config in cells:
        found[kind(labels, config)].append((labels, config))
    common = [set.intersection(*(set(labels.items()) for labels, _ in group)) for group in found.values()]
    everywhere = set.intersection(*common)
    return [
        (
            _title({key: x for key, x in group[0][0].items() if x and (key, x) in own - everywhere}, named),
            [x for _, x in group],
        )
        for group, own in zip(found.values(), common, strict=True)
    ]


def _title(labels: Mapping[str, str], named: str) -> str:
    headings = key_headings(list(labels), {})
    return labels.get(named) or ", ".join(f"{headings[key]} = {value}" for key, value in labels.items())


def _values(configs: Sequence[Config], *path: str) -> list[Any]:
    found = {}
    for value in configs:
        for part in path:
            value = value.get(part) if isinstance(value, Mapping) else None  # type: ignore[assignment]
        found[repr(value)] = value
    return [value for value in found.values() if value is not None]


def _equations(configs: Sequence[Config], part: str) -> list[Markup]:
    names = dict.fromkeys(name for config in configs for name in config.get(part) or ())
    return [equation(name, _values(configs, part, name)) for name in names]


def _function_name(stored: object) -> str:
    return str(stored).removeprefix(PYTHON).partition("#")[0]


def _roles(roles: Config) -> list[Markup]:
    """What the estimators are told."""
    unknown = [
        formula(f"{h}({x})")
        for role in ("nonparametric", "density")
        for x, names in (roles.get(role) or {}).items()
        for h in (names if isinstance(names, list) else [names])
    ]
    parts = {
        "outcome": [formula(roles["outcome"])] if roles.get("outcome") else [],
        "linear in": list(map(formula, roles.get("linear") or ())),
        "unknown": [*(equation(name, [x]) for name, x in (roles.get("parameters") or {}).items()), *unknown],
    }
    others = {
        k: x
        for k, x in roles.items()
        if k not in ("outcome", "linear", "nonparametric", "density", "parameters")
    }
    for role, value in flatten(others).items():
        parts[re.sub(r"[._]", " ", role)] = list(
            map(formula, value if isinstance(value, list) else [value] if value else [])
        )
    said = [role + " " + Markup(", ").join(items) for role, items in parts.items() if items]
    return ["Roles: " + Markup("; ").join(said)] if said else []


def _design(configs: Sequence[Config]) -> list[Any]:
    draw = configs[0].get("draw")
    lines: list[Any] = _equations(configs, "draw") if isinstance(draw, Mapping) else []
    if rows := configs[0].get("resample"):
        how = "with" if rows.get("replace", True) else "without"
        source = f"rows of {rows['file']}" + f" where {rows.get('where')}" * ("where" in rows)
        lines.insert(0, formula(", ".join(rows["columns"])) + f": {source}, drawn {how} replacement")
    lines = lines or [f"Drawn by the Python function {_function_name(draw)}"]
    if fixed := _values(configs, "fixed"):
        lines.append(
            "Drawn once for all replications: " + Markup(" or ").join(formula(", ".join(x)) for x in fixed)
        )
    lines += _equations(configs, "functions")
    lines[_MOST_EQUATIONS:] = [f"… and {len(lines) - _MOST_EQUATIONS} more"] * (len(lines) > _MOST_EQUATIONS)
    numbers = [equation("n", _values(configs, "n")), *_equations(configs, "params")]
    return [*lines, Markup(";&ensp;").join(numbers), *_roles(configs[0].get("roles") or {})]


def designs(cells: Labelled, summary: str = "") -> Facts:
    """DGPs with the same variables in the same roles are shown as one, with their alternatives."""

    def kind(labels: Mapping[str, str], dgp: Config) -> Hashable:
        roles = {key: list(x) if key == "linear" else x for key, x in (dgp.get("roles") or {}).items()}
        return (
            labels.get("dgp"),
            str(list(draw) if isinstance(draw := dgp.get("draw"), Mapping) else draw),
            str(roles),
        )

    groups = _groups(cells, kind, "dgp")
    items = [(title, _design(configs)) for title, configs in groups[:_MOST_DESIGNS]]
    return Facts(items + _left_out(len(groups) - _MOST_DESIGNS), "equations", summary)


def _left_out(count: int) -> list[tuple[str, list[Any]]]:
    return [("", [f"… and {count:,} more, which study.yaml lists."])] * (count > 0)


@cache
def _defaults(name: str) -> dict[str, Any]:
    with suppress(SimlabError):
        return flatten(
            plain(
                read_method({"name": name, **({"function": len} if name == "python" else {})}, {}),
                describe=str,
            )
        )
    return {}


def _sieve(configs: Sequence[Config], key: str) -> str:
    kinds = listed((_SIEVES.get(x, spelt(x)) for x in _values(configs, key, "kind")), "or")
    dims = _values(configs, key, "dim")
    if _values(configs, "sieve", "dim") == ["adaptive"]:
        return "a spline sieve with the adaptive dimension of Chen, Christensen and Kankanala"
    fixed, rules = (
        [x for x in dims if not isinstance(x, str)],
        [x for x in dims if isinstance(x, str) and x != "auto"],
    )
    sizes = [f"{listed(fixed, 'or')} terms"] * bool(fixed)
    sizes += ["twice as many terms" if key != "sieve" else "the default dimension"] * ("auto" in dims)
    sizes += [f"a dimension chosen from the data ({listed(map(spelt, rules), 'or')})"] * bool(rules)
    return f"a {kinds} sieve with {', or '.join(sizes)}"


def _estimator(config: Config) -> str:
    if (name := config["name"]) == "python":
        return f"the Python function {_function_name(config.get('function'))}"
    if config.get("criterion") in _CRITERIA:
        return _CRITERIA[config["criterion"]]
    packaged = sources("method").get(name) if name not in _ESTIMATORS else None
    return _ESTIMATORS.get(name) or (packaged and packaged.summary().rstrip(".")) or f"the method {name}"


def _typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{textwrap.shorten(', '.join(map(_typed, value)), 80, placeholder=' …')}]"
    return (
        f"{value:.4g}"
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)[:80]
    )


def _method(configs: Sequence[Config]) -> list[str]:
    first = configs[0]
    text = _estimator(first) + (f", on {_sieve(configs, 'sieve')}" if "sieve" in first else "")
    sentences = [text[0].upper() + text[1:]]
    if "instrument_sieve" in first and not first.get("instrument_terms"):
        sure = first["name"].endswith("_iv")
        sentences.append(
            f"{'The' if sure else 'Any'} instruments enter through {_sieve(configs, 'instrument_sieve')}"
        )
    if (variances := _values(configs, "variance")) and first.get("standard_errors", True):
        sentences.append(
            f"Standard errors are {listed((_VARIANCES.get(x, spelt(x)) for x in variances), 'or')}"
        )
    if tests := dict.fromkeys(spelt(test) for some in _values(configs, "tests") for test in some):
        sentences.append(f"Test{'s' * (len(tests) > 1)}: {listed(tests)}")
    flat, defaults = [flatten(config) for config in configs], _defaults(first["name"])
    keys = [key for key in dict.fromkeys(key for x in flat for key in x) if not _SAID.fullmatch(key)]
    changed = {
        key: x for key in keys if (x := _values(flat, key)) not in ([defaults.get(key)], [], [{}], [[]])
    }
    names = key_headings([f"method.{key}" for key in changed], {})
    others = [f"{names[f'method.{key}']} = {listed(map(_typed, x), 'or')}" for key, x in changed.items()]
    sentences += [f"Also: {'; '.join(others)}"] * bool(others)
    return [". ".join(sentences) + "."]


def methods(cells: Labelled, summary: str = "") -> Facts:
    def kind(labels: Mapping[str, str], method: Config) -> Hashable:
        return labels.get("method"), method["name"], method.get("function"), method.get("criterion")

    groups = _groups(cells, kind, "method")
    items: list[tuple[str, list[Any]]] = [
        (title, _method(configs)) for title, configs in groups[:_MOST_METHODS]
    ]
    return Facts(items + _left_out(len(groups) - _MOST_METHODS), "words", summary)

"""What a reader calls the keys and the targets.

Tables, figures and the report say "dimension" for ``method.sieve.dim``, and "h(0)" for the target ``functional``.
CSV files keep the names that a user types.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..runner.records import Record
from .names import joined, read_text

Landmarks = Mapping[str, Sequence[float]]  # for each variable, its low, middle and high default points

_MOST_LISTED = 8
_ACRONYMS = re.compile(r"\b(sqlr|clr|lr|j|aic|bic|cv|hc\d)\b")

_KEY_HEADINGS = {
    "dgp": "design",
    "h0.functional": "null",
    "method.sieve.dim": "dimension",
    "method.sieve.kind": "sieve",
    "method.sieve.degree": "degree",
    "method.sieve.knots": "knots",
    "method.bias_correction": "bias correction",
    "method.instrument_sieve.dim": "instrument dimension",
    "method.instrument_sieve.kind": "instrument sieve",
    "method.functional.kind": "functional",
    "method.functional.at": "point",
    "method.kernel.kind": "kernel",
}
_KEY_NAMED_BY_USER = re.compile(r"(?:dgp\.(?:params|functions|draw)|method\.params)\.(.+)")

_PRIME = "\u2032"
_FUNCTIONALS = {
    "average": "mean of {weight}{h}({x})",
    "average_derivative": "mean of {weight}{h}\u2032({x})",
    "integral": "∫ {weight}{h} over {limits}",
    "weighted_derivative": "∫ {weight}{h}\u2032 over {limits}",
    "quadratic": "∫ {weight}{h}² over {limits}",
    "curvature": "∫ {weight}({h}\u2032\u2032)² over {limits}",
}
_POINT_IN_BRACKETS = re.compile(r"\((median|[-+0-9.e, ]+)\)")


# Running text


def listed(items: Iterable[Any], conjunction: str = "and") -> str:
    """Return items without repeats, as in "3, 4 and 5". A long list is cut to "1, 2, 3, …, 20"."""
    texts = list(dict.fromkeys(map(str, items)))
    if not texts:
        return ""
    if len(texts) > _MOST_LISTED:
        return f"{', '.join(texts[:3])}, …, {texts[-1]}"
    return joined(f" {conjunction} ", [", ".join(texts[:-1]), texts[-1]])


def spelt(name: object) -> str:
    """Return the name of a test, a variance or a rule for running text, such as "SQLR χ²" for ``sqlr_chi2``."""
    text = str(name).replace("_chi2", " χ²").replace("_", " ").replace("wald", "Wald")
    text = text.replace("anderson rubin", "Anderson-Rubin").replace("kleibergen", "Kleibergen")
    return _ACRONYMS.sub(lambda match: match[0].upper(), text)


def _unambiguous(names: Mapping[str, str]) -> dict[str, str]:
    """Where two keys would get the same name, let each keep the key itself."""
    counts = Counter(names.values())
    return {key: name if counts[name] == 1 else key for key, name in names.items()}


# Keys


def key_headings(keys: Sequence[str], given: Mapping[str, Any]) -> dict[str, str]:
    """Return a distinct heading for each key. Those `given` by a study come before the usual ones."""
    return _unambiguous({key: read_text(given.get(key) or _key_heading(key), f"names.{key}") for key in keys})


def _key_heading(key: str) -> str:
    if key in _KEY_HEADINGS:
        return _KEY_HEADINGS[key]
    if match := _KEY_NAMED_BY_USER.fullmatch(key):
        return match[1]
    if key.startswith("h0."):
        return f"null of {key.removeprefix('h0.')}"
    ending = re.sub(r"^(dgp|method)\.(functions\.|roles\.)?", "", key)
    words = re.sub(r"[._]", " ", ending)
    return re.sub(r"\bdim\b", "dimension", words)


# Targets


def target_names(
    occurrences: Iterable[tuple[str, Record]], landmarks: Mapping[str, Landmarks]
) -> dict[str, str]:
    """Return one name for each target that fits all cells in which it occurs.

    A target may be h(0) in one cell and h(1) in another. Three ways to name it are tried, and the first with the
    fewest variants is taken: with its numbers, with "median" for a default point, and with "point" for any point.

    Parameters
    ----------
    occurrences : each target with the record of each cell that has it.
    landmarks : the default points of each DGP, by the ``samples`` of its records.
    """
    with_numbers = defaultdict(set)
    with_defaults = defaultdict(set)
    for target, record in occurrences:
        with_numbers[target].add(meaning(record, target, landmarks.get(record.samples, {})))
        with_defaults[target].add(meaning(record, target, {}))
    names = {}
    for target in with_numbers:
        without_points = {_POINT_IN_BRACKETS.sub("(point)", text) for text in with_numbers[target]}
        variants = min(with_numbers[target], with_defaults[target], without_points, key=len)
        names[target] = listed(sorted(variants), "or") if len(variants) < 3 else f"the chosen {target}"
    return _unambiguous(names)


def meaning(record: Record, target: str, landmarks: Landmarks) -> str:
    """Return what a target is in one cell, such as "h(0)" or "coefficient of x".

    Without `landmarks`, a default point or range is described in words.
    """
    method = record.config["method"]
    roles = record.config["dgp"].get("roles") or {}
    if target in record.curves:
        return "the curve " + target.replace("'", _PRIME)

    linear = roles.get("linear") or ()
    vector = target.rstrip("0123456789")  # of which the target may be an entry
    if target in linear or vector in linear:
        return f"coefficient of {target}"

    functionals = {"functional": method.get("functional"), **(method.get("functionals") or {})}
    if functionals.get(target) and target not in (roles.get("parameters") or ()):
        return _functional(functionals[target], roles, landmarks, method.get("functions") or {}) or target

    if target == "joint" and method.get("joint"):
        members = [meaning(record, name, landmarks) for name in method["joint"] if name != target]
        return f"{listed(members)} jointly"
    return target


def unknown_functions(roles: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the name of each unknown function in a stored config's roles, with its arguments as they were typed."""
    functions = []
    for role in ("nonparametric", "density"):
        for arguments, names in (roles.get(role) or {}).items():
            names = names if isinstance(names, list) else [names]
            functions += [(name, arguments) for name in names]
    return functions


def _functional(
    settings: Mapping[str, Any], roles: Mapping[str, Any], landmarks: Landmarks, pins: Mapping[str, Any]
) -> str | None:
    """Return a functional as a formula, or None if its function is not among the roles."""
    functions = dict(unknown_functions(roles))
    function = settings.get("of") or next(iter(functions), "")
    if function not in functions:
        return None
    arguments = [argument.strip() for argument in functions[function].split(",")]
    default_points = [landmarks[argument] for argument in arguments if argument in landmarks]

    kind = settings.get("kind", "point")
    is_at_point = kind in ("point", "derivative")
    if is_at_point:
        point = settings.get("at") or [middle for _, middle, _ in default_points]
        coordinates = ", ".join(f"{coordinate:g}" for coordinate in point) or "median"
        prime = _PRIME if kind == "derivative" else ""
        text = f"{function}{prime}({coordinates})"
        if roles.get("absorb") and kind == "point":  # which is a difference from the function's anchor
            pin, medians = pins.get(function) or {}, [middle for _, middle, _ in default_points]
            anchor = list(pin.get("anchor") or medians)
            if not settings.get("at") and anchor == medians and function == next(iter(functions)):
                text = f"{function}(upper quartile)"
            if not pin.get("level"):
                text += f" - {function}({', '.join(f'{x:g}' for x in anchor) or 'median'})"
                is_at_point = False
    elif kind in _FUNCTIONALS:
        weight = f"({settings['weight']}) " if settings.get("weight") else ""
        limits = _limits(settings, default_points)
        text = _FUNCTIONALS[kind].format(h=function, x=", ".join(arguments), weight=weight, limits=limits)
    else:
        return f"{kind.replace('_', ' ')} of {function}"

    if not settings.get("transform"):
        return text

    def substitute(match: re.Match[str]) -> str:
        """The transform is an expression in x. A value at a point needs no brackets in place of a bare x."""
        return text if is_at_point and match[0] == "x" else f"({text})"

    return re.sub(r"\(x\)|\bx\b", substitute, settings["transform"])


def _limits(settings: Mapping[str, Any], default_points: Sequence[Sequence[float]]) -> str:
    """Return the range of an integral."""
    if settings.get("over"):
        low, high = settings["over"]
    elif default_points:
        low, _, high = default_points[0]
    else:
        return "the central 95%"
    return f"[{low:g}, {high:g}]"

"""What a reader calls the keys and the targets. CSV files keep the names that a user types."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..runner.records import Record

Landmarks = Mapping[str, Sequence[float]]  # variable -> its low, middle and high default points

_HEADINGS = {
    "dgp": "design",
    "method.sieve.dim": "dimension",
    "method.sieve.kind": "sieve",
    "method.sieve.degree": "degree",
    "method.sieve.knots": "knots",
    "method.instrument_sieve.dim": "instrument dimension",
    "method.instrument_sieve.kind": "instrument sieve",
    "method.functional.kind": "functional",
    "method.functional.at": "point",
    "method.kernel.kind": "kernel",
}
_OWN_NAMES = re.compile(r"(?:dgp\.(?:params|functions|draw)|method\.params)\.(.+)")
_ACRONYMS = re.compile(r"\b(sqlr|lr|j|aic|bic|cv|hc\d)\b")
_PRIME = "\u2032"
# The function h of x, with the weight w and the range r.
_FUNCTIONALS = {
    "average": "mean of {w}{h}({x})",
    "average_derivative": "mean of {w}{h}\u2032({x})",
    "integral": "∫ {w}{h} over {r}",
    "weighted_derivative": "∫ {w}{h}\u2032 over {r}",
    "quadratic": "∫ {w}{h}² over {r}",
    "curvature": "∫ {w}({h}\u2032\u2032)² over {r}",
}


def listed(items: Iterable[Any], word: str = "and", most: int = 8) -> str:
    """Without repeats, as in "3, 4 and 5"."""
    texts = list(dict.fromkeys(map(str, items)))
    if len(texts) > most:
        return f"{', '.join(texts[:3])}, …, {texts[-1]}"
    return f" {word} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def spelt(name: object) -> str:
    """A test, a variance or a rule in running text."""
    text = str(name).replace("_chi2", " χ²").replace("_", " ").replace("wald", "Wald")
    return _ACRONYMS.sub(lambda word: word[0].upper(), text)


def _unique(names: Mapping[str, str]) -> dict[str, str]:
    counts = Counter(names.values())
    return {key: name if counts[name] == 1 else key for key, name in names.items()}


def key_headings(keys: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    def heading(key: str) -> str:
        if own := _OWN_NAMES.fullmatch(key):
            return own[1]
        if key.startswith("h0."):
            return "null" if key == "h0.functional" else f"null of {key[3:]}"
        words = re.sub(r"^(dgp|method)\.(functions\.|roles\.)?", "", key)
        return _HEADINGS.get(key) or re.sub(r"\bdim\b", "dimension", re.sub(r"[._]", " ", words))

    return _unique({key: given.get(key) or heading(key) for key in keys})


def _functional(settings: Mapping[str, Any], roles: Mapping[str, Any], landmarks: Landmarks) -> str | None:
    """Without `landmarks`, a default point or range is described and not given."""
    functions = {
        name: [x.strip() for x in arguments.split(",")]
        for role in ("nonparametric", "density")
        for arguments, names in (roles.get(role) or {}).items()
        for name in (names if isinstance(names, list) else [names])
    }
    if (name := settings.get("of") or next(iter(functions), None)) not in functions:
        return None
    kind, known = settings.get("kind", "point"), [landmarks[x] for x in functions[name] if x in landmarks]
    if kind in ("point", "derivative"):
        at, name = settings.get("at") or [x[1] for x in known], name + _PRIME * (kind == "derivative")
        text = f"{name}({', '.join(f'{x:g}' for x in at)})" if at else f"{name}(median)"
    elif kind in _FUNCTIONALS:
        over = settings.get("over") or (known and known[0][::2])
        text = _FUNCTIONALS[kind].format(
            h=name,
            x=", ".join(functions[name]),
            w=f"({settings['weight']}) " if settings.get("weight") else "",
            r=f"[{over[0]:g}, {over[1]:g}]" if over else "the central 95%",
        )
    else:
        return f"{kind.replace('_', ' ')} of {name}"
    if transform := settings.get("transform"):
        inner = text if kind in ("point", "derivative") else f"({text})"
        return re.sub(r"\(x\)|\bx\b", lambda x: inner if x[0] == "x" else f"({text})", transform)
    return text


def meaning(record: Record, target: str, landmarks: Landmarks) -> str:
    """What a target is in one cell, such as h(0)."""
    method, roles = record.config["method"], record.config["dgp"].get("roles") or {}
    functionals = {"functional": method.get("functional"), **(method.get("functionals") or {})}
    if target in record.curves:
        return f"the curve {target.replace(chr(39), _PRIME)}"
    if {target, target.rstrip("0123456789")} & set(roles.get("linear") or ()):  # or an entry of a vector
        return f"coefficient of {target}"
    if functionals.get(target) and target not in (roles.get("parameters") or ()):
        return _functional(functionals[target], roles, landmarks) or target
    if target == "joint" and method.get("joint"):
        return f"{listed(meaning(record, x, landmarks) for x in method['joint'] if x != target)} jointly"
    return target


def target_names(targets: Iterable[tuple[str, Record]], landmarks: Mapping[str, Landmarks]) -> dict[str, str]:
    """One name for all cells of each target. `landmarks` are by the records' `samples`."""
    exact, loose = defaultdict(set), defaultdict(set)
    for target, record in targets:
        exact[target].add(meaning(record, target, landmarks.get(record.samples, {})))
        loose[target].add(meaning(record, target, {}))
    names = {}
    for target in exact:
        moving = {re.sub(r"\((median|[-+0-9.e, ]+)\)", "(point)", x) for x in exact[target]}
        fewest = min(exact[target], loose[target], moving, key=len)
        names[target] = listed(sorted(fewest), "or") if len(fewest) < 3 else f"the chosen {target}"
    return _unique(names)

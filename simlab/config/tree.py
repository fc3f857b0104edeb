"""Trees of settings: setting a dotted key, and tying one key to another.

A *tree* is a nested mapping, as a YAML file gives it. It is never changed in place, since the cells of a sweep
share its branches.

A *tie* is Hydra's interpolation, ``${dgp.params.rho}``. simlab fills ties in itself. OmegaConf would run any
resolver, let a few lines expand without bound, and turn ``2 * ${a}`` into ``2 * x + 1``.
"""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import SimlabError, shorten, unknown
from ..settings import flatten
from .yaml_files import scalar

DELETE = "~delete~"  # as a value, it removes its key

_TIE = re.compile(r"\$\{(?P<key>[^{}:]*)\}|\$\{oc\.env:\s*(?P<variable>\w+)\s*(?:,(?P<default>[^{}]*))?\}")
_MACHINE_KEYS = ("out", "jobs", "scheduler", "shard")  # only these may read the environment, or each other
_ARITHMETIC_KEYS = ("dgp", "method", "alternative", "h0", "seed", "reps")  # where ${a} in a text means (a)
_MAX_CHAIN = 20  # ties that lead to ties
_MAX_TEXT = 100_000  # characters that a value may expand to
_MAX_NESTED_TEXT = 1000  # the same for a list or mapping that another tie repeats


def head(key: str) -> str:
    """Return the first part of a dotted key."""
    return key.partition(".")[0]


def nested(settings: Mapping[str, Any], tree: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a tree, by default an empty one, with each of the dotted settings assigned in turn."""
    result = dict(tree or {})
    for key, value in settings.items():
        result = assigned(result, key, value)
    return result


def assigned(tree: Mapping[str, Any], key: str, value: Any, above: str = "") -> dict[str, Any]:
    """Return a copy of a tree with a dotted key set. `above` is the path to this tree, for errors.

    A mapping is merged into the old one. Under the roles it replaces it, as one set of regressors does another.
    """
    part, _, rest = key.partition(".")
    part = _existing_key(tree, part)
    where = above + part
    old = tree.get(part)
    result = dict(tree)
    if rest:
        if not isinstance(old, Mapping | None):
            raise SimlabError(f"unknown key {where}.{rest}; did you mean {where!r}?")
        result[part] = assigned(old or {}, rest, value, f"{where}.")
    elif isinstance(value, str) and value == DELETE:
        if part not in tree:
            raise unknown("key", where, [above + name for name in tree], f"~{where}")
        del result[part]
    elif isinstance(value, Mapping) and isinstance(old, Mapping) and not where.startswith("dgp.roles"):
        for name, item in value.items():
            result[part] = assigned(result[part], str(name), item, f"{where}.")
    else:
        result[part] = value
    return result


def _existing_key(tree: Mapping[str, Any], part: str) -> str:
    """Return the key of a tree that `part` means, if any: g stands for g(x, z), and spaces do not count."""
    for key in tree:
        if key.replace(" ", "") == part.replace(" ", "") or key.partition("(")[0].strip() == part:
            return key
    return part


def tied(
    tree: Mapping[str, Any], parts: Iterable[str] | None = None, names: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Return some top-level `parts` of a tree, by default all, with their ties filled in.

    A tie may lead anywhere in the tree. Inside a text, as in ``out: runs/${dgp}``, a group stands for its entry
    in `names`.
    """
    filler = _TieFiller(tree, names or {})
    wanted = tree if parts is None else parts
    return {part: filler.fill(tree[part], part) for part in wanted if part in tree}


def check_ties(value: Any, where: str = "") -> None:
    """Refuse a malformed tie, and Hydra's resolvers, which can run code or copy the environment into a report."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            check_ties(item, f"{where}.{key}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            check_ties(item, where)
    elif isinstance(value, str) and "${" in value:
        _check_text(value, where)


def _check_text(text: str, where: str) -> None:
    def drop_if_allowed(tie: re.Match[str]) -> str:
        is_allowed = not tie["variable"] or where in _MACHINE_KEYS
        return "" if is_allowed else tie[0]

    other = re.search(r"\$\{\s*(?P<resolver>[\w.]+):|\$\{", _TIE.sub(drop_if_allowed, text))
    if not other:
        return
    if other["resolver"]:
        problem = f"the resolver {other['resolver']} is not allowed"
    else:
        problem = f"{shorten(text)} is not valid"
    raise SimlabError(
        f"{where}: {problem}; write ${{key}}, or ${{oc.env:NAME}} in {', '.join(_MACHINE_KEYS)}"
    )


class _TieFiller:
    """Fills in the ties of one tree.

    In its methods, `where` is the dotted key of the value at hand, and `chain` the keys whose ties led to it.
    """

    def __init__(self, tree: Mapping[str, Any], names: Mapping[str, str]) -> None:
        self._tree = tree
        self._names = names
        self._filled: dict[str, Any] = {}

    def fill(self, value: Any, where: str, chain: tuple[str, ...] = ()) -> Any:
        """Return a value without ties. A text that is just one tie takes the type of what it leads to."""
        if isinstance(value, Mapping):
            return {key: self.fill(item, f"{where}.{key}", chain) for key, item in value.items()}
        if isinstance(value, list):
            return [self.fill(item, where, chain) for item in value]
        if not isinstance(value, str):
            return value
        if value == "???":
            raise SimlabError(f"{where} is ???, which asks for a value; give one, as in {where}=VALUE")
        if "${" not in value:
            return value

        _check_text(value, where)
        whole = _TIE.fullmatch(value)
        if whole:
            result = self._value_of(whole, where, chain)
        else:
            result = _TIE.sub(lambda tie: self._text_of(tie, where, chain), value)
        limit = _MAX_NESTED_TEXT if chain and isinstance(result, list | dict) else _MAX_TEXT
        if len(str(result)) > limit:
            raise SimlabError(f"{where}: {shorten(value)} expands too far; use fewer ties")
        return result

    def _text_of(self, tie: re.Match[str], where: str, chain: tuple[str, ...]) -> str:
        """Return what replaces a tie inside a longer text."""
        if head(where) in _ARITHMETIC_KEYS:
            return f"({self._value_of(tie, where, chain)})"
        # A variable is not read as a number here, which would cost 007 its zeros.
        verbatim = os.environ.get(tie["variable"]) if tie["variable"] else self._names.get(tie["key"])
        return verbatim or str(self._value_of(tie, where, chain))

    def _value_of(self, tie: re.Match[str], where: str, chain: tuple[str, ...]) -> Any:
        if tie["variable"]:
            return _from_environment(tie["variable"], tie["default"], where)
        key = _absolute_key(tie["key"].strip(), where)
        if key in chain or len(chain) > _MAX_CHAIN:
            raise SimlabError(f"{where}: ${{{key}}} leads back to itself; give one of the keys a value")
        first_word = re.split(r"\W", key.replace(" ", "").lstrip("[]"))[0]
        if first_word in _MACHINE_KEYS and where not in _MACHINE_KEYS:
            raise SimlabError(
                f"{where}: ${{{key}}} depends on the machine, and a study may not; give a value"
            )
        if key not in self._filled:
            self._filled[key] = self.fill(self._look_up(key, where), key, (*chain, key))
        return self._filled[key]

    def _look_up(self, key: str, where: str) -> Any:
        """Return what the tree holds under a key such as ``dgp.params.beta[0]``."""
        node: Any = self._tree
        for part in re.findall(r"[^.\[\]]+", key) or [""]:
            try:
                if isinstance(node, Mapping):
                    node = node[_existing_key(node, part)]
                elif isinstance(node, list):
                    node = node[int(part)]
                else:
                    raise KeyError(part)
            except (LookupError, ValueError):
                raise unknown("key", key, flatten(self._tree), where) from None
        return node


def _absolute_key(key: str, where: str) -> str:
    """Resolve a key with leading dots: one means a neighbour of `where`, and each further one goes a level up."""
    levels_up = len(key) - len(key.lstrip("."))
    if not levels_up:
        return key
    return ".".join([*where.split(".")[:-levels_up], key[levels_up:]])


def _from_environment(variable: str, default: str | None, where: str) -> Any:
    if variable in os.environ:
        return scalar(os.environ[variable])
    if default is None:
        raise SimlabError(
            f"{where}: the environment has no {variable}; set it, or write ${{oc.env:{variable},DEFAULT}}"
        )
    return scalar(default.strip().strip("'\""))

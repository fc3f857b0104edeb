"""Trees of settings: setting dotted keys, and tying one key to another."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import SimlabError, shorten, unknown
from ..settings import flatten
from .yaml_files import scalar

DELETE = "~delete~"
_TIE = re.compile(r"\$\{([^{}:]*)\}|\$\{oc\.env:\s*(\w+)\s*(?:,([^{}]*))?\}")
_FROM_ENVIRONMENT = ("out", "jobs", "scheduler", "shard")
_ARITHMETIC = ("dgp", "method", "alternative", "h0", "seed", "reps")  # where ${a} in a text means (a)
_MAX_TIES, _MAX_TEXT = 20, 100_000


def _spelling(node: Mapping[str, Any], part: str) -> str:
    """The existing key that `part` means: g stands for g(x, z), and spaces do not count."""
    for key in node:
        if key.replace(" ", "") == part.replace(" ", "") or key.partition("(")[0].strip() == part:
            return key
    return part


def assigned(tree: Mapping[str, Any], key: str, value: Any, above: str = "") -> dict[str, Any]:
    """A copy of the tree with a dotted key set. A mapping merges with the old one, except under roles."""
    part, _, rest = key.partition(".")
    part = _spelling(tree, part)
    old, changed, where = tree.get(part), dict(tree), above + part
    if rest:
        if not isinstance(old, Mapping | None):
            raise SimlabError(f"unknown key {where}.{rest}; did you mean {where!r}?")
        changed[part] = assigned(old or {}, rest, value, f"{where}.")
    elif isinstance(value, str) and value == DELETE:
        if part not in tree:
            raise unknown("key", where, [above + name for name in tree], f"~{where}")
        del changed[part]
    elif isinstance(value, Mapping) and isinstance(old, Mapping) and not where.startswith("dgp.roles"):
        changed[part] = old
        for name, item in value.items():
            changed[part] = assigned(changed[part], str(name), item, f"{where}.")
    else:
        changed[part] = value
    return changed


def nested(settings: Mapping[str, Any], tree: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The tree with all the dotted settings."""
    found = dict(tree or {})
    for key, value in settings.items():
        found = assigned(found, key, value)
    return found


def head(key: str) -> str:
    return key.partition(".")[0]


def check_ties(value: Any, where: str = "") -> None:
    """Refuse Hydra's resolvers, which can run code or copy the environment into a report."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            check_ties(item, f"{where}.{key}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            check_ties(item, where)
    elif isinstance(value, str) and "${" in value:
        rest = _TIE.sub(lambda tie: tie[0] if tie[2] and where not in _FROM_ENVIRONMENT else "", value)
        if found := re.search(r"\$\{\s*([\w.]+):|\$\{", rest):
            problem = (
                f"the resolver {found[1]} is not allowed" if found[1] else f"{shorten(value)} is not valid"
            )
            raise SimlabError(
                f"{where}: {problem}; write ${{key}}, or ${{oc.env:NAME}} in {', '.join(_FROM_ENVIRONMENT)}"
            )


def _environment(name: str, default: str | None, where: str) -> Any:
    if name not in os.environ and default is None:
        raise SimlabError(
            f"{where}: the environment has no {name}; set it, or write ${{oc.env:{name},DEFAULT}}"
        )
    return scalar(os.environ.get(name, (default or "").strip().strip("'\"")))


def _at(tree: Mapping[str, Any], key: str, where: str) -> Any:
    node: Any = tree
    for part in re.findall(r"[^.\[\]]+", key) or [""]:
        try:
            node = (
                node[_spelling(node, part)]
                if isinstance(node, Mapping)
                else list.__getitem__(node, int(part))
            )
        except (LookupError, TypeError, ValueError):
            raise unknown("key", key, flatten(tree), where) from None
    return node


def tied(
    tree: Mapping[str, Any], parts: Iterable[str] | None = None, names: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """The `parts` of a tree, with each ``${key}`` replaced. In a text, a group stands for its entry in `names`.

    OmegaConf would run resolvers, bound no expansion, and turn 2 * ${a} into 2 * x + 1.
    """
    done: dict[str, Any] = {}

    def lookup(tie: re.Match[str], where: str, chain: tuple[str, ...]) -> Any:
        if tie[2]:
            return _environment(tie[2], tie[3], where)
        key = tie[1].strip()
        if up := len(key) - len(key.lstrip(".")):
            key = ".".join([*where.split(".")[:-up], key[up:]])
        if key in chain or len(chain) > _MAX_TIES:
            raise SimlabError(f"{where}: ${{{key}}} leads back to itself; give one of the keys a value")
        if (
            re.split(r"\W", key.replace(" ", "").lstrip("[]"))[0] in _FROM_ENVIRONMENT
            and where not in _FROM_ENVIRONMENT
        ):
            raise SimlabError(
                f"{where}: ${{{key}}} depends on the machine, and a study may not; give a value"
            )
        if key not in done:
            done[key] = resolve(_at(tree, key, where), key, (*chain, key))
        return done[key]

    def spelt(tie: re.Match[str], where: str, chain: tuple[str, ...]) -> str:
        if head(where) in _ARITHMETIC:
            return f"({lookup(tie, where, chain)})"
        return (names or {}).get(tie[1]) or os.environ.get(tie[2] or "") or str(lookup(tie, where, chain))

    def resolve(value: Any, where: str, chain: tuple[str, ...]) -> Any:
        if isinstance(value, Mapping):
            return {key: resolve(item, f"{where}.{key}", chain) for key, item in value.items()}
        if isinstance(value, list):
            return [resolve(item, where, chain) for item in value]
        if isinstance(value, str) and value == "???":
            raise SimlabError(f"{where} is ???, which asks for a value; give one, as in {where}=VALUE")
        if not isinstance(value, str) or "${" not in value:
            return value
        check_ties(value, where)
        if whole := _TIE.fullmatch(value):
            found = lookup(whole, where, chain)
        else:
            found = _TIE.sub(lambda tie: spelt(tie, where, chain), value)
        if len(str(found)) * (1 + 99 * bool(chain and isinstance(found, list | dict))) > _MAX_TEXT:
            raise SimlabError(f"{where}: {shorten(value)} expands too far; use fewer ties")
        return found

    return {
        part: resolve(tree[part], part, ()) for part in (tree if parts is None else parts) if part in tree
    }

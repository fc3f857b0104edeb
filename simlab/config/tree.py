"""Trees of settings: setting dotted keys, and tying one key to another."""

import re
from collections.abc import Mapping
from typing import Any

from ..core.errors import SimlabError, shorten, unknown
from ..settings import flatten

DELETE = "~delete~"
_TIE = re.compile(r"\$\{([^{}]*)\}")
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


def tied(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each ``${key}`` by that key's value. Hydra's resolvers, which can run code, are not known."""
    flat = flatten(tree)
    done: dict[str, Any] = {}

    def lookup(key: str, where: str, chain: tuple[str, ...]) -> Any:
        if key not in flat:
            raise unknown("key", key, flat, where)
        if key in chain or len(chain) > _MAX_TIES:
            raise SimlabError(f"{where}: ${{{key}}} leads back to itself; give one of the keys a value")
        if key not in done:
            done[key] = resolve(flat[key], key, (*chain, key))
        return done[key]

    def resolve(value: Any, where: str, chain: tuple[str, ...]) -> Any:
        if isinstance(value, Mapping):
            return {key: resolve(item, f"{where}.{key}".lstrip("."), chain) for key, item in value.items()}
        if isinstance(value, list):
            return [resolve(item, where, chain) for item in value]
        if not isinstance(value, str) or "${" not in value:
            return value
        if whole := _TIE.fullmatch(value):
            found = lookup(whole[1].strip(), where, chain)
        else:
            found = _TIE.sub(lambda tie: f"({lookup(tie[1].strip(), where, chain)})", value)
        if len(str(found)) * (1 + 99 * bool(chain and isinstance(found, list))) > _MAX_TEXT:
            raise SimlabError(f"{where}: {shorten(value)} expands too far; use fewer ties")
        return found

    return resolve(tree, "", ())

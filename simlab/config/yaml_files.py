"""Reading and writing YAML safely, with the scalars of YAML 1.2: 1e-5 is a number, and y, no and on are names."""

import io
import re
from math import isfinite
from pathlib import Path
from typing import Any

import yaml

from ..errors import SimlabError, shorten
from ..text import decode

MAX_BYTES, MAX_VALUES, MAX_DEPTH = 250_000, 50_000, 30

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,300}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def read_yaml(path: Path, where: str) -> dict[str, Any]:
    """The mapping in a file. `where` names it in errors."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SimlabError(f"{where}: cannot be read ({error.strerror}); check the path") from None
    if len(raw) > MAX_BYTES:
        raise SimlabError(f"{where}: is larger than {MAX_BYTES:,} bytes, the limit for a config; shorten it")
    return parse_yaml(decode(raw, where), where)


def parse_yaml(text: str, where: str) -> dict[str, Any]:
    text = text.replace("\xa0", " ").replace("\u2212", "-")  # as pasted from a page or a paper
    try:
        node = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = " ".join(str(error.problem).split())
        fix = "use spaces, not tabs" if "'\\t'" in problem else "check the indentation, colons and brackets"
        raise SimlabError(f"{where}, line {mark.line + 1 if mark else 1}: {problem}; {fix}") from None
    except yaml.YAMLError as error:
        raise SimlabError(f"{where}: {str(error).splitlines()[0]}; remove it") from None
    except _TooDeep:
        raise SimlabError(f"{where}: is nested more than {MAX_DEPTH} deep; flatten it") from None
    if not isinstance(node, yaml.MappingNode):
        found = "is empty" if node is None else "is not a mapping"
        raise SimlabError(f"{where}: {found}; write one key: value per line")
    return _Builder(where).value(node, 0)


class _TooDeep(Exception):
    pass


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text, and gives up on deep nesting before the scanner's look-ahead gets slow."""

    def fetch_more_tokens(self) -> None:
        if self.flow_level + len(self.indents) > MAX_DEPTH:
            raise _TooDeep
        super().fetch_more_tokens()


class _Builder:
    """Expands aliases, counting every value that they make."""

    def __init__(self, where: str) -> None:
        self.where, self.count = where, 0

    def refuse(self, node: yaml.Node, complaint: str) -> SimlabError:
        return SimlabError(f"{self.where}, line {node.start_mark.line + 1}: {complaint}")

    def value(self, node: yaml.Node, depth: int) -> Any:
        self.count += 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
        if self.count > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise self.refuse(node, f"expands to more than {limits}; use fewer aliases")
        if node.tag not in (f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")):
            raise self.refuse(node, f"the tag {shorten(node.tag)} is not allowed; write a plain value")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else scalar(node.value)
        merged, own = {}, {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be plain text; write a, b: and not [a, b]:")
            if key.value in own:
                raise self.refuse(key, f"the key {shorten(key.value)} is given twice; keep one")
            value = self.value(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged.update(value)
            else:
                own[key.value] = value
        return merged | own


def scalar(text: str) -> Any:
    """Unquoted text as null, a truth value, a number or else itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    return int(text) if _INTEGER.fullmatch(text) else float(text) if _FLOAT.fullmatch(text) else text


class _Dumper(yaml.SafeDumper):
    """Quotes just the text that `scalar` would take for something else, and puts short lists on one line."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0] and value != "<<":
            name = {type(None): "null", bool: "bool", int: "int", float: "float"}.get(
                type(scalar(value)), "str"
            )
            return f"tag:yaml.org,2002:{name}"
        return super().resolve(kind, value, implicit)

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, float) and not isfinite(data):
            data = str(data)
        if isinstance(data, str) and "\n" in data:
            return self.represent_scalar("tag:yaml.org,2002:str", data, "|")
        node = super().represent_data(data)
        if isinstance(data, dict) and len(str(data)) > 120:
            node.flow_style = False  # type: ignore[attr-defined]
        return node


def yaml_text(tree: dict[str, Any], compact: bool = True) -> str:
    """Text that `parse_yaml` reads as the same tree."""
    node = _Dumper(
        io.StringIO(), default_flow_style=None if compact else False, sort_keys=False
    ).represent_data(tree)
    node.flow_style = False
    return yaml.serialize(node, Dumper=_Dumper, allow_unicode=True, width=110)

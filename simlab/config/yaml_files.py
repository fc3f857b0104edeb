"""Reading and writing YAML, with the scalars of YAML 1.2, and with limits that make any file safe to read.

PyYAML follows YAML 1.1, in which ``1e-5`` is text and ``no`` and ``on`` are truth values. Those are numbers and
variables to an econometrician. So PyYAML only parses a file into nodes, and the values are made here.
"""

import io
import re
from math import isfinite
from pathlib import Path
from typing import Any

import yaml

from ..errors import SimlabError, shorten
from ..text import decode

MAX_BYTES = 250_000
MAX_VALUES = 50_000  # once the aliases are expanded
MAX_DEPTH = 30

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,300}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = (_TAG + "str", _TAG + "seq", _TAG + "map")
_SCALAR_TAGS = {type(None): "null", bool: "bool", int: "int", float: "float", str: "str"}
_LONGEST_INLINE_MAPPING = 120  # characters


def read_yaml(path: Path, where: str) -> dict[str, Any]:
    """Return the mapping in a file, which errors call `where`."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SimlabError(f"{where}: cannot be read ({error.strerror}); check the path") from None
    if len(content) > MAX_BYTES:
        raise SimlabError(f"{where}: is larger than {MAX_BYTES:,} bytes, the limit for a config; shorten it")
    return parse_yaml(decode(content, where), where)


def parse_yaml(text: str, where: str) -> dict[str, Any]:
    """Return the mapping in a text. A mistake in it gets one line, with its line number."""
    text = text.replace("\xa0", " ").replace("\u2212", "-")  # as pasted from a page or a paper
    try:
        node = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        problem = " ".join(str(error.problem).split())
        fix = "use spaces, not tabs" if "'\\t'" in problem else "check the indentation, colons and brackets"
        raise SimlabError(f"{where}, line {line}: {problem}; {fix}") from None
    except yaml.YAMLError as error:
        raise SimlabError(f"{where}: {str(error).splitlines()[0]}; remove it") from None
    except _TooDeep:
        raise SimlabError(f"{where}: is nested more than {MAX_DEPTH} deep; flatten it") from None
    if not isinstance(node, yaml.MappingNode):
        problem = "is empty" if node is None else "is not a mapping"
        raise SimlabError(f"{where}: {problem}; write one key: value per line")
    return _ValueBuilder(where).value(node, 0)


def scalar(text: str) -> Any:
    """Read unquoted text as None, a truth value, a number, or else as itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return text


def yaml_text(tree: dict[str, Any], compact: bool = True) -> str:
    """Return text that `parse_yaml` reads as the same tree. If `compact`, short lists and mappings take one line."""
    dumper = _Dumper(io.StringIO(), default_flow_style=None if compact else False, sort_keys=False)
    node = dumper.represent_data(tree)
    node.flow_style = False
    return yaml.serialize(node, Dumper=_Dumper, allow_unicode=True, width=110)


class _TooDeep(Exception):
    pass


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text, and gives up on deep nesting before the scanner's look-ahead gets slow."""

    def fetch_more_tokens(self) -> None:
        if self.flow_level + len(self.indents) > MAX_DEPTH:
            raise _TooDeep
        super().fetch_more_tokens()


class _ValueBuilder:
    """Makes plain values of a file's nodes. It counts them, since a few aliases of aliases can make billions."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._count = 0

    def value(self, node: yaml.Node, depth: int) -> Any:
        self._count += 1
        if isinstance(node, yaml.ScalarNode):
            self._count += len(node.value) // 100  # a long text counts as several values
        if self._count > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise self._error(node, f"expands to more than {limits}; use fewer aliases")
        if node.tag not in _PLAIN_TAGS:
            raise self._error(node, f"the tag {shorten(node.tag)} is not allowed; write a plain value")
        if isinstance(node, yaml.ScalarNode):
            is_quoted = bool(node.style)
            return node.value if is_quoted else scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        return self._mapping(node, depth)

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        """The keys that are written out win over those that ``<<: *alias`` brings in."""
        inherited = {}
        written = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be plain text; write a, b: and not [a, b]:")
            if key.value in written:
                raise self._error(key, f"the key {shorten(key.value)} is given twice; keep one")
            value = self.value(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                inherited.update(value)
            else:
                written[key.value] = value
        return inherited | written

    def _error(self, node: yaml.Node, complaint: str) -> SimlabError:
        return SimlabError(f"{self._where}, line {node.start_mark.line + 1}: {complaint}")


class _Dumper(yaml.SafeDumper):
    """Quotes just the text that `scalar` would take for something else, and writes text of several lines as such."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        is_unquoted = kind is yaml.ScalarNode and implicit[0]
        if is_unquoted and value != "<<":
            return _TAG + _SCALAR_TAGS[type(scalar(value))]
        return super().resolve(kind, value, implicit)

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, float) and not isfinite(data):
            data = str(data)
        if isinstance(data, str) and "\n" in data:
            return self.represent_scalar(_TAG + "str", data, "|")
        node = super().represent_data(data)
        if isinstance(data, dict) and len(str(data)) > _LONGEST_INLINE_MAPPING:
            node.flow_style = False  # type: ignore[attr-defined]
        return node

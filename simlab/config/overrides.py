"""Hydra's override grammar, widened so that expressions and paths need no quotes of their own."""

import re
from collections.abc import Collection, Iterable
from itertools import islice
from math import isclose
from typing import Any

from ..errors import SimlabError, shorten
from .tree import DELETE
from .yaml_files import MAX_DEPTH, scalar

MAX_CELLS = 10_000
_MAX_LENGTH = 100_000


def read_overrides(
    arguments: Iterable[str], verbatim: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The fixed settings and the swept ones. The values of `verbatim` keys stay text."""
    settings: dict[str, Any] = {}
    sweep: dict[str, list[Any]] = {}
    for argument in arguments:
        head, equals, text = argument.partition("=")
        key = head.strip().lstrip("+~")
        sweep.pop(key, None)
        settings.pop(key, None)
        if head.startswith("~"):
            settings[key] = DELETE
        elif not equals or not key or key.startswith("-"):
            example = f"{key.lstrip('-')}={text or 'VALUE'}" if key.startswith("--") else "reps=1000"
            raise SimlabError(f"{shorten(argument)} is not a setting; write key=value, such as {example}")
        elif key in verbatim:
            settings[key] = _unquoted(text) or text
        elif len(text) > _MAX_LENGTH:
            raise SimlabError(f"{key}: the value has {len(text):,} characters; the limit is {_MAX_LENGTH:,}")
        else:
            pieces = _split(text, key)
            values = [value for piece in pieces for value in _values(piece, key)]
            if len(pieces) > 1 or _is_sweep(pieces[0]):
                sweep[key] = values
            else:
                settings[key] = values[0]
    return settings, sweep


def _unquoted(text: str) -> str | None:
    found = re.fullmatch(r"'([^']*)'|\"([^\"]*)\"", text)
    return found and found[0][1:-1]


def _split(text: str, key: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    pieces, depth, last = [], 0, 0
    for token in re.finditer(r"""'[^']*'|"[^"]*"|[][(){},]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth > 4 * MAX_DEPTH:
            raise SimlabError(f"{key}: the value is nested more than {4 * MAX_DEPTH} deep; simplify it")
        if token[0] == "," and depth == 0:
            pieces.append(text[last : token.start()].strip())
            last = token.end()
    pieces.append(text[last:].strip())
    if "" in pieces:
        raise SimlabError(f"{key}={shorten(text)} lacks a value; write a list as 1,2 with no spaces")
    return pieces


def _is_sweep(piece: str) -> bool:
    return re.match(r"(range|choice|sort)\s*\(", piece) is not None


def _values(piece: str, key: str) -> list[Any]:
    if not _is_sweep(piece):
        return [read_value(piece, key)]
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        override = OverridesParser.create().parse_override(f"key={piece}")
        values: list[Any] = list(islice(override.sweep_iterator(), MAX_CELLS + 1))
        stop = getattr(override.value(), "stop", None)  # a range of floats may reach it through rounding
        values = [x for x in values if stop is None or not isclose(x, stop, rel_tol=1e-13, abs_tol=1e-15)]
    except (HydraException, ValueError, TypeError, ArithmeticError, RecursionError):
        values = []
    if not 0 < len(values) <= MAX_CELLS:
        fix = "write range(start,stop) or range(start,stop,step), where stop is left out"
        raise SimlabError(f"{key}={shorten(piece)} must give 1 to {MAX_CELLS:,} values; {fix}")
    return [float(f"{round(x, 15):.12g}") if isinstance(x, float) else getattr(x, "text", x) for x in values]


def read_value(piece: str, key: str) -> Any:
    """Scalars read as they do in a file, so that a number is the same in both."""
    if (text := _unquoted(piece)) is not None:
        return text
    if piece[0] + piece[-1] not in ("[]", "{}") or re.fullmatch(
        r"\[[^]['\"]*\].+", piece
    ):  # or [1, 2] @ z[:2]
        return scalar(piece)
    items = _split(piece[1:-1], key) if piece[1:-1].strip() else []
    if piece[0] == "[":
        return [read_value(item, key) for item in items]
    pairs = [[part.strip() for part in item.split(":", 1)] for item in items]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise SimlabError(f"{key}={shorten(piece)} is not a mapping; write {{name: value, ...}}")
    return {_unquoted(name) or name: read_value(value, key) for name, value in pairs}


def read_axis(key: str, values: Any) -> list[Any]:
    """The values of a swept key in a file: a list, one value, or text such as 1,2 and range(3,7)."""
    if isinstance(values, str):
        return [value for piece in _split(values, key) for value in _values(piece, key)]
    return values if isinstance(values, list) else [values]

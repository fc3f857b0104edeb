"""Reading a command's ``key=value`` arguments.

The grammar is Hydra's, widened so that expressions and paths need no quotes::

    dgp.n=250                    a setting
    dgp.n=250,750                a sweep; so are range(3,7) and choice(a,b)
    method.tests=[wald,sqlr]     a list; {y2: h} is a mapping
    dgp.draw.x=normal(6,1)       text, which Hydra would take for a call of one of its functions
    ~dgp.roles.cluster           the removal of a key
    methods."K=5".sieve.dim=3    a key with an equals sign in a label

Only the sweep functions go to Hydra's parser.
"""

import re
from collections.abc import Collection, Iterable
from itertools import islice
from math import isclose
from typing import Any

from ..errors import SimlabError, shorten
from .tree import DELETE
from .yaml_files import MAX_DEPTH, scalar

MAX_CELLS = 10_000
_MAX_LENGTH = 100_000  # characters of one value
_MAX_BRACKETS = 4 * MAX_DEPTH
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_QUOTED_PART = re.compile(r'(?<![^.])"([^"]*)"')  # of a key
_KEY = re.compile(rf"({_QUOTED_PART.pattern}|[^=])*")
_QUOTED_OR_PUNCTUATION = re.compile(_QUOTED.pattern + r"|[][(){},]")
_SWEEP_FUNCTION = re.compile(r"(range|choice|sort)\s*\(")
_STARTS_WITH_A_LIST = re.compile(r"\[[^]['\"]*\].+")  # an expression such as [1, 2] @ z[:2]


def read_overrides(
    arguments: Iterable[str], verbatim: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Return the fixed settings and the swept ones, by dotted key.

    The last argument for a key wins. The values of the `verbatim` keys stay text.
    """
    settings: dict[str, Any] = {}
    sweep: dict[str, list[Any]] = {}
    for argument in arguments:
        left = _KEY.match(argument)[0]  # type: ignore[index]
        _, equals, text = argument.removeprefix(left).partition("=")
        key = _QUOTED_PART.sub(r"\1", left.strip().lstrip("+~"))
        sweep.pop(key, None)
        settings.pop(key, None)
        if left.startswith("~"):
            settings[key] = DELETE
        elif not equals or not key or key.startswith("-"):
            example = f"{key.lstrip('-')}={text or 'VALUE'}" if key.startswith("--") else "reps=1000"
            raise SimlabError(f"{shorten(argument)} is not a setting; write key=value, such as {example}")
        elif key in verbatim:
            settings[key] = _unquoted(text) or text
        elif len(text) > _MAX_LENGTH:
            raise SimlabError(f"{key}: the value has {len(text):,} characters; the limit is {_MAX_LENGTH:,}")
        else:
            pieces = _split_at_commas(text, key)
            if len(pieces) > 1 or _SWEEP_FUNCTION.match(pieces[0]):
                sweep[key] = _swept_values(pieces, key)
            else:
                settings[key] = read_value(pieces[0], key)
    return settings, sweep


def read_axis(key: str, values: Any) -> list[Any]:
    """Return the values of a key that a file sweeps over a list, one value, or text such as 1,2 or range(3,7)."""
    if isinstance(values, str):
        return _swept_values(_split_at_commas(values, key), key)
    return values if isinstance(values, list) else [values]


def read_value(text: str, key: str) -> Any:
    """Read one value: quoted text, a list, a mapping, or a scalar, which means what it would in a file."""
    if _QUOTED.fullmatch(text):
        return text[1:-1]
    brackets = text[0] + text[-1]
    if brackets not in ("[]", "{}") or _STARTS_WITH_A_LIST.fullmatch(text):
        return scalar(text)
    inside = text[1:-1]
    items = _split_at_commas(inside, key) if inside.strip() else []
    if brackets == "[]":
        return [read_value(item, key) for item in items]

    mapping = {}
    for item in items:
        name, _, value = map(str.strip, item.partition(":"))
        if not (name and value):
            raise SimlabError(f"{key}={shorten(text)} is not a mapping; write {{name: value, ...}}")
        mapping[_unquoted(name) or name] = read_value(value, key)
    return mapping


def _unquoted(text: str) -> str | None:
    """Return what stands between a text's quotes, or None if it has none."""
    return text[1:-1] if _QUOTED.fullmatch(text) else None


def _split_at_commas(text: str, key: str) -> list[str]:
    """Split a text at the commas that stand outside brackets and quotes."""
    pieces = []
    depth = 0
    start = 0
    for token in _QUOTED_OR_PUNCTUATION.finditer(text):
        if token[0] in ("(", "[", "{"):
            depth += 1
        elif token[0] in (")", "]", "}"):
            depth -= 1
        elif token[0] == "," and depth == 0:
            pieces.append(text[start : token.start()].strip())
            start = token.end()
        if depth > _MAX_BRACKETS:
            raise SimlabError(f"{key}: the value is nested more than {_MAX_BRACKETS} deep; simplify it")
    pieces.append(text[start:].strip())
    if "" in pieces:
        raise SimlabError(f"{key}={shorten(text)} lacks a value; write a list as 1,2 with no spaces")
    return pieces


def _swept_values(pieces: Iterable[str], key: str) -> list[Any]:
    values = []
    for piece in pieces:
        if _SWEEP_FUNCTION.match(piece):
            values += _expand_sweep_function(piece, key)
        else:
            values.append(read_value(piece, key))
    return values


def _expand_sweep_function(text: str, key: str) -> list[Any]:
    """Return the values of a call such as ``range(0,1,0.1)``."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        values: list[Any] = list(islice(override.sweep_iterator(), MAX_CELLS + 1))
        stop = getattr(override.value(), "stop", None)
        if stop is not None:  # a range of floats may reach it through rounding
            values = [value for value in values if not isclose(value, stop, rel_tol=1e-13, abs_tol=1e-15)]
    except (HydraException, ValueError, TypeError, ArithmeticError, RecursionError):
        values = []
    if not 0 < len(values) <= MAX_CELLS:
        fix = "write range(start,stop) or range(start,stop,step), where stop is left out"
        raise SimlabError(f"{key}={shorten(text)} must give 1 to {MAX_CELLS:,} values; {fix}")
    return [_as_typed(value) for value in values]


def _as_typed(value: Any) -> Any:
    """Return a value of Hydra's as a user would type it: 0.3 for 0.30000000000000004, and quoted text as a str."""
    if isinstance(value, float):
        return float(f"{round(value, 15):.12g}")
    return getattr(value, "text", value)

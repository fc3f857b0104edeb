"""Private. Turns plain config values into frozen dataclasses, checking each once, and back again."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from functools import cache
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from .errors import SimlabError, shorten, unknown
from .expressions import Expression, parse
from .fields import Named, OneOf, Range

T = TypeVar("T")
Constants = Mapping[str, Any]


@dataclass(frozen=True)
class Reader:
    """Annotates a setting that a function of its own makes, from the value, its key and the constants."""

    read: Callable[[object, str, Constants], object]


@cache
def hints(cls: Any) -> dict[str, Any]:
    found = get_type_hints(cls, include_extras=True)
    return {field.name: found[field.name] for field in fields(cls)}


def annotations(hint: object) -> tuple[object, ...]:
    return get_args(hint)[1:] if get_origin(hint) is Annotated else ()


def unannotated(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def _join(where: str, key: object) -> str:
    return f"{where}.{key}" if where else str(key)


def keys(cls: type, prefix: str = "") -> list[str]:
    """Every dotted key of a settings class."""
    found = []
    for name, hint in hints(cls).items():
        key, hint = _join(prefix, name), unannotated(hint)
        found += [key, *(keys(hint, key) if isinstance(hint, type) and is_dataclass(hint) else [])]
    return found


def build(cls: type[T], raw: object, where: str, constants: Constants | None = None) -> T:
    """Make a settings dataclass from a mapping. A number may be an expression in the `constants`."""
    raw, known = {} if raw is None else raw, hints(cls)  # type: ignore[arg-type]
    if not isinstance(raw, Mapping):
        example = _join(where, next(iter(known)))
        raise SimlabError(
            f"{where}={shorten(raw)} is a group of settings; set one of them, such as {example}"
        )
    for key in raw:
        if key not in known:
            raise unknown("key", _join(where, key), keys(cls, where))
    return cls(
        **{key: convert(known[key], value, _join(where, key), constants or {}) for key, value in raw.items()}
    )


def convert(hint: Any, value: Any, where: str, constants: Constants) -> Any:
    """A value as its annotated type."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any or (hint is NoneType and value is None):
        return value
    if origin in (Union, UnionType):
        return _either(arguments, value, where, constants)
    if origin is Annotated:
        return _annotated(hint, value, where, constants)
    if origin is Literal:
        if (value := "none" if value is None else value) not in arguments:
            raise unknown("value", value, arguments, where)
        return value
    if origin is tuple:
        items = (
            list(value) if isinstance(value, list | tuple | np.ndarray) else [] if value is None else [value]
        )
        if arguments[-1] is not ... and len(items) != len(arguments):
            raise SimlabError(f"{where}={shorten(value)} is not an interval; write [low, high]")
        return tuple(convert(arguments[0], item, where, constants) for item in items)
    if origin is Named:
        if not isinstance(value := {} if value is None else value, Mapping):
            raise SimlabError(f"{where}={shorten(value)} is not a mapping; write {{name: value, ...}}")
        return Named({str(k): convert(arguments[0], v, _join(where, k), constants) for k, v in value.items()})
    if hint is Expression:
        return parse(value, where)
    if isinstance(hint, type) and is_dataclass(hint):
        return build(hint, value, where, constants)
    return _scalar(hint, value, where, constants)


def _annotated(hint: object, value: object, where: str, constants: Constants) -> object:
    marks = annotations(hint)
    if reader := next((mark for mark in marks if isinstance(mark, Reader)), None):
        return reader.read(value, where, constants)
    found = convert(unannotated(hint), value, where, constants)
    for mark in marks:
        if isinstance(mark, Range) and found not in mark:
            raise SimlabError(f"{where}={shorten(value)} is out of range; it must be {mark}")
        if isinstance(mark, OneOf) and found not in mark.names:
            raise unknown(mark.what, found, mark.names, where)
    return found


def _scalar(hint: type, value: Any, where: str, constants: Constants) -> Any:
    if hint is str and isinstance(value, str | int | float) and not isinstance(value, bool):
        return str(value)
    if hint is bool and isinstance(value, bool | np.bool_):
        return bool(value)
    if hint in (int, float) and isinstance(value, str | Real) and not isinstance(value, bool):
        if hint is int and isinstance(value, int | np.integer):
            return int(value)
        found = number(value, where, constants)
        if hint is int and abs(found - round(found)) > 1e-9:
            fix = "wrap it in round(), floor() or ceil()" if isinstance(value, str) else "round it"
            raise SimlabError(f"{where}={shorten(value)} is not a whole number; {fix}")
        return round(found) if hint is int else found
    wanted = {str: "a name", bool: "true or false"}.get(hint, "a number")
    raise SimlabError(f"{where}={shorten(value)} is not valid; give {wanted}")


def number(value: Any, where: str, constants: Constants) -> float:
    """A finite number, given as one or as an expression in the `constants`."""
    if not isinstance(value, str) and not (isinstance(value, Real) and abs(value) < 1e308):  # type: ignore[operator]
        raise SimlabError(f"{where}={shorten(value)} is not a finite number; give one")
    if not isinstance(value, str | bool):
        return float(value) + 0.0
    expression = parse(value, where)
    if expression.names == (value,) and value not in (*constants, "pi"):
        raise SimlabError(
            f"{where}={shorten(value)} is not a number; give one, or an expression in the params"
        )
    with np.errstate(all="ignore"):
        found = float(expression.check(constants)({name: np.float64(x) for name, x in constants.items()}))
    if not np.isfinite(found):
        raise SimlabError(f"{where}={shorten(value)} is {found}; give a finite number")
    return found + 0.0


def _either(options: tuple[Any, ...], value: Any, where: str, constants: Constants) -> Any:
    words = [word for option in options if get_origin(option) is Literal for word in get_args(option)]
    if (value is None and NoneType in options) or (isinstance(value, str) and value in words):
        return value
    if words and isinstance(value, str) and value.isidentifier() and value not in constants:
        raise unknown("value", value, [*words, "a number"], where)
    first = next(option for option in options if option is not NoneType and get_origin(option) is not Literal)
    return convert(first, value, where, constants)


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def plain(value: Any, defaults: bool = True, describe: Callable[[Any], Any] = repr) -> Any:
    """Settings as JSON values. Without `defaults`, a release can add a setting and leave this unchanged."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Expression):
        return value.text
    if is_dataclass(value) and (as_config := getattr(value, "as_config", None)):
        return plain(as_config(defaults), defaults, describe)
    if is_dataclass(value):
        chosen = [f.name for f in fields(value) if defaults or getattr(value, f.name) != _default(f)]
        return {name: plain(getattr(value, name), defaults, describe) for name in chosen}
    if isinstance(value, Mapping):
        return {str(key): plain(item, defaults, describe) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item, defaults, describe) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, str | int | float) else describe(value)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one with dotted keys."""
    flat = {}
    for key, value in tree.items():
        nested = isinstance(value, Mapping) and value
        flat.update(flatten(value, _join(prefix, key)) if nested else {_join(prefix, key): value})
    return flat

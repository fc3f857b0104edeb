"""From plain config values to frozen dataclasses of settings, and back.

Every group of keys is a dataclass, whose fields are the keys and whose annotations say what each may hold::

    @dataclass(frozen=True)
    class Bootstrap:
        draws: Annotated[int, Range(1, 100_000)] = 500
        weights: Literal["multinomial", "exponential"] = "multinomial"

`build` checks a mapping against such a class, once and at the boundary, so that the code within can trust its
settings. An error is one line with the dotted key, the value and the fix. A number may be written as an
expression in n and the DGP's params. `plain` goes the other way, for the manifest and for the names of cells.
"""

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
Constants = Mapping[str, Any]  # the values of the names that an expression may use


@dataclass(frozen=True)
class Reader:
    """Annotates a setting that needs a special conversion: ``read(value, dotted_key, constants)``."""

    read: Callable[[object, str, Constants], object]


# From plain values to settings


def build(cls: type[T], raw: object, where: str, constants: Constants | None = None) -> T:
    """Make a settings dataclass from a mapping, or with its defaults from None.

    `where` is the dotted key of the group, for errors. It is empty at the top level.
    """
    types = hints(cls)  # type: ignore[arg-type]
    if raw is None:
        raw = {}
    if not isinstance(raw, Mapping):
        example = _join(where, next(iter(types)))
        raise SimlabError(
            f"{where}={shorten(raw)} is a group of settings; set one of them, such as {example}"
        )
    for key in raw:
        if key not in types:
            raise unknown("key", _join(where, key), keys(cls, where))
    values = {
        key: convert(types[key], value, _join(where, key), constants or {}) for key, value in raw.items()
    }
    return cls(**values)


def convert(hint: Any, value: Any, where: str, constants: Constants) -> Any:
    """Return the value of the dotted key `where` as the type that `hint` annotates, or refuse it."""
    if hint is Any or (hint is NoneType and value is None):
        return value
    origin = get_origin(hint)
    if origin in (Union, UnionType):
        return _convert_union(get_args(hint), value, where, constants)
    if origin is Annotated:
        return _convert_annotated(hint, value, where, constants)
    if origin is Literal:
        return _convert_word(get_args(hint), value, where)
    if origin is tuple:
        return _convert_tuple(get_args(hint), value, where, constants)
    if origin is Named:
        return _convert_mapping(get_args(hint)[0], value, where, constants)
    if hint is Expression:
        return parse(value, where)
    if _is_group(hint):
        return build(hint, value, where, constants)
    return _convert_scalar(hint, value, where, constants)


def number(value: Any, where: str, constants: Constants) -> float:
    """Return a finite number that is given as one, or as an expression in the `constants`.

    The result is never -0.0, which would give a cell another name than 0.0 does.
    """
    is_finite = isinstance(value, Real) and abs(value) < 1e308  # type: ignore[operator]
    if not (is_finite or isinstance(value, str)):
        raise SimlabError(f"{where}={shorten(value)} is not a finite number; give one")
    if not isinstance(value, str | bool):
        return float(value) + 0.0
    expression = parse(value, where)
    if expression.names == (value,) and value not in (*constants, "pi"):
        raise SimlabError(
            f"{where}={shorten(value)} is not a number; give one, or an expression in the params"
        )
    evaluate = expression.check(constants)
    with np.errstate(all="ignore"):
        result = float(evaluate({name: np.float64(constant) for name, constant in constants.items()}))
    if not np.isfinite(result):
        raise SimlabError(f"{where}={shorten(value)} is {result}; give a finite number")
    return result + 0.0


def _convert_union(options: tuple[Any, ...], value: Any, where: str, constants: Constants) -> Any:
    """Convert to one type that may be joined by None and by some words, as in ``int | Literal["aic"] | None``."""
    words: list[str] = []
    types = []
    for option in options:
        if get_origin(option) is Literal:
            words += get_args(option)
        elif option is not NoneType:
            types.append(option)
    if value is None and NoneType in options:
        return None
    if words and isinstance(value, str):
        if value in words:
            return value
        if value.isidentifier() and value not in constants:
            raise unknown("value", value, [*words, "a number"], where)
    return convert(types[0], value, where, constants)


def _convert_annotated(hint: object, value: object, where: str, constants: Constants) -> object:
    marks = annotations(hint)
    for mark in marks:
        if isinstance(mark, Reader):
            return mark.read(value, where, constants)
    converted = convert(unannotated(hint), value, where, constants)
    for mark in marks:
        if isinstance(mark, Range) and converted not in mark:
            raise SimlabError(f"{where}={shorten(value)} is out of range; it must be {mark}")
        if isinstance(mark, OneOf) and converted not in mark.names:
            raise unknown(mark.what, converted, mark.names, where)
    return converted


def _convert_word(words: tuple[str, ...], value: Any, where: str) -> str:
    word = "none" if value is None else value
    if word not in words:
        raise unknown("value", word, words, where)
    return word


def _convert_tuple(
    item_hints: tuple[Any, ...], value: Any, where: str, constants: Constants
) -> tuple[Any, ...]:
    """Convert to a list of any length, for which one item may stand, or to the two ends of an interval."""
    if isinstance(value, list | tuple | np.ndarray):
        items = list(value)
    elif value is None:
        items = []
    else:
        items = [value]
    if item_hints[-1] is not ... and len(items) != len(item_hints):
        raise SimlabError(f"{where}={shorten(value)} is not an interval; write [low, high]")
    return tuple(convert(item_hints[0], item, where, constants) for item in items)


def _convert_mapping(item_hint: Any, value: Any, where: str, constants: Constants) -> Named[Any]:
    if value is None:
        return Named()
    if not isinstance(value, Mapping):
        raise SimlabError(f"{where}={shorten(value)} is not a mapping; write {{name: value, ...}}")
    return Named(
        {str(name): convert(item_hint, item, _join(where, name), constants) for name, item in value.items()}
    )


def _convert_scalar(hint: type, value: Any, where: str, constants: Constants) -> Any:
    if hint is bool and isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, bool):  # which Python counts among the numbers
        if hint is str and isinstance(value, str | int | float):
            return str(value)
        if hint is float and isinstance(value, str | Real):
            return number(value, where, constants)
        if hint is int and isinstance(value, str | Real):
            return _whole_number(value, where, constants)
    wanted = {str: "a name", bool: "true or false"}.get(hint, "a number")
    raise SimlabError(f"{where}={shorten(value)} is not valid; give {wanted}")


def _whole_number(value: Any, where: str, constants: Constants) -> int:
    if isinstance(value, int | np.integer):  # a float would lose the last digits of a long seed
        return int(value)
    result = number(value, where, constants)
    if abs(result - round(result)) > 1e-9:
        fix = "wrap it in round(), floor() or ceil()" if isinstance(value, str) else "round it"
        raise SimlabError(f"{where}={shorten(value)} is not a whole number; {fix}")
    return round(result)


# From settings to plain values


def plain(value: Any, defaults: bool = True, describe: Callable[[Any], Any] = repr) -> Any:
    """Return settings as JSON values.

    Parameters
    ----------
    defaults : whether to include the settings that have their default values. Without them, a release can add
        a setting and leave the names of cells as they were.
    describe : gives what stands for any other object, such as a function.
    """
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Expression):
        return value.text
    if is_dataclass(value):
        return plain(_as_mapping(value, defaults), defaults, describe)
    if isinstance(value, Mapping):
        return {str(key): plain(item, defaults, describe) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item, defaults, describe) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, str | int | float) else describe(value)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested mappings as one mapping with dotted keys. An empty mapping stays as a value."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, _join(prefix, key)))
        else:
            flat[_join(prefix, key)] = value
    return flat


def _as_mapping(group: Any, defaults: bool) -> Any:
    """Return a dataclass's keys and values. One whose keys are not its fields gives them through `as_config`."""
    if hasattr(group, "as_config"):
        return group.as_config(defaults)
    values = {}
    for field in fields(group):
        value = getattr(group, field.name)
        if defaults or value != _default(field):
            values[field.name] = value
    return values


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


# Reading a settings class


@cache
def hints(cls: Any) -> dict[str, Any]:
    """Return the annotation of each field of a settings class."""
    annotated = get_type_hints(cls, include_extras=True)
    return {field.name: annotated[field.name] for field in fields(cls)}


def keys(cls: type, prefix: str = "") -> list[str]:
    """List the dotted keys of a settings class, with those of the groups inside it."""
    dotted = []
    for name, hint in hints(cls).items():
        key = _join(prefix, name)
        dotted.append(key)
        if _is_group(unannotated(hint)):
            dotted += keys(unannotated(hint), key)
    return dotted


def annotations(hint: object) -> tuple[object, ...]:
    """Return the marks of ``Annotated[type, *marks]``; a bare type has none."""
    return get_args(hint)[1:] if get_origin(hint) is Annotated else ()


def unannotated(hint: Any) -> Any:
    """Return the type in ``Annotated[type, *marks]``, or a bare type as it is."""
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def _is_group(hint: object) -> bool:
    return isinstance(hint, type) and is_dataclass(hint)


def _join(where: str, key: object) -> str:
    return f"{where}.{key}" if where else str(key)

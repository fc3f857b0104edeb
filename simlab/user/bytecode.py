"""What a function's compiled code does and reads, whatever its comments, docstrings and place in the file."""

import dis
import hashlib
import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile
from types import CodeType
from typing import Any

_CALLING = (
    inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
)  # fmt: skip
_IMPORTERS = ("import_module", "__import__")


@dataclass(frozen=True)
class Import:
    module: str | None  # None if the name is computed
    level: int = 0
    names: tuple[str, ...] = ()
    guarded: bool = False  # the code can go on without the module


@dataclass
class Reading:
    digest: str
    chains: list[tuple[str, ...]] = field(default_factory=list)  # a global, and the attributes taken from it
    imports: list[Import] = field(default_factory=list)


def formula_names(text: str) -> list[str]:
    """The globals that a formula such as ``y ~ spline(x)``, or a query such as ``x > @cut``, may look up."""
    if "~" in text:
        return re.findall(r"(?<![\w.])([^\W\d]\w*)(?=[(.])", text) + [
            name for inside in re.findall(r"\((.*)\)", text) for name in re.findall(r"[^\W\d]\w*", inside)
        ]
    return re.findall(r"@([^\W\d]\w*)", text)


@lru_cache(4096)
def read(code: CodeType) -> Reading:
    """Of a function together with those defined inside it."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    spelt = [
        (step.opname, _constant(code.co_consts[step.arg or 0]) if step.opcode in dis.hasconst else step.arg)
        for step in steps
    ]
    calling = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & _CALLING
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    whole = repr([spelt, calling, names, code.co_exceptiontable])
    reading = Reading(hashlib.sha256(whole.encode()).hexdigest())
    steps = [step for step in steps if step.opname not in ("PUSH_NULL", "PRECALL")]
    guarded = any(step.opname == "CHECK_EXC_MATCH" for step in steps) or _has_bare_except(steps)
    for j, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            reading.chains.append((step.argval, *_attributes(steps, j + 1)))
        elif step.opname == "IMPORT_NAME":
            level, wanted = steps[j - 2].argval, steps[j - 1].argval
            reading.imports.append(Import(step.argval, level, wanted or (), guarded))
        elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
            reading.chains += [(name,) for name in formula_names(step.argval)]
        if step.opname.startswith("LOAD") and step.opname != "LOAD_CONST" and step.argval in _IMPORTERS:
            named = steps[j + 1].opname == "LOAD_CONST" and steps[j + 2].opname == "CALL"
            reading.imports.append(Import(str(steps[j + 1].argval) if named else None, guarded=guarded))
    for inner in (read(x) for x in code.co_consts if isinstance(x, CodeType)):
        reading.chains += inner.chains
        reading.imports += inner.imports
    return reading


def _has_bare_except(steps: Sequence[dis.Instruction]) -> bool:
    return any(x.opname == "PUSH_EXC_INFO" and steps[j + 1].opname == "POP_TOP" for j, x in enumerate(steps))


def _attributes(steps: Sequence[dis.Instruction], start: int) -> Iterator[str]:
    def takes(j: int) -> bool:
        return steps[j].opname in ("LOAD_ATTR", "LOAD_METHOD")

    return (steps[j].argval for j in takewhile(takes, range(start, len(steps))))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return read(value).digest
    if isinstance(value, frozenset):
        return sorted(repr(_constant(item)) for item in value)
    return tuple(map(_constant, value)) if isinstance(value, tuple) else repr(value)

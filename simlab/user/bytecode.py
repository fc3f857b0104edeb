"""What a function's compiled code does, and which globals and modules it reads.

The source is of no use for this: a notebook's may be gone, and a file may have changed since it was imported.
So `read_code` goes through the instructions. Its digest leaves out comments, docstrings and line numbers, and
`reach` follows the globals and imports that it lists.
"""

import dis
import hashlib
import inspect
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

Chain = tuple[str, ...]  # a global and the attributes taken from it: ("np", "linalg", "solve")

_CALLING_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_PADDING = ("EXTENDED_ARG", "NOP")  # the compiler keeps a NOP only to mark a line
_CALL_SETUP = ("PUSH_NULL", "PRECALL")
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_IMPORT_FUNCTIONS = ("import_module", "__import__")
# The body of a class stores these about itself. Python 3.13 added the last two.
_CLASS_NOTES = ("__doc__", "__firstlineno__", "__static_attributes__")
_IDENTIFIER = r"[^\W\d]\w*"


@dataclass(frozen=True)
class Import:
    """An import inside a function.

    Attributes
    ----------
    module : its name, or None if the function computes that.
    level : the number of leading dots in a relative import.
    names : what ``from module import ...`` takes.
    guarded : whether the function catches exceptions, and so may go on without the module.
    """

    module: str | None
    level: int = 0
    names: tuple[str, ...] = ()
    guarded: bool = False


@dataclass(frozen=True)
class CodeSummary:
    """The digest of some code, with the globals that it reads and the imports that it makes."""

    digest: str
    chains: list[Chain]
    imports: list[Import]


@lru_cache(4096)
def read_code(code: CodeType) -> CodeSummary:
    """Summarise a function's code, together with that of the functions and classes defined inside it."""
    steps = _effective_steps(code)
    digest = _digest(code, steps)
    steps = [step for step in steps if step.opname not in _CALL_SETUP]
    chains = _global_chains(steps)
    imports = _imports(steps)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = read_code(constant)
            chains += inner.chains
            imports += inner.imports
    return CodeSummary(digest, chains, imports)


def formula_names(text: str) -> list[str]:
    """Return the globals that a formula such as ``y ~ spline(x)`` or a query such as ``x > @cut`` may look up."""
    if "~" not in text:
        return re.findall(rf"@({_IDENTIFIER})", text)
    names = re.findall(rf"(?<![\w.])({_IDENTIFIER})(?=[(.])", text)
    for arguments in re.findall(r"\((.*)\)", text):
        names += re.findall(_IDENTIFIER, arguments)
    return names


def _effective_steps(code: CodeType) -> list[dis.Instruction]:
    """Return the instructions, less those that only record a docstring or a place in the file."""
    steps: list[dis.Instruction] = []
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME" and step.argval in _CLASS_NOTES:
            steps.pop()  # which loaded the value
        elif step.opname not in _PADDING:
            steps.append(step)
    return steps


def _digest(code: CodeType, steps: Sequence[dis.Instruction]) -> str:
    """Hash the signature, the steps and the ``try`` blocks.

    An instruction refers to constants, names and other instructions by numbers, which a docstring shifts. So
    constants and names are spelt out, and a jump's target is counted among the `steps`.
    """
    offsets = [step.offset for step in steps]
    listing = []
    for step in steps:
        argument: Any = step.arg
        if step.opcode in dis.hasconst:
            argument = _spelt_constant(code.co_consts[step.arg or 0])
        elif step.opcode in dis.hasname:
            argument = step.argrepr
        elif step.opcode in dis.hasjrel:
            argument = bisect_left(offsets, step.argval)
        listing.append((step.opname, argument))

    try_blocks = []
    for block in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        try_blocks.append([bisect_left(offsets, offset) for offset in (block.start, block.end, block.target)])

    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    variables = code.co_varnames, code.co_freevars, code.co_cellvars
    text = repr([counts, code.co_flags & _CALLING_FLAGS, variables, listing, try_blocks])
    return hashlib.sha256(text.encode()).hexdigest()


def _spelt_constant(value: Any) -> Any:
    """Spell a constant in the same way in every process, though the order within a set differs."""
    if isinstance(value, CodeType):
        return read_code(value).digest
    if isinstance(value, frozenset):
        return sorted(repr(_spelt_constant(item)) for item in value)
    if isinstance(value, tuple):
        return tuple(map(_spelt_constant, value))
    return repr(value)


def _global_chains(steps: Sequence[dis.Instruction]) -> list[Chain]:
    """List the globals that the steps load, and those that a formula among their constants may name."""
    chains: list[Chain] = []
    for position, step in enumerate(steps):
        if step.opname in _GLOBAL_LOADS:
            end = position + 1
            while end < len(steps) and steps[end].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                end += 1
            chains.append(tuple(link.argval for link in steps[position:end]))
        elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
            chains += [(name,) for name in formula_names(step.argval)]
    return chains


def _imports(steps: Sequence[dis.Instruction]) -> list[Import]:
    """List the import statements, and the calls of ``import_module`` and ``__import__``."""
    guarded = _catches_exceptions(steps)
    imports = []
    for position, step in enumerate(steps):
        loads_a_name = step.opname.startswith("LOAD") and step.opname != "LOAD_CONST"
        if step.opname == "IMPORT_NAME":
            level, names = steps[position - 2 : position]
            imports.append(Import(step.argval, level.argval, names.argval or (), guarded))
        elif loads_a_name and step.argval in _IMPORT_FUNCTIONS:
            is_literal = steps[position + 1].opname == "LOAD_CONST" and steps[position + 2].opname == "CALL"
            module = str(steps[position + 1].argval) if is_literal else None
            imports.append(Import(module, guarded=guarded))
    return imports


def _catches_exceptions(steps: Sequence[dis.Instruction]) -> bool:
    for position, step in enumerate(steps):
        is_bare_except = step.opname == "PUSH_EXC_INFO" and steps[position + 1].opname == "POP_TOP"
        if is_bare_except or step.opname == "CHECK_EXC_MATCH":
            return True
    return False

"""Many expressions as the rows of one array, equal to the bit to their values one by one."""

import ast
from collections.abc import Iterable

import numpy as np

from ..core.fields import Array
from ..core.kernels.arithmetic import CONSTANT, GIVEN, KEEP, OPERATIONS, take_steps
from .functions import FUNCTIONS
from .trees import Scope, evaluate, walk

_CODES = {
    name: OPERATIONS.index(operation)
    for name, operation in {
        ast.Add: np.add,
        ast.Sub: np.subtract,
        ast.Mult: np.multiply,
        ast.Div: np.divide,
        "max": np.maximum,
        "min": np.minimum,
    }.items()
}


class Rows:
    """A kernel does their arithmetic in the cache, and common parts once. NumPy gives it the other parts."""

    def __init__(self, trees: Iterable[ast.expr]) -> None:
        self._others: dict[str, tuple[int, ast.expr]] = {}
        self._places: dict[tuple[int, float, float], int] = {}
        for row, tree in enumerate(trees):
            self._step(KEEP, self._place(tree), row)
        self._steps, self.given = np.array(list(self._places), float), len(self._others)

    def _step(self, code: int, a: float, b: float = 0) -> int:
        return self._places.setdefault((code, a, b), len(self._places))

    def _place(self, tree: ast.expr) -> int:
        match tree:
            case ast.Constant(value=int(number) | float(number)):
                return self._step(CONSTANT, number)
            case ast.BinOp(left=a, op=ast.Pow(), right=ast.Constant(value=2 | 3 | 4 as power)) if _varies(a):
                base, times = self._place(a), _CODES[ast.Mult]
                square = self._step(times, base, base)
                return square if power == 2 else self._step(times, square, base if power == 3 else square)
            case ast.BinOp(left=a, op=operator, right=b) if type(operator) in _CODES:
                return self._step(_CODES[type(operator)], self._place(a), self._place(b))
            case ast.Call(func=ast.Name(id=name), args=[a, b]) if name in _CODES:
                return self._step(_CODES[name], self._place(a), self._place(b))
        return self._step(GIVEN, self._others.setdefault(ast.dump(tree), (len(self._others), tree))[0])

    def write(self, variables: Scope, out: Array) -> None:
        """Into ``(R, k, n)`` room."""
        given = np.empty((len(out), self.given, out.shape[-1]))
        for row, tree in self._others.values():
            given[:, row] = evaluate(tree, variables, FUNCTIONS)
        take_steps(self._steps, given, out)


def _varies(tree: ast.expr) -> bool:
    """The power of a single number is not a product, and rounds otherwise."""
    return any(isinstance(node, ast.Name) and node.id != "pi" for node in walk(tree))

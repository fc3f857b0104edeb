"""The covariance matrices that `mvnormal` takes."""

import ast

import numpy as np
import scipy

from ..fields import Array
from .scope import entries_of
from .vectors import MAX_SIZE, Bound, Expander

_FORMS = "[[1, r], [r, 1]], toeplitz(size, rho), toeplitz(first row) or equicorrelated(size, rho)"


def _matrix(node: ast.expr, expander: Expander, bound: Bound) -> Array:
    def row(item: ast.expr) -> list[float]:
        return expander.numbers(entries_of(expander.value(item, bound)), node)

    match node:
        case ast.List(elts=items) if 0 < len(items) <= MAX_SIZE:
            rows = [row(item) for item in items]
            if len(set(map(len, rows))) > 1:
                raise expander.error("cov has rows of different lengths; write a square matrix")
            return np.array(rows)
        case ast.Call(func=ast.Name(id="toeplitz"), args=[first], keywords=[]):
            return scipy.linalg.toeplitz(
                expander.numbers(expander.vector(first, bound, f"write {_FORMS}"), node)
            )
        case ast.Call(func=ast.Name(id="toeplitz" | "equicorrelated" as form), args=[size, rho], keywords=[]):
            distances = np.arange(expander.whole("size", size, bound))
            with np.errstate(over="ignore"):
                first_row = expander.number(rho, bound) ** (
                    distances if form == "toeplitz" else distances > 0
                )
            return scipy.linalg.toeplitz(first_row)
        case ast.BinOp(left=factor, op=ast.Mult(), right=rest):
            return expander.number(factor, bound) * _matrix(rest, expander, bound)
    raise expander.error(f"is not a covariance matrix; write {_FORMS}", node)


def cholesky(node: ast.expr, expander: Expander, bound: Bound) -> Array:
    matrix = _matrix(node, expander, bound)
    expander.scope.spend(matrix.size // 10, expander.source.where)
    shown = matrix.tolist() if len(matrix) < 5 else ast.unparse(node)[:60]
    if len(matrix) != matrix.shape[1] or not np.allclose(matrix, matrix.T, 1e-12, 0):
        raise expander.error(f"cov={shown} is not a symmetric matrix; write [[1, r], [r, 1]]")
    smallest = np.linalg.eigvalsh(matrix)[0] if np.isfinite(matrix).all() else np.nan
    if not smallest > 1e-14 * np.abs(matrix).max():
        raise expander.error(
            f"cov={shown} is not positive definite (its smallest eigenvalue is {smallest:.3g}); "
            "weaken the correlations"
        )
    return np.linalg.cholesky(matrix)

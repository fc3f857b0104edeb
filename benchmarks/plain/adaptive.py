"""Chen, Christensen and Kankanala's choice of dimension and uniform bands, for one regressor and instrument."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .bases import Spline, even_spline

# From the rows of all candidates' influences, (coefficients, n), to draws of their errors, (coefficients, B).
Sampler = Callable[[np.ndarray], np.ndarray]


def gaussian(rng: np.random.Generator, draws: int = 1000) -> Sampler:
    """Sums of influences times normal multipliers, from their exact law."""

    def sample(influences: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(influences @ influences.T)
        return vectors * np.sqrt(np.maximum(values, 0)) @ rng.standard_normal((len(values), draws))

    return sample


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1.5e-8 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def candidates(
    x: np.ndarray, w: np.ndarray | None, y: np.ndarray
) -> list[tuple[Spline, np.ndarray, np.ndarray]]:
    """Each one's basis, coefficients and influences."""
    n, found = len(x), []
    for level in range(n):
        j = 2**level + 3
        if j * np.sqrt(np.log(j)) * (max(1, (0.1 * np.log(n)) ** 4) if w is None else 1) > 10 * np.sqrt(n):
            break
        basis = even_spline(3, 2**level - 1, x.min(), x.max())
        terms = basis(x)
        root = _inverse_root(terms.T @ terms)
        if w is None:
            weights = root @ root.T @ terms.T
        else:
            z = even_spline(4, 2 ** (level + 2) - 1, w.min(), w.max())(w)
            theirs = _inverse_root(z.T @ z)
            moments = theirs.T @ (z.T @ terms)
            least = np.linalg.svdvals(moments @ root)[-1] if root.shape[1] == j else 0
            if j * np.sqrt(np.log(j)) > 10 * np.sqrt(n) * least:
                break
            weights = np.linalg.pinv(moments) @ theirs.T @ z.T
        coef = weights @ y
        found.append((basis, coef, weights * (y - terms @ coef)))
    return [own for own in found if len(own[1]) >= 0.1 * np.log(len(found[-1][1])) ** 2]


def adaptive(
    x: np.ndarray,
    w: np.ndarray | None,
    y: np.ndarray,
    grid: np.ndarray,
    sampler: Sampler,
    level: float = 0.95,
) -> dict[str, np.ndarray | float]:
    """The dimension and theta; and for h and h' on the grid, the estimate, its error and the critical value."""
    bases, coefs, influences = zip(*candidates(x, w, y), strict=True)
    dims, stacked = [len(coef) for coef in coefs], np.vstack(influences)
    rows = [slice(end - dim, end) for end, dim in zip(np.cumsum(dims), dims, strict=True)]
    draws, covariance = sampler(stacked), stacked @ stacked.T

    def products(left: np.ndarray, a: int, right: np.ndarray, b: int) -> np.ndarray:
        return (left @ covariance[rows[a], rows[b]] * right).sum(1)

    at = [basis(np.linspace(x.min(), x.max(), 100)) for basis in bases]
    errors = [own @ draws[part] for own, part in zip(at, rows, strict=True)]
    variances = [products(own, a, own, a) for a, own in enumerate(at)]
    largest, ratios = np.zeros(draws.shape[1]), np.zeros(len(dims))
    for a, b in combinations(range(len(dims)), 2):
        se = np.sqrt(variances[a] + variances[b] - 2 * products(at[a], a, at[b], b))
        ratios[a] = max(ratios[a], np.max(np.abs(at[a] @ coefs[a] - at[b] @ coefs[b]) / se))
        largest = np.maximum(largest, (np.abs(errors[a] - errors[b]) / se[:, None]).max(0))
    theta = np.quantile(largest, 1 - min(0.5, np.sqrt(np.log(dims[-1]) / dims[-1])), method="higher")
    chosen = int(np.argmax(ratios <= 1.1 * theta))
    if w is not None:
        chosen = min(chosen, max(len(dims) - 2, 0))

    found = {"dim": dims[chosen], "theta": theta}
    for name, derivative in (("h", 0), ("h'", 1)):
        largest = np.zeros(draws.shape[1])
        for a in range(len(dims) - 2 if chosen < len(dims) - 2 else len(dims)):
            own = bases[a](grid, derivative)
            se = np.sqrt(products(own, a, own, a))
            largest = np.maximum(largest, (np.abs(own @ draws[rows[a]]) / se[:, None]).max(0))
            if a == chosen:
                found |= {name: own @ coefs[a], f"{name}/se": se}
        found[f"{name}/band"] = (
            np.quantile(largest, level, method="higher") + np.log(np.log(dims[chosen])) * theta
        )
    return found

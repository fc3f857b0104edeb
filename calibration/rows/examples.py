"""The packaged example models at their own sieves: their parameters' intervals cover, and their errors fall with n."""

from collections.abc import Iterator

from ..row import Row

# Each DGP's sample size, its finite targets, and its functions
_EXAMPLES = {
    "probit": (2000, ("b", "chance"), ("h",)),
    "heckman_singer": (2000, ("alpha", "beta"), ()),
    "censored_hazard": (1000, ("beta", "survival"), ("h",)),
    "conditional_density": (2000, ("beta",), ("g",)),
    "copula": (1000, ("r", "share"), ("f1", "f2")),
    "copula_markov": (1000, ("r", "share"), ("f",)),
    "single_index": (1000, ("beta",), ("h",)),
    "single_index_binary": (2000, ("beta",), ("h",)),
    "varying_coefficients": (1000, ("slope",), ("h", "g")),
    "engel_curves": (2000, ("theta", "b1", "b2"), ("h", "g")),
    "habit": (2000, ("delta", "gamma"), ("h",)),
    "network": (1000, ("z",), ("g",)),
}


def rows() -> Iterator[Row]:
    for name, (n, finite, functions) in _EXAMPLES.items():
        yield Row(f"example_{name}", name, None, finite, 400, {"dgp.n": n}, converge=finite + functions)

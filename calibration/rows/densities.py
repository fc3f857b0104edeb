"""Densities that their sieves hold exactly."""

from collections.abc import Iterator

from ..designs import Config, N, sieve
from ..row import Row


def _density(f: str, draw: str) -> Config:
    return {"n": N, "functions": {"f": f}, "draw": {"y": draw}, "roles": {"density": {"y": "f"}}}


def rows() -> Iterator[Row]:
    normal = _density("normpdf(x)", "normal()")
    skewed = _density("(x >= 0) * (x <= 1) * exp(-x) / (1 - exp(-1))", "-log(1 - uniform() * (1 - exp(-1)))")
    others = {"slope": {"kind": "derivative", "at": 0.6}, "mass": {"kind": "integral", "over": [0.1, 0.5]}}
    targets = ("functional", *others)
    yield Row("sieve_density/normal", normal, sieve("sieve_density", functionals=others), targets, 1000)
    bounded = sieve("sieve_density", functionals=others, sieve={"dim": 3, "support": [0, 1]})
    yield Row("sieve_density/skewed", skewed, bounded, targets, 1000)
    for dim in (2, 5):
        snp = sieve("sieve_density", form="snp", functionals=others, sieve={"dim": dim})
        yield Row(f"snp_density/normal/{dim}", normal, snp, targets, 1000)

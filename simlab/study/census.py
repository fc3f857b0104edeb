"""A census on which a method is run: independent parts, each of which is one very large sample of the DGP.

The spread between the parts gives the error of whatever is computed from them. How a part is drawn depends on the rows.

- Independent rows with one law take their normal, uniform and exponential shocks from a randomly shifted lattice.
  Its points cover the space so evenly that an average is far more exact than one of random draws.
- Any other part is many whole samples of n rows, one after another. So groups, trends, fixed regressors and
  Python's draws are just what they are in the study. Each sample keeps its own clusters and absorbed effects.

The seed is fixed, so that the results do not depend on the study's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy
from numpy.random import Generator
from scipy import special

from .. import seeding
from ..core.numerics.effects import level_codes
from ..core.roles import Roles
from ..dgp.draws import Sampler, Shocks
from ..dgp.equations import System
from ..dgp.groups import Grouping
from ..dgp.process import Process
from ..fields import Array

PARTS = 16
FOLDS = 4  # into which the rows of a part can be cut without cutting a sample

_SEED = 1  # that of the pilot is 0
_MOST_SAMPLES = 256  # in a part
_NUMBERS_AT_ONCE = 1 << 23
_MULTIPLIER = 17797  # of the lattice, which is even in all of its first coordinates at any size that is used
_COORDINATES = 16  # later shocks are plainly random
_QUANTILES: dict[Sampler, Sampler] = {
    Generator.random: lambda u: u,
    Generator.standard_normal: special.ndtri,
    Generator.standard_exponential: lambda u: -np.log(u),
}
_FEWEST_LAGS = 16


def has_plain_rows(process: Process) -> bool:
    """Tell whether the equations show that all rows are independent, have the same law, and share no effect."""
    draw = process.draw
    if not isinstance(draw, System) or _has_hidden_ties(process):
        return False
    return not (
        draw.positional or draw.recursive or process.roles.absorb or process.dependence(draw.names).serial
    )


def _has_hidden_ties(process: Process) -> bool:
    """Tell whether rows may depend on each other in a way that no equation's groups or lags show."""
    if not isinstance(process.draw, System):
        return True
    draws_clusters = process.fitted_rows is not None and process.fitted_rows.starts is not None
    without_replacement = not (process.config.get("resample") or {}).get("replace", True)
    return draws_clusters or without_replacement


def labels(roles: Roles) -> set[str]:
    """Return the variables that only name clusters or absorbed effects, so that their values do not matter."""
    numbers = {roles.outcome, *roles.regressors, *roles.instruments, roles.weights}
    return {*roles.clusters, *roles.absorb} - numbers


@dataclass(frozen=True)
class Census:
    """The census of a DGP, whose parts have about `size` rows. That must be a power of two."""

    process: Process
    size: int

    @cached_property
    def samples(self) -> int:
        """The number of whole samples in a part, or 0 if it is a lattice."""
        if has_plain_rows(self.process):
            return 0
        return FOLDS * max(min(2 * self.size // self.process.n, _MOST_SAMPLES) // FOLDS, 1)

    @property
    def rows(self) -> int:
        """The number of rows in a part."""
        return self.samples * self.process.n or self.size

    def draw(self, parts: range) -> dict[str, Array]:
        """Return the variables that have roles or that group the rows, each ``(len(parts), rows)``."""
        process = self.process
        length = process.n if self.samples else self.size
        first, stop = (max(self.samples, 1) * part for part in (parts.start, parts.stop))
        groupings = process.draw.groupings if isinstance(process.draw, System) else ()
        step = max(_NUMBERS_AT_ONCE // (process.draw.width * (length + process.burn_in)), 1)
        blocks = []
        for start in range(first, stop, step):
            rngs = seeding.generators(_SEED, seeding.PILOT, start, min(start + step, stop))
            sample = process.sample(Shocks(rngs) if self.samples else _Lattice(rngs, length), length)
            blocks.append({name: sample[name].copy() for name in (*process.roles.variables, *groupings)})
        data = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        if self.samples:
            data |= {name: self._apart(data[name]) for name in labels(process.roles)}
        return {name: values.reshape(len(parts), -1) for name, values in data.items()}

    def _apart(self, values: Array) -> Array:
        """Return ``(samples, n)`` labels as numbers that no two samples of a part have in common."""
        places = np.arange(len(values))[:, None] % self.samples
        return np.array([level_codes(sample) for sample in values]) + places * float(self.process.n)

    def variances(self, terms: Array, data: Mapping[str, Array], roles: Roles) -> tuple[Array, Array]:
        """Estimate the variance of each part's sum of some ``(parts, rows)`` terms, in two ways that are ``(parts,)``.

        The first uses what the equations show of the variables in the `roles`: it adds up squares, squared sums over
        the groups, or autocovariances. The second takes only the samples to be independent, and so is safer and less
        exact. Each term is measured from the mean at its position in the samples, since a fixed regressor is no noise.
        """
        if not self.samples:
            variance = self.rows * terms.var(-1)
            return variance, variance
        terms = terms.reshape(len(terms), self.samples, -1)
        terms = (terms - terms.mean(1, keepdims=True)) * np.sqrt(self.samples / (self.samples - 1))
        between_samples = (terms.sum(-1) ** 2).sum(-1)

        dependence = self.process.dependence(replace(roles, cluster=None, second_cluster=None).variables)
        groupings = list(dict.fromkeys(dependence.groups + dependence.shared + roles.absorb))
        if _has_hidden_ties(self.process) or len(groupings) + dependence.serial > 1:
            return between_samples, between_samples
        if dependence.serial:
            long_run = _long_run_variance(terms)
            return between_samples if long_run is None else long_run, between_samples
        totals = terms
        if groupings:
            n = self.process.n
            totals = Grouping(data[groupings[0]].reshape(-1, n), n).total(terms.reshape(-1, n))
        return (terms * totals.reshape(terms.shape)).sum((1, 2)), between_samples


def _long_run_variance(series: Array) -> Array | None:
    """Return the rows of a part times the sum of the autocovariances: ``(parts, samples, n) -> (parts,)``.

    The sum ends at the first lag that is four times the sum of the absolute autocorrelations within it, to both
    sides. It is None if half a sample is too short for that.
    """
    n = series.shape[-1]
    lags = np.arange(n // 2 + 1)
    padded = scipy.fft.next_fast_len(n + len(lags), real=True)
    spectrum = (np.abs(scipy.fft.rfft(series, padded)) ** 2).sum(1)
    products = scipy.fft.irfft(spectrum, padded)[:, : len(lags)] * n / (n - lags)
    products[:, 1:] *= 2
    memory = np.abs(products.sum(0)).cumsum() / products[:, 0].sum()
    long_enough = lags[lags >= np.maximum(4 * memory, _FEWEST_LAGS)]
    return products[:, : long_enough[0] + 1].sum(-1) if len(long_enough) else None


class _Lattice(Shocks):
    """Shocks from Korobov's lattice of m points, whose point i has the coordinates ``i a^j / m`` modulo 1.

    Each part shifts every coordinate at random, which makes each point uniform, and then folds it, which serves
    functions that are not periodic. The points come in a random order, so that any stretch of rows is a fair sample.
    """

    def __init__(self, rngs: Sequence[Generator], size: int) -> None:
        super().__init__(rngs)
        self._order = np.random.default_rng(_SEED).permutation(size)
        self._used = 0

    def _drawn(self, sampler: Sampler, shape: tuple[int, ...]) -> Array:
        count, size = prod(shape[:-1]), shape[-1]
        if sampler not in _QUANTILES or self._used + count > _COORDINATES:
            return super()._drawn(sampler, shape)
        steps = [pow(_MULTIPLIER, self._used + j, size) for j in range(count)]
        self._used += count
        points = np.outer(steps, self._order) % size / size
        shifted = points + np.array([rng.random((count, 1)) for rng in self.rngs])
        folded = 2 * np.abs(shifted - np.rint(shifted))
        return _QUANTILES[sampler](folded).reshape(-1, *shape)

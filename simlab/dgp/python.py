"""A DGP that the user writes as a plain function of ``(rng, n, **params)``.

`PythonDraw` takes the place of a system of equations in a `Process`. It calls the function once for each
replication, checks what comes back, and stacks the samples into a batch.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator

from ..errors import SimlabError, shorten
from ..fields import Array
from ..user.generators import RngOf, seeded_calls
from ..user.identity import Sealed, held_generators, name_of, unsealed, warn_once

Sample = dict[str, Array]


@dataclass(frozen=True)
class _Trial:
    """A trial sample, and whether the function used its ``rng`` and any other generator for it."""

    sample: Sample
    used_rng: bool
    used_other_generator: bool


class PythonDraw:
    """Draws batches of samples from the user's function. A few trial calls come before the first batch.

    Attributes
    ----------
    function : the function, sealed.
    width : the count of numbers in one observation, which is 0 until the trial calls are made.
    """

    def __init__(self, function: Callable[..., Any], params: Mapping[str, Any]) -> None:
        self.function = Sealed(function)
        self.width = 0
        self._params = dict(params)
        self._held_generators = held_generators([self.function, self._params])
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._has_warned = False

    def shapes(self, n: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of one observation of each variable: ``()``, or ``(k,)`` for a matrix of k columns."""
        if not self.width:
            first = self._trial(0, n)
            self._check_randomness(first, n)
            self._shapes = {name: values.shape[1:] for name, values in first.sample.items()}
            self.width = sum(values.size // n for values in first.sample.values())
        return self._shapes

    def __call__(self, rngs: Sequence[Generator], n: int) -> Sample:
        """Return each variable of the replications with these generators, ``(R, n)`` or ``(R, n, k)``."""
        self.shapes(n)
        calls = seeded_calls(lambda rep, rng_of: self._draw(rng_of(rep), n), rngs, self._held_generators)
        if not self._has_warned and any(used_other_generator for _, used_other_generator in calls):
            self._warn(
                "uses or seeds a generator other than rng, which simlab seeds anew for each replication; "
                "draw from rng"
            )
        samples = [sample for sample, _ in calls]
        if any(sample.keys() != samples[0].keys() for sample in samples):
            raise SimlabError("dgp.draw returned other variables in some samples; return the same in all")
        return {name: np.array([sample[name] for sample in samples]) for name in samples[0]}

    def _draw(self, rng: Generator, n: int) -> Sample:
        return _checked_sample(self.function.value(rng, n, **unsealed(self._params)), n)

    def _trial(self, seed: int, n: int) -> _Trial:
        def draw(rep: int, rng_of: RngOf) -> tuple[Sample, bool]:
            rng = rng_of(rep)
            state_before = str(rng.bit_generator.state)
            sample = self._draw(rng, n)
            return sample, str(rng.bit_generator.state) != state_before

        (call,) = seeded_calls(draw, [Generator(SFC64(seed))], self._held_generators)
        (sample, used_rng), used_other_generator = call
        return _Trial(sample, used_rng, used_other_generator)

    def _check_randomness(self, first: _Trial, n: int) -> None:
        """Check that the first trial's seed gives the same sample again, and that another seed does not."""
        if not _are_equal(first.sample, self._trial(0, n).sample):
            self._warn(
                "gives other data for the same rng, so its results cannot be repeated; draw only from rng"
            )
        elif not first.used_rng and _are_equal(first.sample, self._trial(1, n).sample):
            if first.used_other_generator:  # which simlab had seeded differently for the two trials
                raise SimlabError(
                    f"the DGP {name_of(self.function.value)} seeds a global generator, so all its samples are "
                    "the same; remove that call of seed, and draw from rng"
                )
            self._warn("ignores rng: all samples are the same; draw from rng")

    def _warn(self, predicate: str) -> None:
        self._has_warned = True
        warn_once(f"the DGP {name_of(self.function.value)} {predicate}")


@contextmanager
def blaming_the_draw() -> Iterator[None]:
    """Turn an exception of the user's DGP into an error of one line."""
    try:
        yield
    except SimlabError:
        raise
    except Exception as error:
        raise SimlabError(f"dgp.draw raised {type(error).__name__}: {error}") from error


def _checked_sample(returned: Any, n: int) -> Sample:
    """Return the variables as new arrays of floats, since a function may fill the same array each time."""
    if not hasattr(returned, "keys") or not len(returned.keys()):
        raise SimlabError(f"dgp.draw returned {shorten(returned)}; return a dict or DataFrame of variables")
    sample = {}
    for name in returned:
        try:
            values = np.array(returned[name], float)
        except (TypeError, ValueError):
            raise SimlabError(
                f"dgp.draw returned {name} with values that are no numbers; code them"
            ) from None
        if values.shape[:1] != (n,) or not values.size:
            raise SimlabError(
                f"dgp.draw returned {name} with shape {values.shape}; return n={n} values, or a matrix of {n} rows"
            )
        sample[str(name)] = values
    return sample


def _are_equal(one: Sample, other: Sample) -> bool:
    if one.keys() != other.keys():
        return False
    return all(np.array_equal(one[name], other[name], equal_nan=True) for name in one)

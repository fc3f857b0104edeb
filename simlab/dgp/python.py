"""A DGP that the user writes as a plain function of ``(rng, n, **params)``."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator

from ..errors import SimlabError, shorten
from ..fields import Array
from ..user.generators import Fresh, seeded_calls
from ..user.identity import Sealed, held_generators, unsealed, warn_once
from ..user.labels import name_of

Sample = dict[str, Array]


@contextmanager
def blaming_the_draw() -> Iterator[None]:
    """Turns what the user's Python raises into one line."""
    try:
        yield
    except SimlabError:
        raise
    except Exception as error:
        raise SimlabError(f"dgp.draw raised {type(error).__name__}: {error}") from error


class PythonDraw:
    """Its first call, which is the pilot's, finds out where the function's randomness comes from."""

    def __init__(self, function: Callable[..., Any], params: Mapping[str, Any]) -> None:
        self.function, self._params = Sealed(function), dict(params)
        self._held = held_generators([self.function, self._params])
        self._deaf = self._warned = False
        self.width = 0  # the numbers in one observation

    def shapes(self, n: int) -> dict[str, tuple[int, ...]]:
        """Of one observation of each variable."""
        if not self.width:
            self._examine(n)
        return self._shapes

    def __call__(self, rngs: Sequence[Generator], n: int) -> Sample:
        self.shapes(n)
        samples = self._samples(rngs, n)
        if any(sample.keys() != samples[0].keys() for sample in samples):
            raise SimlabError("dgp.draw returned other variables in some samples; return the same in all")
        return {name: np.array([sample[name] for sample in samples]) for name in samples[0]}

    def _sample(self, rng: Generator, n: int) -> Sample:
        return _checked(self.function.value(rng, n, **unsealed(self._params)), n)

    def _samples(self, rngs: Sequence[Generator], n: int) -> list[Sample]:
        def draw(r: int, fresh: Fresh) -> Sample:
            return self._sample(fresh(r), n)

        found = seeded_calls(draw, rngs, self._held, self._deaf)
        if not self._warned and any(used for _, used in found):
            self._warn(
                "uses or seeds a generator other than rng, which simlab seeds anew for each replication; "
                "draw from rng"
            )
        return [sample for sample, _ in found]

    def _examine(self, n: int) -> None:
        """Draws with two seeds, and with the first again."""

        def drawn(seed: int) -> tuple[Sample, bool]:
            def draw(r: int, fresh: Fresh) -> tuple[Sample, bool]:
                before = str((rng := fresh(r)).bit_generator.state)
                return self._sample(rng, n), str(rng.bit_generator.state) != before

            return seeded_calls(draw, [Generator(SFC64(seed))], self._held, self._deaf)[0][0]

        first, uses_rng = drawn(0)
        self._shapes = {name: values.shape[1:] for name, values in first.items()}
        self.width = sum(values.size // n for values in first.values())
        if not _same(first, drawn(0)[0]):
            self._warn(
                "gives other data for the same rng, so its results cannot be repeated; draw only from rng"
            )
        elif not uses_rng and _same(first, drawn(1)[0]):
            self._deaf = True
            if _same(drawn(0)[0], drawn(1)[0]):
                self._deaf = False
                self._warn("ignores rng: all samples are the same; draw from rng")
            else:
                self._warn(
                    "seeds a global generator, which simlab ignores so that samples differ; draw from rng"
                )

    def _warn(self, text: str) -> None:
        self._warned = True
        warn_once(f"the DGP {name_of(self.function.value)} {text}")


def _same(one: Sample, other: Sample) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[x], other[x], equal_nan=True) for x in one)


def _checked(sample: Any, n: int) -> Sample:
    """Copies, since a function may fill the same array each time."""
    if not hasattr(sample, "keys") or not len(sample.keys()):
        raise SimlabError(f"dgp.draw returned {shorten(sample)}; return a dict or DataFrame of variables")
    variables = {}
    for name in sample:
        try:
            values = variables[str(name)] = np.array(sample[name], float)
        except (TypeError, ValueError):
            raise SimlabError(
                f"dgp.draw returned {name} with values that are no numbers; code them"
            ) from None
        if values.shape[:1] != (n,) or not values.size:
            raise SimlabError(
                f"dgp.draw returned {name} with shape {values.shape}; return n={n} values, or a matrix of {n} rows"
            )
    return variables

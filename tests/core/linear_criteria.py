"""A small batch of linear criteria, for the tests that call the solvers directly."""

import numpy as np

from simlab import seeding
from simlab.core.numerics.linalg import span
from simlab.core.objectives.distance import Linear

R, N = 6, 83


def rngs(count=R):
    return seeding.generators(3, seeding.METHOD, 0, count)


def regression(instrumented=True, penalised=False, count=R):
    w, u, v = np.random.default_rng(1).uniform(-1, 1, (3, R, N))[:, :count]
    x = w + 0.3 * (u + v)
    terms, instruments = x[:, None] ** np.arange(3)[:, None], w[:, None] ** np.arange(5)[:, None]
    return Linear(
        y=np.sin(x) + u * (1 + w * w),
        x=terms if instrumented else None,
        instruments=span(instruments if instrumented else terms),
        root=np.tile(np.diag([0, 0.5, 2.0]), (count, 1, 1)) if penalised else None,
    )

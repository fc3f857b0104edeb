"""A design cell: one DGP, one method, one null hypothesis and one seed.

A study is a list of cells. `simlab.study` makes them from settings, and the runner computes their replications.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.method import Method, Plan
from ..dgp.process import Process
from ..dgp.truth import TrueFunction


@dataclass(frozen=True, eq=False)
class Cell:
    """All that is needed to compute any replication of one point of a study's grid.

    Attributes
    ----------
    id
        The cell's name in the store: a digest of all that its results depend on.
    samples
        A name that is the same for cells which see the same samples.
    shocks
        A name that is the same for cells whose samples are made from the same standard draws.
    seed
        With the number of a replication, it fixes that replication's random numbers.
    process
        The DGP.
    method, plan
        The estimator with its variances and tests, and what it estimates under this DGP's roles.
    nulls
        The value of each target under the null hypothesis.
    functions
        The true functions. They only score what the method returns, and no estimate depends on them.
    curve_type
        The precision in which curves are stored.
    warnings
        What the user should know about the cell before it runs.
    idle
        The settings that cannot affect the cell, each with the reason, which may be empty.
    """

    id: str
    samples: str
    shocks: str
    seed: int
    process: Process
    method: Method
    plan: Plan
    nulls: Mapping[str, float]
    functions: Sequence[TrueFunction]
    curve_type: type = np.float32
    warnings: Sequence[str] = ()
    idle: Mapping[str, str] = field(default_factory=dict)

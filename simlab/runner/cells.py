"""A design cell: one DGP, one method, one null hypothesis and one seed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.method import Method, Plan
from ..dgp.process import Process
from ..dgp.truth import TrueFunction


@dataclass(frozen=True, eq=False)
class Cell:
    """The method gets the samples, the plan and the nulls. `functions` only scores what it returns."""

    id: str
    samples: str  # the same for cells that share their samples
    shocks: str  # the same for cells whose samples are made from the same standard draws
    seed: int
    process: Process
    method: Method
    plan: Plan
    nulls: Mapping[str, float]
    functions: Sequence[TrueFunction]
    curve_type: type = np.float32
    warnings: Sequence[str] = ()
    idle: Mapping[str, str] = field(default_factory=dict)  # key -> why it cannot affect the cell, or ""

"""The replications that have chosen one dimension, which run as if it had been given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ....fields import Array
from ...batch import Batch
from ...composed import Composed, ComposedPlan
from ...groups import Group, split
from ...method import Nulls, Output, gathered
from ...roles import Roles


@dataclass(frozen=True)
class Chosen(Group):
    """A group, with the method and the plan at its dimension."""

    method: Composed
    plan: ComposedPlan


def by_choice(
    batch: Batch, roles: Roles, choices: Array, planned: Callable[[int], tuple[Composed, ComposedPlan]]
) -> list[Chosen]:
    """Group the replications by their ``(R,)`` choices. `planned` gives the method and the plan for each."""
    distinct = np.unique(choices).tolist()
    groups = split(batch, (choices == choice for choice in distinct), roles.variables)
    return [
        Chosen(group.members, group.batch, *planned(choice))
        for group, choice in zip(groups, distinct, strict=True)
    ]


def run_each(groups: Iterable[Chosen], nulls: Nulls) -> Output:
    """Run each group's method, and return the output of the whole batch."""
    return gathered((group, group.method.run(group.batch, group.plan, nulls)) for group in groups)

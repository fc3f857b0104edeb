"""What studies and fits report of the instruments' strength: each first-stage F, and their joint strength."""

import numpy as np

from ..method import DIAGNOSTIC, Columns, Empty, Facts, Plan
from ..model.estimate import Strengths
from ..traits import INDEPENDENT

_NO_F = "the excluded instruments are too many for the clusters or the series, so there is no first-stage F"


def strength_columns(strengths: Strengths, plan: Plan) -> tuple[Columns, Empty]:
    """Return the statistics that a study averages for each endogenous regressor, and the entries that have none."""
    columns: Columns = {}
    empty: Empty = {}
    statistics, joint = strengths
    for name, f in statistics.items():
        if name not in plan.reported:
            continue
        column = f"{name}/{DIAGNOSTIC}first_stage_f"
        columns[column] = f.clip(max=1e300)  # a perfect first stage is no failure
        if joint is not None:
            columns[f"{name}/{DIAGNOSTIC}joint_strength"] = joint
        if INDEPENDENT not in plan.offers and np.isnan(f).any():
            empty.setdefault(_NO_F, {})[column] = np.isnan(f)
    return columns, empty


def strength_facts(strengths: Strengths) -> Facts:
    """Return the statistics of a batch of one sample."""
    statistics, joint = strengths
    facts: Facts = {"first_stage_f": {name: float(f[0]) for name, f in statistics.items()}}
    if joint is not None:
        facts["joint_strength"] = float(joint[0])
    return facts

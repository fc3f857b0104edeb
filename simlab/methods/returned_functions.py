"""The columns that follow from the functions that the user's estimator returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.differences import slope
from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.functionals import Functional
from .base import Curve, Plan
from .returned import Fields

Row = dict[str, Any]  # by column
ANCHOR = (
    "anchor of "  # starts the name of a curve of one point, at which a later function is set to its truth
)


def _values(name: str, function: Callable[..., Any], points: Sequence[Array]) -> Array:
    values = np.asarray(function(*[np.array(x, float) for x in points]), float)
    if values.ndim and values.size != points[0].size:
        raise SimlabError(
            f"the fitted {name} gave {values.size} values at {points[0].size} points; return one for each point"
        )
    return values.ravel() if values.ndim else np.full(points[0].shape, values)


@dataclass(frozen=True)
class Scorer:
    plan: Plan
    truths: Sequence[Callable[..., Array]]
    sample: bool  # whether to score the functions at the observations too

    @cached_property
    def _names(self) -> list[str]:
        return [function.name for function in self.plan.roles.functions]

    @cached_property
    def _functionals(self) -> dict[str, tuple[Functional, tuple[Array, Sequence[Array]] | None]]:
        """By column, each with its weights and points unless they are the sample's."""
        own = ((name, x) for name, x in self.plan.targets.items() if isinstance(x, Functional))
        return {f"{name}/estimate": (x, x.rule({}) if x.nodes else None) for name, x in own}

    @cached_property
    def _anchors(self) -> list[Curve]:
        return [curve for name, curve in self.plan.curves.items() if name.startswith(ANCHOR)]

    def _shifts(self, functions: Mapping[int, Fields]) -> dict[int, float]:
        """Additive functions share one constant, which goes to the first."""
        if not self._anchors or len(functions) < len(self._names):
            return {}
        found = {}
        for at in self._anchors:
            ours = _values(self._names[at.function], functions[at.function]["estimate"], at.points)
            found[at.function] = (self.truths[at.function](at.points) - ours)[0]
        return found | {0: -sum(found.values())}

    def row(self, results: Mapping[str, Fields], samples: Mapping[str, Array], r: int) -> Row:
        """The columns of replication r."""
        plan, names = self.plan, self._names
        row = {
            f"{name}/{part}": x for name, own in results.items() for part, x in own.items() if not callable(x)
        }
        functions = {
            j: results[x] for j, x in enumerate(names) if callable(results.get(x, {}).get("estimate"))
        }
        if not functions:
            return row
        shifts, data = self._shifts(functions), {name: values[r] for name, values in samples.items()}

        def fitted(j: int, points: Sequence[Array], derivative: int = 0, part: str = "estimate") -> Array:
            function = functions[j][part]
            if not derivative:
                values = _values(names[j], function, points)
                return values + shifts[j] if shifts and part != "se" else values.copy()
            spread = float(np.std(data[plan.roles.functions[j].arguments[0]]))
            return slope(
                lambda x: _values(names[j], function, [x, *points[1:]]), points[0], derivative, spread
            )

        for column, (target, rule) in self._functionals.items():
            if target.function in functions and column not in row:
                weights, points = rule or target.rule(data)
                row[column] = target.value(weights, fitted(target.function, points, target.derivative))
        for name, curve in plan.curves.items():
            for part, own in functions.get(curve.function, {}).items() if name in plan.reported else ():
                if part == "estimate" or (callable(own) and not curve.derivative):
                    column = f"{name}/curve" + f"_{part}" * (part != "estimate")
                    row[column] = fitted(curve.function, curve.points, curve.derivative, part)
        for j in functions if self.sample else ():
            points = [data[x] for x in plan.roles.functions[j].arguments]
            row[f"{names[j]}/sample_error"] = np.mean((fitted(j, points) - self.truths[j](points)) ** 2)
        return row

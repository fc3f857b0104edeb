"""The first of two steps: any sieve method, which may be fitted anew for each value of the second's parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Named, NonNegative
from ....settings import Constants
from ... import keys
from ...batch import Batch
from ...composed import Composed, ComposedPlan
from ...method import METHODS, Locate, Method, Plugged
from ...model.dimension import Rule
from ...model.targets import CURVE, CurveSettings, FunctionTargets, TargetChoice
from ...roles import Landmarks, Roles
from ...sieves.additive import Roughness
from ...sieves.basis import Sieve
from ...tests.choice import TestChoice
from ...variances.base import VarianceChoice
from ..adaptive.method import Adaptive
from ..choice import default_method, read_method
from ..minimum_distance.criterion import STEPPED
from ..parts.instruments import SIEVED
from ..parts.penalty import PENALISED


def read_first_step(value: object, where: str, constants: Constants) -> Method | None:
    if value is None:
        return None
    method = read_method(value if isinstance(value, Mapping) else {"name": value}, constants, where)
    parts = (VarianceChoice(), TargetChoice(), FunctionTargets(), TestChoice())
    for key in method.settings(defaults=False):
        if key != "curve" and any(key in keys.values(part) for part in parts):
            raise SimlabError(
                f"{where}.{key} is not for a first step, which only estimates; drop it, and see "
                "method.variance and method.expressions"
            )
    return method


@dataclass(frozen=True)
class FirstStepKeys:
    """They reach the first step, unless that has a value of its own."""

    sieve: Sieve = field(default_factory=Sieve)
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    penalty: NonNegative = 0.0
    roughness: Annotated[Roughness, PENALISED] = field(default_factory=Roughness)
    curve: Annotated[CurveSettings, CURVE] = field(default_factory=CurveSettings)


@dataclass(frozen=True, eq=False)
class First:
    """The second step's parameters that it holds are `held`: to it, they are constant variables."""

    method: Composed
    plan: ComposedPlan
    held: Mapping[str, int]  # each with its position

    @cached_property
    def key(self) -> str:
        return self.plan.fitting.key + repr(self.held)

    def batch_at(self, batch: Batch, theta: Array) -> Batch:
        if not self.held:
            return batch
        own = {name: np.repeat(theta[:, j, None], batch.n, 1) for name, j in self.held.items()}
        return Batch({**batch.data, **own}, batch.rngs, batch.strict)

    @property
    def written(self) -> Plugged | None:
        return self.plan.written and partial(self._plugged, self.plan.written)

    def _plugged(
        self,
        written: Plugged,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        return written({**data, **{x: np.array([parameters[x]]) for x in self.held}}, parameters, functions)


def first_step(
    given: Method | None,
    shared: FirstStepKeys,
    variance: VarianceChoice,
    rule: Rule | None,
    start: Named[float],
    roles: Roles,
    n: int,
    locate: Locate,
) -> First:
    own = roles.of_first_step()
    method = given or METHODS[default_method(own)]()
    if isinstance(method, Adaptive):
        raise SimlabError("method.first_step takes no adaptive dim; give a number, aic or bic")
    if not isinstance(method, Composed) or not method.features:
        raise SimlabError(f"method.first_step={method.name} estimates no function; name a sieve method")
    starts = {x: value for x, value in start.items() if x in own.parameters or x not in roles.parameters}
    settings = keys.values(shared) | {"start": Named(starts)} | method.settings(defaults=False)
    method = keys.changed(method, settings)
    method = replace(method, variance=variance, rule=None if own.instruments else rule)
    used = method.criterion.read(own, method.name)
    if used.parameters != own.parameters:
        raise SimlabError(
            f"method.first_step={method.name} does not estimate first_step.parameters; "
            "write the first step as a residual or a loglik"
        )
    held = {name: j for j, name in enumerate(roles.parameters) if name in used.variables}

    def located(name: str) -> Landmarks:
        if name not in held:
            return locate(name)
        return Landmarks.of(np.full(len(locate(roles.variables[0]).rows), start.get(name, 0.0)))

    own = replace(used, instruments=tuple(x for x in used.instruments if x not in held)) if held else own
    plan = method.plan(own, n, located)
    if held and (plan.fitting.rule or STEPPED in plan.offers):
        raise SimlabError(
            f"a first step that moves with {', '.join(held)} must do so smoothly; fix method.sieve.dim, "
            "and write it without a step"
        )
    return First(method, plan, held)

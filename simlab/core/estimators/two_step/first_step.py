"""The first of the two steps: any sieve method, planned on the role `first_step`.

A written first step may hold some of the second step's parameters. It is then fitted anew for each of their values,
and sees them as constant variables. Plain GMM has a first step too, which estimates nothing.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Named, NonNegative, Trait
from ....settings import Constants
from ... import keys
from ...batch import Batch
from ...composed import Composed, ComposedPlan, Criterion, Estimator, estimated
from ...design import Dimension
from ...method import METHODS, Locate, Method
from ...model.dimension import Rule
from ...model.estimate import Estimate
from ...model.model import Correction, LinearModel, Model
from ...model.targets import CURVE, CurveSettings, FunctionTargets, TargetChoice
from ...numerics.fit import Fit
from ...numerics.gauss_newton import Minimum
from ...numerics.laws import Side
from ...numerics.linalg import Span
from ...roles import Landmarks, Roles
from ...sieves.additive import Roughness
from ...sieves.basis import Sieve
from ...tests.choice import TestChoice
from ...traits import WEIGHS
from ...variances.base import VarianceChoice
from ..adaptive.method import Adaptive
from ..choice import default_method, read_method
from ..minimum_distance.criterion import STEPPED
from ..parts.instruments import SIEVED
from ..parts.penalty import PENALISED

FIRST_STEP = Trait("an unknown function, for a first step to estimate")


@dataclass(frozen=True)
class FirstStepKeys:
    """The keys of `two_step_gmm` that reach its first step, unless `method.first_step` sets them itself."""

    sieve: Annotated[Sieve, FIRST_STEP] = field(default_factory=Sieve)
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    penalty: Annotated[NonNegative, FIRST_STEP] = 0.0
    roughness: Annotated[Roughness, PENALISED] = field(default_factory=Roughness)
    curve: Annotated[CurveSettings, CURVE] = field(default_factory=CurveSettings)
    side: Side = "two_sided"
    bias_correction: Annotated[Correction, FIRST_STEP] = "none"


def read_first_step(value: object, where: str, constants: Constants) -> Method | None:
    """Return the method that the key `first_step` gives, by its name or its keys. It takes no keys of inference."""
    if value is None:
        return None
    method = read_method(value if isinstance(value, Mapping) else {"name": value}, constants, where)
    inference_parts = (VarianceChoice(), TargetChoice(), FunctionTargets(), TestChoice())
    for key in method.settings(defaults=False):
        if key != "curve" and any(key in keys.values(part) for part in inference_parts):
            raise SimlabError(
                f"{where}.{key} is not for a first step, which only estimates; drop it, and see "
                "method.variance and method.expressions"
            )
    return method


@dataclass(frozen=True, eq=False)
class FirstStep:
    """A planned first step."""

    method: Composed
    plan: ComposedPlan
    held: Mapping[str, int]  # the second step's parameters that it holds, each with its position in theta

    @cached_property
    def key(self) -> str:
        return self.plan.fitting.key + repr(self.held)

    def batch_at(self, batch: Batch, theta: Array) -> Batch:
        """Return the batch with the held parameters among its variables."""
        if not self.held:
            return batch
        constants = {name: np.repeat(theta[:, j, None], batch.n, 1) for name, j in self.held.items()}
        return Batch({**batch.data, **constants}, batch.rngs, batch.strict)

    def estimate(self, batch: Batch, theta: Array) -> Estimate:
        """Return its estimate at the second step's ``(R, p)`` parameters."""
        return estimated(self.batch_at(batch, theta), self.plan.fitting)

    def plugged(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        """Return its written expressions, with any values in the place of the unknowns."""
        assert self.plan.written is not None
        constants = {name: np.array([parameters[name]]) for name in self.held}
        return self.plan.written({**data, **constants}, parameters, functions)


@dataclass(frozen=True)
class _Nothing(Criterion):
    """The first step of plain GMM. It has no coefficients, and so adds nothing to the scores."""

    def read(self, roles: Roles, method: str) -> Roles:
        return roles.only()

    def plan(self, model: Model) -> Estimator:
        def solve(batch: Batch, dimension: Dimension) -> Estimate:
            coef, square = np.zeros((batch.count, 0)), np.zeros((batch.count, 0, 0))
            no_terms = Span(np.zeros((batch.count, 0, batch.n)), square)
            fit = Fit(coef, square, no_terms, np.zeros((batch.count, batch.n)))
            minimum = Minimum(coef, np.zeros(batch.count), np.ones(batch.count, bool))
            functions = model.regressors.design.functions(batch, dimension)
            return Estimate(minimum=minimum, linearise=lambda coef: fit, functions=functions)

        return Estimator(solve=solve, effort=0, offers=[WEIGHS])


def no_first_step(variance: VarianceChoice, roles: Roles, n: int, locate: Locate) -> FirstStep:
    """Plan the first step of a model without an unknown function."""
    method = Composed(
        name="none", criterion=_Nothing(), model=LinearModel(False), function_targets=None, variance=variance
    )
    return FirstStep(method, method.plan(roles, n, locate), held={})


def plan_first_step(
    given: Method | None,
    shared_keys: FirstStepKeys,
    variance: VarianceChoice,
    rule: Rule | None,
    start: Named[float],
    roles: Roles,
    n: int,
    locate: Locate,
) -> FirstStep:
    """Plan the `given` method, or else the one that suits the first step's roles.

    The other arguments are those of the two-step method. `rule` chooses the dimension if there are no instruments.
    """
    first_roles = roles.of_first_step()
    method = given or METHODS[default_method(first_roles)]()
    if isinstance(method, Adaptive):
        raise SimlabError("method.first_step takes no adaptive dim; give a number, aic or bic")
    if not isinstance(method, Composed) or not method.function_targets:
        raise SimlabError(f"method.first_step={method.name} estimates no function; name a sieve method")

    second_parameters = set(roles.parameters) - set(first_roles.parameters)
    first_start = Named({name: value for name, value in start.items() if name not in second_parameters})
    settings = keys.values(shared_keys) | {"start": first_start} | method.settings(defaults=False)
    method = keys.changed(method, settings)
    method = replace(method, variance=variance, rule=None if first_roles.instruments else rule)

    used_roles = method.criterion.read(first_roles, method.name)
    if used_roles.parameters != first_roles.parameters:
        raise SimlabError(
            f"method.first_step={method.name} does not estimate first_step.parameters; "
            "write the first step as a residual or a loglik"
        )
    held = {name: j for j, name in enumerate(roles.parameters) if name in used_roles.variables}
    if held:
        instruments = tuple(name for name in used_roles.instruments if name not in held)
        first_roles = replace(used_roles, instruments=instruments)

    def locate_with_held(name: str) -> Landmarks:
        if name not in held:
            return locate(name)
        rows = len(locate(roles.variables[0]).rows)
        return Landmarks.of(np.full(rows, start.get(name, 0.0)))

    plan = method.plan(first_roles, n, locate_with_held)
    if held and (plan.fitting.rule or STEPPED in plan.offers):
        raise SimlabError(
            f"a first step that moves with {', '.join(held)} must do so smoothly; fix method.sieve.dim, "
            "and write it without a step"
        )
    if method.rule:
        plan = _without_dependence(plan)
    return FirstStep(method, plan, held)


def _without_dependence(plan: ComposedPlan) -> ComposedPlan:
    """Return the plan with a fit that does not know the variance, so that cells with different variances share it.

    simlab's rules for a dimension use the variance to allow for dependent rows. A paper's rule does not.
    """
    model = replace(plan.fitting.model, dependence=None)
    return replace(plan, fitting=replace(plan.fitting, model=model))

"""What a user should be told of a method's plan: the settings and roles that it leaves unused."""

from collections.abc import Collection, Iterator

from ..roles import Roles
from . import keys
from .base import Method, Plan


def idle_settings(method: Method, plan: Plan, given: Collection[str]) -> dict[str, str]:
    """For each of the method's keys that the user has `given`, why it cannot affect the results, or else ""."""
    if not (own := [key for key in given if key.startswith("method.")]):
        return {}
    idle, found = method.idle(frozenset(plan.offers)), {}
    for key in own:
        need = next((x for name, x in idle.items() if f"{key}.".startswith(f"method.{name}.")), None)
        found[key] = f"{key} has no effect here, as it needs {need.what}; {need.fix}" if need else ""
    return found


def unused_roles(
    method: Method, plan: Plan, roles: Roles, names: Collection[str]
) -> Iterator[tuple[str, str]]:
    """For each of the named roles that is there, why it is idle, or else ""."""
    for name in (name for name in names if getattr(roles, name)):
        used = getattr(plan.roles, name) and (
            name != "cluster" or keys.chosen("variance", name) in plan.offers
        )
        fix = "set method.variance=cluster" if name == "cluster" else "drop it, or choose another method"
        yield name, "" if used else f"method {method.name} ignores the role {name}; {fix}"

"""From a method's config to the method, and the method that suits some roles."""

from collections.abc import Mapping
from typing import Any

from ..core.errors import SimlabError, unknown
from ..core.sieves.basis import Sieve
from ..roles import Roles
from ..settings import build
from . import keys
from .adaptive import adapted
from .base import METHODS, Method
from .models.sieves import DEFAULT_DIM


def default_method(roles: Roles) -> str:
    if roles.loglik and not roles.first_step:
        return "sieve_m"
    if roles.first_step or (roles.density and roles.moments):
        return "two_step_gmm"
    if roles.density:
        return "sieve_density"
    if roles.nonparametric:
        return "sieve_md" if roles.residual else "sieve_iv" if roles.instruments else "sieve_ls"
    if roles.residual or roles.parameters:
        return "fourier_cmr" if roles.instruments else "nls"
    return "tsls" if roles.instruments else "ols"


def method_keys(name: object) -> list[str]:
    """Every dotted key of a method, without the prefix; none if there is no such method."""
    return keys.dotted(METHODS[str(name)]()) if str(name) in METHODS else []


def read_method(config: Mapping[str, Any], constants: Mapping[str, float], where: str = "method") -> Method:
    """Numbers may be expressions in the `constants` and in dim, the sieve's (largest) dimension."""
    settings = dict(config)
    name = settings.pop("name", None)
    if name is None:
        raise SimlabError(f"{where}.name is missing; start the method's file with a line like name: sieve_iv")
    if str(name) not in METHODS:
        raise unknown("method", name, METHODS, f"{where}.name")
    sieve = build(Sieve, settings.get("sieve"), f"{where}.sieve", constants)
    dim = sieve.dim if isinstance(sieve.dim, int) else sieve.max_dim if sieve.selected else DEFAULT_DIM
    return adapted(keys.configured(METHODS[name](), settings, where, {"dim": dim, **constants}))

"""From a method's config to the method, and the method and the variance that suit a design."""

from collections.abc import Mapping
from typing import Any

from ...errors import SimlabError, unknown
from ...settings import build
from .. import keys
from ..composed import Composed
from ..method import METHODS, Method
from ..model.model import DEFAULT_DIM
from ..roles import Roles
from ..sieves.basis import Sieve
from ..tests.base import TESTS
from ..traits import INDEPENDENT
from .adaptive.method import Adaptive, adapted

_MANY_REGRESSORS = 20
_MAX_LEVERAGE = 0.75  # the residual then shows a quarter of its error's variance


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


def with_default_variance(method: Method, roles: Roles, n: int, serial: bool) -> Method:
    """The method, with the variance that the design calls for in the place of auto.

    That is `cluster` with the role cluster, a long-run variance if the rows are a `serial` time series, and else
    `robust`. A default must not mislead, so it allows for the degrees of freedom of many regressors, such as
    fixed effects, and leaves empty the errors that rest on a row of high leverage.
    """
    settings = method.settings()
    if settings.get("variance") != "auto":
        return method
    tuned = [name for name in ("kernel", "series") if name in method.settings(defaults=False)]
    independent = "hc1" if len(roles.linear) >= max(_MANY_REGRESSORS, n / 10) else "robust"
    if needs_independence(method):
        variance = independent
    elif roles.cluster:
        variance = "cluster"
    elif tuned and (serial or roles.first_step):
        variance = tuned[0]
    elif serial:  # the series variance holds its size better, but does not converge
        is_uniform = getattr(settings.get("curve"), "bands", "") == "uniform"
        variance = "kernel" if is_uniform or settings.get("weighting") == "gmm" else "series"
    else:
        variance = independent
    if settings["max_leverage"] or isinstance(method, Adaptive):  # whose bands are calibrated as published
        return keys.changed(method, {"variance": variance})
    return keys.changed(method, {"variance": variance, "max_leverage": _MAX_LEVERAGE})


def needs_independence(method: Method) -> list[str]:
    """Those of its tests and intervals that hold only for independent rows."""
    settings: dict[str, Any] = method.settings()
    names = [*settings.get("tests", ()), settings.get("intervals")]
    return [name for name in names if name in TESTS and INDEPENDENT in TESTS[name].needs]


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
    method = keys.configured(METHODS[name](), settings, where, {"dim": dim, **constants})
    if isinstance(method, Composed):
        method = keys.changed(method, method.testing.agreeing(settings, method.variance.standard_errors))
    return adapted(method)

"""From a method's config to the method, and the method and the variance that suit a design by default."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from ...errors import SimlabError, unknown
from ...settings import build
from .. import keys
from ..composed import Composed
from ..method import METHODS, Method
from ..model.model import DEFAULT_DIM
from ..roles import Roles
from ..sieves.basis import KINDS, Sieve
from ..tests.base import TESTS
from ..traits import INDEPENDENT
from ..variances.base import VARIANCES, Variance
from ..variances.cluster import Cluster
from ..variances.kernel import Kernel
from ..variances.panel import PanelKernel
from ..variances.series import Series
from ..variances.two_way import TwoWay
from .adaptive.fit_rule import with_fit_rule
from .adaptive.method import Adaptive, adapted

_OTHER_TESTS = "drop it, or use a method with a choice of tests, such as tsls, liml, sieve_iv or sieve_md"
_REMEDIES = {  # the keys that some methods lack, with what to use instead
    "tests": _OTHER_TESTS,
    "intervals": _OTHER_TESTS,
    "bias_correction": "it is for sieve methods such as sieve_ls, and for many instruments there are liml and jive1",
}
_MANY_REGRESSORS = 20
_MAX_LEVERAGE = 0.75  # the residual then shows a quarter of its error's variance


def read_method(config: Mapping[str, Any], constants: Mapping[str, float], where: str = "method") -> Method:
    """Make the method that a config names, with the config's keys in the place of its defaults.

    Numbers may be expressions in the `constants` and in `dim`, the sieve's largest dimension. An error names a key
    under the prefix `where`.
    """
    settings = dict(config)
    name = settings.pop("name", None)
    if name is None:
        raise SimlabError(f"{where}.name is missing; start the method's file with a line like name: sieve_iv")
    if str(name) not in METHODS:
        raise unknown("method", name, METHODS, f"{where}.name")
    sieve = build(Sieve, settings.get("sieve"), f"{where}.sieve", constants)
    method = METHODS[name]()
    for key, fix in _REMEDIES.items():
        if key in settings and key not in keys.values(method):
            raise SimlabError(f"{where}.{key} does not suit the method {name}; {fix}")
    method = keys.configured(method, settings, where, {"dim": _largest_dim(sieve, where), **constants})
    if isinstance(method, Composed):
        implied = method.testing.implied_keys(settings, method.variance.standard_errors)
        method = keys.changed(method, implied)
    return with_fit_rule(adapted(method))


def _largest_dim(sieve: Sieve, where: str) -> int:
    if sieve.undersmoothed and sieve.kind in KINDS:
        sieve.check(f"{where}.sieve")
        return max(sieve.dimensions())
    if isinstance(sieve.dim, int):
        return sieve.candidates()[0]
    return sieve.max_dim if sieve.selected else DEFAULT_DIM


def method_keys(name: object) -> list[str]:
    """List every dotted key of the named method, without the prefix; none if there is no such method."""
    if str(name) not in METHODS:
        return []
    return keys.dotted(METHODS[str(name)]())


def default_method(roles: Roles) -> str:
    """Return the name of the method that the roles call for."""
    if roles.loglik and not roles.first_step:
        return "sieve_m"
    if roles.first_step or (roles.density and roles.moments):
        return "two_step_gmm"
    if roles.moments and not (roles.functions or roles.residual or roles.outcome):
        return "two_step_gmm"
    if roles.density:
        return "sieve_density"
    if roles.nonparametric and roles.residual:
        return "sieve_md"
    if roles.nonparametric:
        return "sieve_iv" if roles.instruments else "sieve_ls"
    if roles.residual or roles.parameters:
        return "fourier_cmr" if roles.instruments else "nls"
    return "tsls" if roles.instruments else "ols"


def with_default_variance(method: Method, roles: Roles, n: int, serial: bool) -> Method:
    """Return the method with the variance that the design calls for in the place of ``variance=auto``.

    `serial` says whether the rows are a time series. A default must not mislead, so it also leaves empty the errors
    that rest on a row of high leverage, unless the user sets `max_leverage`. And it takes a uniform band for
    dependent rows from the jackknife, unless the user sets `band_variance`.

    A named variance is adapted to the roles as well: to two-way clusters, or to the units of a panel.
    """
    if "variance" not in method.settings():
        return method
    if method.settings()["variance"] == "auto":
        method = _with_defaults(method, roles, n, serial)
    method = _for_roles(method, roles)
    _check_bands_and_weights(method)
    return method


def widest_band(method: Method) -> str:
    """Return the most demanding kind of band for which a method's variance is valid, once that is not auto."""
    settings = method.settings()
    if settings["critical"] == "fixed_b":
        return "pointwise"
    name = str(settings["variance"])
    return cast(Variance, settings.get(name, VARIANCES[name])).bands


def _with_defaults(method: Method, roles: Roles, n: int, serial: bool) -> Method:
    settings = method.settings()
    variance = _default_variance(method, roles, n, serial)
    changes: dict[str, object] = {"variance": variance}
    is_adaptive = isinstance(method, Adaptive)  # whose bands are calibrated as published
    is_satterthwaite = settings["critical"] == "satterthwaite"  # whose degrees of freedom allow for leverage
    if not settings["max_leverage"] and not is_adaptive and not is_satterthwaite:
        changes["max_leverage"] = _MAX_LEVERAGE
    if not settings["band_variance"] and not is_adaptive and _band_needs_jackknife(method, variance):
        changes["band_variance"] = "jackknife"
    if is_satterthwaite and variance == "cluster" and "cluster" not in method.settings(defaults=False):
        changes["cluster"] = Cluster("cr2")
    series = settings["series"]
    if variance == "series" and isinstance(series, Series) and series.terms == "auto":
        changes["series"] = replace(series, terms="block_cpe")
    return keys.changed(method, changes)


def _for_roles(method: Method, roles: Roles) -> Method:
    """Return the method with the form of its variance for two-way clusters or a panel, if the roles give those."""
    settings: dict[str, Any] = method.settings()
    if settings["variance"] == "cluster" and roles.second_cluster:
        return keys.changed(method, {"cluster": TwoWay(settings["cluster"].correction)})
    if settings["variance"] == "kernel" and roles.time:
        if roles.second_cluster:
            raise SimlabError(
                f"method.variance=kernel takes lags within one kind of unit, but cluster names "
                f"{' and '.join(roles.clusters)}; keep one, or set method.variance=cluster"
            )
        kernel: Kernel = settings["kernel"]
        return keys.changed(method, {"kernel": PanelKernel(kernel.kind, kernel.bandwidth)})
    return method


def _check_bands_and_weights(method: Method) -> None:
    """Refuse the uniform bands and the weights that these forms of a variance, or its law, cannot give."""
    settings = method.settings()
    variance = settings.get(str(settings["variance"]))
    is_fixed_b = settings["critical"] == "fixed_b" and isinstance(variance, Kernel)
    if is_fixed_b and settings.get("weighting") == "gmm":
        raise SimlabError("method.critical=fixed_b does not allow for method.weighting=gmm; drop one of them")
    if not _has_uniform_band(method):
        return
    has_jackknife = settings["band_variance"] == "jackknife"
    if isinstance(variance, TwoWay):
        raise SimlabError("two-way clusters give no uniform band; set method.curve.bands=pointwise")
    if isinstance(variance, PanelKernel) and has_jackknife:
        raise SimlabError(
            "method.band_variance=jackknife leaves out a panel's units; set method.variance=cluster"
        )
    if is_fixed_b and not has_jackknife:
        raise SimlabError(
            "method.critical=fixed_b gives no uniform band; set method.curve.bands=pointwise, "
            "or method.band_variance=jackknife"
        )


def _band_needs_jackknife(method: Method, variance: str) -> bool:
    """Whether there is a uniform band for dependent rows, under a variance of which the user has set no key."""
    is_for_dependence = variance in ("cluster", "kernel", "series")
    is_untouched = variance not in method.settings(defaults=False)
    return is_for_dependence and is_untouched and _has_uniform_band(method)


def _has_uniform_band(method: Method) -> bool:
    return getattr(method.settings().get("curve"), "bands", "") == "uniform"


def _default_variance(method: Method, roles: Roles, n: int, serial: bool) -> str:
    """Apply the table of defaults in docs/variances.md."""
    has_many_regressors = len(roles.linear) >= max(_MANY_REGRESSORS, n / 10)  # as with fixed effects
    for_independent_rows = "hc1" if has_many_regressors or roles.absorb else "robust"
    critical = method.settings()["critical"]
    if critical == "satterthwaite":
        for_independent_rows = "hc2"
    if needs_independence(method):
        return for_independent_rows
    if roles.cluster:
        return "kernel" if roles.time and "kernel" in method.settings(defaults=False) else "cluster"
    if serial or roles.first_step:
        if critical == "fixed_b":
            return "kernel"
        for name in ("kernel", "series"):
            if name in method.settings(defaults=False):  # the user has set one of its keys
                return name
    if not serial:
        return for_independent_rows
    # The series variance holds its size better, but does not converge.
    settings = method.settings()
    has_no_jackknife = settings["band_variance"] == "same" or isinstance(method, Adaptive)
    return "kernel" if _has_uniform_band(method) and has_no_jackknife else "series"


def needs_independence(method: Method) -> list[str]:
    """List those of a method's tests and intervals that hold only for independent rows."""
    settings: dict[str, Any] = method.settings()
    names = [*settings.get("tests", ()), settings.get("intervals")]
    return [name for name in names if name in TESTS and INDEPENDENT in TESTS[name].needs]

"""What to try against the largest cause of a miss in coverage, as settings that suit the cell's method.

All is read from the cell's record, since a report has neither the DGP nor the method.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from ...runner.records import Record
from ..causes import BIAS, FINITE_SAMPLE_BIAS, NON_NORMALITY, SIEVE_BIAS, STANDARD_ERROR, Miss
from ..wording import unknown_functions

Config = Mapping[str, Any]

_LINEAR_IV = ("tsls", "liml", "jive1", "jive2")
_MEAN_REGRESSIONS = ("ols", "tsls", "sieve_ls", "sieve_iv")
_WITH_INSTRUMENTS = {"ols": "tsls", "sieve_ls": "sieve_iv", "sieve_quantile": "sieve_quantile_iv"}
_LARGER_SAMPLE = "a larger dgp.n"


def cause(record: Record, miss: Miss) -> str:
    """Return the largest cause in a few words. A limit can miss the true value for other reasons than a sieve's."""
    if miss.largest != SIEVE_BIAS:
        return miss.cause
    method = record.config["method"]
    if "sieve" not in method:
        return "a bias that no sample size removes"
    if _ignores_instruments(record):
        return "endogeneity or sieve bias"
    return "the bias of the sieve and its penalty" if _penalty_key(method) else SIEVE_BIAS


def remedies(record: Record, miss: Miss, covering_dim: int | None = None) -> list[str]:
    """Return the settings to try, the likeliest first. `covering_dim` is a larger dimension that is known to cover."""
    method, part = record.config["method"], miss.largest
    if method["name"] == "python" or miss.coverage.value > miss.level:
        return []
    if part in (SIEVE_BIAS, BIAS) and _ignores_instruments(record):
        return [f"method={_WITH_INSTRUMENTS[method['name']]}"]
    if part == BIAS and "instrument_sieve" in method and isinstance(method["sieve"]["dim"], int):
        return ["other values of method.sieve.dim"]  # the bias may be that of too few terms, or of too many
    if part in (SIEVE_BIAS, BIAS) and "sieve" in method:
        return _against_sieve_bias(method, covering_dim)
    if part == SIEVE_BIAS:
        return []

    if part in (STANDARD_ERROR, NON_NORMALITY):
        if variance := _unsuited_variance(record):
            return [f"method.variance={variance}"]
        settings = _against_small_samples(record, part)
    else:
        settings = _fewer_instruments(method) if part == FINITE_SAMPLE_BIAS else []
    if method["name"] in _LINEAR_IV and method["intervals"] == "wald":
        settings.insert(len(settings) if part == STANDARD_ERROR else 0, "method.intervals=anderson_rubin")
    return settings or [_LARGER_SAMPLE]


def _against_sieve_bias(method: Config, covering_dim: int | None) -> list[str]:
    dim = method["sieve"]["dim"]
    settings = []
    if covering_dim:
        settings.append(f"method.sieve.dim={covering_dim} (which covers in this sweep)")
    if key := _penalty_key(method):
        settings.append(f"method.{key}={method[key] / 10:g}")
    if dim in ("aic", "bic", "cv", "gcv"):
        settings.append(f'method.sieve.dim="{dim} + 2"')
    elif not covering_dim:
        settings.append(
            f"method.sieve.dim={dim + 2}" if isinstance(dim, int) else "a larger method.sieve.dim"
        )
    has_degree = method["sieve"]["kind"] in ("spline", "piecewise") and dim != "adaptive"
    if method["name"] == "sieve_ls" and has_degree and method.get("bias_correction", "none") == "none":
        settings.append("method.bias_correction=higher_order")
    return settings


def _unsuited_variance(record: Record) -> str | None:
    """Return the variance that the DGP calls for, if the method has one that assumes too much."""
    dgp, variance = record.config["dgp"], record.config["method"].get("variance")
    if (
        variance in (None, "cluster", "kernel", "series")
        or record.config["method"].get("intervals") != "wald"
    ):
        return None
    if dgp["roles"].get("cluster"):
        return "cluster"
    if _calls(dgp, "ar1|lag"):
        return "cluster" if _is_panel(dgp) else "series"
    return "robust" if variance == "classical" else None


def _is_panel(dgp: Config) -> bool:
    return _calls(dgp, "groups")


def _calls(dgp: Config, functions: str) -> bool:
    return re.search(rf"\b({functions})\(", json.dumps(dgp.get("draw"))) is not None


def _against_small_samples(record: Record, part: str) -> list[str]:
    """Return the corrections of a variance, or of its critical values, that the method does not have yet."""
    method, dgp = record.config["method"], record.config["dgp"]
    if method.get("intervals") != "wald":
        return []
    variance, critical = method["variance"], method["critical"]
    if variance == "kernel":
        cosines = "method.variance=series with method.series.basis=cosine"
        if _is_panel(dgp):
            return ["method.variance=cluster"]
        return [] if critical == "fixed_b" else ["method.critical=fixed_b", cosines]
    if variance == "series":
        return ["a smaller method.series.terms"]
    has_leverage = method["name"] in _MEAN_REGRESSIONS and method.get("weighting", "identity") == "identity"
    if not has_leverage or method.get("smoother", "series") != "series" or critical == "satterthwaite":
        return []
    if variance == "cluster":
        is_one_way = not isinstance(dgp["roles"].get("cluster"), list)
        return ["method.cluster.correction=cr2 with method.critical=satterthwaite"] if is_one_way else []
    inflated = ["method.variance=hc3"] if part == STANDARD_ERROR and variance != "hc3" else []
    return [*inflated, "method.variance=hc2 with method.critical=satterthwaite"]


def _fewer_instruments(method: Config) -> list[str]:
    """The bias of two-stage least squares grows with the instruments beyond those that it needs."""
    if method["name"] == "tsls":
        return ["method=liml"]
    if "instrument_sieve" in method and not method["instrument_terms"]:
        dim, instrument_dim = method["sieve"]["dim"], method["instrument_sieve"]["dim"]
        if instrument_dim != dim:
            return ["a smaller method.instrument_sieve.dim"]
    return []


def _penalty_key(method: Config) -> str | None:
    return next((key for key in ("penalty", "ridge") if method.get(key)), None)


def _ignores_instruments(record: Record) -> bool:
    """Tell whether the method takes a regressor for exogenous that the DGP's roles do not."""
    roles = record.config["dgp"]["roles"]
    if record.config["method"]["name"] not in _WITH_INSTRUMENTS or not roles.get("instruments"):
        return False
    regressors = list(roles.get("linear") or ())
    for _, arguments in unknown_functions(roles):
        regressors += [name.strip() for name in arguments.split(",")]
    return not set(regressors) <= set(roles["instruments"])

"""What to try against the largest cause of a miss in coverage, as settings that the cell's method accepts.

All is read from the cell's record, since a report has neither the DGP nor the method.
"""

import re
from collections.abc import Mapping
from typing import Any

from ...runner.records import Record
from ..causes import BIAS, FINITE_SAMPLE_BIAS, SIEVE_BIAS, STANDARD_ERROR, Miss
from ..wording import unknown_functions

Config = Mapping[str, Any]

_LINEAR_IV = ("tsls", "liml", "jive1", "jive2")
_MEAN_REGRESSIONS = ("ols", "tsls", "sieve_ls", "sieve_iv")
_WITH_INSTRUMENTS = {"ols": "tsls", "sieve_ls": "sieve_iv", "sieve_quantile": "sieve_quantile_iv"}
_WITH_KNOTS = ("spline", "piecewise")
_RULE_PLUS_TERMS = re.compile(r"(aic|bic|g?cv)(?: \+ (\d+))?")
_MORE_TERMS = 2  # as one alone adds nothing to an even or an odd function
_FEW_WAVES = 6  # of a series variance
_LARGER_SAMPLE = "a larger dgp.n"


def cause(record: Record, target: str, miss: Miss) -> str:
    """Return the largest cause in a few words. A limit can miss the true value for other reasons than a sieve's."""
    if miss.largest != SIEVE_BIAS:
        return miss.cause
    is_estimand = target in record.config["dgp"].get("estimands", ())
    if _ignores_instruments(record):
        return "endogeneity or sieve bias" if _has_sieve(record) else "endogeneity"
    if not _has_sieve(record):
        return "a limit that is not the estimand" if is_estimand else "a bias that stays in the limit"
    if is_estimand:
        return "sieve bias, or another limit than the estimand"
    return "the bias of the sieve and its penalty" if _penalty_key(record.config["method"]) else SIEVE_BIAS


def remedies(record: Record, miss: Miss, covering_dim: int | None = None) -> list[str]:
    """Return the settings to try, the likeliest first. `covering_dim` is a dimension that is known to cover."""
    method, part = record.config["method"], miss.largest
    if method["name"] == "python" or miss.coverage.value > miss.level:
        return []
    if not miss.parts:
        return _for_dependence(record)
    if part in (SIEVE_BIAS, BIAS) and _ignores_instruments(record):
        return [f"method={_WITH_INSTRUMENTS[method['name']]}"]

    known = [f"method.sieve.dim={covering_dim} (which covers in this sweep)"] if covering_dim else []
    if part in (SIEVE_BIAS, BIAS) and _has_sieve(record):
        if part == BIAS and "instrument_sieve" in method and isinstance(method["sieve"]["dim"], int):
            return known or [
                "other values of method.sieve.dim"
            ]  # too few terms give a bias, and so do too many
        return known + _against_sieve_bias(record, needs_dim=not known)
    if part == SIEVE_BIAS:
        return []

    if part in (FINITE_SAMPLE_BIAS, BIAS):
        settings = _anderson_rubin(record) + _fewer_instruments(record)
    elif unsuited := _for_dependence(record):
        return unsuited
    elif part == STANDARD_ERROR:
        settings = _anderson_rubin(record) + _against_small_errors(record)
    else:
        settings = _anderson_rubin(record) or [_LARGER_SAMPLE, *_against_small_errors(record)]
    return known + _beyond_a_rule(record) + _steadier_knots(record) + settings or [_LARGER_SAMPLE]


# Bias


def _against_sieve_bias(record: Record, needs_dim: bool) -> list[str]:
    method = record.config["method"]
    settings = []
    if key := _penalty_key(method):
        settings.append(f"method.{key}={method[key] / 10:g}")
    sieves = _sieves(record)
    if needs_dim:
        larger = [_larger(key, sieve) for key, sieve in sieves.items()]
        if method.get("instrument_terms"):
            larger.append("more method.instrument_terms")
        elif isinstance(method.get("instrument_sieve", {}).get("dim"), int):
            larger.append(
                _larger("method.instrument_sieve", method["instrument_sieve"], _cell(method["sieve"]))
            )
        settings.append(" with ".join(larger))
    has_degree = all(sieve["kind"] in _WITH_KNOTS for sieve in sieves.values())
    is_plain = method["name"] == "sieve_ls" and method["sieve"]["dim"] != "adaptive"
    if is_plain and has_degree and method.get("bias_correction", "none") == "none":
        settings.append("method.bias_correction=higher_order")
    return settings


def _cell(sieve: Config) -> int:
    """Return the number of terms of which a sieve's dimension is a multiple."""
    return sieve["degree"] + 1 if sieve["kind"] == "piecewise" else 1


def _larger(key: str, sieve: Config, at_least: int = 0) -> str:
    """Return the setting that gives a sieve a few more terms. A piecewise one gains a whole cell."""
    dim, step = sieve["dim"], _cell(sieve)
    more = max(step, at_least, _MORE_TERMS)
    if isinstance(dim, int):
        return f"{key}.dim={dim + -dim % step + more}"
    if match := _RULE_PLUS_TERMS.fullmatch(dim):
        return f'{key}.dim="{match[1]} + {int(match[2] or 0) + more}"'
    return f"a larger {key}.dim"


def _sieves(record: Record) -> dict[str, Config]:
    """Return the sieves that set the dimensions of the unknown functions, by their keys."""
    method = record.config["method"]
    sieves = {}
    for name, _ in unknown_functions(record.config["dgp"]["roles"]):
        own = method.get("functions", {}).get(name, {}).get("sieve")
        if own and isinstance(own["dim"], int):
            sieves[f"method.functions.{name}.sieve"] = own
        else:
            sieves["method.sieve"] = (own or method["sieve"]) | {"dim": method["sieve"]["dim"]}
    return sieves


def added_terms(record: Record) -> int:
    """Return the terms that a cell adds to a rule's choice: 2 for "bic + 2", and 0 without a rule."""
    match = _RULE_PLUS_TERMS.fullmatch(str(record.config["method"].get("sieve", {}).get("dim")))
    return int(match[2] or 0) if match else 0


def _beyond_a_rule(record: Record) -> list[str]:
    """Each dimension that a rule chooses has its own bias. The mixture looks like small errors or a skewed law."""
    if _has_sieve(record) and _RULE_PLUS_TERMS.fullmatch(str(record.config["method"]["sieve"]["dim"])):
        return [_larger("method.sieve", record.config["method"]["sieve"])]
    return []


def _steadier_knots(record: Record) -> list[str]:
    """Even knots move with an unbounded variable's range. That moves the estimate, and no standard error shows it."""
    if set(record.unbounded).isdisjoint(_arguments(record)):
        return []
    even = [key for key, sieve in _sieves(record).items() if _has_even_knots(sieve)]
    return [" with ".join(f"{key}.knots=quantile" for key in even)] if even else []


def _has_even_knots(sieve: Config) -> bool:
    has_knots = sieve["kind"] in _WITH_KNOTS and sieve["dim"] > sieve["degree"] + 1
    return has_knots and sieve["knots"] == "even" and not sieve["support"]


def _fewer_instruments(record: Record) -> list[str]:
    """The bias of two-stage least squares grows with the instruments beyond those that it needs."""
    method = record.config["method"]
    if method["name"] == "tsls":
        return ["method=liml"]
    if not (_has_sieve(record) and "instrument_sieve" in method):
        return []
    dim, instruments = method["sieve"]["dim"], method["instrument_sieve"]
    if method["instrument_terms"] or instruments["dim"] == dim:
        return []
    has_own_terms = list(_sieves(record)) == ["method.sieve"] and method["bias_correction"] == "none"
    is_only_endogenous = len(_arguments(record)) == 1 and _endogenous(record) == _arguments(record)
    is_alike = instruments["kind"] == "poly" and _cell(method["sieve"]) == 1
    if isinstance(dim, int) and has_own_terms and is_alike and is_only_endogenous:
        return [f"method.instrument_sieve.dim={dim}"]
    return ["a smaller method.instrument_sieve.dim"]


def _anderson_rubin(record: Record) -> list[str]:
    """Return that set for linear IV, unless it has no form for one side, two-way clusters or the critical values."""
    method = record.config["method"]
    if method["name"] not in _LINEAR_IV or method["intervals"] != "wald" or len(record.clusters) > 1:
        return []
    is_usual = method["side"] == "two_sided" and method["critical"] == "auto"
    return ["method.intervals=anderson_rubin"] if is_usual else []


# Variances


def _for_dependence(record: Record) -> list[str]:
    """Return the variance that the DGP calls for, if the method has one that assumes too much."""
    method = record.config["method"]
    variance = method.get("variance")
    if not variance or method.get("intervals") not in ("wald", "anderson_rubin"):
        return []
    if record.is_series and not record.clusters:
        long_run = "kernel" if _must_converge(method) else "series"
        return [] if variance in ("kernel", "series") else [f"method.variance={long_run}"]

    settings = []
    most = 1 if method["intervals"] != "wald" or _must_converge(method) else 2
    clusters = [*record.clusters, *record.unclustered][: max(most, len(record.clusters))]
    if not all(name.isidentifier() for name in clusters):  # as after by=g // 2
        return ["a variable for the DGP's groups as dgp.roles.cluster"]
    if clusters != record.clusters:
        names = ",".join(clusters)
        settings.append(
            f'dgp.roles.cluster="[{names}]"' if len(clusters) > 1 else f"dgp.roles.cluster={names}"
        )
    if clusters and variance != "cluster":
        settings.append("method.variance=cluster")
    if settings:
        return [" with ".join(settings)]
    return ["method.variance=robust"] if variance == "classical" else []


def _against_small_errors(record: Record) -> list[str]:
    """Return the corrections of a variance, or of its critical values, that the method does not have yet."""
    method = record.config["method"]
    if method.get("intervals") != "wald":
        return []
    variance, critical = method["variance"], method["critical"]
    if variance in ("kernel", "series"):
        return [] if _must_converge(method) else _for_longer_memory(record)

    has_leverage = method["name"] in _MEAN_REGRESSIONS and method.get("weighting", "identity") == "identity"
    if not has_leverage or method.get("smoother", "series") != "series" or critical == "satterthwaite":
        return []
    if variance == "cluster":
        if len(record.clusters) == 1:
            return ["method.cluster.correction=cr2 with method.critical=satterthwaite"]
        return [] if method["cluster"]["correction"] == "cr3" else ["method.cluster.correction=cr3"]
    if record.config["dgp"]["roles"].get("absorb"):
        return [] if variance == "hc3" else ["method.variance=hc3"]
    return ["method.variance=hc2 with method.critical=satterthwaite"]


def _for_longer_memory(record: Record) -> list[str]:
    """Return a long-run variance that looks further back. Its critical values allow for the noise that this adds."""
    method = record.config["method"]
    if method["variance"] == "series":
        terms = method["series"]["terms"]
        fewer = min(terms // 2, _FEW_WAVES) if isinstance(terms, int) else _FEW_WAVES
        return [f"method.series.terms={fewer}"] if fewer >= max(len(method["joint"]), 2) else []
    bandwidth = method["kernel"]["bandwidth"]
    settings = [] if method["critical"] == "fixed_b" else ["method.critical=fixed_b"]
    if isinstance(bandwidth, str) or bandwidth < record.config["dgp"]["n"] / 5:
        settings.append("method.kernel.bandwidth=n/5")
    return [" with ".join(settings)] if settings else []


def _must_converge(method: Config) -> bool:
    """Tell whether a uniform band or the weights of the moments need a consistent variance."""
    return method.get("curve", {}).get("bands") == "uniform" or method.get("weighting") == "gmm"


# What the method is


def _has_sieve(record: Record) -> bool:
    """The quantile methods have a sieve's keys even in a linear model."""
    return "sieve" in record.config["method"] and bool(unknown_functions(record.config["dgp"]["roles"]))


def _penalty_key(method: Config) -> str | None:
    return next((key for key in ("penalty", "ridge") if method.get(key)), None)


def _ignores_instruments(record: Record) -> bool:
    """Tell whether the method takes a regressor for exogenous that the DGP's roles do not."""
    return record.config["method"]["name"] in _WITH_INSTRUMENTS and bool(_endogenous(record))


def _endogenous(record: Record) -> list[str]:
    """Return the regressors that the DGP's instruments leave out, if it has any."""
    roles = record.config["dgp"]["roles"]
    regressors = [*(roles.get("linear") or ()), *_arguments(record)]
    return [name for name in regressors if name not in (roles.get("instruments") or regressors)]


def _arguments(record: Record) -> list[str]:
    functions = unknown_functions(record.config["dgp"]["roles"])
    return [name.strip() for _, arguments in functions for name in arguments.split(",")]

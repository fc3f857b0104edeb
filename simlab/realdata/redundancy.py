"""The regressors and instruments of a fit that add nothing to the others.

A redundant dummy or instrument is dropped, which changes no other estimate. Any other regressor that is redundant
has no coefficient, and is refused by name.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from ..errors import SimlabError
from ..fields import Array
from .sample import Sample

_NOISE = 4  # a remainder within so many rounding errors is none
_EXACT = 1e-9  # a remainder of this share of a variable's spread is none, whatever its rounding
_REAL = 1e-2  # and one of this share is real
_LISTED = 4
_INTERCEPT = re.compile(r"[_(]?(const(ant)?|cons|intercept|ones?|iota|unity|c|x0|1)\)?", re.IGNORECASE)


class _Effects:
    """The span of some dummies, and of the constant if there is one.

    A dummy is `kept` if it has a pivot in the Cholesky factor of D'D, taken in the given order. D'D holds counts,
    and so is exact.
    """

    def __init__(self, dummies: Mapping[str, Array], n: int, constant: bool) -> None:
        members = [np.arange(n)] * constant + [np.flatnonzero(values) for values in dummies.values()]
        starts = np.cumsum([0, *map(len, members)])
        entries = np.ones(starts[-1]), np.concatenate([np.empty(0, int), *members]), starts
        terms = sparse.csr_array(entries, shape=(len(members), n))
        gram = (terms @ terms.T).toarray()
        factor = np.zeros_like(gram)
        for j in range(len(gram)):
            column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
            if column[0] > _EXACT * gram[j, j]:
                factor[j:, j] = column / np.sqrt(column[0])
        pivots = np.flatnonzero(factor.diagonal())
        self.constant = constant
        self.kept = [
            name for name, pivot in zip(dummies, factor.diagonal()[int(constant) :], strict=True) if pivot
        ]
        self._terms, self._factor = terms[pivots], factor[np.ix_(pivots, pivots)]

    def swept(self, values: Array) -> Array:
        """The residuals of a regression on the effects. A second pass removes the rounding of the first."""
        for _ in range(2 if len(self._factor) else 0):
            values = values - self._terms.T @ cho_solve((self._factor, True), self._terms @ values)
        return values


@dataclass(frozen=True)
class _Dependence:
    """A variable that is a combination of the effects and of some other variables, if any."""

    name: str
    others: list[str]
    rounded: bool  # whether it is one only up to the rounding of the data


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _dependences(sample: Sample, names: Sequence[str], effects: _Effects) -> list[_Dependence]:
    """The variables that the effects and the earlier variables explain, by Gram-Schmidt.

    With coefficients b on the earlier ones, rounding errors of size e alone leave a remainder of
    ``sqrt(e_own^2 + sum of (b_j e_j)^2)``.
    """
    basis, triangle = np.empty((len(names), sample.n)), np.zeros((len(names), len(names)))
    kept: list[str] = []
    found = []
    for name in names:
        values, k = sample.data[name][0], len(kept)
        spread = values.std() if effects.constant else _rms(values)
        remainder = effects.swept(values)
        loadings = np.zeros(k)
        for _ in range(2):
            step = basis[:k] @ remainder / sample.n
            remainder = remainder - step @ basis[:k]
            loadings += step
        coef = solve_triangular(triangle[:k, :k], loadings) if k else loadings
        errors = [sample.rounding.get(name, 0), *(coef * [sample.rounding.get(x, 0) for x in kept])]
        noise, size = _NOISE * float(np.linalg.norm(errors)), _rms(remainder)
        if size > max(_EXACT * spread, min(noise, _REAL * spread)):
            basis[k], triangle[:k, k], triangle[k, k] = remainder / size, loadings, size
            kept.append(name)
            continue
        parts = np.abs(coef) * np.linalg.norm(triangle[:k, :k], axis=0)
        others = [x for x, part in zip(kept, parts, strict=True) if part > max(1e-6 * spread, size)]
        found.append(_Dependence(name, others, rounded=bool(size > _EXACT * spread)))
    return found


def _effects(sample: Sample, categories: Sequence[str], constant: bool) -> _Effects:
    dummies = {name: sample.data[name][0] for category in categories for name in sample.effects[category]}
    return _Effects(dummies, sample.n, constant)


def _listed(names: Sequence[str]) -> str:
    shown = [*names[:_LISTED], *[f"{len(names) - _LISTED} more"] * (len(names) > _LISTED)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _cause(
    sample: Sample, dependence: _Dependence, categories: Sequence[str], constant: bool
) -> tuple[str, list[str]]:
    """In words, and the categories without which the variable would not be redundant."""
    name, needed = dependence.name, list(categories)
    for category in categories:
        fewer = [x for x in needed if x != category]
        remaining = _dependences(sample, [*dependence.others, name], _effects(sample, fewer, constant))
        needed = fewer if any(x.name == name for x in remaining) else needed
    if dependence.others:
        terms = [*dependence.others, *(f"the effects of {category}" for category in needed)]
        cause = f"{name} is a combination of {_listed(terms)}"
    elif len(needed) == 1:
        cause = f"{name} is constant within each {needed[0]}, whose effects absorb it"
    elif needed:
        cause = f"{name} is absorbed by the effects of {_listed(needed)}"
    else:
        cause = f"{name} is constant"
    return cause + ", up to the rounding of the data" * dependence.rounded, needed


def _is_constant(sample: Sample, name: str) -> bool:
    values = sample.data[name][0]
    return bool(np.ptp(values) == 0 or values.std() <= _NOISE * sample.rounding.get(name, 0))


def _own_intercept(sample: Sample, intercept: bool) -> list[str]:
    """A constant regressor's coefficient would be the intercept, so it is refused unless it is meant as that."""
    roles = sample.roles
    constants = [name for name in roles.regressors if _is_constant(sample, name)]
    called = [name for name in constants if _INTERCEPT.fullmatch(name)]
    meant = [] if roles.functions else (called if intercept else constants)[:1]
    for name in constants:
        values = sample.data[name][0]
        if name not in meant or np.ptp(values) > 0 or values[0] == 0:
            rounded = ", up to rounding" if np.ptp(values) else ""
            fix = "drop it or the filter" if sample.filtered else "drop it"
            if not (roles.functions or meant or sample.n < sample.rows) and values[0]:
                fix += ", or call it const if it is meant as the intercept"
            raise SimlabError(
                f"{name} is {values[0]:g} in all {sample.n:,} rows used{rounded}, "
                f"so it has no effect to estimate; {fix}"
            )
    return meant


def _categories(sample: Sample, names: Sequence[str]) -> list[str]:
    """The exogenous regressors come first, and then the finest, so that a coarser category is dropped whole."""
    roles, effects = sample.roles, sample.effects

    def rank(category: str) -> tuple[bool, int]:
        dummy = effects[category][0]
        return not (dummy in roles.linear and dummy in roles.instruments), -len(effects[category])

    return sorted((category for category, dummies in effects.items() if dummies[0] in names), key=rank)


def _dropped_dummies(
    sample: Sample, categories: Sequence[str], effects: _Effects
) -> tuple[set[str], list[str]]:
    """Their names, and a note on each category that loses some."""
    kept, dropped, notes = set(effects.kept), set(), []
    for j, category in enumerate(categories):
        lost = [name for name in sample.effects[category] if name not in kept]
        earlier = [x for x in categories[:j] if kept.intersection(sample.effects[x])]
        others = f"the effects of {_listed(earlier)}" if earlier else "the constant"
        if len(lost) == len(sample.effects[category]):
            notes.append(f"{category} is dropped, as it is absorbed by {others}")
        elif lost:
            notes.append(
                f"{category} overlaps {others}, so {_listed(lost)} {'are' if lost[1:] else 'is'} dropped; "
                "the coefficients of those dummies depend on this choice"
            )
        dropped.update(lost)
    return dropped, notes


def _redundant_regressors(
    sample: Sample, numbers: Sequence[str], constant: bool
) -> tuple[set[str], list[str]]:
    categories = _categories(sample, sample.roles.linear)
    effects = _effects(sample, categories, constant)
    for dependence in _dependences(sample, numbers, effects):
        cause, needed = _cause(sample, dependence, categories, constant)
        other = [*dependence.others[-1:], *needed[-1:]][:1]
        fix = " or ".join([dependence.name, *other])
        raise SimlabError(f"{cause}, so its effect is not identified; drop {fix}")
    return _dropped_dummies(sample, categories, effects)


def _redundant_instruments(sample: Sample, constant: bool) -> tuple[set[str], list[str]]:
    """Of the excluded instruments. With a sieve, the powers of a combination of others do add something."""
    roles = sample.roles
    dummies = {name for own in sample.effects.values() for name in own}
    included = [name for name in roles.instruments if name in roles.regressors]
    excluded = [name for name in roles.instruments if name not in roles.regressors]
    numbers = [name for name in included if name not in dummies and not _is_constant(sample, name)]
    numbers += [name for name in excluded if name not in dummies]

    categories = _categories(sample, roles.instruments)
    effects = _effects(sample, categories, constant)
    dropped, causes = _dropped_dummies(sample, categories, effects)
    notes = list(causes)
    for dependence in _dependences(sample, numbers, effects):
        if dependence.name in excluded and not (roles.functions and dependence.others):
            causes.append(_cause(sample, dependence, categories, constant)[0])
            notes.append(f"{causes[-1]}; it is dropped from the instruments")
            dropped.add(dependence.name)
    endogenous = [
        name for name in roles.regressors if name not in included and not _is_constant(sample, name)
    ]
    if dropped and len(excluded) - len(dropped) < (
        min(len(endogenous), 1) if roles.functions else len(endogenous)
    ):
        raise SimlabError(
            f"instruments: {causes[0]}, which leaves too few for {_listed(endogenous)}; add one that varies on its own"
        )
    return dropped, notes


def without_redundancy(sample: Sample, intercept: bool) -> Sample:
    """`intercept` says whether the method adds one. In a written model, only the method knows what is redundant."""
    roles = sample.roles
    if not roles.outcome or roles.residual or roles.loglik:
        return sample
    own_intercept = _own_intercept(sample, intercept)
    constant = bool(intercept or own_intercept or roles.functions)
    dummies = {name for own in sample.effects.values() for name in own}
    arguments = [name for name in roles.regressors if name not in roles.linear]
    numbers = [
        *arguments,
        *(name for name in roles.linear if name not in dummies and name not in own_intercept),
    ]

    dropped, notes = _redundant_regressors(sample, numbers, constant)
    sample = _without(
        sample, dropped, [*(f"{name} is constant, and is the intercept" for name in own_intercept), *notes]
    )
    return _without(sample, *_redundant_instruments(sample, constant)) if roles.instruments else sample


def explained(error: SimlabError, sample: Sample) -> SimlabError:
    """A method's error in the user's terms: a category for one of its dummies, and a written model's constants."""
    message = str(error)
    for category, dummies in sample.effects.items():
        for name in dummies:
            message = message.replace(f"drop {name},", f"drop {category},")
    written = {name for expression in sample.roles.written for name in expression.names}
    for name, values in sample.data.items():
        if name in written and _is_constant(sample, name):
            message += f" ({name} is {values[0, 0]:g} in all {sample.n:,} rows used)"
    return SimlabError(message)


def _without(sample: Sample, dropped: set[str], notes: Sequence[str]) -> Sample:
    def kept(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in dropped)

    roles = replace(
        sample.roles, linear=kept(sample.roles.linear), instruments=kept(sample.roles.instruments)
    )
    used = set(roles.variables)
    gone = [category for category, names in sample.effects.items() if not kept(names)]
    obsolete = tuple(f"{category} {verb} " for category in gone for verb in ("enters as", "is a dummy"))
    return replace(
        sample,
        roles=roles,
        data={name: values for name, values in sample.data.items() if name in used},
        effects={category: kept(names) for category, names in sample.effects.items() if kept(names)},
        notes=(*(note for note in sample.notes if not note.startswith(obsolete)), *notes),
    )

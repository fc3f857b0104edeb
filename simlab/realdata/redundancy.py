"""The regressors and instruments of a fit that add nothing to the others.

A redundant dummy or instrument is dropped with a note, which changes no other estimate. Any other regressor that
is redundant has no coefficient, and is refused by name.

The dummies are checked first, and exactly (`_Effects`). Each other variable is then regressed on the dummies, on
any absorbed effects and on the variables before it (`_Checker.dependences`). It is redundant if the rounding of the
data explains its residual (`rounding.py`). A tolerance for doubles would not do: in Stata's single precision,
log(ab) differs from log(a) + log(b) in the eighth digit, and would get a huge coefficient.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from ..core.numerics.effects import Effects, level_codes
from ..core.numerics.linalg import span
from ..errors import SimlabError
from ..fields import Array
from .sample import Sample

_NOISE = 4  # a residual within so many rounding errors is none
_EXACT = 1e-9  # a residual of this share of a variable's spread is none, whatever its rounding
_REAL = 1e-2  # and one of this share is real
_LISTED = 4  # names in a message
_INTERCEPT = re.compile(r"[_(]?(const(ant)?|cons|intercept|ones?|iota|unity|c|x0|1)\)?", re.IGNORECASE)


def without_redundancy(sample: Sample, intercept: bool) -> Sample:
    """Return the sample without its redundant dummies and instruments, or refuse a redundant regressor.

    `intercept` says whether the method adds one. A written model is returned as it is, since only its method can
    know what is redundant.
    """
    roles = sample.roles
    if not roles.outcome or roles.residual or roles.loglik:
        return sample
    intercept_column = _intercept_column(sample, intercept)
    has_constant = bool(intercept or intercept_column or roles.functions or roles.absorb)
    if intercept_column:
        sample = replace(
            sample, notes=(*sample.notes, f"{intercept_column} is constant, and is the intercept")
        )

    sample = _Checker(sample, has_constant).check_regressors(intercept_column)
    if roles.instruments:
        sample = _Checker(sample, has_constant).check_instruments()
    return sample


def explained(error: SimlabError, sample: Sample) -> SimlabError:
    """Return a method's error in the user's terms.

    It names a category in place of one of its dummies, and points out the constant variables of a written model.
    """
    message = str(error)
    for category, dummies in sample.effects.items():
        for name in dummies:
            message = message.replace(f"drop {name},", f"drop {category},")
    for name, values in sample.data.items():
        is_written = any(name in expression.names for expression in sample.roles.written)
        if is_written and _is_constant(sample, name):
            message += f" ({name} is {values[0, 0]:g} in all {sample.n:,} rows used)"
    return SimlabError(message)


# Constants


def _is_constant(sample: Sample, name: str) -> bool:
    values = sample.data[name][0]
    return bool(np.ptp(values) == 0 or values.std() <= _NOISE * sample.rounding.size([name]))


def _intercept_column(sample: Sample, intercept: bool) -> str | None:
    """Return the constant regressor that is meant as the intercept, if one is, and refuse any other.

    Its coefficient would be the intercept and not its effect, as when a filter leaves only the treated. It is
    meant if it has a name such as const, or if the method adds no `intercept`.
    """
    constants = [name for name in sample.roles.regressors if _is_constant(sample, name)]
    meant = None
    takes_constant = not (sample.roles.functions or sample.roles.absorb)
    if takes_constant:
        meant = next((name for name in constants if not intercept or _INTERCEPT.fullmatch(name)), None)

    for name in constants:
        values = sample.data[name][0]
        is_exact = np.ptp(values) == 0
        if name == meant and is_exact and values[0] != 0:
            continue
        fix = "drop it or the filter" if sample.filtered else "drop it"
        could_be_meant = takes_constant and not meant and sample.n == sample.rows
        if could_be_meant and values[0] != 0:
            fix += ", or call it const if it is meant as the intercept"
        qualifier = "" if is_exact else ", up to rounding"
        raise SimlabError(
            f"{name} is {values[0]:g} in all {sample.n:,} rows used{qualifier}, "
            f"so it has no effect to estimate; {fix}"
        )
    return meant


# Linear dependence


class _Effects:
    """The span of some dummies D, and of the constant if there is one.

    A dummy is `kept` if it has a pivot in the Cholesky factor of D'D, taken in the given order. D'D holds counts,
    and so is exact.
    """

    def __init__(self, dummies: Mapping[str, Array], n: int, has_constant: bool) -> None:
        members = [np.flatnonzero(values) for values in dummies.values()]  # the rows in which each is 1
        if has_constant:
            members.insert(0, np.arange(n))
        starts = np.cumsum([0, *map(len, members)])
        rows = np.concatenate([np.empty(0, int), *members])
        terms = sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(len(members), n))

        gram = (terms @ terms.T).toarray()
        factor = np.zeros_like(gram)
        for j in range(len(gram)):
            column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
            if column[0] > _EXACT * gram[j, j]:
                factor[j:, j] = column / np.sqrt(column[0])

        pivots = factor.diagonal()
        dummy_pivots = pivots[1:] if has_constant else pivots
        self.kept = {name for name, pivot in zip(dummies, dummy_pivots, strict=True) if pivot}
        independent = np.flatnonzero(pivots)
        self._terms = terms[independent]
        self._factor = factor[np.ix_(independent, independent)]

    def residuals(self, values: Array) -> Array:
        """Return the residuals of a regression on the effects. A second pass removes the rounding of the first."""
        if not len(self._factor):
            return values
        for _ in range(2):
            values = values - self._terms.T @ cho_solve((self._factor, True), self._terms @ values)
        return values


class _EffectsAndAbsorbed:
    """The same beside some absorbed sets of ``(n,)`` labels. The dummies are taken net of those sets' effects."""

    def __init__(self, dummies: Mapping[str, Array], absorbed: Sequence[Array]) -> None:
        self._absorbed = Effects([level_codes(labels) for labels in absorbed])
        self._dummies = None
        self.kept: set[str] = set()
        if dummies:
            self._dummies = span(self._absorbed.residuals(np.stack([*dummies.values()])[None]))
            self.kept = set(compress(dummies, self._dummies.kept[0]))

    def residuals(self, values: Array) -> Array:
        residuals = self._absorbed.residuals(values[None, None])[0]
        if self._dummies:
            for _ in range(2):
                residuals = residuals - self._dummies.fitted(residuals)
        return residuals[0]


_AnyEffects = _Effects | _EffectsAndAbsorbed


@dataclass(frozen=True)
class _Dependence:
    """A variable that is a combination of the effects and of some `others`: exactly, or up to rounding."""

    name: str
    others: list[str]
    is_exact: bool


@dataclass(frozen=True)
class _Checker:
    """The checks of one sample, given whether the model has a constant."""

    sample: Sample
    has_constant: bool

    def check_regressors(self, intercept_column: str | None) -> Sample:
        """Return the sample without the redundant dummies among its regressors, and refuse other redundancy."""
        roles = self.sample.roles
        arguments = [name for name in roles.regressors if name not in roles.linear]
        slopes = [name for name in self.without_dummies(roles.linear) if name != intercept_column]
        categories = self.categories(roles.linear)
        effects = self.effects(categories)
        dependences = self.dependences([*arguments, *slopes], effects)
        if dependences:
            raise self.not_identified(dependences[0], categories)
        dropped, notes = self.redundant_dummies(categories, effects)
        if roles.absorb and dropped and dropped.issuperset(roles.regressors):
            raise SimlabError(f"{notes[0]}, which leaves nothing to estimate; absorb less")
        return _without(self.sample, dropped, notes)

    def check_instruments(self) -> Sample:
        """Return the sample without its redundant excluded instruments, unless that leaves too few."""
        roles = self.sample.roles
        varying = [name for name in roles.regressors if not _is_constant(self.sample, name)]
        endogenous = [name for name in varying if name not in roles.instruments]
        included = [name for name in roles.instruments if name in varying]
        excluded = [name for name in roles.instruments if name not in roles.regressors]

        categories = self.categories(roles.instruments)
        effects = self.effects(categories)
        dropped, causes = self.redundant_dummies(categories, effects)
        notes = list(causes)
        for dependence in self.dependences(self.without_dummies([*included, *excluded]), effects):
            # With a sieve, the powers of a combination of other instruments do add something.
            adds_powers = roles.functions and dependence.others
            if dependence.name in excluded and not adds_powers:
                cause = _describe(dependence, self.absorbing_categories(dependence, categories))
                causes.append(cause)
                notes.append(f"{cause}; it is dropped from the instruments")
                dropped.add(dependence.name)

        # A sieve makes many instruments of one.
        needed = min(len(endogenous), 1) if roles.functions else len(endogenous)
        if dropped and len(excluded) - len(dropped) < needed:
            raise SimlabError(
                f"instruments: {causes[0]}, which leaves too few for {_listed(endogenous)}; "
                "add one that varies on its own"
            )
        return _without(self.sample, dropped, notes)

    def without_dummies(self, names: Sequence[str]) -> list[str]:
        dummies = set().union(*self.sample.effects.values())
        return [name for name in names if name not in dummies]

    def categories(self, names: Sequence[str]) -> list[str]:
        """Return the categories whose dummies are among the names, in the order in which they are kept.

        Exogenous regressors come first, and then the finest, so that a coarser category is dropped whole. The
        absorbed sets lead them all.
        """
        roles = self.sample.roles
        effects = self.sample.effects

        def rank(category: str) -> tuple[bool, int]:
            dummy = effects[category][0]
            is_exogenous_regressor = dummy in roles.linear and dummy in roles.instruments
            return not is_exogenous_regressor, -len(effects[category])

        listed = [category for category, dummies in effects.items() if dummies[0] in names]
        return [*roles.absorb, *sorted(listed, key=rank)]

    def effects(self, categories: Sequence[str]) -> _AnyEffects:
        data = self.sample.data
        dummies: dict[str, Array] = {}
        for category in categories:
            dummies |= {name: data[name][0] for name in self.sample.effects.get(category, ())}
        absorbed = [data[name][0] for name in categories if name in self.sample.roles.absorb]
        if absorbed:
            return _EffectsAndAbsorbed(dummies, absorbed)
        return _Effects(dummies, self.sample.n, self.has_constant)

    def redundant_dummies(
        self, categories: Sequence[str], effects: _AnyEffects
    ) -> tuple[set[str], list[str]]:
        """Return the dummies that the `effects` do not keep, and a note on each category that loses some."""
        dropped = set()
        notes = []
        earlier: list[str] = []  # the categories so far that keep a dummy
        for category in categories:
            if category in self.sample.roles.absorb:
                earlier.append(category)
                continue
            dummies = self.sample.effects[category]
            lost = [name for name in dummies if name not in effects.kept]
            dropped.update(lost)
            others = f"the effects of {_listed(earlier)}" if earlier else "the constant"
            if len(lost) == len(dummies):
                notes.append(f"{category} is dropped, as it is absorbed by {others}")
                continue
            if lost:
                verb = "is" if len(lost) == 1 else "are"
                notes.append(
                    f"{category} overlaps {others}, so {_listed(lost)} {verb} dropped; "
                    "the coefficients of those dummies depend on this choice"
                )
            earlier.append(category)
        return dropped, notes

    def dependences(self, names: Sequence[str], effects: _AnyEffects) -> list[_Dependence]:
        """Return the variables that the effects and the earlier variables explain.

        Gram-Schmidt builds X = QR for the variables that are kept, net of the effects, with Q'Q = nI. Suppose
        that the next one, x, is a combination of them with coefficients b. Then its residual is only the rounding
        error of ``x - Xb``.
        """
        n = self.sample.n
        basis = np.empty((len(names), n))
        triangle = np.zeros((len(names), len(names)))
        kept: list[str] = []
        dependences = []
        for name in names:
            k = len(kept)
            values = self.sample.data[name][0]
            spread = values.std() if self.has_constant else _root_mean_square(values)
            residuals = effects.residuals(values)
            coordinates = np.zeros(k)
            for _ in range(2):  # the second pass removes the rounding of the first
                step = basis[:k] @ residuals / n
                residuals = residuals - step @ basis[:k]
                coordinates += step
            coef = solve_triangular(triangle[:k, :k], coordinates) if k else coordinates

            noise = _NOISE * self.sample.rounding.size([name, *kept], [1, *-coef])
            size = _root_mean_square(residuals)
            if size > max(_EXACT * spread, min(noise, _REAL * spread)):
                basis[k] = residuals / size
                triangle[:k, k] = coordinates
                triangle[k, k] = size
                kept.append(name)
            else:
                contributions = np.abs(coef) * np.linalg.norm(triangle[:k, :k], axis=0)
                others = [kept[j] for j in np.flatnonzero(contributions > max(1e-6 * spread, size))]
                dependences.append(_Dependence(name, others, is_exact=bool(size <= _EXACT * spread)))
        return dependences

    def absorbing_categories(self, dependence: _Dependence, categories: Sequence[str]) -> list[str]:
        """Return those of the categories without which a variable would not be redundant."""
        needed = list(categories)
        for category in categories:
            fewer = [other for other in needed if other != category]
            remaining = self.dependences([*dependence.others, dependence.name], self.effects(fewer))
            if any(other.name == dependence.name for other in remaining):
                needed = fewer
        return needed

    def not_identified(self, dependence: _Dependence, categories: Sequence[str]) -> SimlabError:
        absorbing = self.absorbing_categories(dependence, categories)
        fix = f"drop {dependence.name}"
        alternatives = dependence.others or absorbing
        if alternatives:
            fix += f" or {alternatives[-1]}"
        return SimlabError(f"{_describe(dependence, absorbing)}, so its effect is not identified; {fix}")


def _describe(dependence: _Dependence, categories: Sequence[str]) -> str:
    """Say how a variable depends on other variables and on the effects of the categories."""
    name = dependence.name
    if dependence.others:
        terms = [*dependence.others, *(f"the effects of {category}" for category in categories)]
        cause = f"{name} is a combination of {_listed(terms)}"
    elif len(categories) == 1:
        cause = f"{name} is constant within each {categories[0]}, whose effects absorb it"
    elif categories:
        cause = f"{name} is absorbed by the effects of {_listed(categories)}"
    else:
        cause = f"{name} is constant"
    return cause if dependence.is_exact else f"{cause}, up to the rounding of the data"


def _listed(names: Sequence[str]) -> str:
    """Join names as in "a, b and c", or "a, b, c, d and 7 more"."""
    if len(names) > _LISTED:
        return f"{', '.join(names[:_LISTED])} and {len(names) - _LISTED} more"
    if len(names) > 1:
        return f"{', '.join(names[:-1])} and {names[-1]}"
    return "".join(names)


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _without(sample: Sample, dropped: Collection[str], notes: Sequence[str]) -> Sample:
    """Return the sample without some regressors or instruments, and with the notes that say so."""

    def kept(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in dropped)

    roles = replace(
        sample.roles, linear=kept(sample.roles.linear), instruments=kept(sample.roles.instruments)
    )
    used = set(roles.variables)
    effects = {}
    earlier_notes = list(sample.notes)
    for category, dummies in sample.effects.items():
        if kept(dummies):
            effects[category] = kept(dummies)
        else:  # the note on its base no longer holds
            obsolete = (f"{category} enters as ", f"{category} is a dummy ")
            earlier_notes = [note for note in earlier_notes if not note.startswith(obsolete)]
    data = {name: values for name, values in sample.data.items() if name in used}
    return replace(sample, roles=roles, data=data, effects=effects, notes=(*earlier_notes, *notes))

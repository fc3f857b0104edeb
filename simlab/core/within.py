"""The roles `weights` and `absorb`, as one transformation of a regression's variables.

With the weights w, scaled to a mean of one, and the matrix M that takes out the absorbed effects by weighted least
squares, every variable v of the regression becomes::

    sqrt(w) M v.

Least squares or IV on these gives the coefficients and the residuals of the weighted regression with a dummy for each
effect (Frisch, Waugh and Lovell). So an estimator, its influence and its tests need no change, but for the degrees of
freedom and the leverage of the effects, which a `Fit` carries as `absorbed`.

`within` returns the view of a batch on which every design is so transformed. A sieve is still built from the values as
they were observed, and only its terms are transformed. `estimators/parts/system.py` takes that view.

Rows of weight zero and singletons count for nothing, and would distort the degrees of freedom. A fit drops them as it
reads its data, and a study by `alike`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import SimlabError
from ..fields import Array
from .batch import Batch, shared
from .groups import Group, split
from .numerics.effects import Absorbed, Effects, is_nested, level_codes, without_singletons
from .roles import Roles

_FEWEST_UNITS = 10  # that are the clusters by default


@dataclass(frozen=True)
class RowRoles:
    """The two roles, which say how much each row counts. Call it with the data for those ``(..., n)`` numbers."""

    absorb: tuple[str, ...]
    weights: str | None

    @classmethod
    def of(cls, roles: Roles) -> "RowRoles | None":
        """Return those of the roles, or None if they have neither."""
        return cls(roles.absorb, roles.weights) if roles.absorb or roles.weights else None

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.absorb, self.weights) if self.weights else self.absorb

    def __call__(self, data: Mapping[str, Array]) -> Array:
        """Return each row's weight, or one without weights, and zero for a singleton."""
        weights = data[self.weights] if self.weights else np.ones(data[self.absorb[0]].shape)
        if (weights < 0).any():
            raise SimlabError(f"the weights {self.weights} have a negative value; keep them at 0 or above")
        if not self.absorb:
            return weights
        variables = [np.atleast_2d(values) for values in (weights > 0, *map(data.__getitem__, self.absorb))]
        if all(map(_is_common, variables)):
            variables = [values[:1] for values in variables]
        is_used = [
            without_singletons(list(map(level_codes, labels)), has_weight)
            for has_weight, *labels in zip(*variables, strict=True)
        ]
        return weights * np.reshape(is_used, (-1, weights.shape[-1]) if weights.ndim > 1 else -1)


def _is_common(values: Array) -> bool:
    """Tell whether all replications have the same ``(R, n)`` values."""
    return bool((values[1:] == values[:1]).all())


# The transformation


@dataclass(frozen=True, eq=False)
class _Transformation:
    """The ``(R, n)`` weights of mean one, and the effects. Call it with ``(R, p, n)`` terms."""

    weights: Array | None
    effects: Effects | None

    def __call__(self, rows: Array) -> Array:
        if self.effects:
            rows = self.effects.residuals(rows)
        return rows if self.weights is None else rows * np.sqrt(self.weights)[:, None]


class _Within(Batch):
    """A view of a batch on which designs are weighted and swept. Its `data` are still those observed."""

    def __init__(self, batch: Batch, roles: RowRoles) -> None:
        vars(self).update(vars(batch), results={})
        self._labels = repr(roles), *roles.variables
        self.transform = transformation = _transformation(batch.of(roles.variables), roles)
        if transformation.effects:
            self.df = self.n - transformation.effects.rank

    def of(self, names: tuple[str, ...]) -> Batch:
        """Work on this view also depends on the two roles, and on their variables."""
        return super().of((*names, *self._labels))


def within(batch: Batch, roles: Roles) -> Batch:
    """Return the batch as a regression sees it under the roles `weights` and `absorb`."""
    row_roles = RowRoles.of(roles)
    return _view(batch, row_roles) if row_roles and not batch.transform else batch


@shared
def _view(batch: Batch, roles: RowRoles) -> Batch:
    return _Within(batch, roles)


@shared
def _transformation(batch: Batch, roles: RowRoles) -> _Transformation:
    weights = None
    if roles.weights:
        weights = batch.data[roles.weights] / batch.data[roles.weights].max(-1, keepdims=True)
        weights /= weights.mean(-1, keepdims=True)
    if not all(_is_common(batch.data[name]) for name in roles.absorb):
        raise SimlabError("the absorbed variables differ between samples, which must be taken one at a time")
    sets = [level_codes(batch.data[name][0]) for name in roles.absorb]
    return _Transformation(weights, Effects(sets, weights) if sets else None)


def row_weights(batch: Batch, roles: Roles) -> Array | None:
    """Return the weights, ``(R, n)``, with a mean of one in each sample, or None without that role."""
    transformation = within(batch, roles).transform
    return transformation.weights if isinstance(transformation, _Transformation) else None


def absorbed(batch: Batch, roles: Roles) -> Absorbed | None:
    """Return the effects that are swept out, with their relation to the clusters, or None without that role."""
    return _absorbed(within(batch, roles), roles.clusters) if roles.absorb else None


@shared
def _absorbed(view: Batch, clusters: tuple[str, ...]) -> Absorbed:
    assert isinstance(view.transform, _Transformation) and view.transform.effects
    effects = view.transform.effects
    nested = [[is_nested(codes, view.data[name][0]) for name in clusters] for codes in effects.sets]
    return Absorbed(effects, np.array(nested, bool))


def fitted_effects(batch: Batch, roles: Roles, values: Array) -> list[Array]:
    """Return each row's effect of each absorbed set in the regression of a variable on them, all ``(R, n)``."""
    swept = absorbed(batch, roles)
    return swept.effects.fitted(values) if swept else []


def panel_units(absorb: Sequence[str], levels: Callable[[str], int]) -> str | None:
    """Return the absorbed set whose levels are the clusters by default: the largest, unless it has very few.

    The errors of a unit are seldom independent over time. And in a short panel a variance for independent rows is
    not consistent even if they are, unless they have one spread (Stock and Watson 2008).
    """
    largest = max(sorted(absorb), key=levels, default=None)
    return largest if largest and levels(largest) >= _FEWEST_UNITS else None


# Samples whose rows differ


def alike(batch: Batch, roles: Roles) -> list[Group] | None:
    """Split a batch so that each part can be transformed as a whole, or return None if the batch itself can."""
    row_roles = RowRoles.of(roles)
    if not row_roles:
        return None
    return _alike(batch, row_roles, (*roles.absorb, *roles.clusters) if roles.absorb else ())


@shared
def _alike(batch: Batch, roles: RowRoles, labels: tuple[str, ...]) -> list[Group] | None:
    is_used = roles(batch.data) > 0
    patterns = [is_used, *(batch.data[name] for name in labels)]
    if is_used.all() and all(map(_is_common, patterns)):
        return None
    if not is_used.any(-1).all():
        raise SimlabError("every row has the weight zero or an effect to itself; use larger groups")
    return split(batch, _equal_samples(patterns), batch.data, is_used)


def _equal_samples(variables: Sequence[Array]) -> Iterator[Array]:
    """Yield an ``(R,)`` mask for each group of replications in which all of some ``(R, n)`` variables are equal."""
    groups: dict[tuple[bytes, ...], int] = {}
    keys = (tuple(values.tobytes() for values in sample) for sample in zip(*variables, strict=True))
    numbers = np.array([groups.setdefault(key, len(groups)) for key in keys])
    return (numbers == number for number in groups.values())

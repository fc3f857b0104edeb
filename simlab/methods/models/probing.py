"""Trying written expressions on a few rows, with quadratics in the place of the sieves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.additive import Location
from ...core.errors import SimlabError
from ...core.fields import Array, Named
from ...core.sieves.basis import Sieve
from ..base import Locate
from ..batch import Batch
from ..design import Design, Dimension
from ..evaluation import Evaluation, started
from ..forms import Density, MassPoints
from ..formulas import Formulas
from .pinning import function_sieve

_QUADRATIC = Dimension(3)


class Probe:
    def __init__(
        self,
        formulas: Formulas,
        locate: Locate,
        locations: Sequence[Location] = (),
        changed: dict[str, Array] | None = None,
    ) -> None:
        forms = [replace(x, count=2) if isinstance(x, MassPoints) else x for x in formulas.forms]
        forms = [
            replace(x, support=None) if isinstance(x, Density) and formulas.observed(x.name) else x
            for x in forms
        ]
        self.formulas = replace(
            formulas, forms=tuple(x for x in forms if isinstance(x, Density | MassPoints))
        )
        rows = {name: locate(name).rows[None] for name in formulas.roles.variables}
        self.batch = Batch(rows | (changed or {}), list)
        pairs = zip(
            formulas.roles.functions, locations or [Location()] * len(formulas.functions), strict=True
        )
        self.design = Design(
            (), tuple(function_sieve(x.arguments, Sieve(), len(x.arguments) < 4, own) for x, own in pairs)
        )

    def slopes(self, evaluation: Evaluation, coef: Array) -> Array:
        """``(k, q n)``, with each expression's in units of their own; NaN if a value is not finite."""
        spread = evaluation.values(coef)[0].std(-1, keepdims=True)
        return (evaluation.slopes(coef)[0] / np.where(spread == 0, 1, spread)).reshape(coef.shape[1], -1)

    def _started(self, start: dict[str, float]) -> tuple[Evaluation, Array] | None:
        found = started(replace(self.formulas, start=Named(start)), self.batch, self.design, _QUADRATIC)
        return found if np.isfinite(self.slopes(*found)).all() else None

    def finite_start(self) -> dict[str, float]:
        """The user's starts, and 1 or 0.5 for the fewest others that cannot start at 0, as a variance cannot."""
        formulas, given = self.formulas, dict(self.formulas.start)
        if self._started(given):
            return given
        others = [name for name in formulas.unknowns if name not in given]
        trials = [dict.fromkeys(others, value) for value in (1.0, 0.5)]
        trials += [{name: value} for name in others for value in (1.0, 0.5)]
        for trial in (trial for trial in trials if self._started(given | trial)):
            for name in list(trial):
                if self._started(given | (fewer := {x: value for x, value in trial.items() if x != name})):
                    trial = fewer
            return given | trial
        raise SimlabError(
            f"the {formulas.role} or its slope is not finite with the unknowns at their starts, at 0, or at 1; "
            f"set method.start, as in method.start.{formulas.unknowns[0]}=2"
        )

    def general_position(self) -> tuple[Evaluation, Array]:
        """Near the start, with each coefficient moved so that the expressions change by a part of their spread."""
        found = self._started(self.finite_start())
        assert found is not None
        (evaluation, coef), rng = found, np.random.default_rng(0)
        waiting = np.ones(coef.shape[1], bool)
        for _ in range(5):  # a coefficient may have no slope, or no sieve term, until others have moved
            sizes = np.sqrt((self.slopes(evaluation, coef) ** 2).mean(-1))
            live = sizes > 1e-13 * sizes.max()
            moves = waiting & live if (waiting & live).any() else waiting
            step = moves * rng.uniform(0.1, 0.3, len(sizes)) / np.where(live, sizes, 1)
            while not np.isfinite(self.slopes(evaluation, coef + step)).all() and step.any():
                step = step / 4
            evaluation, coef = evaluation.followed(coef + step, self.design, _QUADRATIC)
            waiting &= ~(moves & live)
            if not waiting.any():
                break
        return evaluation, coef


def finite_starts(formulas: Formulas, locate: Locate) -> Named[float]:
    with np.errstate(all="ignore"):
        return Named(Probe(formulas, locate).finite_start())

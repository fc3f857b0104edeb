"""Trying written expressions on a few rows, with quadratics in the place of the sieves."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...core.additive import Location
from ...core.errors import SimlabError
from ...core.fields import Array, Named
from ...core.sieves.basis import Sieve
from ..base import Locate
from ..batch import Batch
from ..design import Design, Dimension
from ..evaluation import Evaluation
from ..following import Position, followed, started
from ..forms import Density, Form, MassPoints
from ..formulas import Formulas
from ..scan import Scan, evaluator, shape_scan
from .pinning import function_sieve

_QUADRATIC = Dimension(3)
_SCALES = (10.0, 1e2, 1e3, 1e4, 1e6, 1e9, 1e12)
_SAFE = -200  # a log likelihood that is far from that of an underflow


def _probed(form: Density | MassPoints, formulas: Formulas) -> Form:
    if isinstance(form, MassPoints):
        return replace(form, count=2)
    if formulas.observed(form.name):
        return replace(form, support=None)
    return replace(form, affine=form.mapping != "none")


class Probe:
    def __init__(
        self,
        formulas: Formulas,
        locate: Locate,
        locations: Sequence[Location] = (),
        changed: dict[str, Array] | None = None,
    ) -> None:
        forms = (_probed(x, formulas) for x in formulas.forms if isinstance(x, Density | MassPoints))
        self.formulas = replace(formulas, forms=tuple(forms))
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

    def _at(self, start: dict[str, float]) -> Position:
        return started(replace(self.formulas, start=Named(start)), self.batch, self.design, _QUADRATIC)

    def _started(self, start: dict[str, float], least: float = -np.inf) -> Position | None:
        evaluation, coef = found = self._at(start)
        finite = np.isfinite(self.slopes(*found)).all() and (evaluation.values(coef) > least).all()
        return found if finite else None

    def _trials(self) -> Iterator[dict[str, float]]:
        """For the unknowns without a start: as suits variances, shares, thresholds, transformations and scales."""
        formulas = self.formulas
        others = [name for name in formulas.unknowns if name not in formulas.start]
        even = [dict.fromkeys(others, value) for value in (1.0, 0.5)]
        yield from even
        yield from ({name: value} for name in others for value in (1.0, 0.5))
        yield {name: (j + 1) / (len(others) + 1) for j, name in enumerate(others)}
        sloped = [f"{x.name}'" for j, x in enumerate(formulas.roles.nonparametric) if formulas.order(j)]
        for slope in (1.0, -1.0) if sloped else ():
            yield from (own | dict.fromkeys(sloped, slope) for own in ({}, *even))
        for scale in _SCALES:
            for names in (
                *combinations(others, 1),
                *combinations(others, 2 if len(others) < 9 else 0),
                others,
            ):
                yield even[1] | dict.fromkeys(names, scale)

    def _sizes(self, evaluation: Evaluation, coef: Array) -> Array:
        return np.sqrt((self.slopes(evaluation, coef) ** 2).mean(-1))

    def finite_start(self) -> dict[str, float]:
        """The user's starts, and plain values for the fewest others that cannot start at 0, as a variance cannot."""
        formulas, given = self.formulas, dict(self.formulas.start)
        if self._started(given):
            return given
        for least in (_SAFE, -np.inf) if formulas.role == "loglik" else (-np.inf,):
            for trial in (trial for trial in self._trials() if self._started(trial | given, least)):
                for name in list(trial):
                    fewer = {x: value for x, value in trial.items() if x != name}
                    trial = fewer if self._started(fewer | given, least) else trial
                return trial | given
        raise SimlabError(f"the {formulas.role} or its slope is not finite {self._where_infinite()}")

    def _where_infinite(self) -> str:
        """At the best of the trials."""
        positions = (self._at(trial | self.formulas.start) for trial in self._trials())
        parts = (np.vstack([x.values(coef)[0], *x.slopes(coef)[0]]) for x, coef in positions)
        bad = min((~np.isfinite(own).all(0) for own in parts), key=np.sum)
        fix = f"set method.start, as in method.start.{self.formulas.unknowns[0]}=2"
        if bad.all():
            return f"with the unknowns at their starts, at 0, or at 1; {fix}"
        names = self.formulas.variables(self.formulas.outputs)[:5]
        row = ", ".join(f"{name}={self.batch.data[name][0, bad.argmax()]:.4g}" for name in names)
        return f"for {100 * bad.mean():.2g}% of the observations, as at {row}; check the data, or {fix}"

    def alike(self) -> tuple[str, str] | None:
        """Two unknowns that start the same and then play the same part, as the means in a mixture do."""
        formulas, start = self.formulas, self.finite_start()
        rows = {name: slice(j, j + 1) for j, name in enumerate(formulas.names)}
        evaluation, apart = self.general_position()
        rows |= {x.name: evaluation.rows_of(j) for j, x in enumerate(formulas.roles.nonparametric)}
        kinds = {x: (start.get(x, 0), x in formulas.names, own.stop - own.start) for x, own in rows.items()}
        together = apart.copy()
        for name, kind in kinds.items():
            first = next(x for x in kinds if kinds[x] == kind)
            together[:, rows[name]] = start.get(name, 0.37) if kind[1] else apart[:, rows[first]]
        scan = self._placed()[1]
        if scan and any(use.kinked or use.periodic for use in scan.uses):
            return None  # the scan puts like terms in order
        suspects = [formulas.names[j] for j in sorted(scan.positions)] if scan else list(kinds)
        units = [
            x / np.linalg.norm(x, axis=1, keepdims=True)
            for x in (self.slopes(evaluation, c) for c in (together, apart))
        ]
        for a, b in combinations(suspects, 2):
            if kinds[a] != kinds[b]:
                continue
            near, far = (np.linalg.norm(x[rows[a]] - x[rows[b]]) for x in units)
            if near < 1e-10 and far > 1e-5:
                return a, b
        return None

    def _spread(self, evaluation: Evaluation, coef: Array) -> Position:
        """With a law's points so far apart that it matters, whatever their units."""
        units, formulas = {}, evaluation.formulas
        for form in (x for x in formulas.forms if isinstance(x, MassPoints)):
            level = formulas.parameters.index(formulas.graph.variable(form.own("level")))
            size = np.sqrt((evaluation.slopes(coef)[0, level] ** 2).mean())
            units[form.own("unit")] = np.full((1, 1), np.clip(1 / size, 1, 1e15) if size else 1.0)
        moved = Evaluation(
            formulas, self.batch, evaluation.functions.components, evaluation.constants | units
        )
        return (moved if units and np.isfinite(self.slopes(moved, coef)).all() else evaluation), coef

    def _placed(self) -> tuple[Position, Scan | None]:
        """The start, but with the parameters that a search will scan on the data's scale; and that scan."""
        start = self.finite_start()
        plain = self._started(start)
        assert plain is not None
        evaluation, coef = plain
        scan = shape_scan(evaluation.formulas, tuple(self.formulas.start))
        if scan is None:
            return plain, None
        flat = any(use.offset for use in scan.uses) and not self._sizes(*plain)[scan.positions].all()
        if flat or not scan.last_resort:
            for typical in scan.typical(evaluator(evaluation), coef):
                values = {self.formulas.names[j]: float(typical[0, j]) for j in scan.positions}
                if found := self._started(start | values):
                    return found, scan
        return plain, None

    def general_position(self) -> tuple[Evaluation, Array]:
        """Near the start, with each coefficient moved so that the expressions change by a part of their spread."""
        found, scan = self._placed()
        (evaluation, coef), rng = self._spread(*found), np.random.default_rng(0)
        waiting = ~np.isin(np.arange(coef.shape[1]), scan.positions if scan else [])
        for _ in range(5):  # a coefficient may have no slope, or no sieve term, until others have moved
            sizes = self._sizes(evaluation, coef)
            live = sizes > 1e-13 * sizes.max()
            moves = waiting & live if (waiting & live).any() else waiting
            step = moves * rng.uniform(0.1, 0.3, len(sizes)) / np.where(live, sizes, 1)
            while step.any() and not _similar(sizes, self._sizes(evaluation, coef + step), live):
                step = step / 4
            evaluation, coef = followed(evaluation, coef + step, self.design, _QUADRATIC)
            waiting &= ~(moves & live)
            if not waiting.any():
                break
        return evaluation, coef


def _similar(before: Array, after: Array, live: Array) -> bool:
    """If an outcome is in millions, a move of its spread inside ``exp`` would leave one row with all the slope."""
    return bool(np.isfinite(after).all() and (np.abs(np.log(after[live] / before[live])) < 4).all())


def finite_starts(formulas: Formulas, locate: Locate) -> Named[float]:
    with np.errstate(all="ignore"):
        return Named(Probe(formulas, locate).finite_start())


def refuse_alike(formulas: Formulas, locate: Locate) -> None:
    """Which of two such unknowns becomes which would be left to chance, and show as bias."""
    with np.errstate(all="ignore"):
        pair = Probe(formulas, locate).alike() if len(formulas.unknowns) > 1 else None
    if pair:
        raise SimlabError(
            f"{pair[0]} and {pair[1]} could trade places in the {formulas.role}, and start alike; "
            f"start them well apart, as in method.start.{pair[0]}=-1 method.start.{pair[1]}=1"
        )

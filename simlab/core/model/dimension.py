"""Rules that choose a sieve's dimension in each sample, from the scores that a criterion offers."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...errors import SimlabError
from ...fields import Array, Trait
from ..batch import Batch
from ..design import Candidates
from ..numerics import selection
from ..numerics.linalg import Span
from ..sieves.basis import Sieve
from ..traits import UNCLUSTERED, require


@dataclass(frozen=True)
class Scores:
    """Of each candidate dimension, ``(R, c)``; None where the criterion does not define them."""

    deviances: Callable[[Batch], tuple[Array, Array]] | None = None  # on a chi-square scale, and the ranks
    held_out: Callable[[Batch, bool], Array] | None = None  # losses, given whether the rows are independent
    squares: int = 0  # the deviance adds up n log(RSS / n) of so many variables

    def deflated(self, design_effect: Callable[[Batch], Array]) -> "Scores":
        """With the deviances divided by each replication's design effect."""
        undivided = self.deviances

        def deviances(batch: Batch) -> tuple[Array, Array]:
            assert undivided is not None
            values, ranks = undivided(batch)
            return values / design_effect(batch)[:, None], ranks

        return replace(self, deviances=undivided and deviances)


class Rule(Protocol):
    def check(self, scores: Scores, where: str) -> None: ...

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        """Each replication's dimension."""


@dataclass(frozen=True)
class InformationCriterion:
    """The deviance, plus a price for each term: 2 for AIC, and log n for BIC."""

    bayesian: bool

    def check(self, scores: Scores, where: str) -> None:
        if scores.deviances is None:
            raise SimlabError(f"{where} is not defined for this method; give a number")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.deviances is not None
        deviances, ranks = scores.deviances(batch)
        return selection.best(
            deviances + (np.log(batch.n) if self.bayesian else 2.0) * ranks, candidates.dims
        )


@dataclass(frozen=True)
class CrossValidation:
    def check(self, scores: Scores, where: str) -> None:
        if scores.held_out is None:
            raise SimlabError(f"{where} is not defined for this method; use aic or bic")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.held_out is not None
        return selection.best(scores.held_out(batch, independent), candidates.dims)


@dataclass(frozen=True)
class GeneralisedCrossValidation:
    """The least ``RSS / (1 - k / n)^2``."""

    def check(self, scores: Scores, where: str) -> None:
        if not scores.squares:
            raise SimlabError(f"{where} is defined only for least squares; use aic or bic")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.deviances is not None
        deviances, ranks = scores.deviances(batch)
        rows = batch.n * max(scores.squares, 1)
        return selection.best(deviances - 2 * rows * np.log1p(-ranks / rows), candidates.dims)


@dataclass(frozen=True)
class NotAdaptive:
    """The methods that can be adaptive have a fixed dimension by the time that they are planned."""

    def check(self, scores: Scores, where: str) -> None:
        raise SimlabError(
            f"{where} is only for the sieve of sieve_ls and sieve_iv; give a number, aic or bic"
        )

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        raise NotImplementedError


RULES: dict[str, Rule] = {
    "aic": InformationCriterion(bayesian=False),
    "bic": InformationCriterion(bayesian=True),
    "cv": CrossValidation(),
    "gcv": GeneralisedCrossValidation(),
    "adaptive": NotAdaptive(),
}


def check_rules(settings: Mapping[str, object], offers: Collection[Trait]) -> None:
    """Of each sieve among a method's keys, and so of the instruments' too."""
    for key, sieve in settings.items():
        if isinstance(sieve, Sieve) and sieve.dim in ("cv", "gcv"):
            require(f"method.{key}.dim={sieve.dim}", [UNCLUSTERED], offers)
        if isinstance(sieve, Sieve) and sieve.dim == "adaptive":
            NotAdaptive().check(Scores(), f"method.{key}.dim=adaptive")


@dataclass(frozen=True)
class Explained:
    """How well least squares on the candidates explains some variables."""

    candidates: Candidates
    names: Sequence[str]

    @property
    def scores(self) -> Scores:
        return Scores(self._deviances, self._left_out, len(self.names))

    def _deviances(self, batch: Batch) -> tuple[Array, Array]:
        squares, ranks = self.candidates.squares(batch, self.names)
        return batch.n * np.log(squares / batch.n).sum(1), len(self.names) * ranks

    def _left_out(self, batch: Batch, independent: bool) -> Array:
        left_out = selection.leave_one_out if independent else selection.leave_block_out

        def score(regressors: Span, sizes: Sequence[int]) -> Array:
            errors = (left_out(regressors, batch.data[name], sizes) for name in self.names)
            return sum(map(np.log, errors), np.zeros((batch.count, len(sizes))))

        return self.candidates.scores(batch, score)


def folds(batch: Batch, names: Sequence[str], independent: bool) -> list[Array]:
    """Independent rows are dealt in the order of the named variables; others are cut into blocks."""
    if independent:
        return selection.dealt([batch.data[name] for name in names])
    return selection.blocks(batch.count, batch.n)


def masks(batch: Batch, rows: Sequence[Array]) -> list[Array]:
    """For each fold, ``(R, n)`` ones in its rows and zeros elsewhere."""
    found = np.zeros((len(rows), batch.count, batch.n))
    for mask, fold in zip(found, rows, strict=True):
        np.put_along_axis(mask, fold, 1, -1)
    return list(found)

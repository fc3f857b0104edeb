"""The rules that choose a sieve's dimension in each sample, such as ``method.sieve.dim=bic``.

A rule does not know the criterion. The criterion scores each of the c candidate dimensions, in `Scores`, and the rule
takes the candidate with the least of its own measure. With k terms:

=======  ===================================
`aic`    deviance + 2 k
`bic`    deviance + k log n
`gcv`    RSS / (1 - k / n)^2
`cv`     The loss on rows that were held out
=======  ===================================

The deviance is on the scale of a chi-square; in least squares it is ``n log(RSS / n)``. The smaller candidate wins a
tie. For dependent rows, the deviance is divided by a design effect (see `dependence.py`), and rows are held out in
blocks.

A remedy for sieve bias leaves the choice as it is, and acts on it afterwards: see `Choice`.
"""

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
    """How well each candidate dimension fits. A criterion leaves out what it does not define.

    Attributes
    ----------
    deviances
        Gives the deviances, and the numbers of terms in use, both ``(R, c)``.
    held_out
        Gives the losses on held-out rows, ``(R, c)``. It is also told whether the rows are independent.
    squares
        If the deviance is a sum of ``n log(RSS / n)`` over some variables, their number.
    """

    deviances: Callable[[Batch], tuple[Array, Array]] | None = None
    held_out: Callable[[Batch, bool], Array] | None = None
    squares: int = 0

    def deflated(self, design_effect: Callable[[Batch], Array]) -> "Scores":
        """Return the scores with the deviances divided by each replication's design effect."""
        undivided = self.deviances
        if undivided is None:
            return self

        def deviances(batch: Batch) -> tuple[Array, Array]:
            values, ranks = undivided(batch)
            return values / design_effect(batch)[:, None], ranks

        return replace(self, deviances=deviances)


class Rule(Protocol):
    """A way to choose a dimension."""

    def check(self, scores: Scores, where: str) -> None:
        """Refuse the setting `where` if the criterion lacks the scores that the rule needs."""

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        """Return each replication's dimension, ``(R,)``, given whether the rows are `independent`."""


@dataclass(frozen=True)
class InformationCriterion:
    """The least deviance plus a price for each term: 2 for AIC, and log n for BIC."""

    bayesian: bool

    def check(self, scores: Scores, where: str) -> None:
        if scores.deviances is None:
            raise SimlabError(f"{where} is not defined for this method; give a number")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.deviances is not None
        deviances, ranks = scores.deviances(batch)
        price = np.log(batch.n) if self.bayesian else 2.0
        return selection.best(deviances + price * ranks, candidates.dims)


@dataclass(frozen=True)
class CrossValidation:
    """The least loss on held-out rows."""

    def check(self, scores: Scores, where: str) -> None:
        if scores.held_out is None:
            raise SimlabError(f"{where} is not defined for this method; use aic or bic")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.held_out is not None
        return selection.best(scores.held_out(batch, independent), candidates.dims)


@dataclass(frozen=True)
class GeneralisedCrossValidation:
    """The least ``RSS / (1 - k / n)^2``, whose logarithm times n is the deviance less ``2 n log(1 - k / n)``."""

    def check(self, scores: Scores, where: str) -> None:
        if not scores.squares:
            raise SimlabError(f"{where} is defined only for least squares; use aic or bic")

    def choose(self, batch: Batch, candidates: Candidates, scores: Scores, independent: bool) -> Array:
        assert scores.deviances is not None
        deviances, ranks = scores.deviances(batch)
        rows = batch.n * scores.squares
        return selection.best(deviances - 2 * rows * np.log1p(-ranks / rows), candidates.dims)


@dataclass(frozen=True)
class NotAdaptive:
    """Refuses ``dim=adaptive``. A method that supports it never gets here, as `estimators/adaptive` takes it over."""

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


@dataclass(frozen=True)
class Choice:
    """What a rule chooses among, where the estimate has another sieve: one of more terms, or of a higher degree.

    Attributes
    ----------
    candidates
        Those of the rule by itself.
    dims
        The dimension that follows from each of them.
    """

    candidates: Candidates
    dims: Sequence[int]

    def following(self, choices: Array) -> Array:
        """Return the dimension that follows from each replication's choice, ``(R,)``."""
        return np.array(self.dims)[np.searchsorted(self.candidates.dims, choices)]


def check_rules(settings: Mapping[str, object], offers: Collection[Trait]) -> None:
    """Refuse a rule that cannot serve one of the sieves among a method's keys, the instruments' included."""
    for key, sieve in settings.items():
        if not isinstance(sieve, Sieve):
            continue
        setting = f"method.{key}.dim={sieve.dim}"
        if sieve.rule in ("cv", "gcv"):
            require(setting, [UNCLUSTERED], offers)
        elif sieve.dim == "adaptive":
            NotAdaptive().check(Scores(), setting)


# What the criteria build their scores from


@dataclass(frozen=True)
class Explained:
    """The scores of least squares: how well each candidate's terms explain the named variables."""

    candidates: Candidates
    names: Sequence[str]

    @property
    def scores(self) -> Scores:
        return Scores(self._deviances, self._held_out, squares=len(self.names))

    def _deviances(self, batch: Batch) -> tuple[Array, Array]:
        squares, ranks = self.candidates.squares(batch, self.names)
        return batch.df * np.log(squares / batch.n).sum(1), len(self.names) * ranks

    def _held_out(self, batch: Batch, independent: bool) -> Array:
        """Add up the logarithms of the variables' squared prediction errors, so that their units do not matter."""
        squared_errors = selection.leave_one_out if independent else selection.leave_block_out

        def score(regressors: Span, sizes: Sequence[int]) -> Array:
            total = np.zeros((batch.count, len(sizes)))
            for name in self.names:
                total += np.log(squared_errors(regressors, batch.transformed(name), sizes))
            return total

        return self.candidates.scores(batch, score)


def folds(batch: Batch, names: Sequence[str], independent: bool) -> list[Array]:
    """Return the rows of each fold of a cross-validation, ``(R, rows in the fold)``.

    Independent rows are dealt out in the order of the named variables, so that their order in the sample does not
    matter. Others are cut into blocks.
    """
    if independent:
        return selection.dealt([batch.data[name] for name in names])
    return selection.blocks(batch.count, batch.n)


def masks(batch: Batch, rows: Sequence[Array]) -> list[Array]:
    """Return, for each of the `folds`, an ``(R, n)`` array with ones in its rows and zeros elsewhere."""
    indicators = np.zeros((len(rows), batch.count, batch.n))
    for indicator, fold in zip(indicators, rows, strict=True):
        np.put_along_axis(indicator, fold, 1, -1)
    return list(indicators)

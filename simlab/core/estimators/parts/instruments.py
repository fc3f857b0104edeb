"""The instruments Z of a sieve estimator: the exogenous regressors themselves, and a sieve in the excluded ones.

`Instruments` holds the keys. Its `resolve` checks them against a model once, and returns an `InstrumentSet`. For each
batch, `InstrumentSet.span` then gives the orthonormal basis Q that a criterion projects its residuals on.

By default, Z holds in this order:

1. the exogenous linear regressors;
2. `method.instrument_sieve` in the excluded instruments, with the constant and twice the model's dimension;
3. the sieve of each function whose arguments are all exogenous.

exogeneity.py decides which variable goes where.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....expressions import Expression
from ....fields import MAX_TERMS, Array, Positive, Trait, traits
from ...batch import Batch, shared, stacked
from ...design import CONSTANT, Candidates, Column, Design, Dimension, FunctionSieve
from ...model.dependence import design_effect, first_stage_f, regression_fit
from ...model.dimension import RULES, Explained
from ...model.estimate import Strengths
from ...model.model import Model, centred, sized
from ...numerics.linalg import Span, gram, span
from ...objectives.smoothers import Local, Smoother, smoother
from ...sieves.additive import Location
from ...sieves.basis import SEVERAL, Sieve
from ...traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, OVERIDENTIFIED, REGRESSION
from ...variances.base import VarianceChoice
from ...within import absorbed
from .exogeneity import Exogeneity, exogeneity

SIEVED = Trait(
    "excluded instruments in a sieve, and no method.instrument_terms, method.smoother or adaptive dim"
)
_EXPANDS = Trait("an exogenous regressor, and no method.instrument_terms or method.smoother")
_LOCAL = Trait("method.smoother=kernel, local_linear or neighbours")
_MAX_SMOOTHED_ROWS = 5000  # a local smoother holds an n-by-n matrix

SmootherName = Literal["series", "none", Local]


@dataclass(frozen=True)
class Instruments:
    """The keys that set the instruments.

    Attributes
    ----------
    instrument_sieve : the sieve in the excluded instruments.
    instrument_terms : expressions that are all of Z, in the place of the default.
    smoother : how E[rho | w] is estimated. "series" projects on Z; objectives/smoothers.py has the others.
    smoothing : multiplies the bandwidth of a local smoother.
    expand_exogenous : whether the exogenous regressors get `instrument_sieve` too, as in some papers.
    """

    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    instrument_terms: tuple[Expression, ...] = ()
    smoother: SmootherName = "series"
    smoothing: Annotated[Positive, _LOCAL] = 1.0
    expand_exogenous: Annotated[bool, _EXPANDS] = False

    def resolve(self, model: Model, needed: float) -> "InstrumentSet":
        """Return the instruments of a model that has `needed` unknowns for each equation, or refuse too few."""
        variables = exogeneity(model)
        if self.smoother != "series":
            self._check_smoother(model)
        self._check_order_condition(model, variables)
        included = _included(model, variables)
        sieve = self._sieve(model, variables)

        expanded: tuple[str, ...] = ()
        if self.instrument_terms:
            columns = tuple(Column(term.check(model.roles.instruments)) for term in self.instrument_terms)
            candidates = Candidates(Design(columns))
        elif self.expand_exogenous:
            expanded = model.roles.instruments
            candidates = _with_sieve(Design(()), expanded, sieve)
        else:
            expanded = variables.expanded
            at_largest = tuple(
                replace(function, dim=function.dim or model.regressors.dim) for function in included.sieves
            )
            candidates = _with_sieve(replace(included, sieves=at_largest), expanded, sieve)

        if candidates.size < needed:
            raise self._too_few(model, needed, candidates, sieve, expanded)
        design = candidates.design
        design.check(candidates.dim, model.n, "method.instrument_sieve" if expanded else "instruments")
        large_enough = [dim for dim in candidates.dims if design.size(dim) >= needed]
        return InstrumentSet(
            model=model,
            candidates=replace(candidates, dims=large_enough),
            included=included,
            endogenous=variables.endogenous,
            expanded=expanded,
            needed=needed,
            smoother=self.smoother,
            smoothing=self.smoothing,
        )

    def _sieve(self, model: Model, variables: Exogeneity) -> Sieve:
        """Return the excluded instruments' sieve, with what the model needs in the place of auto.

        - An endogenous function needs more instruments than it has terms, and gets twice as many.
        - Spare instruments share those, as every further term pulls the estimate towards least squares.
        - One of several variables needs their products too, and gets a tensor product of twice its size.
        - If only linear regressors are endogenous, further powers help just where the first stage bends, and else
          pull the estimate towards least squares. So BIC chooses them, from the instruments themselves upwards.
        """
        sieve, dim = self.instrument_sieve, 2 * model.regressors.dim
        endogenous_functions = [
            function
            for position, function in enumerate(model.regressors.design.sieves)
            if position not in variables.functions
        ]
        if self.smoother == "series" and not self.expand_exogenous and variables.endogenous:
            has_products = any(len(x.arguments) > 1 and x.interactions for x in endogenous_functions)
            if has_products and sieve.combine == "auto" and not model.formulas:
                sieve = replace(sieve, combine="tensor")
                dim = ceil(model.regressors.dim * 2 ** (1 / len(variables.expanded)))
            if not has_products and sieve.combine != "tensor" and sieve.kind in ("poly", "spline"):
                least = sieve.degree + 1 if sieve.kind == "spline" else 1
                dim = min(max(_shared_dim(model, variables), least), dim)
            if not endogenous_functions and sieve.dim == "auto":
                sieve = replace(sieve, dim="bic")
        return sized(sieve, min(dim, MAX_TERMS), "method.instrument_sieve")

    def _check_smoother(self, model: Model) -> None:
        key = f"method.smoother={self.smoother}"
        if self.instrument_terms:
            raise SimlabError(f"{key} works on the instruments themselves; drop method.instrument_terms")
        if self.smoother == "none":
            if not model.formulas:
                raise SimlabError(f"{key} is for the role residual; for an additive regression, use sieve_ls")
        elif model.regressors.rule:
            raise SimlabError(f"{key} has no J statistic to choose a dimension by; fix method.sieve.dim")
        elif model.n > _MAX_SMOOTHED_ROWS:
            raise SimlabError(
                f"{key} takes at most {_MAX_SMOOTHED_ROWS:,} observations, not {model.n:,}; use series"
            )

    def _check_order_condition(self, model: Model, variables: Exogeneity) -> None:
        """Refuse fewer excluded instruments than endogenous regressors.

        The powers of one instrument could identify several, by the curvature of the first stage. Only a user who
        sets the instruments' terms may rest a model on that.
        """
        if self.smoother == "none" or self.instrument_terms or self.expand_exogenous:
            return
        if variables.excluded and self.instrument_sieve.dim != "auto":
            return
        equations = max(len(model.roles.residual), 1)
        if len(variables.excluded) * equations >= variables.needed:
            return
        excluded = "no instrument"
        fix = "add instruments, list each exogenous regressor among them"
        if variables.excluded:
            excluded = f"only {', '.join(variables.excluded)}"
            fix += ", or give method.instrument_sieve.dim to rely on its powers"
        raise SimlabError(
            f"{excluded} is excluded from the model, which cannot identify the endogenous "
            f"{', '.join(variables.endogenous)}; {fix}"
        )

    def _too_few(
        self, model: Model, needed: float, candidates: Candidates, sieve: Sieve, expanded: tuple[str, ...]
    ) -> SimlabError:
        if self.instrument_terms:
            setting, fix = "instrument_terms", "list more"
        else:
            key = "max_dim" if sieve.selected else "dim"
            setting, fix = f"instrument_sieve.{key}={getattr(sieve, key)}", "raise it"
        if len(expanded) > 1 and sieve.combine != "tensor":
            fix += ", set method.instrument_sieve.combine=tensor,"
        return SimlabError(
            f"method.sieve.dim={model.regressors.dim} needs {ceil(needed)} instruments, but method.{setting} "
            f"gives {candidates.size}; {fix} or lower the sieve's dim"
        )


def _shared_dim(model: Model, variables: Exogeneity) -> int:
    """Return each excluded instrument's dimension, if the continuous ones share twice the model's dimension.

    None gets less than the model's own dimension, so that one relevant instrument is enough.
    """
    dim = model.regressors.dim
    continuous = [name for name in variables.excluded if not model.locate(name).support.discrete]
    for_each_regressor = max(len(continuous) / len(variables.endogenous), 1)
    return max(1 + ceil((2 * dim - 1) / for_each_regressor), dim)


def _included(model: Model, variables: Exogeneity) -> Design:
    """Return the design of a constant and the exogenous regressors. An anchor takes each sieve's constant out."""
    sieves = []
    for position in variables.functions:
        function = model.regressors.design.sieves[position]
        anchor = Location(tuple(model.locate(name).middle for name in function.arguments))
        terms = FunctionSieve(function.arguments, function.sieve, function.interactions, anchor, function.dim)
        sieves.append(replace(terms, higher=function.higher))
    return Design((CONSTANT, *centred(variables.linear, model.locate)), tuple(sieves))


def _with_sieve(included: Design, expanded: tuple[str, ...], sieve: Sieve) -> Candidates:
    """Add the sieve in any `expanded` variables to the included instruments, in the place of their constant."""
    if not expanded:
        return Candidates(included)
    of_expanded = FunctionSieve(expanded, sieve, interactions=sieve.combine == "tensor")
    return Candidates.of(Design(included.linear[1:], (of_expanded, *included.sieves)), sieve)


@dataclass(frozen=True)
class InstrumentSet:
    """The instruments of one model, ready to be evaluated on any batch.

    Attributes
    ----------
    candidates : all of Z, with the dimensions that its sieve may take. The first sieve is that of the `expanded`
        variables, if there are any. Those of the exogenous functions follow, at the model's largest dimension.
    included : the instruments that are regressors too, which the first-stage F holds fixed. Their sieves follow the
        model's dimension.
    endogenous : the regressors that are no instruments.
    expanded : the variables that get `method.instrument_sieve`.
    needed : the number of unknowns for each equation.
    """

    model: Model
    candidates: Candidates
    included: Design
    endogenous: tuple[str, ...]
    expanded: tuple[str, ...] = ()
    needed: float = 0
    smoother: SmootherName = "series"
    smoothing: float = 1.0

    def span(self, batch: Batch, dimension: Dimension | None = None) -> Span:
        """Return Q for the model at this `dimension`, or the local smoother that stands in for it.

        While a dimension is still being chosen, all of its candidates share the largest one's instruments.
        """
        if self.smoother == "series" or self.smoother == "none":
            return self._series(batch, dimension)
        return _smoother(batch, self.names, self.smoother, self.smoothing)

    def _series(self, batch: Batch, dimension: Dimension | None) -> Span:
        design = self.candidates.design
        instrument_dimension = Dimension(self.candidates.dim, self._chosen_dims(batch))
        exogenous_functions = design.sieves[1:] if self.expanded else design.sieves
        if dimension is None or dimension.per_replication is None or not exogenous_functions:
            return design.span(batch, instrument_dimension)

        # An exogenous function instruments itself at the dimension that each replication has chosen for it.
        rows = [self.included.built(batch, dimension).design()]
        if self.expanded:
            excluded = Design((), design.sieves[:1]).built(batch, instrument_dimension).design()
            rows.append(excluded[:, 1:])  # without a second constant
        return span(np.concatenate(rows, 1))

    def _chosen_dims(self, batch: Batch) -> Array | None:
        """Return each replication's dimension of the instruments' sieve, if a rule chooses it.

        The rule scores how well the instruments explain the endogenous regressors.
        """
        candidates, variance = self.candidates, self.model.dependence
        if not candidates.rule:
            return None
        scores = Explained(candidates, self.endogenous).scores
        if variance and candidates.design_effect:
            effect = self._design_effect(batch, variance)
            scores = scores.deflated(lambda batch: effect)
        return RULES[candidates.rule].choose(batch, candidates, scores, variance is None)

    def _design_effect(self, batch: Batch, variance: VarianceChoice) -> Array:
        """Return the mean factor by which dependence inflates the variances of the sieve's first-stage coefficients."""
        design, dim = self.candidates.design, self.candidates.dim
        instruments = design.span(batch, Dimension(dim))
        constant = len(design.linear)
        terms = slice(constant + 1, constant + design.sieves[0].size(dim))
        swept = absorbed(batch, self.model.roles)
        first_stages = [
            regression_fit(batch.transformed(name), instruments, swept) for name in self.endogenous
        ]
        effects = [design_effect(batch, self.model.roles, variance, fit, terms) for fit in first_stages]
        return np.mean(effects, 0)

    def strengths(self, batch: Batch, dimension: Dimension, variance: VarianceChoice) -> Strengths:
        """Return how well the excluded instruments explain each endogenous regressor, and all of them together."""
        if dimension.per_replication is None:  # the same in all cells with these instruments
            return _shared_strengths(batch, self, dimension, variance)
        return self._strengths(batch, dimension, variance)

    def _strengths(self, batch: Batch, dimension: Dimension, variance: VarianceChoice) -> Strengths:
        instruments = self._series(batch, dimension)
        included = self.included.span(batch, dimension) if self.included.size(1) else None
        roles, names = self.model.roles, self.endogenous
        each = {name: first_stage_f(batch, roles, variance, name, instruments, included) for name in names}
        if len(names) < 2:
            return each, None
        endogenous = Design(tuple(map(Column, names))).rows(batch, 1)
        return each, cragg_donald(endogenous, instruments, included, batch.df)

    def rank(self, batch: Batch, instruments: Span) -> int:
        """Return the rank of `instruments` in a batch of one. A smoother has none, and reports that of Z."""
        if not self.projects:
            instruments = self._series(batch, None)
        return int(instruments.rank[0])

    @cached_property
    def key(self) -> str:
        """The name under which a batch keeps work on it."""
        return repr(self)

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.roles.instruments

    @property
    def projects(self) -> bool:
        """Whether the criterion projects on Z, as it does without another smoother."""
        return self.smoother == "series"

    @property
    def _is_local(self) -> bool:
        return self.smoother not in ("series", "none")

    @property
    def offers(self) -> set[Trait]:
        return traits(
            {
                SIEVED: self.expanded and self.projects,
                _EXPANDS: self.candidates.design.sieves and self.projects,
                _LOCAL: self._is_local,
                SEVERAL.under("instrument_sieve"): len(self.expanded) > 1,
                OVERIDENTIFIED: self.candidates.size > self.needed and self.projects,
                DISTANCE: True,
            }
        )

    @property
    def bars(self) -> set[Trait]:
        """The traits that a criterion no longer offers with these instruments."""
        if self.projects:
            return set()
        return {ONE_RESIDUAL, *REGRESSION} | traits({CHI_SQUARE: self._is_local})

    def footprint(self, n: int) -> dict[str, int]:
        """Return the rows of n numbers that a replication holds for them, as `Plan.footprint` counts."""
        if self._is_local:
            return self.candidates.footprint | {repr([self.smoother, self.smoothing]): n}
        return self.candidates.footprint


def cragg_donald(endogenous: Array, instruments: Span, included: Span | None, n: int) -> Array:
    """Return Cragg and Donald's (1993) statistic for ``(R, m, n)`` regressors, on the scale of an F: ``(R,)``.

    It is the least classical first-stage F of any combination of the regressors, as in Stock and Yogo's tables. Each
    regressor's own F can be large while this is not, if the instruments move them all alike. n counts the rows
    less any absorbed effects.
    """
    partialled = endogenous - included.fitted(endogenous) if included else endogenous
    explained = np.nan_to_num(gram(instruments.coordinates(span(partialled).basis)))
    share = np.linalg.eigvalsh(explained)[:, 0].clip(0, 1 - 1e-15)  # a squared canonical correlation
    excluded = np.maximum(instruments.rank - (included.rank if included else 0), 1)
    return share / (1 - share) * (n - instruments.rank) / excluded


@shared
def _shared_strengths(
    batch: Batch, instruments: InstrumentSet, dimension: Dimension, variance: VarianceChoice
) -> Strengths:
    return instruments._strengths(batch, dimension, variance)


@shared
def _smoother(batch: Batch, names: tuple[str, ...], kind: Local, smoothing: float) -> Smoother:
    return smoother(stacked(batch, names), kind, smoothing)

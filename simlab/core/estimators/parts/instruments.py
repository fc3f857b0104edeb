"""The instruments of a method: the exogenous regressors themselves, and a sieve in the excluded instruments."""

from dataclasses import dataclass, field, replace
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
from ...model.model import Model, centred, sized
from ...numerics.linalg import Span, span
from ...objectives.smoothers import Local, Smoother, smoother
from ...sieves.additive import Location
from ...sieves.basis import SEVERAL, Sieve
from ...traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, OVERIDENTIFIED, REGRESSION
from ...variances.base import VarianceChoice
from .exogeneity import Exogeneity, exogeneity

SIEVED = Trait(
    "excluded instruments in a sieve, and no method.instrument_terms, method.smoother or adaptive dim"
)
_EXPANDS = Trait("an exogenous regressor, and no method.instrument_terms or method.smoother")
_LOCAL = Trait("method.smoother=kernel, local_linear or neighbours")
_MOST_ROWS = 5000  # of a smoother, which holds their square

_Smoother = Literal["series", "none", Local]


@shared
def _smoother(batch: Batch, names: tuple[str, ...], kind: Local, smoothing: float) -> Smoother:
    return smoother(stacked(batch, names), kind, smoothing)


@dataclass(frozen=True)
class InstrumentSet:
    """Instruments that are resolved against a model.

    Attributes
    ----------
    candidates : all of them. The first sieve is that of the `expanded` variables, if there are any. Those of the
        exogenous functions follow, at the largest dimension that the model may take.
    included : those that the first-stage F holds fixed. Their sieves follow the model's dimension.
    needed : the unknowns for each equation.
    """

    model: Model
    candidates: Candidates
    included: Design
    endogenous: tuple[str, ...]
    expanded: tuple[str, ...] = ()
    needed: float = 0
    smoother: _Smoother = "series"
    smoothing: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.roles.instruments

    @property
    def projects(self) -> bool:
        return self.smoother == "series"

    @property
    def bars(self) -> set[Trait]:
        """What a criterion no longer offers with them."""
        own = {ONE_RESIDUAL, *REGRESSION} | traits({CHI_SQUARE: self.smoother != "none"})
        return set() if self.projects else own

    def footprint(self, n: int) -> dict[str, int]:
        local = self.smoother not in ("series", "none")
        return self.candidates.footprint | ({repr([self.smoother, self.smoothing]): n} if local else {})

    @property
    def offers(self) -> set[Trait]:
        return traits(
            {
                SIEVED: self.expanded and self.projects,
                _EXPANDS: self.candidates.design.sieves and self.projects,
                _LOCAL: self.smoother not in ("series", "none"),
                SEVERAL.under("instrument_sieve"): self.expanded[1:],
                OVERIDENTIFIED: self.candidates.size > self.needed and self.projects,
                DISTANCE: True,
            }
        )

    def span(self, batch: Batch, dimension: Dimension | None = None) -> Span:
        """Until each replication has its `dimension`, all candidates for it share the largest one's instruments."""
        if self.smoother == "series" or self.smoother == "none":
            return self._series(batch, dimension)
        return _smoother(batch, self.names, self.smoother, self.smoothing)

    def _series(self, batch: Batch, dimension: Dimension | None) -> Span:
        design, of_expanded = self.candidates.design, Dimension(self.candidates.dim, self._chosen(batch))
        has_function = len(design.sieves) > bool(self.expanded)
        if dimension is None or dimension.each is None or not has_function:
            return design.span(batch, of_expanded)
        rows = [self.included.built(batch, dimension).design()]
        if self.expanded:
            rows.append(Design((), design.sieves[:1]).built(batch, of_expanded).design()[:, 1:])
        return span(np.concatenate(rows, 1))

    def _chosen(self, batch: Batch) -> Array | None:
        """A rule chooses the sieve's dimension by how well it explains the endogenous regressors."""
        candidates, variance = self.candidates, self.model.dependence
        if not candidates.rule:
            return None
        scores = Explained(candidates, self.endogenous).scores
        if variance and candidates.design_effect:
            largest = candidates.design.span(batch, Dimension(candidates.dim))
            constant = len(candidates.design.linear)
            terms = slice(constant + 1, constant + candidates.design.sieves[0].size(candidates.dim))
            fits = [regression_fit(batch.data[name], largest) for name in self.endogenous]
            effects = [design_effect(batch, self.model.roles, variance, fit, terms) for fit in fits]
            scores = scores.deflated(lambda batch: np.mean(effects, 0))
        return RULES[candidates.rule].choose(batch, candidates, scores, variance is None)

    def strengths(self, batch: Batch, dimension: Dimension, variance: VarianceChoice) -> dict[str, Array]:
        """Each endogenous regressor's F statistic for the excluded instruments."""
        instruments = self._series(batch, dimension)
        included = self.included.span(batch, dimension) if self.included.size(1) else None
        return {
            name: first_stage_f(batch, self.model.roles, variance, name, instruments, included)
            for name in self.endogenous
        }

    def rank(self, batch: Batch, instruments: Span) -> int:
        """In a batch of one. A smoother has none, and gives that of the sieve."""
        return int((instruments if self.projects else self._series(batch, None)).rank[0])


@dataclass(frozen=True)
class Instruments:
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    instrument_terms: tuple[Expression, ...] = ()
    smoother: _Smoother = "series"
    smoothing: Annotated[Positive, _LOCAL] = 1.0
    expand_exogenous: Annotated[bool, _EXPANDS] = False

    def _check_smoother(self, model: Model) -> None:
        key = f"method.smoother={self.smoother}"
        if self.instrument_terms:
            raise SimlabError(f"{key} works on the instruments themselves; drop method.instrument_terms")
        if self.smoother == "none":
            if not model.formulas:
                raise SimlabError(f"{key} is for the role residual; for an additive regression, use sieve_ls")
        elif model.regressors.rule:
            raise SimlabError(f"{key} has no J statistic to choose a dimension by; fix method.sieve.dim")
        elif model.n > _MOST_ROWS:
            raise SimlabError(f"{key} takes at most {_MOST_ROWS:,} observations, not {model.n:,}; use series")

    def _check_order(self, model: Model, roles: Exogeneity) -> None:
        """Only a user who sets the instruments' terms may rest a model on the curvature of its first stage."""
        if self.smoother == "none" or self.instrument_terms or self.expand_exogenous:
            return
        equations = max(len(model.roles.residual), 1)
        is_sized = self.instrument_sieve.dim != "auto" and roles.excluded
        if len(roles.excluded) * equations >= roles.needed or is_sized:
            return
        excluded = f"only {', '.join(roles.excluded)}" if roles.excluded else "no instrument"
        fix = ", or give method.instrument_sieve.dim to rely on its powers" * bool(roles.excluded)
        raise SimlabError(
            f"{excluded} is excluded from the model, which cannot identify the endogenous "
            f"{', '.join(roles.endogenous)}; add instruments, list each exogenous regressor among them{fix}"
        )

    def _included(self, model: Model, roles: Exogeneity) -> Design:
        """A constant and the exogenous regressors, whose sieves then leave their own constants out."""
        sieves = []
        for sieve in (model.regressors.design.sieves[j] for j in roles.functions):
            anchor = tuple(model.locate(name).middle for name in sieve.arguments)
            sieves.append(
                FunctionSieve(sieve.arguments, sieve.sieve, sieve.interactions, Location(anchor), sieve.dim)
            )
        return Design((CONSTANT, *centred(roles.linear, model.locate)), tuple(sieves))

    def resolve(self, model: Model, needed: float) -> InstrumentSet:
        """The terms that the user lists; or else the exogenous regressors, and a sieve in the other instruments.

        That sieve has by default twice the regressors' dimension. There are `needed` unknowns for each equation.
        """
        names, dim, roles = model.roles.instruments, model.regressors.dim, exogeneity(model)
        if self.smoother != "series":
            self._check_smoother(model)
        self._check_order(model, roles)
        included, expanded = self._included(model, roles), roles.expanded
        sieve = sized(self.instrument_sieve, min(2 * dim, MAX_TERMS), "method.instrument_sieve")
        if self.instrument_terms:
            columns = tuple(Column(term.check(names)) for term in self.instrument_terms)
            candidates, expanded = Candidates(Design(columns)), ()
            setting, fix = "instrument_terms", "list more"
        else:
            linear, fixed = included.linear, tuple(replace(x, dim=x.dim or dim) for x in included.sieves)
            if self.expand_exogenous:
                linear, fixed, expanded = (), (), names
            if expanded:
                first = FunctionSieve(expanded, sieve, sieve.combine == "tensor")
                candidates = Candidates.of(Design(linear[1:], (first, *fixed)), sieve)
            else:
                candidates = Candidates(Design(linear, fixed))
            key = "max_dim" if sieve.selected else "dim"
            setting, fix = f"instrument_sieve.{key}={getattr(sieve, key)}", "raise it"
            if len(expanded) > 1 and sieve.combine != "tensor":
                fix += ", set method.instrument_sieve.combine=tensor,"
        if candidates.size < needed:
            raise SimlabError(
                f"method.sieve.dim={dim} needs {ceil(needed)} instruments, but method.{setting} gives "
                f"{candidates.size}; {fix} or lower the sieve's dim"
            )
        design = candidates.design
        design.check(candidates.dim, model.n, "method.instrument_sieve" if expanded else "instruments")
        enough = replace(candidates, dims=[x for x in candidates.dims if design.size(x) >= needed])
        return InstrumentSet(
            model, enough, included, roles.endogenous, expanded, needed, self.smoother, self.smoothing
        )

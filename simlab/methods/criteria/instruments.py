"""The instruments of a sieve method, and their strength."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Annotated, Literal

from ...core.errors import SimlabError
from ...core.fields import MAX_TERMS, Array, Positive, Trait, traits
from ...core.fit import first_stage_f
from ...core.linalg import Span
from ...core.sieves.basis import SEVERAL, Sieve
from ...core.smoothers import Local, Smoother, smoother
from ...expressions import Expression
from ..base import Facts
from ..batch import Batch, shared, stacked
from ..design import CONSTANT, Candidates, Column, Design, Dimension, FunctionSieve
from ..dimension import RULES, Explained
from ..models.base import Model
from ..models.sieves import sized
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, OVERIDENTIFIED, REGRESSION

SIEVED = Trait("instruments in a sieve, and no method.instrument_terms, method.smoother or adaptive dim")
_LOCAL = Trait("method.smoother=kernel, local_linear or neighbours")
_MOST_ROWS = 5000  # of a smoother, which holds their square

_Smoother = Literal["series", "none", Local]


@shared
def _smoother(batch: Batch, names: tuple[str, ...], kind: Local, smoothing: float) -> Smoother:
    return smoother(stacked(batch, names), kind, smoothing)


@dataclass(frozen=True)
class InstrumentSet:
    """Instruments that are resolved against a model, whose `regressors` are variables."""

    candidates: Candidates
    names: tuple[str, ...]
    regressors: tuple[str, ...]
    needed: float = 0  # unknowns for each equation
    smoother: _Smoother = "series"
    smoothing: float = 1.0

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
    def endogenous(self) -> list[str]:
        return [name for name in self.regressors if name not in self.names]

    @property
    def offers(self) -> set[Trait]:
        return traits(
            {
                SIEVED: self.candidates.design.sieves and self.projects,
                _LOCAL: self.smoother not in ("series", "none"),
                SEVERAL.under("instrument_sieve"): self.names[1:],
                OVERIDENTIFIED: self.candidates.size > self.needed and self.projects,
                DISTANCE: True,
            }
        )

    def span(self, batch: Batch) -> Span:
        if self.smoother == "series" or self.smoother == "none":
            return self._series(batch)
        return _smoother(batch, self.names, self.smoother, self.smoothing)

    def _series(self, batch: Batch) -> Span:
        """A rule chooses their dimension by how well they explain the endogenous regressors."""
        own, each = self.candidates, None
        if own.rule:
            each = RULES[own.rule].choose(batch, own, Explained(own, self.endogenous).scores, True)
        return own.design.span(batch, Dimension(own.dim, each))

    def strengths(self, batch: Batch, instruments: Span, constant: bool = True) -> dict[str, Array]:
        """Each endogenous regressor's F statistic for the instruments that are not regressors themselves."""
        design, exogenous = self.candidates.design, tuple(x for x in self.regressors if x in self.names)
        if design.sieves and exogenous:
            included = Design((), (replace(design.sieves[0], arguments=exogenous),))
        else:
            origins = {column.source: column.origin for column in design.linear}
            included = Design(
                (CONSTANT,) * constant + tuple(Column(x, origins.get(x, 0.0)) for x in exogenous)
            )
        partial = included.span(batch, Dimension(self.candidates.dim)) if included.size(1) else None
        return {name: first_stage_f(batch.data[name], instruments, partial) for name in self.endogenous}

    def facts(self, batch: Batch, instruments: Span, constant: bool = True) -> Facts:
        instruments = instruments if self.projects else self._series(batch)
        strengths = {name: float(f[0]) for name, f in self.strengths(batch, instruments, constant).items()}
        return {"instrument_rank": int(instruments.rank[0]), "first_stage_f": strengths}


@dataclass(frozen=True)
class Instruments:
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    instrument_terms: tuple[Expression, ...] = ()
    smoother: _Smoother = "series"
    smoothing: Annotated[Positive, _LOCAL] = 1.0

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

    def resolve(self, model: Model, regressors: Sequence[str], needed: float) -> InstrumentSet:
        """The terms that the user lists, or else a sieve, by default of twice the regressors' dimension."""
        names, dim = model.roles.instruments, model.regressors.dim
        if self.smoother != "series":
            self._check_smoother(model)
        if self.instrument_terms:
            found = Candidates(Design(tuple(Column(term.check(names)) for term in self.instrument_terms)))
            setting, fix = "instrument_terms", "list more"
        else:
            sieve = sized(self.instrument_sieve, min(2 * dim, MAX_TERMS), "method.instrument_sieve")
            found = Candidates.of(
                Design((), (FunctionSieve(names, sieve, sieve.combine == "tensor"),)), sieve
            )
            key = "max_dim" if sieve.selected else "dim"
            setting, fix = f"instrument_sieve.{key}={getattr(sieve, key)}", "raise it"
            if len(names) > 1 and sieve.combine != "tensor":
                fix += ", set method.instrument_sieve.combine=tensor,"
        if found.size < needed:
            raise SimlabError(
                f"method.sieve.dim={dim} needs {ceil(needed)} instruments, but method.{setting} gives "
                f"{found.size}; {fix} or lower the sieve's dim"
            )
        found.design.check(
            found.dim, model.n, "method.instrument_sieve" if found.design.sieves else "instruments"
        )
        enough = replace(found, dims=[own for own in found.dims if found.design.size(own) >= needed])
        return InstrumentSet(enough, names, tuple(regressors), needed, self.smoother, self.smoothing)

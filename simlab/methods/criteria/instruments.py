"""The instruments of a sieve method, and their strength."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Annotated

from ...core.errors import SimlabError
from ...core.fields import MAX_TERMS, Array, Trait, traits
from ...core.fit import first_stage_f
from ...core.linalg import Span
from ...core.sieves.basis import SEVERAL, Sieve
from ...expressions import Expression
from ..base import Facts
from ..batch import Batch
from ..design import CONSTANT, Candidates, Column, Design, Dimension, FunctionSieve
from ..dimension import RULES, Explained
from ..models.base import Model
from ..models.sieves import sized
from ..traits import DISTANCE, OVERIDENTIFIED

SIEVED = Trait("instruments in a sieve, and no method.instrument_terms or adaptive dim")


@dataclass(frozen=True)
class InstrumentSet:
    """Instruments that are resolved against a model, whose `regressors` are variables."""

    candidates: Candidates
    names: tuple[str, ...]
    regressors: tuple[str, ...]
    needed: float = 0  # unknowns for each equation

    @property
    def endogenous(self) -> list[str]:
        return [name for name in self.regressors if name not in self.names]

    @property
    def offers(self) -> set[Trait]:
        return traits(
            {
                SIEVED: self.candidates.design.sieves,
                SEVERAL.under("instrument_sieve"): self.names[1:],
                OVERIDENTIFIED: self.candidates.size > self.needed,
                DISTANCE: True,
            }
        )

    def span(self, batch: Batch) -> Span:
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
        strengths = {name: float(f[0]) for name, f in self.strengths(batch, instruments, constant).items()}
        return {"instrument_rank": int(instruments.rank[0]), "first_stage_f": strengths}


@dataclass(frozen=True)
class Instruments:
    instrument_sieve: Annotated[Sieve, SIEVED] = field(default_factory=Sieve)
    instrument_terms: tuple[Expression, ...] = ()

    def resolve(self, model: Model, regressors: Sequence[str], needed: float) -> InstrumentSet:
        """The terms that the user lists, or else a sieve, by default of twice the regressors' dimension."""
        names, dim = model.roles.instruments, model.regressors.dim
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
        return InstrumentSet(enough, names, tuple(regressors), needed)

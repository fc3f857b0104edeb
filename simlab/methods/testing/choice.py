"""The keys that choose a method's tests and intervals."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated, Literal

from ...core.bootstrap import Bootstrap
from ...core.errors import SimlabError
from ...core.fields import Named, OneOf, Probability, Trait
from ..keys import Options, chosen
from ..models.base import Model
from ..traits import UNCERTAINTY, require
from .base import RESAMPLES, TESTS, Test
from .shapes import SHAPES


def _defaults() -> Named[Test]:
    return Named({name: TESTS[name]() for name in sorted(TESTS)})


@dataclass(frozen=True)
class TestChoice:
    level: Annotated[Probability, UNCERTAINTY] = 0.95
    tests: tuple[Annotated[str, OneOf(TESTS)], ...] = ("wald",)
    shape_tests: tuple[Annotated[str, OneOf(SHAPES)], ...] = ()
    intervals: Literal["wald", "sqlr"] = "wald"
    bootstrap: Annotated[Bootstrap, RESAMPLES] = field(default_factory=Bootstrap)
    options: Annotated[Named[Test], Options("tests")] = field(default_factory=_defaults)

    @property
    def parts(self) -> list[Test]:
        return [self.options[name] for name in self.tests]

    @property
    def offers(self) -> set[Trait]:
        return {offer for test in self.parts for offer in (chosen("tests", test.name), *test.offers)}

    @property
    def hypotheses(self) -> list[str]:
        """The targets that have tests and no estimate."""
        return [*self.shape_tests, *(test.name for test in self.parts if test.whole_model)]

    @property
    def effort(self) -> float:
        return (RESAMPLES in self.offers) * self.bootstrap.draws

    def check(self, offers: Collection[Trait], model: Model) -> None:
        if not self.tests:
            raise SimlabError("method.tests=[] names no test; give at least one, such as [wald]")
        require(f"method.intervals={self.intervals}", TESTS[self.intervals].needs, offers)
        for test in self.parts:
            require(f"method.tests=[{test.name}]", test.needs, offers)
        for name in self.shape_tests:
            SHAPES[name].check(model, name)

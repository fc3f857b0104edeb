"""The keys that choose a method's tests and intervals."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated

from ...errors import SimlabError
from ...expressions import Expression
from ...fields import Named, OneOf, Probability, Trait
from ..keys import Options, chosen
from ..model.model import Model
from ..traits import RESTRICTIONS, UNCERTAINTY, require
from .base import INTERVALS, RESAMPLES, TESTS, Test
from .parametric import Family
from .resampling import Bootstrap
from .shapes import SHAPES, Shape


def _defaults() -> Named[Test]:
    return Named({name: TESTS[name]() for name in sorted(TESTS)})


@dataclass(frozen=True)
class TestChoice:
    level: Annotated[Probability, UNCERTAINTY] = 0.95
    tests: tuple[Annotated[str, OneOf(TESTS)], ...] = ("wald",)
    shape_tests: tuple[Annotated[str, OneOf(SHAPES)], ...] = ()
    intervals: Annotated[str, OneOf(INTERVALS)] = "wald"
    bootstrap: Annotated[Bootstrap, RESAMPLES] = field(default_factory=Bootstrap)
    options: Annotated[Named[Test], Options("tests")] = field(default_factory=_defaults)
    parametric: Expression | None = None
    normal_law: Annotated[bool, RESTRICTIONS] = False
    invert_bands: bool = True  # pointwise bands are then of the same kind as the intervals, and else Wald's

    @property
    def shapes(self) -> dict[str, Shape]:
        """The hypotheses about the first function."""
        found = {name: SHAPES[name] for name in self.shape_tests}
        if self.parametric:
            family = Family(self.parametric)
            found["parametric"] = Shape(family.check, family.restriction)
        return found

    @property
    def parts(self) -> list[Test]:
        return [self.options[name] for name in self.tests]

    @property
    def offers(self) -> set[Trait]:
        used = [*self.parts, self.options[self.intervals]]
        return {offer for test in used for offer in (chosen("tests", test.name), *test.offers)}

    @property
    def hypotheses(self) -> list[str]:
        """The targets that have tests and no estimate."""
        return [*self.shapes, *(test.name for test in self.parts if test.whole_model)]

    @property
    def effort(self) -> float:
        own = sum(getattr(test, "draws", 0) for test in self.parts) / 10
        return (RESAMPLES in self.offers) * self.bootstrap.draws + own

    def _can_reject(self, test: str) -> bool:
        return RESAMPLES not in TESTS[test].offers or (1 - self.level) * (self.bootstrap.draws + 1) > 1 - 1e-9

    def agreeing(self, given: Collection[str], standard_errors: bool) -> dict[str, object]:
        """The keys that make the first test and the intervals one procedure, if only one of them is `given`.

        Size and coverage then add up to 1. Bands follow only intervals that are given, as they are slow to invert.
        """
        if "intervals" in given:
            return {} if "tests" in given else {"tests": (self.intervals,)}
        first = next((test for test in self.parts if not test.whole_model), None)
        if not (standard_errors and first and first.inverts and self._can_reject(first.name)):
            return {}
        return {"intervals": first.name, "invert_bands": "invert_bands" in given and self.invert_bands}

    def check(self, offers: Collection[Trait], model: Model) -> None:
        if not self.tests:
            raise SimlabError("method.tests=[] names no test; give at least one, such as [wald]")
        if self.invert_bands:  # or the intervals only follow a test, which is then the key to blame
            require(f"method.intervals={self.intervals}", TESTS[self.intervals].needs, offers)
        for test in self.parts:
            require(f"method.tests=[{test.name}]", test.needs, offers)
        require(f"method.intervals={self.intervals}", TESTS[self.intervals].needs, offers)
        if not self._can_reject(self.intervals):
            raise SimlabError(
                f"method.bootstrap.draws={self.bootstrap.draws} cannot reject at method.level={self.level}, "
                "so every interval would be infinite; raise the draws"
            )
        for name, shape in self.shapes.items():
            shape.check(model, name)

"""The keys that choose a method's tests and intervals."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated

from ...errors import SimlabError
from ...expressions import Expression
from ...fields import Named, OneOf, Probability, Trait
from ..keys import Options, chosen
from ..method import Columns, Empty
from ..model.model import Model
from ..numerics.laws import Side
from ..traits import RESTRICTIONS, UNCERTAINTY, require
from ..variances.base import VarianceChoice
from .base import INTERVALS, RESAMPLES, TESTS, FittedModel, Test
from .parametric import Family
from .resampling import Bootstrap
from .shapes import SHAPES, Shape


def _all_with_defaults() -> Named[Test]:
    return Named({name: TESTS[name]() for name in sorted(TESTS)})


def check_side(side: Side, several: Collection[str]) -> None:
    """Refuse a one-sided alternative beside the named hypotheses of `several` restrictions."""
    if side != "two_sided" and several:
        raise SimlabError(
            f"method.side={side} is for one target at a time, and has no meaning for {', '.join(several)}; drop either"
        )


@dataclass(frozen=True)
class TestChoice:
    """The part of a method that says what to test, and how.

    Attributes
    ----------
    level
        The confidence level of the intervals and bands that are computed in the run.
    tests
        The names of the tests. A report leads with the first.
    shape_tests, parametric
        Hypotheses about the first function: names from `shapes.py`, and a family for `parametric.py`.
    intervals
        The name of the test that the intervals invert.
    bootstrap
        The weights of the tests in `bootstrap.py`.
    options
        Every test with its settings, such as `method.wild.draws`.
    normal_law
        Whether a test of many restrictions is also referred to the normal law.
    invert_bands
        Whether pointwise bands invert the same test as the intervals. If not, they are Wald's.
    side
        The alternative of each scalar's tests. With `greater`, intervals and bands are lower bounds.
    """

    level: Annotated[Probability, UNCERTAINTY] = 0.95
    tests: tuple[Annotated[str, OneOf(TESTS)], ...] = ("wald",)
    shape_tests: tuple[Annotated[str, OneOf(SHAPES)], ...] = ()
    intervals: Annotated[str, OneOf(INTERVALS)] = "wald"
    bootstrap: Annotated[Bootstrap, RESAMPLES] = field(default_factory=Bootstrap)
    options: Annotated[Named[Test], Options("tests")] = field(default_factory=_all_with_defaults)
    parametric: Expression | None = None
    normal_law: Annotated[bool, RESTRICTIONS] = False
    invert_bands: bool = True
    side: Side = "two_sided"

    @property
    def selected(self) -> list[Test]:
        """The tests that `tests` names, with their settings."""
        return [self.options[name] for name in self.tests]

    @property
    def inverted_test(self) -> Test:
        """The test that `intervals` names."""
        return self.options[self.intervals]

    @property
    def shapes(self) -> dict[str, Shape]:
        """The hypotheses about the first function, by name."""
        shapes = {name: SHAPES[name] for name in self.shape_tests}
        if self.parametric:
            family = Family(self.parametric)
            shapes["parametric"] = Shape(family.check, family.restriction)
        return shapes

    @property
    def hypotheses(self) -> list[str]:
        """The names of the targets that have tests and no estimate."""
        return [*self.shapes, *(test.name for test in self.selected if test.whole_model)]

    @property
    def offers(self) -> set[Trait]:
        """The traits of the tests in use."""
        offers = set()
        for test in (*self.selected, self.inverted_test):
            offers |= {chosen("tests", test.name), *test.offers}
        return offers

    @property
    def effort(self) -> float:
        """The time of all bootstraps, in fits. A draw that needs no refit counts as a tenth of one."""
        refits = self.bootstrap.draws if RESAMPLES in self.offers else 0
        return refits + sum(getattr(test, "draws", 0) for test in self.selected) / 10

    def implied_keys(self, given: Collection[str], standard_errors: bool) -> dict[str, object]:
        """Return the keys that make the first test and the intervals one procedure, if only one of them is `given`.

        Size and coverage then add up to 1. Bands follow only intervals that are given, as they are slow to invert.
        """
        if "intervals" in given:
            return {} if "tests" in given else {"tests": (self.intervals,)}
        tests = [test for test in self.selected if not test.whole_model]
        if not standard_errors or not tests:
            return {}
        first = tests[0]
        if not first.inverts or not self._can_reject(first):
            return {}
        return {"intervals": first.name, "invert_bands": "invert_bands" in given and self.invert_bands}

    def check(self, offers: Collection[Trait], model: Model) -> None:
        """Refuse tests, intervals and hypotheses that the other parts cannot support."""
        if not self.tests:
            raise SimlabError("method.tests=[] names no test; give at least one, such as [wald]")
        of_tests = [(f"method.tests=[{test.name}]", test) for test in self.selected]
        of_intervals = [(f"method.intervals={self.intervals}", self.inverted_test)]
        # Intervals without their bands may only follow from a test, which is then the key to blame.
        in_order = of_intervals + of_tests if self.invert_bands else of_tests + of_intervals
        for setting, test in in_order:
            require(setting, test.needs, offers)
        if not self._can_reject(self.inverted_test):
            raise SimlabError(
                f"method.bootstrap.draws={self.bootstrap.draws} cannot reject at method.level={self.level}, "
                "so every interval would be infinite; raise the draws"
            )
        for name, shape in self.shapes.items():
            shape.check(model, name)

    def check_beside(self, variance: VarianceChoice, joint: Collection[str]) -> None:
        """Refuse a variance that a test cannot follow, and a side where it has no meaning."""
        tests = (*self.selected, self.inverted_test)
        for test in tests:
            test.check(variance)
        if self.side == "two_sided":
            return
        check_side(self.side, ["method.joint"] if joint else self.shapes)
        if self.level <= 0.5:
            raise SimlabError(
                f"method.side={self.side} needs a method.level above 0.5, not {self.level}; raise it"
            )
        for test in tests:
            if not (test.has_sides or test.whole_model):
                raise SimlabError(
                    f"method.side={self.side} needs a test with a sign, which {test.name} lacks; drop it, or use "
                    "wald, sqlr, score, null_scores or a bootstrap"
                )

    def powerless(self, fitted: FittedModel, columns: Columns) -> Empty:
        """Return the results among the `columns` to leave empty, because their test could not have rejected."""
        empty: Empty = {}
        for test in self.selected:
            for reason, replications in test.powerless(fitted, self.level).items():
                of_targets = [column for column in columns if column.endswith(f"/{test.name}.pvalue")]
                of_model = [column for column in columns if column.startswith(f"{test.name}/")]
                empty[reason] = dict.fromkeys(of_targets + of_model, replications)
        return empty

    def _can_reject(self, test: Test) -> bool:
        """Return whether a test's least p-value, which is 1 / (B + 1) for a bootstrap, reaches 1 - level."""
        if RESAMPLES not in test.offers:
            return True
        return (1 - self.level) * (self.bootstrap.draws + 1) > 1 - 1e-9

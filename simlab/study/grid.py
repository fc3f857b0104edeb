"""The designs of a study, and the one way from a design to its cell.

A *design* is one point of a study, such as ``{n: 250, sieve: pol4}``. Each of its keys is a setting, a label that
stands for settings, or ``method`` with the label of one of the study's methods. `Grid.designs` lists them,
`Grid.settings` translates one into dotted settings, and `Grid.row` has the factory make their cell. A user's
sweep and a paper's table take this same path.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeVar

from ..config.access import Forbidden
from ..config.overrides import MAX_CELLS
from ..config.yaml_files import scalar
from ..errors import SimlabError, unknown
from ..progress import with_progress
from ..runner.cells import Cell
from ..user.identity import name_of, settings_key
from .cell_factory import CellFactory
from .study import StatisticSpec, Study, axes, keys_under, labelled_method, without_keys

T = TypeVar("T")
Settings = dict[str, Any]  # by dotted key
Slots = Mapping[str, str]  # the text for each {slot} of a pattern

_SLOT = re.compile(r"(?<!\$)\{(\w+)\}")  # {J}, but not the tie ${J}


@dataclass(frozen=True)
class Value:
    """A value of a swept key or of a label, with the text that stands for it."""

    text: str
    value: Any


Design = dict[str, Value]


@dataclass(frozen=True)
class Row:
    """A line of cells.csv: a design as it is shown, with its cell or else the reason why it is skipped."""

    labels: dict[str, str]
    cell: Cell | None
    skipped: str = ""


class Grid:
    """The designs of one study.

    Parameters
    ----------
    settings : those that every design starts from.
    factory : makes the cells. Several studies may share it.
    where : what errors call the study.
    is_paper : whether it is a paper's table. Then only the overrides count as the user's settings, and only
        they can be a reason to skip a cell.
    """

    def __init__(
        self,
        study: Study,
        settings: Mapping[str, Any],
        factory: CellFactory,
        where: str,
        is_paper: bool = False,
    ) -> None:
        self.study = study
        self.factory = factory
        self.where = where
        self.is_paper = is_paper
        self._base = settings

    @cached_property
    def designs(self) -> list[Design]:
        """Each of the study's `cells` with every combination of the swept values. The last key varies fastest."""
        swept = {}
        for key, values in axes(self.study, self._base).items():
            swept[key] = list(_distinct_values(values).values())
        listed = self._listed_designs()
        if any("method" in design for design in listed) and "method" not in self.study.sweep:
            swept.pop("method", None)  # the cells choose among the labelled methods
        self._check_size(swept)

        designs = {}
        for start in listed:
            for point in product(*swept.values()):
                design = start | dict(zip(swept, point, strict=True))
                texts = frozenset((key, value.text) for key, value in design.items())
                designs[texts] = design
        return list(designs.values())

    def _listed_designs(self) -> list[Design]:
        """Return the study's `cells` as designs, or one empty design if it lists none."""
        cells = self.study.cells
        designs: list[Design] = []
        values_by_key = {}
        for cell in cells:
            design = {}
            for key, value in cell.items():
                if key not in values_by_key:
                    values_by_key[key] = _distinct_values(other[key] for other in cells if key in other)
                design[key] = values_by_key[key][_identity(value)]
            designs.append(design)
        return designs or [{}]

    def _check_size(self, swept: Mapping[str, Sequence[Value]]) -> None:
        counts = {"cells": len(self.study.cells)} if self.study.cells else {}
        counts |= {key: len(values) for key, values in swept.items()}
        size = prod(counts.values())
        if not 0 < size <= MAX_CELLS:
            factors = " x ".join(f"{count:,} {key}" for key, count in counts.items())
            raise SimlabError(f"the sweep has {size:,} cells ({factors}); it must have 1 to {MAX_CELLS:,}")

    @cached_property
    def all_settings(self) -> list[Settings]:
        """The settings of each design."""
        return [self.settings(design) for design in self.designs]

    def rows(self, progress: bool) -> list[Row]:
        """Make the row of each design. Those of one DGP are made together, so that it draws its pilot once."""

        def dgp_of(index: int) -> str:
            return _identity(keys_under(self.all_settings[index], "dgp"))

        indices = range(len(self.designs))
        rows = {}
        for index in with_progress(sorted(indices, key=dgp_of), "setting up", progress):
            rows[index] = self.row(self.designs[index], self.all_settings[index])
        return [rows[index] for index in indices]

    def row(self, design: Design, settings: Mapping[str, Any]) -> Row:
        """Make the cell of a design's settings. A key that an override fixes no longer labels it."""
        overrides = self.study.overrides
        labels = {}
        for key, value in design.items():
            spec = self.study.labels.get(key)
            setting = spec.key if spec and spec.key else key
            if setting not in overrides:
                labels[key] = self.shown(key, value)
        try:
            return Row(labels, self.factory.cell(settings, overrides if self.is_paper else None))
        except Forbidden:
            raise
        except SimlabError as error:
            return Row(labels, None, str(error))

    def settings(
        self,
        design: Design,
        statistic: StatisticSpec | None = None,
        slots: Slots | None = None,
        with_overrides: bool = True,
    ) -> Settings:
        """Return the dotted settings of a design, perhaps for one printed statistic and the `slots` in its name.

        They come in layers, each of which wins over those before it: the study's settings, the labels', the
        statistic's, the departures', the design's plain keys, and the overrides.
        """
        study = self.study
        texts = {key: value.text for key, value in design.items()}
        settings = dict(self._base)
        final = {}
        of_labelled_method: set[str] = set()
        for key, value in design.items():
            _, meaning = self._meaning(key, value)
            if meaning is None:
                final[key] = value.value
                continue
            settings |= meaning
            if "method" in meaning:
                of_labelled_method.update(meaning)
        if statistic:
            settings |= statistic.settings
        for departure in study.departures:
            if departure.when.items() <= texts.items():
                settings |= departure.matched if study.reading == "matched" else departure.stated
        if study.labels or study.statistics:
            all_slots = texts | dict(slots or {})
            settings = {key: _with_slots_filled(value, all_slots) for key, value in settings.items()}

        if with_overrides:
            final |= study.overrides
        if "method" in final and (study.has_exhibit or study.labels):  # another method than the printed one
            printed_method = settings.get("method")
            settings.pop("method.name", None)
            settings["method"] = final["method"]
            settings = self.factory.without_rivals_keys(settings, [printed_method])
        settings = without_keys(settings, final) | final
        if len(self._methods) > 1:
            settings = self.factory.without_rivals_keys(settings, self._methods, kept=of_labelled_method)
        return settings

    def shown(self, key: str, value: Value) -> str:
        """Return the text under which a value of a design stands in tables."""
        text, _ = self._meaning(key, value)
        return text

    def _meaning(self, key: str, value: Value) -> tuple[str, Settings | None]:
        """Return how a value is shown, and the settings that it stands for; None if it is a setting itself."""
        spec = self.study.labels.get(key)
        if spec is None:
            return value.text, labelled_method(self.study, value.value) if key == "method" else None
        if spec.values:
            pattern_settings, slots = matching(spec.values, value.text, f"{self.where}: labels.{key}")
            settings = dict(pattern_settings)
            text = fill_slots(str(settings.pop("shown", value.text)), slots)
            return text, {name: _with_slots_filled(setting, slots) for name, setting in settings.items()}
        if spec.key:
            setting = scalar(value.value) if isinstance(value.value, str) else value.value
            return value.text, {spec.key: setting}
        return value.text, {}

    @cached_property
    def _methods(self) -> list[Any]:
        """The methods that the designs choose. They share the study's settings, though each may lack some keys."""
        choices = []
        for design in self.designs:
            for key, value in design.items():
                _, meaning = self._meaning(key, value)
                settings = meaning or {key: value.value}
                choices.append(settings.get("method", self._base.get("method")))
        return [choice.value for choice in _distinct_values(filter(None, choices)).values()]


def aligned_rows(rows: Sequence[Row]) -> list[Row]:
    """Return the rows without repeats, and each with the labels of all, which are blank where it has none."""
    blank = {key: "" for row in rows for key in row.labels}
    distinct = {}
    for row in rows:
        labels = blank | row.labels
        cell_id = row.cell.id if row.cell else None
        distinct[*labels.values(), cell_id] = replace(row, labels=labels)
    return list(distinct.values())


def label(value: Any) -> str:
    """Return a swept value as it is shown, which is how an override would give it."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{label(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(label, value)) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    return name_of(value)


def _identity(value: Any) -> str:
    return settings_key({"": value})


def _distinct_values(values: Iterable[Any]) -> dict[str, Value]:
    """Return the different values by their `_identity`. Those that would read alike, as lambdas do, are numbered."""
    distinct: dict[str, Value] = {}
    texts = set()
    for value in values:
        identity = _identity(value)
        if identity in distinct:
            continue
        text = label(value)
        if text in texts:
            text = f"{text} {len(distinct) + 1}"
        distinct[identity] = Value(text, value)
        texts.add(text)
    return distinct


# Patterns such as pol{J}


def matching(patterns: Mapping[str, T], text: str, where: str) -> tuple[T, dict[str, str]]:
    """Return the entry of the first pattern that fits a text, and the numbers that stand in its slots.

    ``pol{J}`` fits ``pol4``, with the slots ``{"J": "4"}``.
    """
    for pattern, entry in patterns.items():
        pieces = _SLOT.split(pattern)  # literal text and the names of slots, in turn
        expression = re.escape(pieces[0])
        for slot, literal in zip(pieces[1::2], pieces[2::2], strict=True):
            expression += f"(?P<{slot}>[-+0-9.e]+){re.escape(literal)}"
        match = re.fullmatch(expression, text)
        if match:
            return entry, match.groupdict()
    raise unknown("value", text, patterns, where)


def fill_slots(text: str, slots: Slots) -> str:
    """Replace each ``{name}`` in a text that is among the `slots`."""
    return _SLOT.sub(lambda slot: slots.get(slot[1], slot[0]), text)


def _with_slots_filled(setting: Any, slots: Slots) -> Any:
    """Fill the slots in a setting and read it again, so that "{J}" becomes a number."""
    if isinstance(setting, str) and _SLOT.search(setting):
        return scalar(fill_slots(setting, slots))
    return setting

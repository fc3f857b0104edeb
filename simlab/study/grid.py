"""The designs of a study, and the one way from a design to its cell."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeVar

from ..config.access import Forbidden
from ..config.overrides import MAX_CELLS
from ..config.tree import head
from ..config.yaml_files import scalar
from ..errors import SimlabError, unknown
from ..progress import counted
from ..runner.cells import Cell
from ..user.identity import name_of, settings_key
from .cell_factory import CellFactory
from .study import StatisticSpec, Study, axes, labelled_method

T = TypeVar("T")
_SLOT = re.compile(r"(?<!\$)\{(\w+)\}")


@dataclass(frozen=True)
class Value:
    """A value of a swept key or of a label, with the text that stands for it."""

    text: str
    value: Any


Design = dict[str, Value]


@dataclass(frozen=True)
class Row:
    """A design's cell, or why it is skipped."""

    labels: dict[str, str]
    cell: Cell | None
    skipped: str = ""


def label(value: Any) -> str:
    """A swept value as it is shown, which is how an override would give it."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{label(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(label, value)) + "]"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return name_of(value)


def _identity(value: Any) -> str:
    return settings_key({"": value})


def _distinct(values: Iterable[Any]) -> dict[str, Value]:
    """By their identities. Different values that would read alike are numbered."""
    found: dict[str, Value] = {}
    texts = set()
    for value in values:
        if (identity := _identity(value)) not in found:
            text = label(value) if label(value) not in texts else f"{label(value)} {len(found) + 1}"
            found[identity] = Value(text, value)
            texts.add(text)
    return found


def matching(patterns: Mapping[str, T], text: str, where: str) -> tuple[T, dict[str, str]]:
    """The first pattern that fits, with the numbers that stand for its ``{slots}``."""
    for pattern, value in patterns.items():
        parts = _SLOT.split(pattern)
        expression = "".join(f"(?P<{x}>[-+0-9.e]+)" if j % 2 else re.escape(x) for j, x in enumerate(parts))
        if found := re.fullmatch(expression, text):
            return value, found.groupdict()
    raise unknown("value", text, patterns, where)


def filled(text: str, slots: Mapping[str, str]) -> str:
    return _SLOT.sub(lambda slot: slots.get(slot[1], slot[0]), text)


class Grid:
    """`where` names the study in errors. In a `strict` one, a paper's, no cell is skipped unless it is varied."""

    def __init__(
        self,
        study: Study,
        settings: Mapping[str, Any],
        factory: CellFactory,
        where: str,
        strict: bool = False,
    ) -> None:
        self.study, self.factory, self.where = study, factory, where
        self._base, self.strict = settings, strict

    @cached_property
    def designs(self) -> list[Design]:
        """Each of the `cells` with every combination of the swept values; the last key varies fastest."""
        swept = {
            key: list(_distinct(values).values()) for key, values in axes(self.study, self._base).items()
        }
        cells: Sequence[Mapping[str, Any]] = self.study.cells or [{}]
        keys = dict.fromkeys(key for cell in cells for key in cell)
        named = {key: _distinct(cell[key] for cell in cells if key in cell) for key in keys}
        if "method" in keys and "method" not in self.study.sweep:
            swept.pop("method", None)  # the cells choose among the labelled methods
        if not 0 < (size := len(cells) * prod(map(len, swept.values()))) <= MAX_CELLS:
            sizes = [f"{len(x):,} {key}" for key, x in ({"cells": cells} | swept).items() if x != [{}]]
            raise SimlabError(
                f"the sweep has {size:,} cells ({' x '.join(sizes)}); it must have 1 to {MAX_CELLS:,}"
            )
        found = (
            {key: named[key][_identity(x)] for key, x in cell.items()} | dict(zip(swept, point, strict=True))
            for cell in cells
            for point in product(*swept.values())
        )
        return list({frozenset((k, x.text) for k, x in design.items()): design for design in found}.values())

    def shown(self, key: str, value: Value) -> str:
        return self._meaning(key, value)[0]

    def _meaning(self, key: str, value: Value) -> tuple[str, dict[str, Any] | None]:
        """How a value is shown, and the settings that it stands for; None if it is a setting itself."""
        if (spec := self.study.labels.get(key)) is None:
            return value.text, labelled_method(self.study, value.value) if key == "method" else None
        if not spec.values:
            given = scalar(value.value) if isinstance(value.value, str) else value.value
            return value.text, {spec.key: given} if spec.key else {}
        settings, slots = matching(spec.values, value.text, f"{self.where}: labels.{key}")
        found = {name: _slotted(x, slots) for name, x in settings.items() if name != "shown"}
        return filled(str(settings.get("shown", value.text)), slots), found

    def settings(
        self,
        design: Design,
        statistic: StatisticSpec | None = None,
        slots: Mapping[str, str] | None = None,
        overridden: bool = True,
    ) -> dict[str, Any]:
        """The study's settings, under those of labels, the statistic, departures, plain keys and overrides."""
        study, texts = self.study, {key: value.text for key, value in design.items()}
        meanings = {key: self._meaning(key, value)[1] for key, value in design.items()}
        layers = [self._base, *filter(None, meanings.values()), statistic.settings if statistic else {}]
        layers += [getattr(x, study.reading) for x in study.departures if x.when.items() <= texts.items()]
        found = {key: value for layer in layers for key, value in layer.items()}
        if study.labels or study.statistics:
            found = {key: _slotted(value, texts | dict(slots or {})) for key, value in found.items()}
        direct = {key: design[key].value for key, meaning in meanings.items() if meaning is None}
        last = direct | (study.overrides if overridden else {})
        if "method" in last and (study.compares or study.labels):  # another method than the printed one
            found.pop("method.name", None)
            found = self.factory.suited(found | {"method": last["method"]}, [found.get("method")])
        found = {key: value for key, value in found.items() if key not in last} | last
        own = {key for layer in meanings.values() if layer and "method" in layer for key in layer}
        return self.factory.suited(found, self._rivals, own) if len(self._rivals) > 1 else found

    @cached_property
    def _rivals(self) -> list[Any]:
        """The methods that share the study's settings, though each may have only some of the keys."""
        choices = [
            (self._meaning(key, x)[1] or {key: x.value}).get("method", self._base.get("method"))
            for design in self.designs
            for key, x in design.items()
        ]
        return [x.value for x in _distinct(filter(None, choices)).values()]

    def row(self, design: Design, settings: Mapping[str, Any]) -> Row:
        """A key that an override fixes is no label any more."""
        fixed = self.study.overrides
        sets = {key: getattr(self.study.labels.get(key), "key", "") or key for key in design}
        labels = {key: self.shown(key, x) for key, x in design.items() if sets[key] not in fixed}
        try:
            return Row(labels, self.factory.cell(settings, fixed if self.strict else None))
        except Forbidden:
            raise
        except SimlabError as error:
            return Row(labels, None, str(error))

    @cached_property
    def all_settings(self) -> list[dict[str, Any]]:
        return [self.settings(design) for design in self.designs]

    def rows(self, progress: bool) -> list[Row]:
        settings = self.all_settings

        def dgp_of(index: int) -> str:
            return _identity({key: x for key, x in settings[index].items() if head(key) == "dgp"})

        order = sorted(range(len(settings)), key=dgp_of)  # so that each DGP draws its pilot sample once
        rows = {
            index: self.row(self.designs[index], settings[index])
            for index in counted(order, "setting up", progress)
        }
        return [rows[index] for index in range(len(rows))]


def _slotted(value: Any, slots: Mapping[str, str]) -> Any:
    return scalar(filled(value, slots)) if isinstance(value, str) and _SLOT.search(value) else value


def aligned_rows(rows: Sequence[Row]) -> list[Row]:
    """Without repeats, and each with the labels of all, blank where it has none."""
    blank = {key: "" for row in rows for key in row.labels}
    full = [replace(row, labels=blank | row.labels) for row in rows]
    return list({(*row.labels.values(), row.cell and row.cell.id): row for row in full}.values())

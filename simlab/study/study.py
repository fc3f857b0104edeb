"""A study: settings, the designs that vary them, and perhaps printed numbers. docs/studies.md has the format."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ..config.composition import method_settings, swept_in
from ..config.groups import GROUPS
from ..config.overrides import read_axis
from ..config.tree import DELETE, assigned, head, nested, tied
from ..errors import SimlabError, shorten
from ..fields import Named
from ..runner.options import CELL_KEYS, RunOptions, unknown_key
from ..settings import build, plain

Tree = dict[str, Any]  # a study as it is written, with dotted keys for its settings and options
Kind = Literal["table", "power", "pointwise", "qq", "functions", "delta", "fit"]


@dataclass(frozen=True)
class Label:
    """A name for designs to use: for the value of one `key`, or for the settings of each pattern."""

    name: str = ""
    key: str = ""
    values: Named[Named[Any]] = field(default_factory=Named)


@dataclass(frozen=True)
class StatisticSpec:
    targets: tuple[str, ...] = ("functional",)
    measure: str = ""
    shown: Named[str] = field(default_factory=Named)
    settings: Named[Any] = field(default_factory=Named)
    scale: float = 1.0  # 100 for a rate in per cent
    absolute: bool = False
    change: str = ""  # report the percentage change from the previous value of this label


@dataclass(frozen=True)
class Departure:
    name: str = ""
    text: str = ""
    basis: Literal["inferred", "fitted"] = "inferred"
    exhibits: tuple[str, ...] = ()  # in a paper, those that it touches
    when: Named[str] = field(default_factory=Named)
    matched: Named[Any] = field(default_factory=Named)
    stated: Named[Any] = field(default_factory=Named)


@dataclass(frozen=True)
class Study:
    title: str = ""
    source: str = ""
    citation: str = ""
    note: str = ""
    sweep: Named[Any] = field(default_factory=Named)
    methods: Named[Any] = field(default_factory=Named)
    cells: tuple[Named[Any], ...] = ()
    labels: Named[Label] = field(default_factory=Named)
    published: str = ""  # a CSV file, or its text
    statistics: Named[StatisticSpec] = field(default_factory=Named)
    kind: Kind = "table"
    layout: Named[Any] = field(default_factory=Named)
    departures: tuple[Departure, ...] = ()
    reading: Literal["matched", "stated"] = "matched"
    why: Named[str] = field(default_factory=Named)  # regular expression in "design statistic" -> reason
    fit: Named[Any] = field(default_factory=Named)  # for that kind, the keys of simlab fit
    overrides: Named[Any] = field(default_factory=Named)  # settings over all others, as from the command line
    configs: Named[Named[Named[Any]]] = field(default_factory=Named)  # by group and name, in place of conf/

    @property
    def compares(self) -> bool:
        """Whether it has a table or figure of its own, beside the standard ones."""
        return bool(self.published or self.statistics or self.layout or self.kind != "table")


STUDY_KEYS = tuple(setting.name for setting in fields(Study))
OPTION_KEYS = tuple(option.name for option in fields(RunOptions))


def overridden(tree: Mapping[str, Any], given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]]) -> Tree:
    """A study under the settings and sweeps of a command, which win over all that it holds."""
    found, fixed = dict(tree), {}
    axes = dict(found.pop("sweep", None) or {})
    for key, value in given.items():
        deleted = isinstance(value, str) and value == DELETE
        if deleted and (key in found or key in axes or key == "sweep"):
            found.pop(key, None)
            axes = {name: x for name, x in axes.items() if key not in (name, "sweep")}
        elif head(key) in ("sweep", "hydra"):
            axes |= swept_in(key, value, "the command")
        elif key in (found.get("labels") or ()) or (key == "method" and found.get("methods")):
            axes[key] = [value]
        elif head(key) in STUDY_KEYS:
            found = assigned(found, key, value)
        else:
            axes.pop(key, None)
            fixed[key] = value
    for key, values in sweep.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise SimlabError(
                f"sweep: {key}={shorten(values)} is not a list; give a list, or move it to settings"
            )
        axes[key] = list(values)
    overrides = {k: x for k, x in (found.pop("overrides", None) or {}).items() if k not in fixed | axes}
    layered = any(found.get(key) for key in ("methods", "cells", "labels", "published", "statistics"))
    for key, value in fixed.items():
        target = overrides if layered and head(key) not in ("seed", *OPTION_KEYS) else found
        target.pop(key, None)  # a later key wins over a group of settings that holds it
        target[key] = value
    kept = {key: value for key, value in found.items() if key not in axes and key not in fixed.keys() & sweep}
    overrides = {key: value for key, value in overrides.items() if key not in axes}
    return kept | {key: x for key, x in (("sweep", axes), ("overrides", overrides)) if x}


def read_study(tree: Mapping[str, Any]) -> tuple[Study, dict[str, Any]]:
    """The study, and the settings that its cells start from: those of cells, the options, and its own keys."""
    settings = {key: value for key, value in tree.items() if key not in STUDY_KEYS}
    own = {key: tree[key] for key in STUDY_KEYS if tree.get(key) is not None}
    if isinstance(methods := own.get("methods"), list):
        own["methods"] = {str(name): name for name in methods}
    study = build(Study, own, "")
    read = set(re.findall(r"\$\{\s*(\w+)", json.dumps(plain(tree))))
    varied = [*study.sweep, *(key for cell in study.cells for key in cell)]
    for key in [*settings, *study.overrides, *varied]:
        if key in varied and key not in study.labels and head(key) in (*OPTION_KEYS, *STUDY_KEYS):
            raise SimlabError(f"{key} cannot be swept; give one value, or write a list as {key}=[a,b]")
        if head(key) not in (*CELL_KEYS, *OPTION_KEYS, *read) and not (key in varied and key in study.labels):
            raise unknown_key(key, RunOptions, (*CELL_KEYS, *STUDY_KEYS, "experiment"))
    return study, settings


def resolved(own: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """Top-level keys with their ties, which may lead to the `others` but not into a DGP's or method's file."""
    return tied(nested({k: x for k, x in others.items() if k not in GROUPS} | dict(own)), own)


def axes(study: Study, settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values of each swept key. Labelled methods come first."""
    found: dict[str, list[Any]] = {"method": list(study.methods)} if study.methods else {}
    for key, values in study.sweep.items():
        if isinstance(values, str) and re.fullmatch(r"\$\{[^{}]*\}", values):
            values = resolved({"sweep": values}, {**settings, **study.overrides})["sweep"]
        found[key] = read_axis(key, values)
    return found


def labelled_method(study: Study, name: Any) -> dict[str, Any] | None:
    """The settings of one of the study's `methods`; None if it has none of that name."""
    if not isinstance(name, str | int | float) or str(name) not in study.methods:
        return None
    config = study.methods[str(name)]
    return method_settings(name if config is None else config)

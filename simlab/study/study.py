"""What a study's file holds: settings, the designs that vary them, and perhaps printed numbers.

A study is a mapping with three kinds of keys. docs/studies.md has the format.

- The *settings* of its cells, such as ``dgp.n`` and ``seed``, decide the replications.
- Its *options*, such as ``reps`` and ``out``, say how it is run and shown. `runner.options` has them.
- The fields of `Study`, such as ``sweep`` and ``published``, say which cells there are and how they are compared.

`overridden` lays a command over such a mapping, and `read_study` takes it apart.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ..aggregators.names import flat_names
from ..config.composition import method_settings, swept_in
from ..config.groups import GROUPS
from ..config.overrides import read_axis
from ..config.tree import DELETE, assigned, head, nested, tied
from ..errors import SimlabError, shorten
from ..fields import Named
from ..runner.options import CELL_KEYS, RunOptions, unknown_key
from ..settings import build, plain
from .narrowing import narrowed

Tree = dict[str, Any]  # a study as it is written, with dotted keys for its settings and options
Kind = Literal["table", "power", "pointwise", "qq", "functions", "delta", "fit"]


@dataclass(frozen=True)
class Label:
    """A printed table's word for something that its designs vary, such as ``n`` or ``sieve``.

    Attributes
    ----------
    name : its heading.
    key : the setting that takes the label's value.
    values : or else the settings that each value stands for, under patterns such as ``pol{J}``. Among them,
        ``shown`` is the text for the value.
    """

    name: str = ""
    key: str = ""
    values: Named[Named[Any]] = field(default_factory=Named)


@dataclass(frozen=True)
class StatisticSpec:
    """What a printed table's name for a statistic means.

    Attributes
    ----------
    targets, measure : the rows of summary.csv that give it.
    shown : the labels under which it stands in the table.
    settings : what its cells need besides their design's settings.
    scale : 100 for a rate in per cent.
    absolute : whether it is printed without its sign.
    change : a label, if the statistic is the percentage change from that label's previous value.
    """

    targets: tuple[str, ...] = ("functional",)
    measure: str = ""
    shown: Named[str] = field(default_factory=Named)
    settings: Named[Any] = field(default_factory=Named)
    scale: float = 1.0
    absolute: bool = False
    change: str = ""


@dataclass(frozen=True)
class Departure:
    """A point in which the design that gives a paper's numbers differs from the one that its text states.

    Attributes
    ----------
    name, text : for the report.
    basis : whether it was inferred from the paper, or fitted to the printed numbers.
    exhibits : in a paper, the tables and figures that it touches; by default all.
    when : the values of labels to which it is confined.
    matched, stated : the settings under each reading.
    """

    name: str = ""
    text: str = ""
    basis: Literal["inferred", "fitted"] = "inferred"
    exhibits: tuple[str, ...] = ()
    when: Named[str] = field(default_factory=Named)
    matched: Named[Any] = field(default_factory=Named)
    stated: Named[Any] = field(default_factory=Named)


@dataclass(frozen=True)
class Study:
    """The keys of a study that are neither settings nor options.

    Attributes
    ----------
    title, source, citation, note : text for the report.
    sweep, methods, cells : the designs. Each of the cells is crossed with the methods and the swept values.
    labels, statistics : the printed table's words for designs and statistics.
    published : the printed numbers, as CSV text or the path of a file.
    kind, layout : the table or figure that compares them with simlab's.
    departures, reading : where the print departs from the text, and which of the two to follow.
    why : reasons for a difference from print, under regular expressions for "design statistic".
    fit : for the kind ``fit``, the keys of ``simlab fit``.
    overrides : settings that win over all others, as the command's do.
    configs : DGPs and methods by group and name, in the place of conf/.
    tables, plots, names : what the report shows besides the usual, and its headings. `aggregators.declared` reads them.
    """

    title: str = ""
    source: str = ""
    citation: str = ""
    note: str = ""
    sweep: Named[Any] = field(default_factory=Named)
    methods: Named[Any] = field(default_factory=Named)
    cells: tuple[Named[Any], ...] = ()
    labels: Named[Label] = field(default_factory=Named)
    published: str = ""
    statistics: Named[StatisticSpec] = field(default_factory=Named)
    kind: Kind = "table"
    layout: Named[Any] = field(default_factory=Named)
    departures: tuple[Departure, ...] = ()
    reading: Literal["matched", "stated"] = "matched"
    why: Named[str] = field(default_factory=Named)
    fit: Named[Any] = field(default_factory=Named)
    overrides: Named[Any] = field(default_factory=Named)
    configs: Named[Named[Named[Any]]] = field(default_factory=Named)
    tables: Named[Any] = field(default_factory=Named)
    plots: Named[Any] = field(default_factory=Named)
    names: Named[Any] = field(default_factory=Named)

    @property
    def has_exhibit(self) -> bool:
        """Whether it defines a table or figure, beside the standard ones of every report."""
        return bool(self.published or self.statistics or self.layout or self.kind != "table")


STUDY_KEYS = tuple(key.name for key in fields(Study))
OPTION_KEYS = tuple(option.name for option in fields(RunOptions))
# The keys through which a study can give a design settings that win over those at its top level.
_LAYERING_KEYS = ("methods", "cells", "labels", "published", "statistics")


def overridden(tree: Mapping[str, Any], given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]]) -> Tree:
    """Return a study under the settings that a command has `given` and its `sweep`, which win over all it holds.

    A key that the command fixes is no longer swept, and one that it sweeps is no longer fixed.
    """
    study = dict(tree)
    swept = dict(study.pop("sweep", None) or {})
    fixed = {}
    for key, value in given.items():
        is_removal = isinstance(value, str) and value == DELETE
        if is_removal and key == "sweep":
            swept = {}
        elif is_removal and (key in study or key in swept):
            study.pop(key, None)
            swept.pop(key, None)
        elif head(key) in ("sweep", "hydra"):
            swept |= swept_in(key, value, "the command")
        elif key in (study.get("labels") or ()) or (key == "method" and study.get("methods")):
            swept[key] = [value]  # it is a label, and only a design gives that its meaning
        elif head(key) in STUDY_KEYS:
            study = _with_entry_set(study, key, value)
        else:
            swept.pop(key, None)
            fixed[key] = value
    for key, values in sweep.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise SimlabError(
                f"sweep: {key}={shorten(values)} is not a list; give a list, or move it to settings"
            )
        swept[key] = list(values)

    overrides = without_keys(study.pop("overrides", None) or {}, fixed)
    has_layers = any(study.get(key) for key in _LAYERING_KEYS)
    for key, value in fixed.items():
        needs_to_win = has_layers and head(key) not in ("seed", *OPTION_KEYS)
        destination = overrides if needs_to_win else study
        destination.pop(key, None)  # to put it last, since a later key wins over a group that holds it
        destination[key] = value
    study = without_keys(study, swept)
    overrides = without_keys(overrides, swept)
    study = narrowed(study, tree, swept, fixed)
    if swept:
        study["sweep"] = swept
    if overrides:
        study["overrides"] = overrides
    return study


def _with_entry_set(study: Mapping[str, Any], key: str, value: Any) -> Tree:
    """Set a key such as ``methods.ridge 0.1.sieve.dim``. An entry's name is taken whole, whatever it holds."""
    section, _, rest = key.partition(".")
    entries = study.get(section) or {}
    if section == "names" and rest:
        if rest.endswith(".math"):
            rest, value = rest.removesuffix(".math"), {"math": value}
        return {**study, section: flat_names(entries) | {rest: None if value == DELETE else value}}
    if section == "methods" and isinstance(entries, list):
        entries = {str(name): name for name in entries}
    names = (
        [name for name in entries if f"{rest}.".startswith(f"{name}.")]
        if isinstance(entries, Mapping)
        else []
    )
    if not names:
        return assigned(study, key, value)

    name = max(names, key=len)
    entry = entries[name]
    if section == "methods" and rest != name and not isinstance(entry, Mapping):
        entry = {"name": entry or name}
    changed = assigned({"": entry}, rest.removeprefix(name), value, f"{section}.{name}")
    entries = {**entries, name: changed[""]} if changed else without_keys(entries, [name])
    return {**study, section: entries}


def read_study(tree: Mapping[str, Any]) -> tuple[Study, dict[str, Any]]:
    """Split a study into its `Study` and the rest: the settings that every design starts from, and the options.

    Any other key is a misspelling, unless a tie reads it.
    """
    settings = without_keys(tree, STUDY_KEYS)
    structure = {key: tree[key] for key in STUDY_KEYS if tree.get(key) is not None}
    if isinstance(structure.get("methods"), list):
        structure["methods"] = {str(name): name for name in structure["methods"]}
    study = build(Study, structure, "")

    read_by_ties = re.findall(r"\$\{\s*(\w+)", json.dumps(plain(tree)))
    valid_heads = {*CELL_KEYS, *OPTION_KEYS, *read_by_ties}
    varied = varied_keys(study)
    for key in [*settings, *study.overrides, *varied]:
        if key in varied and key in study.labels:
            continue
        if key in varied and head(key) in (*OPTION_KEYS, *STUDY_KEYS):
            raise SimlabError(f"{key} cannot be swept; give one value, or write a list as {key}=[a,b]")
        if head(key) not in valid_heads:
            raise unknown_key(key, RunOptions, (*CELL_KEYS, *STUDY_KEYS, "experiment"))
    return study, settings


def varied_keys(study: Study) -> list[str]:
    """List the keys and labels that a study's `sweep` and `cells` vary."""
    keys = list(study.sweep)
    for cell in study.cells:
        keys.extend(cell)
    return list(dict.fromkeys(keys))


def axes(study: Study, settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the values of each swept key. The labels of the study's `methods` come first."""
    values_by_key: dict[str, list[Any]] = {}
    if study.methods:
        values_by_key["method"] = list(study.methods)
    for key, values in study.sweep.items():
        is_one_tie = isinstance(values, str) and re.fullmatch(r"\$\{[^{}]*\}", values)
        if is_one_tie:
            values = with_ties_filled({"sweep": values}, {**settings, **study.overrides})["sweep"]
        values_by_key[key] = read_axis(key, values)
    return values_by_key


def labelled_method(study: Study, name: Any) -> dict[str, Any] | None:
    """Return the dotted settings of one of the study's `methods`, or None if none has that label."""
    if not isinstance(name, str | int | float) or str(name) not in study.methods:
        return None
    config = study.methods[str(name)]
    return method_settings(name if config is None else config)


def with_ties_filled(values: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the ties of top-level keys. They may lead to the `others`, but not into a DGP's or method's file."""
    tree = nested(without_keys(others, GROUPS) | dict(values))
    return tied(tree, values)


def without_keys(settings: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Return a copy of some settings that lacks these very keys."""
    left_out = set(keys)
    return {key: value for key, value in settings.items() if key not in left_out}


def keys_under(settings: Mapping[str, Any], *heads: str) -> dict[str, Any]:
    """Return the dotted settings whose first part is one of the `heads`."""
    return {key: value for key, value in settings.items() if head(key) in heads}


def keys_outside(settings: Mapping[str, Any], *heads: str) -> dict[str, Any]:
    """Return the dotted settings whose first part is none of the `heads`."""
    return {key: value for key, value in settings.items() if head(key) not in heads}

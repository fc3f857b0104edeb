"""From a composed study and a command's settings to all that a run needs."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any

from ..config.tree import head, nested, tied
from ..core.errors import SimlabError
from ..reporting.summary import describe
from ..reporting.sweep_tables import check_layout
from ..running.cells import Cell, warn
from ..running.continuity import continuing
from ..running.designer import Designer
from ..running.fingerprint import PYTHON
from ..running.options import (
    CELL_KEYS,
    MACHINE_KEYS,
    Execution,
    ReproduceOptions,
    RunOptions,
    TableLayout,
    read_options,
)
from ..running.permission import texts
from ..running.runner import hopeless
from ..running.store import Manifest
from ..settings import plain
from .exhibits import Exhibit
from .grid import Grid, Row, aligned_rows, label
from .papers import Paper
from .printed import printed_text
from .study import OPTION_KEYS, Tree, overridden, read_study

DEFAULT_REPS, _FIRST_ROUND = 1000, 500
_VARYING = tuple(key for key in CELL_KEYS if key != "seed")
_NO_DATA = "it needs data=FILE, which is not shipped (the paper's page in docs/ says where it is)"

log = logging.getLogger("simlab")


@dataclass(frozen=True)
class Planned:
    manifest: Manifest
    cells: Sequence[Cell]
    options: Execution
    saved: Tree  # the study with every config that it uses, which reruns it
    name: str  # of a new folder for it
    most: int = 0  # replications, if target_mcse decides on them


def plan_study(
    tree: Mapping[str, Any], given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]]
) -> Planned:
    sweep = {
        key: list(x) if isinstance(x, Iterable) and not isinstance(x, str | Mapping) else x
        for key, x in sweep.items()
    }
    designer = _designer(tree, [given, sweep])
    tree = overridden(tree, given, sweep)
    study, settings = read_study(tree)
    study = replace(study, published=printed_text(study.published))
    grid = Grid(study, settings, designer, "study")
    words = {"title": study.title, "note": study.note}
    resolved = _resolved(grid, {k: x for k, x in settings.items() if head(k) in OPTION_KEYS} | words)
    grid.study = study = replace(study, title=str(resolved.pop("title")), note=str(resolved.pop("note")))
    options = read_options(RunOptions, resolved)
    continuing(options)
    exhibit = Exhibit(grid)
    shown = {"exhibits": [exhibit.describe("comparison", None, options.table)]} if study.compares else {}
    rows = _feasible(aligned_rows(exhibit.rows or grid.rows()))
    check_layout(options.table, list(rows[0].labels))
    cells = [row.cell for row in rows if row.cell]
    warn(cells)

    chosen = [grid.settings(design) for design in grid.designs]
    dgps = dict.fromkeys(_name(x.get("dgp"), "your DGP") for x in chosen)
    methods = [row.labels["method"] for row in rows if row.labels.get("method", "{")[:1] not in "{"]
    methods = methods or [_name(chosen[0].get("method"), cell.method.name) for cell in cells]
    description = {
        "title": study.title or f"{', '.join(dict.fromkeys(methods))} on {', '.join(dgps)}",
        "note": study.note,
        "keys": list(rows[0].labels),
        "names": {key: spec.name for key, spec in study.labels.items() if spec.name},
        "rows": [{"labels": x.labels, "cell": x.cell and x.cell.id, "skipped": x.skipped} for x in rows],
        "landmarks": {cell.samples: designer.landmarks[cell.samples] for cell in cells},
        "levels": list(dict.fromkeys(options.levels)),
        "table": plain(options.table),
        **shown,
    }
    goal, seeds = options.target_mcse, list(dict.fromkeys(cell.seed for cell in cells))
    most = options.reps or (ceil(0.2501 / goal**2) + _FIRST_ROUND if goal else DEFAULT_REPS)
    records = {cell.id: designer.records[cell.id] for cell in cells}
    reps = dict.fromkeys(records, min(most, _FIRST_ROUND) if goal else most)
    manifest = Manifest("run", seeds[0] if len(seeds) == 1 else seeds, description, reps, records)
    kept = {"reps": options.reps if goal else most} | (
        {"published": study.published} if study.published else {}
    )
    return Planned(manifest, cells, options, _saved(tree | kept, designer), next(iter(dgps)), most)


def plan_papers(tree: Mapping[str, Any], given: Mapping[str, Any], papers: Mapping[str, Paper]) -> Planned:
    """Several `studies` in one store, each with only its own table or figure. `papers` holds their folders."""
    designer, shared = _designer(tree, [given]), {**tree, **given}
    overrides = {key: value for key, value in shared.items() if head(key) in _VARYING}
    rest = {key: x for key, x in shared.items() if key not in (*overrides, "studies", "configs")}
    options = read_options(ReproduceOptions, rest | tied(nested(rest | overrides), rest), _VARYING)
    continuing(options)
    exhibits: list[dict[str, Any]] = []
    cells: dict[str, Cell] = {}
    reps: dict[str, int] = {}
    for name, part in tree["studies"].items():
        paper, own = papers.get(name), {"seed": options.seed, "reading": options.reading}
        study, settings = read_study({**part, **own, "overrides": overrides})
        where = f"{paper.where()}: exhibits.{name.partition('/')[2]}" if paper else f"studies.{name}"
        exhibit, count = Exhibit(Grid(study, settings, designer, where, strict=True)), options.reps
        exhibits.append(
            exhibit.describe(
                name, count or settings.get("reps", 0), TableLayout(), bool(paper and not paper.own)
            )
        )
        if study.kind == "fit":
            changes = {key: value for key, value in overrides.items() if head(key) == "method"}
            exhibits[-1] |= {"fit": study.fit | changes} if options.data else {"skipped": _NO_DATA}
        for cell in (row.cell for row in exhibit.rows if row.cell):
            cells[cell.id], reps[cell.id] = cell, max(reps.get(cell.id, 0), exhibits[-1]["reps"])
    if len(exhibits) == 1 and exhibits[0]["skipped"]:
        raise SimlabError(f"{exhibits[0]['id']}: {exhibits[0]['skipped']}")
    for key in () if cells else overrides:
        if not any(key in exhibit.get("fit", ()) for exhibit in exhibits):
            raise SimlabError(
                f"{key}: {exhibits[0]['id']} simulates nothing that could be varied; leave it out"
            )
    for file in sorted(designer.own_files) if not {"dgp", "method"} & set(overrides) else ():
        log.warning(f"your {file} is used in place of the packaged one, so cells may differ from print")
    warn(cells.values())
    records = {cell: designer.records[cell] for cell in cells}
    manifest = Manifest(
        "reproduce", options.seed, {"reading": options.reading, "exhibits": exhibits}, reps, records
    )
    saved = {key: x for key, x in shared.items() if key != "studies"} | {"studies": tree["studies"]}
    return Planned(manifest, list(cells.values()), options, _saved(saved, designer), "reproduce")


def _designer(tree: Mapping[str, Any], command: Sequence[Mapping[str, Any]]) -> Designer:
    """It may run the Python that the command names."""
    if "allow_python" in tree:
        raise SimlabError(
            "allow_python is set in a file, which cannot vouch for itself; give it in the command"
        )
    configs = read_study({"configs": tree.get("configs")})[0].configs
    return Designer(configs, None if command[0].get("allow_python") is True else texts(command))


def _name(choice: Any, otherwise: str) -> str:
    if choice is None or isinstance(choice, Mapping):
        return otherwise
    return Path(text).stem if (text := label(choice)).lower().endswith((".yaml", ".yml")) else text


def _resolved(grid: Grid, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options with their ties, which may lead to a setting only if all cells agree on it."""
    found = dict(options)
    for key in (key for key, value in options.items() if "${" in json.dumps(plain(value))):
        values = [grid.designer.lookup({**grid.settings(design), **options}, key) for design in grid.designs]
        if any(value != values[0] for value in values):
            raise SimlabError(
                f"{key}={label(options[key])} differs between the cells, as it names a swept key; "
                f"all cells share one {key}, so leave that key out"
            )
        found[key] = values[0]
    return found


def _feasible(rows: Sequence[Row]) -> list[Row]:
    """The grid with hopeless cells skipped too. It is an error if nothing is left."""
    causes: dict[tuple[str, str], str | None] = {}
    checked = []
    for row in rows:
        if row.cell and (key := (row.cell.samples, row.cell.method.key)) not in causes:
            causes[key] = hopeless(row.cell)
        checked.append(Row(row.labels, None, str(causes[key])) if row.cell and causes[key] else row)
    skipped = [row for row in checked if not row.cell]
    if len(skipped) == len(rows):
        raise SimlabError(skipped[0].skipped)
    for row in skipped[:10]:
        log.warning(f"skipped {describe(row.labels)}: {row.skipped}")
    if len(skipped) > 10:
        log.warning(f"{len(skipped) - 10:,} more cells are skipped; cells.csv lists all")
    return checked


def _saved(tree: Mapping[str, Any], designer: Designer) -> Tree:
    kept = {key: x for key, x in tree.items() if key not in (*MACHINE_KEYS, "configs")}
    return plain(kept | {"configs": designer.used}, describe=lambda x: f"{PYTHON}{label(x)}")

"""Running studies: sweeps, the papers' experiments, and the merging of shards."""

import logging
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any

from ..config.groups import run_defaults
from ..core.errors import SimlabError, shorten
from ..files import new_folder
from ..reporting.replications import Reader
from ..reporting.summary import Sweep, describe
from ..reporting.sweep_tables import check_layout
from ..reproduction.catalogue import select
from ..reproduction.exhibits import Planner
from ..running.cells import Cell, warn
from ..running.designer import Designer
from ..running.grid import Row, label, make_grid
from ..running.merge import common_manifest, copy_chunks
from ..running.options import CELL_KEYS, Execution, ReproduceOptions, RunOptions, read_options
from ..running.runner import claimed, fill, hopeless, resume_hint
from ..running.store import Manifest, Store
from ..settings import plain
from .data import published_fit
from .results import Results

DEFAULT_REPS, _FIRST_ROUND = 1000, 500
_MACHINE_KEYS = ("jobs", "backend", "scheduler", "progress")

log = logging.getLogger("simlab")


def run(
    dgp: Any = None,
    method: Any = None,
    *,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **options: Any,
) -> Results:
    """Run a Monte Carlo study, or whatever `out` still lacks of it.

    Parameters
    ----------
    dgp : a config's name or path, a mapping with the same keys, or a function ``(rng, n, **params)``.
    method : a config's name, a mapping, or a function of one sample. By default it follows from the DGP.
    settings : values by dotted key, as on the command line: ``{"dgp.n": 250}``.
    sweep : lists of values by dotted key: ``{"method.sieve.dim": [3, 4, 5]}``.
    **options : reps, seed, jobs, out and the other top-level keys of docs/reference.md. Without `out`, the
        replications go to a temporary folder, and no report is written until it is asked for.
    """
    chosen = {key: value for key, value in (("dgp", dgp), ("method", method)) if value is not None}
    return run_study(chosen | dict(settings or {}) | options, sweep or {}, keep=False)


def run_study(given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]], keep: bool) -> Results:
    settings = {key: value for key, value in (run_defaults() | dict(given)).items() if key not in sweep}
    axes = {key: _axis(key, values) for key, values in sweep.items()}
    options = read_options(RunOptions, settings, CELL_KEYS)
    check_layout(options.table, list(axes))
    design = {key: value for key, value in settings.items() if key.partition(".")[0] in CELL_KEYS}
    designer = Designer()
    rows = _feasible(make_grid(designer, design, axes))
    cells = [row.cell for row in rows if row.cell]
    warn(cells)
    records = {cell.id: designer.records[cell.id] for cell in cells}
    dgps = [label(x) if not isinstance(x, Mapping) else "study" for x in axes.get("dgp", [design.get("dgp")])]
    methods = [
        label(x) for x in axes.get("method", [design.get("method")]) if x and not isinstance(x, Mapping)
    ]
    study = {
        "title": f"{', '.join(methods or [cells[0].method.name])} on {', '.join(Path(x).stem for x in dgps)}",
        "keys": list(axes),
        "rows": [
            {"labels": row.labels, "cell": row.cell and row.cell.id, "skipped": row.skipped} for row in rows
        ],
        "levels": list(dict.fromkeys(options.levels)),
        "table": plain(options.table),
    }
    seeds = list(dict.fromkeys(cell.seed for cell in cells))
    goal = options.target_mcse
    most = options.reps or (ceil(0.2501 / goal**2) + _FIRST_ROUND if goal else DEFAULT_REPS)
    reps = min(most, _FIRST_ROUND) if goal else most
    manifest = Manifest(
        "run", seeds[0] if len(seeds) == 1 else seeds, study, dict.fromkeys(records, reps), records
    )

    def next_round(reader: Reader) -> int:
        """Each round looks only at its own replications, so the count does not depend on a resume."""
        done = max(reader.manifest.reps.values())
        worst = Sweep(reader).worst_rejection_mcse()
        if goal and worst > goal and done == most:
            log.warning(
                f"reps={most} leaves a rejection rate with mcse {worst:.2g}, above target_mcse={goal}"
            )
        return (
            min(most, 4 * done, 100 * ceil(done * (worst / goal) ** 2 / 100))
            if goal and worst > goal
            else done
        )

    return _execute(
        manifest, cells, options, Path(dgps[0]).stem if keep else None, next_round if goal else None
    )


def _axis(key: str, values: Iterable[Any]) -> list[Any]:
    if key.partition(".")[0] not in CELL_KEYS:
        read_options(
            RunOptions, {key: None} if key.partition(".")[0] not in vars(RunOptions()) else {}, CELL_KEYS
        )
        raise SimlabError(f"{key} cannot be swept; give one value, or write a list as {key}=[a,b]")
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise SimlabError(
            f"sweep: {key}={shorten(values)} is not a list; give a list, or move it to settings"
        )
    return list(values)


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


def reproduce(*names: str, **options: Any) -> Results:
    """Rerun published tables and figures, and compare with print.

    Parameters
    ----------
    *names : papers such as ``"hsu_kuan"``, or their parts such as ``"hsu_kuan/1"``. By default, everything.
    **options : reading, reps, seed, jobs, out, data and the other keys of docs/reference.md.
    """
    return reproduce_papers(names, options, keep=False)


def reproduce_papers(names: Sequence[str], given: Mapping[str, Any], keep: bool) -> Results:
    for key in given:
        if key.partition(".")[0] in ("dgp", "method"):
            raise SimlabError(f"{key}: a paper's design is fixed; to change one, use simlab run")
    machine = {key: value for key, value in run_defaults().items() if key in _MACHINE_KEYS}
    options = read_options(ReproduceOptions, machine | dict(given))
    planner, exhibits = Planner(options), []
    for paper, name in select(names):
        exhibit = planner.describe(paper, name)
        if exhibit["kind"] == "fit" and options.data:
            exhibit["fit"] = published_fit(options.data, paper.spec.exhibits[name].settings)
        exhibits.append(exhibit)
    if len(exhibits) == 1 and exhibits[0]["skipped"]:
        raise SimlabError(f"{exhibits[0]['id']}: {exhibits[0]['skipped']}")
    for file in sorted(planner.designer.own_files):
        log.warning(f"your {file} is used in place of the packaged one, so cells may differ from print")
    study = {"reading": options.reading, "exhibits": exhibits}
    manifest = Manifest("reproduce", options.seed, study, planner.reps, planner.designer.records)
    return _execute(manifest, list(planner.cells.values()), options, "reproduce" if keep else None)


def _execute(
    manifest: Manifest,
    cells: Sequence[Cell],
    options: Execution,
    prefix: str | None,
    next_round: Callable[[Reader], int] | None = None,
) -> Results:
    """Fill the store and report. Without `out` it is a new folder: a temporary one if there is no `prefix`."""
    temporary = not (options.out or prefix)
    store = Store(options.out or (new_folder(prefix) if prefix else tempfile.mkdtemp(prefix="simlab-")))
    with _resumable(store, temporary), claimed(store, manifest) as manifest:
        fill(store, cells, manifest.reps, options)
        while next_round and (reps := next_round(Reader(store, manifest))) > max(manifest.reps.values()):
            manifest = replace(manifest, reps=dict.fromkeys(manifest.reps, reps))
            store.save_manifest(manifest)
            fill(store, cells, manifest.reps, options)
        results = Results(store, manifest, {cell.id: cell for cell in cells})
        if results.complete or not options.shard:
            results._check()
            if not temporary:
                results._publish(options.figures)
    if temporary:
        weakref.finalize(results, shutil.rmtree, store.folder, ignore_errors=True)
    return results


@contextmanager
def _resumable(store: Store, temporary: bool = False) -> Iterator[None]:
    """Whatever stops a run, say how to go on."""
    try:
        yield
    except BaseException as error:
        if temporary:
            shutil.rmtree(store.folder, ignore_errors=True)
        hint = resume_hint(store) if store.exists() else "choose another out"
        if isinstance(error, OSError):
            raise SimlabError(
                f"cannot write to {store.folder} ({error.strerror or error}); {hint}"
            ) from error
        if isinstance(error, KeyboardInterrupt) and store.exists():
            error.add_note(hint)
        raise


def merge(*folders: str | os.PathLike[str], out: str | os.PathLike[str], figures: bool = True) -> Results:
    """Join the shards of one study in `out`, and write its report there."""
    if not folders:
        raise SimlabError("no shard is named; list their folders, as in simlab merge shard1 shard2 out=all")
    shards, store = [Store(folder) for folder in folders], Store(out)
    with _resumable(store), claimed(store, common_manifest(shards)) as manifest:
        copy_chunks(shards, store, manifest)
        results = Results(store, manifest)
        results._check()
        results._publish(figures)
    return results

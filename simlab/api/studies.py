"""Running studies: sweeps, the papers' experiments, and the merging of shards."""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any

from ..aggregators.outputs import start_list
from ..aggregators.painting import delegated, dismiss_painter
from ..aggregators.replications import Reader
from ..aggregators.summary import Sweep
from ..config.access import Access
from ..config.composition import compose_study, is_group, study_file
from ..config.groups import GROUPS, sources
from ..errors import SimlabError
from ..files import expanded, new_folder, write_atomically
from ..log import log, recorded_warnings
from ..runner.backends import worker_count
from ..runner.continuity import claimed
from ..runner.merge import common_manifest, copy_chunks
from ..runner.options import MACHINE_KEYS
from ..runner.runner import fill, resume_hint
from ..runner.store import Manifest, Store
from ..study.files import saved_text
from ..study.papers import papers, select
from ..study.plan import Planned, plan_papers, plan_study
from ..study.study import Tree
from ..user.faults import Fault
from ..user.identity import identifying
from .results import Results, opened

Show = Callable[[Results], None] | None  # a command's, to print the results before the report is written
_STUDY_FILE = "study.yaml"
_FEW_CELLS = 50  # another process summarises them again in less time than Matplotlib takes to load


def run(
    dgp: Any = None,
    method: Any = None,
    *,
    study: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **options: Any,
) -> Results:
    """Run a Monte Carlo study, or whatever `out` still lacks of it.

    Parameters
    ----------
    dgp : a config's name or path, a mapping with the same keys, or a function ``(rng, n, **params)``.
    method : a config's name, a mapping, or a function of one sample. By default it follows from the DGP.
    study : a study's YAML file, over which the other arguments are laid.
    settings : values by dotted key, as on the command line: ``{"dgp.n": 250}``.
    sweep : lists of values by dotted key: ``{"method.sieve.dim": [3, 4, 5]}``.
    **options : reps, seed, jobs, out, experiment, methods and the other top-level keys of docs/reference.md.
        Without `out`, the replications go to a temporary folder, and no report is written until it is asked for.
    """
    chosen = {key: value for key, value in (("dgp", dgp), ("method", method)) if value is not None}
    return run_study(study, chosen | dict(settings or {}) | options, sweep or {})


def composed(
    file: Any, given: Mapping[str, Any], sweep: Mapping[str, Any]
) -> tuple[Tree, dict[str, Any], Access]:
    """The study that the files make, the settings that are left when the groups are chosen, and what it may do."""
    for key in filter(is_group, sweep):
        raise SimlabError(f"{key} cannot be swept; run one at a time, or merge several with {key}=[a,b]")
    choices = {key: value for key, value in given.items() if key in GROUPS or is_group(key)}
    rest = {key: value for key, value in given.items() if key in GROUPS or key not in choices}
    access = Access({**sweep, **given})
    source = None if file is None else study_file(file, access)
    if source:
        access = access.beside(source.path)
    tree = compose_study(access, source, choices, [key for key in GROUPS if key in sweep])
    access.check_study(tree)
    return tree, rest, access


@identifying()
def run_study(
    file: Any, given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]], show: Show = None
) -> Results:
    with recorded_warnings() as warnings:
        planned = _planned_study(file, given, sweep)
    return _execute(planned, warnings, show)


def _planned_study(file: Any, given: Mapping[str, Any], sweep: Mapping[str, Iterable[Any]]) -> Planned:
    sweep = {
        key: list(x) if isinstance(x, Iterable) and not isinstance(x, str | Mapping) else x
        for key, x in sweep.items()
    }
    tree, rest, access = composed(file, given, sweep)
    if "studies" in tree:
        for key in sweep:
            raise SimlabError(f"{key} has several values, and a reproduction takes one; give one")
        return plan_papers({k: x for k, x in tree.items() if k != "levels"}, rest, access, {})
    planned, name = (
        plan_study(tree, rest, access, sweep),
        Path(file).stem if file else given.get("experiment"),
    )
    return replace(planned, name=name) if isinstance(name, str) else planned


def reproduce(*names: str, settings: Mapping[str, Any] | None = None, **options: Any) -> Results:
    """Rerun published tables and figures, and compare with print.

    Parameters
    ----------
    *names : papers such as ``"hsu_kuan"``, or their parts such as ``"hsu_kuan/1"``. By default, everything.
    **options : reading, reps, seed, jobs, out, data and the other keys of docs/reference.md.
    settings : values by dotted key that vary the printed design: ``{"dgp.params.sigma": 2}``.
    """
    return reproduce_papers(names, dict(settings or {}) | options)


@identifying()
def reproduce_papers(names: Sequence[str], given: Mapping[str, Any], show: Show = None) -> Results:
    access = Access(given)
    if len(names) == 1 and names[0] in sources("experiment") and names[0] not in papers(access):
        return run_study(names[0], given, {}, show)
    machine = {
        k: x
        for k, x in compose_study(access, lenient=True).items()
        if k in MACHINE_KEYS and k not in ("out", "shard")
    }
    access.check_study(machine)
    with recorded_warnings() as warnings:
        chosen = {f"{paper.name}/{name}": (paper, name) for paper, name in select(names, access)}
        studies = {key: paper.study(name) for key, (paper, name) in chosen.items()}
        folders = {key: paper for key, (paper, _) in chosen.items()}
        planned = plan_papers(machine | {"studies": studies}, given, access, folders)
    return _execute(planned, warnings, show)


def _execute(planned: Planned, warnings: Sequence[str], show: Show = None) -> Results:
    """Fill the store and report. Without `out` it is a new folder, which only a command keeps."""
    options, cells, study = planned.options, planned.cells, planned.manifest.study
    with recorded_warnings() as of_fits:
        for exhibit in study.get("exhibits", ()):
            if "fit" in exhibit:
                from .data import published_fit  # which loads pandas

                exhibit["fit"] = published_fit(options.data, exhibit["fit"])  # type: ignore[attr-defined]
    temporary = not (options.out or show)
    store = _writable(
        options.out or (new_folder(planned.name) if show else tempfile.mkdtemp(prefix="simlab-"))
    )
    study["warnings"] = [*warnings, *of_fits]
    study["later_warnings"] = store.manifest().study.get("later_warnings", []) if store.exists() else []
    jobs = worker_count(options) if show else 1
    if jobs == 1 or not options.figures or options.shard or len(cells) > _FEW_CELLS:
        dismiss_painter()
    with _resumable(store, temporary), _claimed(store, planned.manifest) as manifest:
        write_atomically(store.folder / _STUDY_FILE, saved_text(planned.saved).encode("utf-8", "replace"))
        manifest = _filled(store, manifest, planned, may_fork=bool(show))
        results = Results(store, manifest, {cell.id: cell for cell in cells}, options.progress)
        if results.complete or not options.shard:
            published = delegated(_publish, store.folder.absolute(), manifest, jobs)
            results._check()
            if show:
                show(results)
            if not temporary and published() is None:
                results._publish(options.figures, jobs)
    if temporary:
        weakref.finalize(results, shutil.rmtree, store.folder, ignore_errors=True)
    return results


def _publish(folder: Path, manifest: Manifest, jobs: int) -> Path | None:
    results = Results(Store(folder), manifest)
    return None if results._report.empty else results._publish(True, jobs)


def _writable(folder: str | os.PathLike[str]) -> Store:
    """The store in a folder, unless a run would replace a study file of the user's there."""
    store = opened(folder)
    saved = store.folder / _STUDY_FILE
    if saved.is_file() and not re.search(rb"^configs:", saved.read_bytes(), re.M):
        raise SimlabError(
            f"out={store.folder} holds a {_STUDY_FILE} of yours, which a run would replace; choose another"
        )
    return store


@contextmanager
def _claimed(store: Store, manifest: Manifest) -> Iterator[Manifest]:
    is_new = not (store.exists() or (store.folder / "store").is_dir())
    with claimed(store, manifest) as kept:
        if is_new:
            start_list(store.folder)
        yield kept


def _filled(store: Store, manifest: Manifest, planned: Planned, may_fork: bool) -> Manifest:
    """Simulate what the store lacks. The manifest keeps the warnings, as a resumed run would not meet them again."""
    study, more = manifest.study, True
    while more:
        with recorded_warnings() as of_replications:
            fill(store, planned.cells, manifest.reps, planned.options, may_fork)
        with recorded_warnings() as of_precision:
            reps = _next_round(Reader(store, manifest), planned)
        study["later_warnings"] = list(dict.fromkeys([*study["later_warnings"], *of_replications]))
        study["warnings"] += of_precision
        more = reps is not None
        if reps:
            manifest = replace(manifest, reps=dict.fromkeys(manifest.reps, reps))
        if more or of_replications or of_precision:
            store.save_manifest(manifest)
    return manifest


def _next_round(reader: Reader, planned: Planned) -> int | None:
    """For target_mcse. Each round looks only at its own replications, so the count does not depend on a resume."""
    if not (goal := getattr(planned.options, "target_mcse", None)):
        return None
    done, worst = max(reader.manifest.reps.values()), Sweep(reader).worst_rejection_mcse()
    if worst > goal and done == planned.most:
        log.warning(f"reps={done} leaves a rejection rate with mcse {worst:.2g}, above target_mcse={goal}")
    reps = min(planned.most, 4 * done, 100 * ceil(done * (worst / goal) ** 2 / 100)) if worst > goal else done
    return reps if reps > done else None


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
        if isinstance(error, Fault):
            raise SimlabError(f"{error}; {hint}" if store.exists() else str(error)) from error.__cause__
        if isinstance(error, KeyboardInterrupt) and store.exists():
            error.add_note(hint)
        raise


def merge(*folders: str | os.PathLike[str], out: str | os.PathLike[str], figures: bool = True) -> Results:
    """Join the shards of one study in `out`, and write its report there."""
    if not folders:
        raise SimlabError("no shard is named; list their folders, as in simlab merge shard1 shard2 out=all")
    shards, store = [opened(folder) for folder in expanded(folders)], _writable(out)
    with _resumable(store), _claimed(store, common_manifest(shards)) as manifest:
        largest = max(shards, key=lambda shard: sum(shard.manifest().reps.values()))
        with suppress(FileNotFoundError):
            write_atomically(store.folder / _STUDY_FILE, (largest.folder / _STUDY_FILE).read_bytes())
        copy_chunks(shards, store, manifest)
        results = Results(store, manifest)
        results._check()
        results._publish(figures)
    return results

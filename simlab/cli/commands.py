"""One function for each command but fit. It reads the arguments, calls the Python interface, and prints.

``simlab NAME`` calls ``NAME_command`` with the words that follow. The help texts are in `help`.
"""

import re
import sys
import traceback
from argparse import ArgumentError, ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..aggregators.declared import SECTIONS
from ..aggregators.document import Sheet
from ..aggregators.tables import aligned
from ..api.results import Results, as_text, load
from ..api.samples import sample_sheet
from ..api.studies import composed, merge, reproduce_papers, run_study
from ..config.access import Access
from ..config.groups import NO_LAUNCHERS, find, sources
from ..core.sieves.basis import KINDS
from ..errors import SimlabError, shorten
from ..fields import Named
from ..files import csv_bytes, numbered, safe_name, write_atomically
from ..runner.options import read_options
from ..study.files import changed_sections, composed_text, report_keys, table_text
from ..study.papers import papers
from ..study.study import keys_under
from .terminal import parse, show

_GROUP_HEADINGS = {
    "experiment": "studies (simlab run NAME)",
    "dgp": "DGPs (dgp=NAME)",
    "method": "methods (method=NAME)",
}
# Hydra's flags that simlab lacks, and what to do instead
_UNSUPPORTED_FLAGS = {
    ("--config-name", "-cn", "--experimental-rerun"): "name the file, as in simlab run FILE.yaml",
    ("--config-path", "-cp", "--config-dir", "-cd"): "simlab reads conf/ in the working directory",
    ("--info", "-i", "--package", "-p", "--hydra-help"): "--cfg job shows the study",
}


def run_command(arguments: Sequence[str]) -> None:
    """``simlab run [STUDY] key=value ...``: run a study, or with ``--cfg job`` only show it."""
    flags, arguments = _hydra_flags(arguments)
    files, settings, sweep = parse("run", arguments, most=1)
    file = files[0] if files else None
    if flags.cfg:
        tree, overrides, access = composed(file, settings, sweep)
        print(composed_text(tree, overrides, access, sweep, flags.resolve), end="")
    else:
        _print_end(run_study(file, settings, sweep, show))


def reproduce_command(arguments: Sequence[str]) -> None:
    """``simlab reproduce [PAPER/TABLE ...] key=value ...``: rerun published tables, and compare with print."""
    flags, _ = _hydra_flags(arguments)
    if flags.cfg:
        raise SimlabError(
            "--cfg belongs to simlab run; simlab new study NAME from=PAPER/TABLE writes a table out"
        )
    names, settings, _ = parse("reproduce", arguments, most=None)
    _print_end(reproduce_papers(names, settings, show))


def _hydra_flags(arguments: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Return the flags ``--cfg job`` and ``--resolve``, and the other arguments. Hydra's other flags are refused."""
    for argument in arguments:
        flag = argument.partition("=")[0]
        for spellings, advice in _UNSUPPORTED_FLAGS.items():
            if flag in spellings:
                raise SimlabError(f"Hydra's {flag} is not supported; {advice}")
        if re.fullmatch(r"[+~]*hydra/\w+", flag):
            raise SimlabError(f"{flag} is not supported; {NO_LAUNCHERS}")

    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--cfg", "-c", nargs="?", const="")
    parser.add_argument("--resolve", action="store_true")
    try:
        flags, rest = parser.parse_known_args(arguments)
    except ArgumentError as error:
        raise SimlabError(f"{error}; write --cfg job") from None
    if flags.cfg is None and flags.resolve:
        raise SimlabError("--resolve alone is not supported; write --cfg job")
    if flags.cfg not in (None, "job"):
        raise SimlabError(f"--cfg {flags.cfg} is not supported; write --cfg job")
    return flags, rest


def _print_end(results: Results) -> None:
    """Say where the report is, or that a shard has none."""
    print(f"\nreport: {results.folder / 'report.html'}" if results.complete else results)


@dataclass(frozen=True)
class _ReportOptions:
    out: str | None = None
    figures: Any = True
    table: Named[Any] = field(default_factory=Named)


def report_command(arguments: Sequence[str]) -> None:
    """``simlab report DIR [FILE.yaml] key=value ...``: write a study's tables and figures, without simulating."""
    (folder, *files), settings, _ = parse("report", arguments, least=1, most=2)
    options = read_options(_ReportOptions, settings, SECTIONS)
    if not isinstance(options.figures, bool | str | list):
        raise SimlabError(
            f"figures={shorten(options.figures)} is not valid; give false, all, or figures' names"
        )
    results = load(folder)
    from_file, table_keys = report_keys(files[0]) if files else ({}, {})

    changed = changed_sections(results._report.study, from_file, keys_under(settings, *SECTIONS))
    page, report = results._write(options.out, options.figures, changed, table_keys | options.table)
    print(f"{report.digest() if options.table else as_text(report)}\n\nreport: {page}")


@dataclass(frozen=True)
class _MergeOptions:
    out: str | None = None
    figures: bool = True


def merge_command(arguments: Sequence[str]) -> None:
    """``simlab merge DIR ... out=DIR``: join the shards of one study, and write its report."""
    folders, settings, _ = parse("merge", arguments, least=1, most=None)
    options = read_options(_MergeOptions, settings)
    if not options.out:
        raise SimlabError("out is missing; name the folder for the whole study, as in out=all")
    results = merge(*folders, out=options.out, figures=options.figures)
    show(results)
    _print_end(results)


@dataclass(frozen=True)
class _ReplayOptions:
    cell: int = 0
    rep: int = 0
    out: str | None = None
    allow_python: bool = False
    allow_read: tuple[str, ...] | None = None


def replay_command(arguments: Sequence[str]) -> int:
    """``simlab replay DIR cell=C rep=R``: rerun one replication, write its data and print its statistics.

    If it raises, print the traceback and return the exit status 1.
    """
    (folder,), settings, _ = parse("replay", arguments, least=1, most=1)
    options = read_options(_ReplayOptions, settings)
    results = load(folder)
    replay = results._replay(options.cell, options.rep, Access(settings))
    default_path = results.folder / "replay" / f"cell{options.cell}_rep{options.rep}.csv"
    _write_data(replay.sheet(), options.out, default_path)
    try:
        statistics = replay.run()
    except SimlabError as error:
        statistics = {"failure": str(error)}
    except Exception:
        traceback.print_exc()
        return 1
    cause = statistics.pop("failure")
    if cause:
        print(f"failed: {cause}")
        return 0
    rows = []
    for name, value in statistics.items():
        if isinstance(value, str):  # a warning
            rows.append((name, value))
        elif isinstance(value, int | float):  # and not a curve
            rows.append((name, f"{value:.12g}"))
    print(aligned(rows, 1))
    return 0


def sample_command(arguments: Sequence[str]) -> None:
    """``simlab sample dgp=NAME key=value ...``: write one data set as CSV."""
    settings = parse("sample", arguments).settings
    out = settings.pop("out", None)
    name = safe_name(Path(str(settings.get("dgp", "sample"))).stem)
    _write_data(sample_sheet(settings), out, Path(f"{name}.csv"))


def _write_data(sheet: Sheet, out: str | None, default: Path) -> None:
    """Write a data set to `out`, which is a file, a folder or - for standard output; or else to the `default`."""
    header, rows = sheet
    content = csv_bytes(header, rows, digits=None)
    if out == "-":
        sys.stdout.write(content.decode())
        return
    path = Path(out).expanduser() if out else default
    if path.is_dir() or not path.suffix:
        path = _free_path(path / default.name, content)
    elif not out:
        path = _free_path(path, content)
    write_atomically(path, content)
    print(f"data: {path} ({len(rows):,} rows)")


def _free_path(path: Path, content: bytes) -> Path:
    """Number a path that the user did not name, until no file with other content would be overwritten."""
    candidates = map(path.with_stem, numbered(path.stem))
    return next(path for path in candidates if not path.exists() or path.read_bytes() == content)


def list_command(arguments: Sequence[str]) -> None:
    """``simlab list``: show the papers with their tables, the studies, the DGPs, the methods and the sieves."""
    parse("list", arguments, most=1)
    print("papers (simlab reproduce NAME)")
    for paper in papers().values():
        print(f"  {paper.name}: {paper.spec.source}")
        _print_entries(
            {f"  {paper.name}/{name}": exhibit.title for name, exhibit in paper.spec.exhibits.items()}
        )
    for group, heading in _GROUP_HEADINGS.items():
        print(f"\n{heading}")
        summaries = {}
        for name, source in sources(group).items():
            summaries[name] = f"{source.summary()} (yours)" if source.is_users else source.summary()
        _print_entries(summaries)
    print("\nsieves (method.sieve.kind=NAME)")
    _print_entries({name: str(kind.__doc__).splitlines()[0] for name, kind in sorted(KINDS.items())})


def _print_entries(summaries: dict[str, str]) -> None:
    print(aligned([(f"  {name}", summary) for name, summary in summaries.items()], 2))


def new_command(arguments: Sequence[str]) -> None:
    """``simlab new dgp|study NAME [from=OTHER]``: write a config to start from, under conf/."""
    (kind, name), settings, _ = parse("new", arguments, least=2, most=2)
    access = Access(settings)
    is_of_fit = (
        kind == "dgp" and "from" in settings and Path(settings["from"], "fit.yaml").expanduser().exists()
    )
    strangers = [key for key in settings if key not in ("from", "allow_read", *["data"] * is_of_fit)]
    if kind not in ("dgp", "study"):
        strangers.append(kind)
    if strangers:
        fix = "write simlab new dgp NAME or simlab new study NAME"
        raise SimlabError(f"{shorten(strangers[0])} is not known here; {fix}")
    name = name.removesuffix(".yaml")
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise SimlabError(f"{shorten(name)} cannot name a file; use letters, digits, _ and -")
    group = "dgp" if kind == "dgp" else "experiment"
    path = Path("conf", group, f"{name}.yaml")
    if path.exists() or path.with_suffix(".yml").exists():
        raise SimlabError(f"{path} exists already; edit it, or choose another name")

    original = settings.get("from")
    if not original:
        content = Path(__file__).with_name(f"new_{kind}.yaml").read_bytes().replace(b"NAME", name.encode())
    elif is_of_fit:
        from ..api.checks import dgp_text  # which loads the readers of data files

        content = dgp_text(original, name, settings).encode()
    elif kind == "dgp" or original in sources(group):
        content = find(group, original, access).path.read_bytes()
    else:  # a printed table
        content = table_text(original, name, access).encode()
    write_atomically(path, content)
    choice = f"dgp={name}" if kind == "dgp" else f"+experiment={name}"
    print(f"wrote {path}\nedit it, then: simlab run {choice}")

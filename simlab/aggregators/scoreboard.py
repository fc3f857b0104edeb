"""What a report says of its tables and figures beside print: the score, and a section for each."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

from .comparison import Exhibit
from .document import Facts, Listing, Picture, Section
from .specification import designs, methods
from .tables import aligned

_RULE = (
    "A cell matches when it lies within three combined Monte Carlo standard errors, plus half a printed unit, "
    "of the published number. Rows that share their samples tend to differ together."
)
_COUNTED = (("match",), ("match", "differs"), ("varied",))
_READINGS = {
    "matched": "This is the matched reading: it departs from a paper's text where the printed numbers require it.",
    "stated": "This is the stated reading: each method is as its paper's text gives it, with only the gaps filled.",
}


def _score(exhibits: Sequence[Exhibit]) -> str:
    matched, judged, varied = (sum(x.count(*verdicts) for x in exhibits) for verdicts in _COUNTED)
    return ", ".join([f"{matched:,} of {judged:,}"] * bool(judged) + [f"{varied:,} varied"] * bool(varied))


def _printed(exhibits: Sequence[Exhibit]) -> list[Exhibit]:
    return [x for x in exhibits if any(result.verdict for result in x.results)]


def scoreboard_text(exhibits: Sequence[Exhibit], reading: str | None) -> list[str]:
    """For a terminal. A varied table is shown whole, as its score says nothing."""
    lines = [f"{x.table().text()}\n" for x in exhibits if x.results and (x.count("varied") or not reading)]
    rows = [[x.id, f"{x.reps:,}", _score([x])] for x in _printed(exhibits)]
    total = [[f"all ({reading} reading)", "", _score(exhibits)]] if reading else []
    board = aligned([["table", "reps", "cells matched"], *rows, *total], 1)
    lines += [board if reading else f"printed numbers matched: {_score(exhibits)}"] if rows else []
    for exhibit in exhibits:
        lines += [f"{exhibit.id}: skipped; {exhibit.spec['skipped']}"] if exhibit.spec["skipped"] else []
        lines += [f"{exhibit.id}: {text}" for text in exhibit.spec.get("fit", {}).get("findings", [])]
    return lines


def closeness(exhibits: Sequence[Exhibit]) -> list[Picture]:
    """How near the printed numbers ours are, by paper."""
    if not (judged := [x for x in exhibits if x.count("match", "differs")]):
        return []
    from .figures.exhibits import z_values

    caption = (
        "The gaps from print, in combined Monte Carlo standard errors, against N(0, 1). A faithful rerun lies near "
        "the diagonal. Cells share their samples and print is rounded, so the points stray more than "
        "independent ones would. Triangles lie beyond ±6."
    )
    return [Picture("closeness", caption, partial(z_values, judged))]


def exhibit_picture(exhibit: Exhibit) -> list[Picture]:
    if not exhibit.drawable:
        return []
    from .figures.exhibits import KINDS

    reps = [f"{exhibit.reps:,} replications."] if exhibit.spec["entries"] else []
    caption = " ".join([f"{exhibit.title}.", *reps, *exhibit.departures])
    return [Picture(exhibit.id.replace("/", "_"), caption, partial(KINDS[exhibit.spec["kind"]], exhibit))]


def verdicts(exhibits: Sequence[Exhibit]) -> list[str]:
    """The score in words."""
    matched, judged, varied = (sum(x.count(*verdicts) for x in exhibits) for verdicts in _COUNTED)
    results = [result for x in exhibits for result in x.results if result.verdict in _COUNTED[1]]
    found = []
    if judged:
        near, loose = sum(abs(x.z) <= 1.96 for x in results), sum(x.loose for x in results)
        found.append(
            f"{matched:,} of {judged:,} published numbers match. {near / judged:.0%} lie within 1.96 standard "
            "errors of print, where chance alone would leave 95%."
        )
        if loose:
            found.append(
                f"For {loose:,} of the {judged:,} the tolerance is wider than the printed number itself, so a match "
                "confirms little. They are marked °."
            )
    if varied:
        changes = "; ".join(dict.fromkeys(filter(None, (x.spec.get("varied") for x in exhibits))))
        found.append(
            f"{varied:,} published numbers stand beside a varied design{f' ({changes})' * bool(changes)}, "
            "and are not judged."
        )
    return found


def scoreboard(exhibits: Sequence[Exhibit], reading: str | None, figures: bool) -> list[Any]:
    """Without a `reading` there is one table, a user's, whose score is among the findings."""
    printed = _printed(exhibits)
    if not reading:
        return [*(closeness(exhibits) if figures else []), _RULE] if printed else []
    rows = [
        [
            x.id,
            _score([x]).replace(" ", "\xa0"),
            f"{x.reps:,}",
            str(sum(x.failed.values())),
            "; ".join(f"{y['name']} ({y['basis']})" for y in x.spec["departures"]) or "none",
        ]
        for x in printed
    ]
    header = ["table", "cells matched", "replications", "failed", "departures in force"]
    board = [
        _READINGS[reading],
        *(closeness(exhibits) if figures else []),
        Listing(header, rows, [x.id for x in printed]),
        _RULE,
    ]
    skipped = [f"{x.id} is skipped: {x.spec['skipped']}." for x in exhibits if x.spec["skipped"]]
    return [*verdicts(exhibits), *(board if rows else []), *skipped]


def _specification(exhibit: Exhibit) -> list[Facts]:
    configs = [exhibit.reader.manifest.cells[cell].config for cell in exhibit.spec["cells"]]
    parts = ((designs, "dgp", "The design"), (methods, "method", "The methods"))
    return [say([({}, x[key]) for x in configs], summary) for say, key, summary in parts if configs]


def exhibit_sections(exhibits: Sequence[Exhibit], figures: bool) -> list[Section]:
    sections = []
    for paper, group in groupby(exhibits, lambda exhibit: exhibit.spec["paper"]):
        for position, exhibit in enumerate(group):
            spec = exhibit.spec
            if not position:
                sections.append(Section(spec["source"] or paper or "Comparison", [spec["citation"]], paper))
            blocks: list[Any] = [exhibit.table()] if spec["kind"] == "table" else []
            blocks += exhibit_picture(exhibit) if figures else []
            blocks += (
                [f"Skipped: {spec['skipped']}."]
                if spec["skipped"]
                else spec.get("fit", {}).get("findings", [])
            )
            reasons = [x.entry.get("why") for x in exhibit.results if x.verdict == "differs"]
            blocks += filter(None, dict.fromkeys([spec["note"], *reasons]))
            blocks += _specification(exhibit) if paper else []
            sections.append(Section(exhibit.title, blocks, exhibit.id if paper else "print", 3))
    return sections

"""What a report says of its exhibits: how many published numbers are matched, and a section on each.

A reproduction has a `reading`, matched or stated, and its score is a board with a row for each table. A user's study
has no reading and just one table, whose score is among the findings.
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

from ..comparison import Exhibit
from ..document import Block, Listing, Picture, Section
from ..names import joined
from ..tables import aligned
from ..tables.exhibits import exhibit_table
from .specification import describe_designs, describe_methods

_RULE = (
    "A cell matches when it lies within three combined Monte Carlo standard errors, plus half a printed unit, "
    "of the published number. Rows that share their samples tend to differ together."
)
_READINGS = {
    "matched": "This is the matched reading: it departs from a paper's text where the printed numbers require it.",
    "stated": "This is the stated reading: each method is as its paper's text gives it, with only the gaps filled.",
}
_CLOSENESS_CAPTION = (
    "The gaps from print, in combined Monte Carlo standard errors, against N(0, 1). A faithful rerun lies near "
    "the diagonal. Cells share their samples and print is rounded, so the points stray more than "
    "independent ones would. Triangles lie beyond ±6."
)


# The score


def score_sentences(exhibits: Sequence[Exhibit]) -> list[str]:
    """Return the score in words."""
    judged = []
    for exhibit in exhibits:
        judged += [result for result in exhibit.results if result.is_judged]
    sentences = []
    if judged:
        near = sum(abs(result.z) <= 1.96 for result in judged)
        sentences.append(
            f"{_count(exhibits, 'match'):,} of {len(judged):,} published numbers match. {near / len(judged):.0%} "
            "lie within 1.96 standard errors of print, where chance alone would leave 95%."
        )
    loose = sum(result.loose for result in judged)
    if loose:
        sentences.append(
            f"For {loose:,} of the {len(judged):,} the tolerance is wider than the printed number itself, so a "
            "match confirms little. They are marked °."
        )
    varied = _count(exhibits, "varied")
    if varied:
        changes = joined("; ", dict.fromkeys(exhibit.spec.get("varied") for exhibit in exhibits))
        design = f"a varied design ({changes})" if changes else "a varied design"
        sentences.append(f"{varied:,} published numbers stand beside {design}, and are not judged.")
    return sentences


def score_blocks(exhibits: Sequence[Exhibit], reading: str | None, figures: bool) -> list[Block]:
    """Return the page's section on the score."""
    published = _with_published_numbers(exhibits)
    closeness = closeness_pictures(exhibits) if figures else []
    if not reading:
        return [*closeness, _RULE] if published else []
    blocks: list[Block] = [*score_sentences(exhibits)]
    if published:
        blocks += [_READINGS[reading], *closeness, _board(published), _RULE]
    for exhibit in exhibits:
        if exhibit.spec["skipped"]:
            blocks.append(f"{exhibit.id} is skipped: {exhibit.spec['skipped']}.")
    return blocks


def terminal_lines(exhibits: Sequence[Exhibit], reading: str | None) -> list[str]:
    """Return the score for a terminal. A user's table is shown whole, as is a varied one, whose score says nothing."""
    lines = []
    for exhibit in exhibits:
        if exhibit.results and (not reading or exhibit.count("varied")):
            lines.append(exhibit_table(exhibit).text() + "\n")

    published = _with_published_numbers(exhibits)
    if published and reading:
        rows = [["table", "reps", "cells matched"]]
        rows += [[exhibit.id, f"{exhibit.reps:,}", _score([exhibit])] for exhibit in published]
        rows.append([f"all ({reading} reading)", "", _score(exhibits)])
        lines.append(aligned(rows, 1))
    elif published:
        lines.append(f"printed numbers matched: {_score(exhibits)}")

    for exhibit in exhibits:
        if exhibit.spec["skipped"]:
            lines.append(f"{exhibit.id}: skipped; {exhibit.spec['skipped']}")
        lines += [f"{exhibit.id}: {finding}" for finding in exhibit.fit_findings]
    return lines


def _count(exhibits: Sequence[Exhibit], *verdicts: str) -> int:
    return sum(exhibit.count(*verdicts) for exhibit in exhibits)


def _score(exhibits: Sequence[Exhibit]) -> str:
    """Return a text such as "46 of 48, 12 varied"."""
    parts = []
    judged = _count(exhibits, "match", "differs")
    if judged:
        parts.append(f"{_count(exhibits, 'match'):,} of {judged:,}")
    varied = _count(exhibits, "varied")
    if varied:
        parts.append(f"{varied:,} varied")
    return ", ".join(parts)


def _with_published_numbers(exhibits: Sequence[Exhibit]) -> list[Exhibit]:
    return [exhibit for exhibit in exhibits if exhibit.count("match", "differs", "varied")]


def _board(exhibits: Sequence[Exhibit]) -> Listing:
    """Return a row for each table, which links to its section."""
    rows = []
    for exhibit in exhibits:
        score = _score([exhibit]).replace(" ", "\xa0")
        failed = sum(exhibit.failed.values())
        departures = [
            f"{departure['name']} ({departure['basis']})" for departure in exhibit.spec["departures"]
        ]
        rows.append([exhibit.id, score, f"{exhibit.reps:,}", str(failed), "; ".join(departures) or "none"])
    header = ["table", "cells matched", "replications", "failed", "departures in force"]
    return Listing(header, rows, links=[exhibit.id for exhibit in exhibits])


# Figures. Their module loads Matplotlib, and so is imported only if there is one.


def closeness_pictures(exhibits: Sequence[Exhibit]) -> list[Picture]:
    """Return the figure of the gaps from print, or no figure if no number is judged."""
    judged = [exhibit for exhibit in exhibits if exhibit.count("match", "differs")]
    if not judged:
        return []
    from ..figures.exhibits import closeness_figure

    return [Picture("closeness", _CLOSENESS_CAPTION, partial(closeness_figure, judged))]


def exhibit_pictures(exhibit: Exhibit) -> list[Picture]:
    """Return an exhibit's figure, or no figure if it is a table or cannot be drawn."""
    if not exhibit.is_drawable:
        return []
    from ..figures.exhibits import FIGURES

    sentences = [f"{exhibit.title}."]
    if exhibit.spec["entries"]:
        sentences.append(f"{exhibit.reps:,} replications.")
    caption = " ".join(sentences + exhibit.departures)
    return [Picture(exhibit.file_name, caption, partial(FIGURES[exhibit.kind], exhibit))]


# A section on each exhibit


def exhibit_sections(exhibits: Sequence[Exhibit], figures: bool) -> list[Section]:
    """Return a section for each paper, and under it one for each of its tables and figures."""
    sections = []
    for paper, group in groupby(exhibits, lambda exhibit: exhibit.spec["paper"]):
        of_paper = list(group)
        spec = of_paper[0].spec
        sections.append(Section(spec["source"] or paper or "Comparison", [spec["citation"]], anchor=paper))
        for exhibit in of_paper:
            anchor = exhibit.id if paper else "print"
            sections.append(Section(exhibit.title, _exhibit_blocks(exhibit, figures), anchor, level=3))
    return sections


def _exhibit_blocks(exhibit: Exhibit, figures: bool) -> list[Block]:
    spec = exhibit.spec
    blocks: list[Block] = []
    if exhibit.kind == "table":
        blocks.append(exhibit_table(exhibit))
    if figures:
        blocks += exhibit_pictures(exhibit)
    if spec["skipped"]:
        blocks.append(f"Skipped: {spec['skipped']}.")
    else:
        blocks += exhibit.fit_findings

    explanations = [result.entry.get("why") for result in exhibit.results if result.verdict == "differs"]
    blocks += [note for note in dict.fromkeys([spec["note"], *explanations]) if note]

    configs = [exhibit.reader.manifest.cells[cell].config for cell in spec["cells"]]
    if spec["paper"] and configs:  # a user's study states them at the top of its page
        blocks.append(describe_designs([({}, config["dgp"]) for config in configs], "The design"))
        blocks.append(describe_methods([({}, config["method"]) for config in configs], "The methods"))
    return blocks

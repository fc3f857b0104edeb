"""Writing a table as LaTeX that compiles under pdflatex with the package booktabs alone.

A table that would run off an A4 page with margins of 2 cm is cut, first across and then downwards, into parts that
are captioned "continued". Every label stays plain text, whatever characters it holds.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .table import Entry, Heading, Row, Table

_LINES_ON_PAGE = 56
_CHARACTERS_ACROSS_PAGE = 122


def table_as_latex(table: "Table") -> str:
    """Return one ``table`` environment, or several if the table does not fit on a page."""
    environments = []
    caption = table.caption
    for part in _split_columns(table):
        for rows in _split_rows(part):
            environments.append(_environment(part, rows, caption))
            caption = f"{table.caption}, continued"
    return "".join(environments)


# Fitting the page


def _split_columns(table: "Table") -> list["Table"]:
    """Halve a table between its outermost column headings, until each part fits across a page."""
    if _width(table) <= _CHARACTERS_ACROSS_PAGE or len(table.column_positions) < 2:
        return [table]
    for depth in range(1, len(table.columns) + 1):  # down to the first level with several headings
        groups = list(dict.fromkeys(column[:depth] for column in table.column_positions))
        if len(groups) > 1:
            break
    left_groups = groups[: ceil(len(groups) / 2)]
    left = [entry for (_, column), entry in table.placed.items() if column[:depth] in left_groups]
    right = [entry for (_, column), entry in table.placed.items() if column[:depth] not in left_groups]
    return _split_columns(replace(table, entries=left)) + _split_columns(replace(table, entries=right))


def _width(table: "Table") -> int:
    """Return a table's width in characters, with two between columns."""
    lines = [table.stub + [heading.text for heading in table.header[-1]]]
    for row in table.body:
        lines.append(row.stub + [entry.text if entry else "" for entry in row.entries])
    return sum(2 + max(map(len, column)) for column in zip(*lines, strict=False))


def _split_rows(table: "Table") -> list[list["Row"]]:
    """Share the rows evenly among as few pages as they need. The first on each page shows all its headings."""
    if not table.body:
        return [[]]
    lines_per_row = 2 if any(entry.aside for entry in table.entries) else 1
    page_count = ceil(len(table.body) * lines_per_row / _LINES_ON_PAGE)
    rows_per_page = ceil(len(table.body) / page_count)
    pages = []
    for start in range(0, len(table.body), rows_per_page):
        first, *rest = table.body[start : start + rows_per_page]
        pages.append([first._replace(stub=list(first.position), starts_block=False), *rest])
    return pages


# The environment


def _environment(table: "Table", rows: Sequence["Row"], caption: str) -> str:
    stub_columns = len(table.rows)
    number_columns = sum(heading.span for heading in table.header[-1])

    lines = []
    for level in table.header[:-1]:
        lines += _spanning_lines(level, stub_columns)
    headings = table.stub + [heading.text for heading in table.header[-1]]
    lines += [_line([escape(text) for text in headings]), r"\midrule"]
    for row in rows:
        lines += _row_lines(row)

    is_large = number_columns > 7 or len(lines) > 45
    font_size = r"\footnotesize\setlength{\tabcolsep}{4pt}" if is_large else r"\small"
    alignment = "l" * stub_columns + "r" * number_columns
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering" + font_size,
            r"\caption{" + escape(caption) + "}",
            r"\begin{tabular}{" + alignment + "}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}\par\smallskip",
            r"\parbox{0.9\linewidth}{\scriptsize " + escape(table.footnote) + "}",
            r"\end{table}",
            "",
        ]
    )


def _spanning_lines(level: Sequence["Heading"], stub_columns: int) -> list[str]:
    """Return a line of headings that span columns, and a line of the rules under them."""
    cells = [""] * stub_columns
    rules = []
    last_column = stub_columns
    for text, span in level:
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(text)}}}")
        if text:
            rules.append(rf"\cmidrule(lr){{{last_column + 1}-{last_column + span}}}")
        last_column += span
    return [_line(cells), " ".join(rules)]


def _row_lines(row: "Row") -> list[str]:
    """Return a line of numbers, and close under it a line of their asides, if they have any."""
    lines = [r"\addlinespace"] if row.starts_block else []
    numbers = _line([escape(text) for text in row.stub] + [_number(entry) for entry in row.entries])
    asides = [_aside(entry) for entry in row.entries]
    if any(asides):
        return [*lines, numbers + "[-2pt]", _line([""] * len(row.stub) + asides)]
    return [*lines, numbers]


def _number(entry: "Entry | None") -> str:
    """Return an entry's number. Its marks take no width, so that the digits stay aligned."""
    if entry is None:
        return ""
    if not entry.marks:
        return escape(entry.text)
    marks = entry.marks.replace("†", r"\dagger").replace("°", r"\circ")
    return escape(entry.text) + r"\rlap{$^{" + marks + "}$}"


def _aside(entry: "Entry | None") -> str:
    if entry is None or not entry.aside:
        return ""
    return r"{\scriptsize " + escape(entry.aside) + "}"


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


# Plain text

_REPLACEMENTS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''", "†": r"$^\dagger$", "√": r"$\surd$",
    "≤": r"$\le$", "≥": r"$\ge$", "\u00d7": r"$\times$", "\u2212": "$-$", "\u2013": "--", "∞": r"$\infty$",
    "°": r"$^\circ$", "…": r"\dots{}", "∫": r"$\int$", "\u2032": "$'$", "±": r"$\pm$",
}  # fmt: skip
_GREEK_LETTER = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_MINUS_SIGN = re.compile(r"(?<![\w)}$-])-(?=[0-9.])")  # a hyphen that begins a number


def escape(text: str) -> str:
    """Return LaTeX that prints a text as it is. A character that the default fonts lack is shown by its code."""
    one_line = unicodedata.normalize("NFC", " ".join(text.split()))
    escaped = "".join(map(_escape_character, one_line))
    return _MINUS_SIGN.sub("$-$", escaped)


def _escape_character(character: str) -> str:
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    if character.isascii() and character.isprintable():
        return character

    name = unicodedata.name(character, "")
    if match := _GREEK_LETTER.fullmatch(name):
        letter = match[2].replace("LAMDA", "LAMBDA")  # as Unicode spells it
        if match[1] == "SMALL" and letter != "OMICRON":
            return f"$\\{letter.lower()}$"
        if match[1] == "CAPITAL" and letter.title() in _GREEK_CAPITALS:
            return f"$\\{letter.title()}$"

    decomposed = unicodedata.normalize("NFKD", character)
    if name.startswith("SUBSCRIPT") and decomposed.isdigit():
        return "${}_" + decomposed + "$"
    if name.startswith("SUPERSCRIPT") and decomposed.isdigit():
        return "${}^" + decomposed + "$"

    is_accented_latin = len(decomposed) == 2 and decomposed[0].isascii() and ord(character) < 0x180
    if (is_accented_latin and "OGONEK" not in name) or character in "ßøØæÆłŁ":
        return character
    return f"U+{ord(character):04X}"

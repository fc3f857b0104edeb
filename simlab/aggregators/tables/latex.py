"""Writing a table as LaTeX that compiles under pdflatex with the package booktabs alone.

A table that would run off an A4 page with margins of 2 cm, in a document of up to 11 points, is cut into parts that
are captioned "continued": first across, and then downwards. Sizes are estimated from the widths of the characters.
Every heading stays plain text, whatever characters it holds, but for its checked mathematics.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import ceil
from typing import TYPE_CHECKING

from ..names import Text, concatenated

if TYPE_CHECKING:
    from .table import Column, Entry, Heading, Row, Table

# Widths are in ems, and heights in lines, of \footnotesize.
_PAGE_WIDTH = 52.5
_PAGE_HEIGHT = 62
_SIZES = {  # with the widest and the highest table that each takes
    r"\small": (34, 44),  # which still fits the page of LaTeX's article
    r"\footnotesize\setlength{\tabcolsep}{4pt}": (_PAGE_WIDTH, _PAGE_HEIGHT),
    r"\scriptsize\setlength{\tabcolsep}{3pt}": (57.5, 69),  # only for a table that it keeps in one piece
}
_BETWEEN_COLUMNS = 0.9
_WIDEST_HEADING = 18  # a longer one takes several lines
_NARROWEST_NOTE = 16
_NARROWEST_PANEL_TITLE = 26
_CHARACTER_WIDTHS = {
    **dict.fromkeys(" .,:;!'|[]ijl", 0.31), **dict.fromkeys("()frstI", 0.41),
    **dict.fromkeys("0123456789acegoz/", 0.52),
    **dict.fromkeys("bdhknpquvxy", 0.57), **dict.fromkeys("mMW%∞…", 1.0),
}  # fmt: skip
_OTHER_WIDTH = 0.78

_EXPONENT = re.compile(r"(?<![\w.])([0-9]+(?:\.[0-9]+)?)e(?:(\$-\$|-)|\+)0*([0-9]+)(?![\w.])")


def table_as_latex(table: "Table") -> str:
    """Return one ``table`` environment, or several if the table does not fit on a page."""
    whole = _Part(table)
    if whole.size(table.body):
        return _environment(whole, table.body, is_continued=False)
    environments: list[str] = []
    for part in _split_columns(whole):
        for rows in _split_rows(part):
            environments.append(_environment(part, rows, is_continued=bool(environments)))
    return "".join(environments)


# Fitting the page


class _Part:
    """A table, or some of its columns, with their estimated sizes.

    Attributes
    ----------
    needed : the width of each column of numbers, for these and for its own heading.
    spread : the same, once the columns under any wider heading have been widened equally.
    width : that of the whole tabular.
    frame_height : the height of all but the rows: the caption, the column headings and the note.
    """

    def __init__(self, table: "Table") -> None:
        self.table = table
        self.needed = _number_widths(table)
        self.spread = _spread(table, self.needed)
        stubs = zip(table.stub, *(row.headings for row in table.body), strict=True)
        widths = [max(map(_heading_width, set(texts))) for texts in stubs] + self.spread
        self.width = sum(widths) + len(widths) * _BETWEEN_COLUMNS

        caption = 1.3 * _lines(f"Table 10: {table.caption}, continued", 0.8 * _PAGE_WIDTH)
        headings = sum(
            0.5 + max(_lines(text, _WIDEST_HEADING) for text, _ in level) for level in table.header
        )
        self.frame_height = caption + headings + _lines(table.footnote, max(self.width, _NARROWEST_NOTE))

    def size(self, rows: Sequence["Row"]) -> str | None:
        """Return the largest size of type in which some of the rows fit on a page, if there is one."""
        height = self.frame_height + sum(map(_row_height, rows))
        return next(
            (size for size, most in _SIZES.items() if self.width <= most[0] and height <= most[1]), None
        )


def _split_columns(part: _Part) -> list[_Part]:
    """Halve a table between its outermost column headings, until each part fits across a page."""
    table = part.table
    if len(table.column_positions) < 2 or part.width <= _PAGE_WIDTH:
        return [part]
    for depth in range(1, len(table.columns) + 1):  # down to the first level with several headings
        groups = list(dict.fromkeys(column[:depth] for column in table.column_positions))
        if len(groups) > 1:
            break
    left_groups = set(groups[: ceil(len(groups) / 2)])
    left = [entry for (_, column), entry in table.placed.items() if column[:depth] in left_groups]
    right = [entry for (_, column), entry in table.placed.items() if column[:depth] not in left_groups]
    return [piece for half in (left, right) for piece in _split_columns(_Part(replace(table, entries=half)))]


def _split_rows(part: _Part) -> list[list["Row"]]:
    """Share the rows evenly among as few pages as they need. The first on each page shows all its headings."""
    heights = [_row_height(row) for row in part.table.body]
    room = max(_PAGE_HEIGHT - part.frame_height - max(heights, default=0), 10)
    page_height = sum(heights) / max(ceil(sum(heights) / room), 1)
    pages: list[list[Row]] = [[]]
    above = 0.0
    for row, height in zip(part.table.body, heights, strict=True):
        if pages[-1] and above + height / 2 > len(pages) * page_height:
            pages.append([])
        pages[-1].append(row if pages[-1] else row._replace(repeated=0, starts_panel=True))
        above += height
    return pages


@lru_cache(4096)
def _text_width(text: str) -> float:
    characters = sum(_CHARACTER_WIDTHS.get(character, _OTHER_WIDTH) for character in text)
    return characters + 2 * len(_EXPONENT.findall(text))


def _heading_width(text: str) -> float:
    return min(_text_width(text), _WIDEST_HEADING)


def _lines(text: str, width: float) -> int:
    return 1 if _text_width(text) <= width else ceil(1.1 * _text_width(text) / width)


def _number_widths(table: "Table") -> list[float]:
    widths = [_heading_width(heading.text) for heading in table.header[-1]]
    for index, column in enumerate(table.alignment):
        widest = max(_text_width(text + column.padding(text, with_asides=True)) for text in column.shapes)
        widths[index] = max(widths[index], widest) + 0.8 * (column.most_marks > 1)
    return widths


def _spread(table: "Table", widths: Sequence[float]) -> list[float]:
    widths = list(widths)
    for level in reversed(table.header[:-1]):
        start = 0
        for text, span in level:
            excess = _heading_width(text) - sum(widths[start : start + span]) - (span - 1) * _BETWEEN_COLUMNS
            for index in range(start, start + span):
                widths[index] += max(excess, 0) / span
            start += span
    return widths


def _row_height(row: "Row") -> float:
    height = _lines(max(row.stub, key=len, default=""), _WIDEST_HEADING) + row.has_asides
    if row.starts_panel:
        return height + 1 + _lines(row.panel, _NARROWEST_PANEL_TITLE)
    return height + 0.5 * row.starts_block


# The environment


def _environment(part: _Part, rows: Sequence["Row"], is_continued: bool) -> str:
    """Return a float. The tabular goes into a box first, so that the note can be as wide as it is."""
    table = part.table
    columns = "".join(r"r@{\hspace{1.6em}}" if column.most_marks > 1 else "r" for column in table.alignment)
    lines = [r"\begin{table}[htbp]"]
    if is_continued:
        lines.append(r"\addtocounter{table}{-1}")
    lines.append(r"\caption{" + escape(concatenated(table.caption, ", continued" * is_continued)) + "}")
    if table.label and not is_continued:
        lines.append(r"\label{" + table.label + "}")
    lines += [
        r"\medskip\centering" + (part.size(rows) or list(_SIZES)[-1]),
        r"\sbox0{\begin{tabular}{" + "l" * len(table.rows) + (columns or "r") + "}",
        r"\toprule",
        *_header_lines(part),
    ]
    for row in rows:
        lines += _row_lines(row, table.alignment, max(part.width - _BETWEEN_COLUMNS, _NARROWEST_PANEL_TITLE))
    lines += [r"\bottomrule", r"\end{tabular}}\usebox0\par\smallskip"]
    if table.footnote:
        note_width = rf"\ifdim\wd0<{_NARROWEST_NOTE}em {_NARROWEST_NOTE}em\else\wd0\fi"
        lines.append(rf"\parbox{{{note_width}}}{{\footnotesize\raggedright {escape(table.footnote)}}}")
    return "\n".join([*lines, r"\end{table}", ""])


def _header_lines(part: _Part) -> list[str]:
    table = part.table
    lines = []
    for level in table.header[:-1]:
        lines += _spanning_lines(level, len(table.rows))
    cells = [_heading(text, "b") for text in table.stub]
    for (text, _), needed, spread in zip(table.header[-1], part.needed, part.spread, strict=True):
        cell = _heading(text, "b")  # TeX would give all the room under a wide heading to its last column
        cells.append(rf"\makebox[{spread:.1f}em][r]{{{cell}}}" if spread > needed else cell)
    return [*lines, _line(cells)]


def _spanning_lines(level: Sequence["Heading"], stub_columns: int) -> list[str]:
    """Return a line of headings that span columns, and a line of the rules under them."""
    cells = [""] * stub_columns
    if all(span == 1 for _, span in level):  # as a regression table's numbers, which need no rules
        return [_line([*cells, *(_heading(text, "b") for text, _ in level)])]
    rules = []
    last_column = stub_columns
    for text, span in level:
        cells.append(rf"\multicolumn{{{span}}}{{{'c' if span > 1 else 'r'}}}{{{_heading(text, 'b')}}}")
        if text:
            rules.append(rf"\cmidrule(lr){{{last_column + 1}-{last_column + span}}}")
        last_column += span
    return [_line(cells), " ".join(rules)]


def _row_lines(row: "Row", columns: Sequence["Column"], width: float) -> list[str]:
    """Return a line of numbers, and under it a line of their asides, if they have any."""
    lines = [r"\midrule"] if row.starts_panel else [r"\addlinespace"] * row.starts_block
    if row.starts_panel and row.panel:
        title = _heading(row.panel, "t", width)
        lines.append(rf"\multicolumn{{{len(row.stub) + len(columns)}}}{{l}}{{{title}}} \\[2pt]")
    stub = [_heading(text, "b" if row.has_asides else "t") for text in row.stub]
    lines.append(_line([*stub, *map(_number, row.entries, columns)]))
    if row.has_asides:
        lines.append(_line([*[""] * len(stub), *map(_aside, row.entries, columns)]))
    return lines


def _heading(text: str, side: str, width: float = _WIDEST_HEADING) -> str:
    """Return a heading. A long one is broken into lines, of which the top or the bottom one is on its `side`."""
    escaped = _with_powers_of_ten(escape(text))
    if _text_width(text) <= width:
        return escaped
    return rf"\parbox[{side}]{{{width:.1f}em}}{{\raggedright {escaped}\strut}}"


def _number(entry: "Entry | None", column: "Column") -> str:
    """Return an entry's number, with room for the decimals that others have."""
    if entry is None:
        return ""
    text = _with_powers_of_ten(escape(entry.text))
    if entry.marks:  # which take no width, so that the digits stay aligned
        text += r"\rlap{$^{" + entry.marks.replace("†", r"\dagger").replace("°", r"\circ") + "}$}"
    return text + _phantom(column.padding(entry.number, with_asides=True))


def _aside(entry: "Entry | None", column: "Column") -> str:
    """Return an entry's aside. Its closing bracket hangs out of the column, for the same reason."""
    if entry is None or not entry.aside:
        return ""
    text = _with_powers_of_ten(escape(entry.aside)) + _phantom(column.padding(entry.aside, with_asides=True))
    return text + (r"\kern-.28em" if entry.aside.endswith("]") else r"\kern-.39em")


def _phantom(text: str) -> str:
    return rf"\phantom{{{text}}}" if text else ""


@lru_cache(4096)
def _with_powers_of_ten(escaped: str) -> str:
    """Write a number such as 1e-05 as a journal does."""
    return _EXPONENT.sub(
        lambda number: rf"${number[1]}\times10^{{{'-' * bool(number[2])}{number[3]}}}$", escaped
    )


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


# Plain text

_REPLACEMENTS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''", "†": r"$^\dagger$", "√": r"$\surd$",
    "≤": r"$\le$", "≥": r"$\ge$", "\u00d7": r"$\times$", "\u2212": "$-$", "\u2013": "--", "∞": r"$\infty$",
    "°": r"$^\circ$", "…": r"\dots{}", "∫": r"$\int$", "\u2032": "$'$", "±": r"$\pm$", "`": "{}`",
    "\u2018": "{}`", "\u2019": "'", "“": "{}``", "”": "''", "—": "---", "·": r"$\cdot$", "≈": r"$\approx$",
    "≠": r"$\ne$", "→": r"$\to$", "∈": r"$\in$",
}  # fmt: skip
_GREEK_LETTER = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_OPENING_QUOTE = re.compile(r'(?<![^ (\[])"(?=\S)')
_MINUS_SIGN = re.compile(r"(?:(?<![\w)}$-])|(?<={\[}))-(?=[0-9.]|\$\\infty)")  # a hyphen that begins a number


def escape(text: str) -> str:
    """Return LaTeX that prints a heading as it is. A character that the default fonts lack is shown by its code."""
    if not isinstance(text, Text):
        return _escape_plain(text).strip()
    pieces = [_escape_plain(part) if isinstance(part, str) else f"${part.latex}$" for part in text.parts]
    return "".join(pieces).strip()


@lru_cache(4096)
def _escape_plain(text: str) -> str:
    one_line = unicodedata.normalize("NFC", re.sub(r"\s+", " ", text))
    quoted = _OPENING_QUOTE.sub("“", one_line)
    return _MINUS_SIGN.sub("$-$", "".join(map(_escape_character, quoted)))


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

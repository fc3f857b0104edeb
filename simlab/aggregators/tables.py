"""Tables with nested row and column headings, as LaTeX, Markdown and plain text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from math import floor, inf, isfinite, log10, nan

from .markup import latex, markdown

Key = tuple[str, ...]
_MOST_DECIMALS, _PAGE_LINES, _PAGE_CHARACTERS = 7, 56, 122  # what A4 holds within margins of 2 cm


@dataclass(frozen=True)
class Entry:
    """A number in a table. `aside` goes beside or below it, and `detail` into the page's tooltip."""

    labels: Mapping[str, str]
    text: str
    aside: str = ""
    marks: str = ""  # * for a number that is off, † and ° for those with a footnote
    detail: str = ""
    cell: str = ""
    failed: int = 0


Row = tuple[list[str], list[Entry | None], bool]


def _ordered(keys: Sequence[Key]) -> list[Key]:
    """Grouped by each heading in turn, and else in order of appearance."""
    rank: dict[Key, int] = {}
    for key in keys:
        for depth in range(len(key)):
            rank.setdefault(key[: depth + 1], len(rank))
    return sorted(set(keys), key=lambda key: [rank[key[: depth + 1]] for depth in range(len(key))])


@dataclass(frozen=True)
class Table:
    """`names` are the shown names of labels. A column's label without one shows only its value."""

    name: str
    caption: str
    rows: Sequence[str]
    columns: Sequence[str]
    entries: Sequence[Entry]
    names: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    simulated: bool = True

    @cached_property
    def _placed(self) -> dict[tuple[Key, Key], Entry]:
        def key(entry: Entry, names: Sequence[str]) -> Key:
            return tuple(entry.labels.get(name, "") for name in names)

        return {(key(entry, self.rows), key(entry, self.columns)): entry for entry in self.entries}

    @cached_property
    def _columns(self) -> list[Key]:
        return _ordered([column for _, column in self._placed])

    @cached_property
    def _failures(self) -> bool:
        return any(entry.failed for entry in self.entries)

    @property
    def stub(self) -> list[str]:
        return [self.names.get(name, name) for name in self.rows]

    def _heading(self, key: Key) -> str:
        name = self.names.get(self.columns[len(key) - 1])
        return f"{name} = {key[-1]}" if name and key[-1] else key[-1]

    @cached_property
    def header(self) -> list[list[tuple[str, int]]]:
        """Each level of column headings, as texts with the number of columns that they span."""
        levels = [] if self.columns else [[("value", 1)]]
        for depth in range(len(self.columns)):
            runs = groupby(column[: depth + 1] for column in self._columns)
            levels.append([(self._heading(key), len(list(run))) for key, run in runs])
        if self._failures:
            levels = [[*level, ("failed" if level is levels[-1] else "", 1)] for level in levels]
        return levels

    @cached_property
    def body(self) -> list[Row]:
        """Each row's headings (blank where they repeat), its entries, and whether it starts a block."""
        body, previous = [], None
        for row in _ordered([row for row, _ in self._placed]):
            same = [previous is not None and previous[: j + 1] == row[: j + 1] for j in range(len(row))]
            entries = [self._placed.get((row, column)) for column in self._columns]
            if self._failures:
                by_count = sorted(filter(None, entries), key=lambda entry: entry.failed)
                most_in_cell = {entry.cell: entry.failed for entry in by_count}
                entries.append(Entry({}, str(sum(most_in_cell.values()))))
            starts = len(row) > 1 and previous is not None and not same[0]
            body.append((["" if old else text for text, old in zip(row, same, strict=True)], entries, starts))
            previous = row
        return body

    @property
    def footnote(self) -> str:
        counted = "Failed replications are counted, and left out of the measures that need what they lack."
        failures = [counted if self._failures else "No replication failed."] if self.simulated else []
        return " ".join([*self.notes, *failures])

    def latex(self) -> str:
        """Needs only the package booktabs. What would run off a page goes on in further tables."""
        pages = [(part, rows) for part in self._narrowed() for rows in part._pages()]
        return "".join(
            part._latex(rows, self.caption + ", continued" * bool(j)) for j, (part, rows) in enumerate(pages)
        )

    def _narrowed(self) -> list["Table"]:
        """Halved between its outermost column headings until each part fits across a page."""
        lines = [self.stub + [text for text, _ in self.header[-1]]]
        lines += [stub + [x.text if x else "" for x in entries] for stub, entries, _ in self.body]
        width = sum(2 + max(map(len, column)) for column in zip(*lines, strict=False))
        if width <= _PAGE_CHARACTERS or len(self._columns) < 2:
            return [self]
        levels = (list(dict.fromkeys(x[:j] for x in self._columns)) for j in range(1, len(self.columns) + 1))
        groups = next(level for level in levels if len(level) > 1)
        first, halves = set(groups[: -(-len(groups) // 2)]), (list[Entry](), list[Entry]())
        for (_, column), entry in self._placed.items():
            halves[column[: len(groups[0])] not in first].append(entry)
        return [part for half in halves for part in replace(self, entries=half)._narrowed()]

    def _pages(self) -> list[list[Row]]:
        lines = len(self.body) * (1 + any(entry.aside for entry in self.entries))
        size = -(-len(self.body) // -(-lines // _PAGE_LINES)) if lines else 1
        pages: list[list[Row]] = []
        headings = [""] * len(self.rows)
        for j, (stub, entries, starts) in enumerate(self.body):
            first = next((k for k, text in enumerate(stub) if text), len(stub))
            headings = headings[:first] + stub[first:]
            pages += [] if j % size else [[]]
            pages[-1].append((stub, entries, starts) if j % size else (headings, entries, False))
        return pages or [[]]

    def _latex(self, body: Sequence[Row], caption: str) -> str:
        indent, width = len(self.rows), sum(span for _, span in self.header[-1])
        lines = []
        for level in self.header[:-1]:
            spans = [f"\\multicolumn{{{span}}}{{c}}{{{latex(text)}}}" for text, span in level]
            ends = [indent + sum(span for _, span in level[: j + 1]) for j in range(len(level))]
            rules = [
                f"\\cmidrule(lr){{{end - n + 1}-{end}}}" for (x, n), end in zip(level, ends, strict=True) if x
            ]
            lines += [_latex_row([""] * indent + spans), " ".join(rules)]
        headings = self.stub + [text for text, _ in self.header[-1]]
        lines += [_latex_row(list(map(latex, headings))), r"\midrule"]
        for stub, entries, starts in body:
            lines += [r"\addlinespace"] * starts
            lines.append(_latex_row([*map(latex, stub), *(_latex_entry(x) if x else "" for x in entries)]))
            if any(x and x.aside for x in entries):
                asides = [f"{{\\scriptsize {latex(x.aside)}}}" if x and x.aside else "" for x in entries]
                lines[-1:] = [lines[-1] + "[-2pt]", _latex_row([""] * indent + asides)]
        size = r"\footnotesize\setlength{\tabcolsep}{4pt}" if width > 7 or len(lines) > 45 else r"\small"
        top = [r"\begin{table}[htbp]", r"\centering" + size, f"\\caption{{{latex(caption)}}}"]
        top += [f"\\begin{{tabular}}{{{'l' * indent}{'r' * width}}}", r"\toprule"]
        note = f"\\parbox{{0.9\\linewidth}}{{\\scriptsize {latex(self.footnote)}}}"
        return "\n".join(
            [*top, *lines, r"\bottomrule", r"\end{tabular}\par\smallskip", note, r"\end{table}", ""]
        )

    def _flat(self) -> list[list[str]]:
        """One line of headings, and each entry with its aside."""
        levels = [[text for text, span in level for _ in range(span)] for level in self.header]
        header = [", ".join(filter(None, texts)) for texts in zip(*levels, strict=True)]
        body = [
            stub + [f"{x.text}{x.marks} {x.aside}".strip() if x else "" for x in entries]
            for stub, entries, _ in self.body
        ]
        return [self.stub + header, *body]

    def markdown(self) -> str:
        lines = [list(map(markdown, row)) for row in self._flat()]
        lines.insert(1, [":--"] * len(self.rows) + ["--:"] * (len(lines[0]) - len(self.rows)))
        grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"**{markdown(self.caption)}**\n\n{grid}\n\n{markdown(self.footnote)}\n"

    def text(self) -> str:
        return aligned(self._flat(), len(self.rows))


def aligned(rows: Sequence[Sequence[str]], left: int) -> str:
    """Columns for a terminal, the first `left` of them flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = [
        [x.ljust(widths[j]) if j < left else x.rjust(widths[j]) for j, x in enumerate(row)] for row in rows
    ]
    return "\n".join("  ".join(row).rstrip() for row in padded)


def _latex_entry(entry: Entry) -> str:
    marks = entry.marks.replace("†", r"\dagger").replace("°", r"\circ")
    return latex(entry.text) + (f"\\rlap{{$^{{{marks}}}$}}" if marks else "")


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def decimals_for(error: float) -> int | None:
    """The decimal place of an error's first digit."""
    return -floor(log10(float(f"{error:.0e}"))) if 0 < error < inf else None


def number(value: float, digits: int | None, error: float = nan) -> str:
    """With so many decimals, or else as many as its Monte Carlo `error` warrants; n/a for NaN."""
    if not isfinite(value):
        return "n/a" if value != value else str(value)
    fixed = digits is not None
    digits = next(x for x in (digits, decimals_for(error), 3) if x is not None)
    if value and (abs(value) >= 1e6 or (digits > _MOST_DECIMALS and abs(value) < 1e-3 and not fixed)):
        return f"{value:.{min(max(digits + floor(log10(abs(value))), 0), 3)}e}"
    digits = max(digits, 0) if fixed else min(max(digits, 0), _MOST_DECIMALS)
    return f"{round(value, digits) + 0.0:.{digits}f}"


def with_error(value: float, error: float, column: int | None = None) -> tuple[str, str]:
    """A value and its error, which shows one digit, or two if that lines it up with its `column`'s decimals."""
    own = decimals_for(error)
    fits = own is None or (column is not None and round(error, column) > 0 and column <= own + 1)
    digits = column if fits else (own or 0) + (column is not None and column > (own or 0))
    unit = nan if digits is None else 10.0**-digits
    return number(value, None, unit), number(error, None, unit)

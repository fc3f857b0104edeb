"""What a command leaves in its folder: CSV files, tables, figures, and the page that shows them all.

A `Document` is a list of sections, each a list of blocks. A study's report and a fit's both make one, and
`Document.write` turns it into files. The template report.html says how each type of block looks on the page.
Matplotlib and Jinja are slow to import, so they are loaded only when something is drawn or written.
"""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from markupsafe import Markup

from ..files import csv_bytes, distinct_names, write_atomically
from .outputs import claim, remove_stale
from .tables import Table

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure

Sheet = tuple[Sequence[str], Sequence[Sequence[Any]]]  # the header and the rows of a CSV file


@dataclass(frozen=True)
class Picture:
    """A figure that is not drawn until `draw` is called. Its files take its `name`."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Listing:
    """Plain rows of text. With `links`, the first column of each row leads to the section with that anchor."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str] = ()


@dataclass(frozen=True)
class Code:
    """Preformatted text, folded away under a `summary`."""

    summary: str
    text: str


@dataclass(frozen=True)
class Facts:
    """Lines under headings, which may be empty. With a `summary`, they are folded away under it."""

    items: Sequence[tuple[str, Sequence[str]]]
    style: str = "points"  # or words, equations or quiet: classes of the page's style sheet
    summary: str = ""


Block = str | Table | Picture | Listing | Code | Facts  # a string is a paragraph
Filed = TypeVar("Filed", Table, Picture)


@dataclass(frozen=True)
class Section:
    """Blocks under a title. Without an `anchor`, links find it by the title."""

    title: str
    blocks: Sequence[Block]
    anchor: str = ""
    level: int = 2  # of the HTML heading
    column: int = 0  # 1 or 2 for the sections that open the page, side by side where there is room


@dataclass(frozen=True)
class Document:
    """A page of sections, and the CSV files that go with it, by their names."""

    title: str
    subtitle: str
    sections: Sequence[Section]
    sheets: Mapping[str, Sheet] = field(default_factory=dict)

    def write(self, folder: Path, keep_figures: bool = False) -> Path:
        """Write all files, remove those left by an earlier report, and return the path of the page.

        With `keep_figures`, the earlier report's figures stay. New ones are all drawn in this process, as a usual
        report has too few to repay the start of workers.
        """
        files = {name: csv_bytes(header, rows) for name, (header, rows) in self.sheets.items()}
        for name, table in self._by_file_name(Table).items():
            files[f"tables/{name}.tex"] = table.latex().encode()
            files[f"tables/{name}.md"] = table.markdown().encode("utf-8", "replace")
        pictures = self._by_file_name(Picture)

        names = [*files, "report.html"]
        for name in pictures:
            names += [f"figures/{name}.pdf", f"figures/{name}.png"]
        claim(folder, names)

        for name, content in files.items():
            write_atomically(folder / name, content)
        images = _write_figures(folder, pictures) if pictures else {}
        page = _template().render(document=self, images=images, kind=lambda block: type(block).__name__)
        write_atomically(folder / "report.html", page.encode("utf-8", "replace"))
        remove_stale(folder, names, keep_figures)
        return folder / "report.html"

    def html(self) -> str:
        """Return the paragraphs, tables and listings for a notebook, which keeps its own style."""
        from .tables.html import listing_as_html

        parts: list[str] = []
        for block in (block for section in self.sections for block in section.blocks):
            if isinstance(block, Table):
                parts.append(block.html())
            elif isinstance(block, Listing) and block.rows:
                parts.append(listing_as_html(block.header, block.rows))
            elif isinstance(block, str):
                parts.append(Markup("<p>{}</p>").format(block))
        return "".join(parts)

    def _by_file_name(self, kind: type[Filed]) -> dict[str, Filed]:
        """Return the tables or the pictures, under names that are safe and distinct as file names."""
        blocks = []
        for section in self.sections:
            blocks += [block for block in section.blocks if isinstance(block, kind)]
        return dict(zip(distinct_names(block.name for block in blocks), blocks, strict=True))


def _write_figures(folder: Path, pictures: Mapping[str, Picture]) -> dict[str, tuple[str, int]]:
    """Draw and save the pictures. Return what the page embeds of each: its PNG in base 64, and its width."""
    from .figures.canvas import render

    images = {}
    for name, picture in pictures.items():
        image = render(picture.draw())
        write_atomically(folder / f"figures/{name}.pdf", image.pdf)
        write_atomically(folder / f"figures/{name}.png", image.png)
        images[picture.name] = base64.b64encode(image.png).decode(), image.width
    return images


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("simlab.aggregators", ".")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template("report.html")

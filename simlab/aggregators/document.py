"""What a command leaves in its folder: CSV files, tables, figures, and the page that shows them all."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..files import csv_bytes, distinct_names, write_atomically
from .outputs import claim, remove_stale
from .painting import painting
from .tables import Table

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure

Sheet = tuple[Sequence[str], Sequence[Sequence[Any]]]  # a header and rows


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Listing:
    """Plain rows of text. The first column of a row may link to a section."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str] = ()


@dataclass(frozen=True)
class Code:
    summary: str
    text: str


@dataclass(frozen=True)
class Facts:
    """Lines under headings, which may be empty. With a `summary` they are folded away under it."""

    items: Sequence[tuple[str, Sequence[str]]]
    style: str = "points"  # or words, equations
    summary: str = ""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | Table | Picture | Listing | Code | Facts]
    anchor: str = ""
    level: int = 2
    column: int = 0  # 1 or 2 for those that open the page, side by side where there is room


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    sections: Sequence[Section]
    sheets: Mapping[str, Sheet] = field(default_factory=dict)

    def of_type(self, kind: type) -> list[Any]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, kind)]

    def _filed(self, kind: type) -> list[tuple[str, Any]]:
        blocks = self.of_type(kind)
        return list(zip(distinct_names(block.name for block in blocks), blocks, strict=True))

    def write(self, folder: Path, keep_figures: bool = False, jobs: int = 1) -> Path:
        """Write everything, remove what an earlier report wrote and this one does not, and return the page."""
        files = {name: csv_bytes(header, rows) for name, (header, rows) in self.sheets.items()}
        for name, table in self._filed(Table):
            files[f"tables/{name}.tex"] = table.latex().encode()
            files[f"tables/{name}.md"] = table.markdown().encode("utf-8", "replace")
        pictures = self._filed(Picture)
        figures = [f"figures/{name}.{kind}" for name, _ in pictures for kind in ("pdf", "png")]
        names = [*files, *figures, "report.html"]
        claim(folder, names)
        for name, content in files.items():
            write_atomically(folder / name, content)
        images = {}
        painted, template = painting([x.draw for _, x in pictures], jobs), _template()
        for (name, picture), (pdf, png, width) in zip(pictures, painted(), strict=True):
            write_atomically(folder / f"figures/{name}.pdf", pdf)
            write_atomically(folder / f"figures/{name}.png", png)
            images[picture.name] = base64.b64encode(png).decode(), width
        page = template.render(document=self, images=images, kind=lambda x: type(x).__name__)
        write_atomically(folder / "report.html", page.encode("utf-8", "replace"))
        remove_stale(folder, names, keep_figures)
        return folder / "report.html"


@cache
def _template() -> "Template":
    """Loaded late, while another process may be painting."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("simlab.aggregators", ".")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template("report.html")

"""The settings of `make docs`, which builds the manual as a site with Sphinx.

The pages link to files and folders of the repository, as GitHub shows them. The site has no repository behind it,
so each of those gets a page of its own, under files/.
"""

import re
from base64 import b64encode
from html import escape
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import simlab

ROOT = Path(__file__).resolve().parents[1]

project = "simlab"
release = simlab.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"simlab {release}"
html_show_copyright = False

_WRAPPED = "<style>pre { white-space: pre-wrap }</style>"  # as lines of source are wider than a page
_LEXERS = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".tex": "latex"}


def setup(app):
    app.connect("autodoc-process-docstring", link_to_pages)
    app.connect("doctree-read", link_to_files, priority=400)  # before Sphinx makes downloads of them
    app.connect("html-collect-pages", pages_of_files)


def link_to_pages(app, what, name, documented, options, lines):
    """Turn a docstring's mention of docs/tables.md into a link."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`/docs/\1`", line) for line in lines]


def link_to_files(app, doctree):
    """Point each link that leads to no page of the manual at the page of its file or folder."""
    page = app.env.docname
    linked = app.env.metadata[page].setdefault("files", [])
    for link in [*doctree.findall(addnodes.pending_xref), *doctree.findall(addnodes.download_reference)]:
        if link.get("reftype") != "myst":
            continue
        is_document = link.get("refdomain") == "doc"
        if is_document and link["reftarget"] in app.env.found_docs:
            continue
        path = ROOT / f"{link['reftarget']}.md" if is_document else (ROOT / page).parent / link["reftarget"]
        if path.exists() and link["reftarget"]:
            linked.append(path.resolve())
            address = app.builder.get_relative_uri(page, _page_of(path.resolve()))
            link.replace_self(nodes.reference("", "", *link.children, refuri=address))


def pages_of_files(app):
    """Give a page to each file and folder that is linked, and to all that those folders hold."""
    waiting = {path for page in app.env.metadata.values() for path in page.get("files", [])}
    while waiting:
        path = waiting.pop()
        if path.is_dir():
            entries = sorted(filter(_is_listed, path.iterdir()))
            waiting.update(entries)
            links = (f'<a href="{path.name}/{entry.name}.html">{entry.name}</a>' for entry in entries)
            body = "<br>".join(links)
        elif path.suffix == ".png":
            body = f'<img src="data:image/png;base64,{b64encode(path.read_bytes()).decode()}">'
        else:
            lexer = _LEXERS.get(path.suffix, "text")
            body = app.builder.highlighter.highlight_block(
                path.read_text(encoding="utf-8"), lexer, force=True
            )
        title = escape(path.relative_to(ROOT).as_posix())
        yield _page_of(path), {"title": title, "body": f"{_WRAPPED}<h3>{title}</h3>{body}"}, "page.html"
    yield "index", {"body": '<meta http-equiv="refresh" content="0; url=docs/index.html">'}, "page.html"


def _page_of(path):
    return f"files/{path.relative_to(ROOT).as_posix()}"


def _is_listed(path):
    """Leave out hidden files, Python's caches, and the results that git does not keep."""
    if path.parent == ROOT / "results":
        return path.name in ("matched", "stated")
    return not path.name.startswith((".", "__pycache__"))

"""The settings of `make docs`, which builds the manual as a site with Sphinx."""

import simlab

project = "simlab"
release = simlab.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = f"simlab {release}"
html_show_copyright = False
# Links to folders of the repository stay plain text. The tests check that every link leads somewhere.
suppress_warnings = ["myst.xref_missing"]

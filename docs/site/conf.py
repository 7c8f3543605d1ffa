"""Sphinx's settings for the manual's site, which `make docs` builds.

Sphinx suits this package: it reads the docstrings that are made at import, and its search needs no server.
"""

import re
from importlib import metadata

from sphinx.application import Sphinx

project = "pymoo-bio"
release = metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"  # docstrings mark code with single backticks
smartquotes_action = "D"  # dashes only, since curled quotes would corrupt string arguments
myst_heading_anchors = 4  # so that links to headings are written as on GitHub
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False


def replace_page_references(
    _app: Sphinx, _what: str, _name: str, _value: object, _options: object, lines: list[str]
) -> None:
    """Convert a docstring's mention of a file in docs/ into a link to its page."""
    lines[:] = (re.sub(r"\bdocs/([\w/-]+)\.md", r":doc:`/\1`", line) for line in lines)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", replace_page_references)

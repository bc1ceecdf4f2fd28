"""Settings of Sphinx, for make docs."""

import re

from sphinx.application import Sphinx

project = "dolfinx-ssnplast"
copyright = "The dolfinx-ssnplast developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
add_module_names = False
html_theme = "furo"
html_title = project


def _as_plain_text(app: Sphinx, *subject: object) -> None:
    """In the docstrings, bars and stars are mathematics."""
    lines = subject[-1]
    lines[:] = [re.sub(r"[|*]", r"\\\g<0>", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _as_plain_text, priority=100)

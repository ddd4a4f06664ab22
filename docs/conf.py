"""Sphinx's settings. `make docs` builds the manual, and fails on any warning."""

from survstream import __version__

project, release = "survstream", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in a user's words
default_role = "literal"

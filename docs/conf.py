"""Sphinx settings. The manual builds with no network."""

import sys
from pathlib import Path

from funfmc_neuro._version import __version__

DOCS = Path(__file__).parent
sys.path += [str(DOCS), str(DOCS.parent)]  # For tutorial_pages, and the tests' runner that it uses.

project = "funfmc-neuro"
author = "The funfmc-neuro developers"
copyright = author
release = __version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "tutorial_pages",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # tutorial_pages has run them.

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give types, with shapes.
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]

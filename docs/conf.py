"""The site. Build it with: sphinx-build -W docs build/site"""

import shutil
from pathlib import Path

import gelkit

DOCS = Path(__file__).parent

project = "gelkit"
author = copyright = "The gelkit contributors"
release = gelkit.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that equations show with no network
]
templates_path = ["_templates"]
default_role = "code"
smartquotes = False  # docstrings quote the strings that users type

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that a price is not mathematics
myst_heading_anchors = 3

# The notebooks are kept with no output, and are run here. Those that have not changed are not run again.
nb_execution_mode = "cache"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_output_stderr = "remove"  # progress bars
nb_merge_streams = True

autodoc_member_order = "groupwise"
maximum_signature_line_length = 90
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gelkit {release}"
html_static_path = ["_static"]
html_css_files = ["gelkit.css"]

# Sphinx reads only this folder, so it gets a copy of the notebooks, and the links to them follow.
shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))


def _link_to_copies(app, page, source):
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def setup(app):
    app.connect("source-read", _link_to_copies)

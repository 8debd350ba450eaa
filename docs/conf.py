"""The manual's site: ``make docs``."""

import re
import shutil
from pathlib import Path

import modac

project, release, copyright = "modac", modac.__version__, "The modac developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_click",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
smartquotes = False  # quotes in the docstrings are code

html_theme, html_title = "furo", f"modac {release}"
html_static_path, html_css_files = ["_static"], ["modac.css"]
html_show_sourcelink = False

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# The site has these files too. Their links are written for a checkout, and are mended below.
DOCS = Path(__file__).parent
BORROWED = DOCS / "_borrowed"
shutil.rmtree(BORROWED, ignore_errors=True)
BORROWED.mkdir()
for pattern in ("notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"):
    for path in DOCS.parent.glob(pattern):
        shutil.copy2(path, BORROWED)


def mend_links(app, name, source):
    text = re.sub(r"\]\((\.\./)?docs/", "](../", source[0])
    source[0] = re.sub(r"\]\(\.\./(notebooks/|(?=[A-Z]+\.md))", "](_borrowed/", text)


def mend_readme(app, path, parent, source):
    text = source[0].replace(":: docs/", ":: ")
    text = re.sub(r"`([^`<]+)<docs/([\w-]+)\.md>`_", r":doc:`\1<\2>`", text)
    source[0] = re.sub(r"`([^`<]+)<notebooks/([\w-]+)\.ipynb>`_", r":doc:`\1<_borrowed/\2>`", text)


def setup(app):
    app.connect("source-read", mend_links)
    app.connect("include-read", mend_readme)

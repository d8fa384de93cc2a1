"""Settings for `make docs`. The source is the whole checkout, so links work as on GitHub."""

import os

project = "ipbc_jax"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": False}
napoleon_use_ivar = True
default_role = "code"

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False
if "MATHJAX_PATH" in os.environ:  # a local copy, for reading offline
    mathjax_path = os.environ["MATHJAX_PATH"]

CONTENTS = {
    "Manual": "install problems constraints subsets radio sparse_eig estimators sets methods "
    "statuses transforms sweeps",
    "Reference": "api reference benchmarks paper architecture",
}


def with_contents(app, page, source):
    """The README is the front page, and GitHub would show these directives as text."""
    if page != root_doc:
        return
    parts = {title: [f"docs/{name}" for name in names.split()] for title, names in CONTENTS.items()}
    for title, pages in (parts | {"Notebooks": ["notebooks/*"]}).items():
        lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {title}", "", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app):
    app.connect("source-read", with_contents)

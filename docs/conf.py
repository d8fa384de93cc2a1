"""Settings for `make docs`. The source is the whole checkout, so links work as on GitHub."""

import importlib
import inspect
import os

project = "ipbc_jax"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
autosummary_generate = add_module_names = False
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "code"

html_theme = "furo"
html_title = project
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = False
if "MATHJAX_PATH" in os.environ:  # a local copy, for reading offline
    mathjax_path = os.environ["MATHJAX_PATH"]

CONTENTS = {
    "Manual": "install problems constraints subsets radio sparse_eig estimators certificates sets "
    "methods statuses transforms models sweeps",
    "Reference": "api reference benchmarks paper architecture",
}
MODULES = "problems sets penalties couplings operators estimators diagnostics datasets plots"
FIRST = ["solve", "multistart", "sparse_eig", "sweep"]
FROM_SCIKIT_LEARN = (
    "set_fit_request, set_score_request, get_metadata_routing, set_output, get_params, "
    "set_params, get_feature_names_out, fit_transform"
)


def section(path):
    """A module's names in a table, and then each in full."""
    module = importlib.import_module(path)
    found = {name: getattr(module, name) for name in module.__all__}
    names = [name for name, value in found.items() if not inspect.ismodule(value)]
    names.sort(key=lambda name: ([*FIRST, name].index(name), inspect.isclass(found[name])))
    lines = [path, "-" * len(path), "", f".. automodule:: {path}", "   :no-members:", ""]
    lines += [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in names), ""]
    for name in names:
        lines.append(f".. auto{'class' if inspect.isclass(found[name]) else 'function'}:: {name}")
        if path.endswith("estimators") and inspect.isclass(found[name]):
            lines += ["   :inherited-members:", f"   :exclude-members: {FROM_SCIKIT_LEARN}"]
        lines.append("")
    return "\n" + "\n".join(lines)


def with_reference(app, page, source):
    if page == "docs/reference":
        paths = [project, *(f"{project}.{name}" for name in MODULES.split())]
        source[0] += "".join(map(section, paths))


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
    app.connect("source-read", with_reference)

"""Imports run one way, as docs/architecture.md lists the layers."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ipbc_jax"
LAYERS = [
    "_jax",
    "_linalg",
    "_status",
    "sets penalties operators",
    "_problem couplings _result",
    "_methods",
    "_driver diagnostics",
    "_eig",
    "_certificates",
    "problems datasets",
    "_sweep",
    "estimators plots _optax __init__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
ONLY_IN = {"sklearn": "estimators", "matplotlib": "plots"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_module_imports_from_a_layer_above():
    faults = []
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for top, *inner in imports(path):
            upward = top == "ipbc_jax" and LEVEL[inner[0] if inner else "__init__"] > LEVEL[owner]
            if upward or ONLY_IN.get(top, owner) != owner:
                faults.append((path.name, top, *inner))
    assert not faults


def test_the_top_holds_only_what_users_import_and_what_pickles_name():
    loose = {path.stem for path in PACKAGE.glob("_*.py")}
    assert loose == {"__init__", "_optax", "_result", "_status"}


MAY_CHANGE_WITH_JAX = re.compile(
    r"jax\.(extend|experimental|_src|core|interpreters|lib|custom_batching|enable_x64)\b"
    r"|jax\.(default_backend|typeof|__version)|\bjaxlib\b|\bxla_|compiler_options"
    r"|platform_dependent|optimization_barrier|\.eqns\b|\.as_text\b"
)


def names_used(source):
    """Every import, dotted name and keyword; comments and strings are left out."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute | ast.keyword):
            yield ast.unparse(node).partition("=")[0]


@pytest.mark.parametrize(
    "source", ["from jax import extend", "import jax.experimental", "f(compiler_options={})"]
)
def test_the_guard_sees_each_way_in(source):
    assert any(map(MAY_CHANGE_WITH_JAX.search, names_used(source)))


def test_one_folder_holds_all_that_may_change_with_jax():
    faults = {
        (str(path.relative_to(PACKAGE)), found[0])
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "_jax"
        for found in map(MAY_CHANGE_WITH_JAX.search, names_used(path.read_text()))
        if found and not found.string.startswith("ipbc_jax")
    }
    assert not faults


def test_what_jax_is_removing_is_named_only_where_versions_are_told_apart():
    being_removed = re.compile(r"\.jaxpr$|core\.ClosedJaxpr$|\.(literals|map_jaxpr)$")
    users = {
        path.name
        for path in PACKAGE.rglob("*.py")
        if any(map(being_removed.search, names_used(path.read_text())))
    }
    assert users == {"versions.py"}


def test_sweeps_know_nothing_of_solvers():
    used = {
        inner[0]
        for path in PACKAGE.glob("_sweep/*.py")
        for top, *inner in imports(path)
        if top == "ipbc_jax"
    }
    # Naming what is allowed keeps this test alert when another folder is added or renamed.
    assert used == {"_jax", "_result", "_status", "_sweep"}


@pytest.mark.slow
@pytest.mark.parametrize(("module", "extra"), [("estimators", "sklearn"), ("plots", "plot")])
def test_a_missing_extra_is_named(module, extra):
    program = (
        "import sys; sys.modules.update(sklearn=None, matplotlib=None, pandas=None)\n"
        f"import ipbc_jax; print('imported'); import ipbc_jax.{module}"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert run.stdout == "imported\n"
    assert f"`{extra}` extra" in run.stderr.splitlines()[-1]

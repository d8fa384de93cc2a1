"""Imports run one way, as docs/architecture.md lists the layers."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ipbc_jax"
LAYERS = [
    "_inputs _loops _memory _numerics _pytree _sharding _status _top_k",
    "_cpu_kernel _quick_compile",
    "sets penalties operators _proximal _qp _trust_region _truncated_cg",
    "_problem couplings _result",
    "_methods",
    "_driver diagnostics",
    "_eig problems datasets",
    "_sweep",
    "estimators plots _optax __init__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
ONLY_IN = {"sklearn": "estimators", "scipy": "estimators", "matplotlib": "plots"}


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


def test_sweeps_know_nothing_of_solvers():
    used = {
        inner[0]
        for path in PACKAGE.glob("_sweep/*.py")
        for top, *inner in imports(path)
        if top == "ipbc_jax"
    }
    assert not used & {"_problem", "_methods", "_driver", "_eig", "problems", "sets"}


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

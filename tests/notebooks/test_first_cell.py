"""The first cell installs the package where it is missing, and replaces nothing else."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
CELLS = {
    "".join(json.loads(path.read_text())["cells"][1]["source"])
    for path in ROOT.glob("notebooks/*.ipynb")
}


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "ipbc_jax", folder / "ipbc_jax", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "The package"]):
        run("git", *command, cwd=folder, check=True)
    return folder


@pytest.fixture
def first_cell(tmp_path):
    """Runs the cell in a new environment that sees every package of this one but ours."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env", check=True)
    (own,), others = tmp_path.glob("env/lib/*/site-packages"), tmp_path / "others"
    others.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "ipbc_jax" not in entry.name:
            (others / entry.name).symlink_to(entry)
    (own / "others.pth").write_text(str(others))
    (tmp_path / "content").mkdir()

    def run_cell(source=""):
        (cell,) = CELLS  # the same in every notebook
        cell = re.sub(r'(?m)^SOURCE = ""', lambda _: f"SOURCE = {str(source)!r}", cell)
        program = f"{cell}\nimport ipbc_jax.estimators, ipbc_jax.plots"
        done = run(tmp_path / "env/bin/python", "-I", "-c", program, cwd=tmp_path / "content")
        return done, {path.name.split("-")[0] for path in own.glob("*.dist-info")}

    return run_cell


def test_from_an_uploaded_wheel(first_cell, repository, tmp_path):
    build = ["-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path / "content", repository]
    run(sys.executable, *build, check=True)
    done, installed = first_cell()
    assert (done.returncode, installed) == (0, {"ipbc_jax"}), done.stderr


@pytest.mark.parametrize("form", ["git+file://{}", "file://{}/.git", "{}"])
def test_from_a_git_url_or_a_clone(first_cell, repository, form):
    done, installed = first_cell(form.format(repository))
    assert (done.returncode, installed) == (0, {"ipbc_jax"}), done.stderr


@pytest.mark.parametrize("source", ["", "missing.whl"])
def test_with_neither_it_says_what_to_set(first_cell, source):
    done, installed = first_cell(source)
    assert not installed
    assert re.search("Set SOURCE.*git URL.*upload.*wheel", done.stderr.splitlines()[-1])

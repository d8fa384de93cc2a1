"""Sweeps of real solvers resume after an upgrade, and on another number of devices."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax._sweep.devices import Runner
from tests.stored.sweeps import CONSTRAINED, INPUTS, TRIALS

HERE = Path(__file__).parent


def assert_resumes(name, folder):
    stored = ipbc.load_checkpoint(folder)[1]
    whole = ipbc.sweep(TRIALS[name], INPUTS, 4, folder)
    np.testing.assert_array_equal(whole.x[:4], stored.x)
    assert whole.converged.all()
    if name != "eig":
        np.testing.assert_allclose(whole.value, INPUTS**-0.5)


@pytest.mark.parametrize("name", TRIALS)
@pytest.mark.parametrize("release", ["0cb4ccc", "90c5bc7"])
def test_a_released_checkpoint_resumes(release, name, tmp_path):
    assert_resumes(name, shutil.copytree(HERE / release / name, tmp_path / name))


@pytest.mark.parametrize("name", ["subject_to", pytest.param("polyhedron", marks=pytest.mark.slow)])
def test_a_released_checkpoint_of_a_constrained_sweep_resumes(name, tmp_path):
    folder = shutil.copytree(HERE / "90c5bc7" / name, tmp_path / name)
    stored = ipbc.load_checkpoint(folder)[1]
    whole = ipbc.sweep(CONSTRAINED[name], INPUTS, 4, folder)
    np.testing.assert_array_equal(whole.x[:4], stored.x)
    assert whole.converged.all()
    np.testing.assert_allclose(whole.value, 1.5 / (INPUTS + 0.75**2), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("several_devices")
def test_one_devices_checkpoint_resumes_on_four_with_nothing_recomputed(tmp_path, monkeypatch):
    settings = {"JAX_NUM_CPU_DEVICES": "1", "JAX_ENABLE_X64": "1"}
    settings |= {"JAX_NUMPY_DTYPE_PROMOTION": "strict", "JAX_NUMPY_RANK_PROMOTION": "raise"}
    command = [sys.executable, "-m", "tests.stored.sweeps", tmp_path]
    subprocess.run(command, env=os.environ | settings, cwd=HERE.parents[1], check=True)
    computed, run = [], Runner.__call__
    monkeypatch.setattr(Runner, "__call__", lambda *args: computed.extend(args[1]) or run(*args))
    for name in TRIALS:
        assert_resumes(name, tmp_path / name)
    assert computed == [4, 5, 6, 7] * len(TRIALS)
    with pytest.raises(ValueError, match="another computation"):
        ipbc.sweep(lambda c: TRIALS["solve"](c + 1e-12), INPUTS, 4, tmp_path / "solve")

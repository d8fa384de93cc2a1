import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ipbc_jax._sweep import load_checkpoint, sweep
from tests.sweep.stand_ins import assert_trees_close, keys, simulate, simulated


@contextlib.contextmanager
def worker(*arguments, devices):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
    }
    with subprocess.Popen(
        [sys.executable, "-m", "tests.sweep.worker", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_exits(process, code):
    _, errors = process.communicate(timeout=120)
    assert process.returncode == code, errors


@pytest.mark.slow
def test_a_sweep_killed_on_four_devices_resumes_on_one(tmp_path, batches):
    with worker("killed", tmp_path, devices=4) as process:
        assert_exits(process, -signal.SIGKILL)
    assert load_checkpoint(tmp_path)[0].tolist() == list(range(8))
    outputs = sweep(simulate, keys(11), 3, tmp_path)
    assert batches == [[8, 9, 10]]
    assert_trees_close(outputs, simulated(11))


@pytest.mark.slow
def test_two_hosts_resume_and_fail_together(tmp_path):
    expected = sweep(simulate, keys(11), 3, tmp_path / "0")
    (tmp_path / "0" / "trials-00000003-00000005.npz").unlink()
    (tmp_path / "0" / "trials-00000009-00000010.npz").unlink()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        worker("host", tmp_path, port, 0, devices=2) as first,
        worker("host", tmp_path, port, 1, devices=2) as second,
    ):
        assert_exits(first, 0)
        assert_exits(second, 0)
    assert_trees_close(load_checkpoint(tmp_path / "0")[1], expected)
    assert len(list((tmp_path / "0").iterdir())) == 4
    assert not (tmp_path / "1").exists()

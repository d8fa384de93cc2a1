import jax
import pytest

from ipbc_jax._jax import threads
from ipbc_jax._sweep.devices import Runner


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    """Batch sizes round up to the device count, and these tests name exact batches."""
    first = jax.devices()[:1]
    monkeypatch.setattr(jax, "devices", lambda: first)
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    monkeypatch.setattr(threads, "cores_a_device", lambda: 1)


@pytest.fixture
def batches(monkeypatch):
    """The trials of every batch that is computed, in order."""
    seen, run = [], Runner.__call__

    def record(self, trials):
        seen.append(trials.tolist())
        return run(self, trials)

    monkeypatch.setattr(Runner, "__call__", record)
    return seen


@pytest.fixture
def compiled(monkeypatch):
    """Every executable that a sweep compiles."""
    seen, compile_batch = [], Runner._compile

    def record(self):
        seen.append(compile_batch(self))
        return seen[-1]

    monkeypatch.setattr(Runner, "_compile", record)
    return seen

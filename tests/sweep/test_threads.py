import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipbc_jax._jax import threads
from ipbc_jax._sweep import load_checkpoint, sweep
from tests.sweep.stand_ins import square_root


@pytest.fixture
def overlapped(monkeypatch):
    """Three cores a device, and a list that gains an entry whenever a sweep uses them."""
    calls, original = [], threads.as_finished
    monkeypatch.setattr(threads, "cores_a_device", lambda: 3)
    monkeypatch.setattr(threads, "as_finished", lambda *args: calls.append(args) or original(*args))
    return calls


def test_overlapping_batches_keep_their_order_and_precision(overlapped, dtype, tmp_path):
    squares = np.linspace(1, 9, 5000)
    result = sweep(square_root, squares, checkpoint=tmp_path)
    assert overlapped
    assert result.value.dtype == dtype
    np.testing.assert_allclose(result.value, np.sqrt(squares), rtol=1e-5)
    np.testing.assert_array_equal(load_checkpoint(tmp_path)[1].value, result.value)


@pytest.mark.parametrize(("stack", "overlaps"), [((), True), ((2,), False)])
def test_batched_factorisations_never_overlap(overlapped, stack, overlaps):
    matrix = np.broadcast_to(np.diag(np.arange(1.0, 61)), (*stack, 60, 60))
    tops = sweep(lambda a: jnp.linalg.eigvalsh(a * matrix).max(), np.arange(1.0, 25))
    np.testing.assert_allclose(tops, 60 * np.arange(1, 25))
    assert bool(overlapped) == overlaps


def test_callbacks_never_overlap(overlapped):
    sweep(lambda a: jax.pure_callback(np.negative, a, a, vmap_method="expand_dims"), np.ones(24))
    assert not overlapped


def test_a_slow_job_does_not_hold_up_the_others():
    others_done = threading.Event()

    def prepare(task):
        return lambda: others_done.wait(60) if task == 0 else True

    order = []
    for task, in_time in threads.as_finished(prepare, range(8), 2):
        assert in_time
        order.append(task)
        if len(order) == 7:
            others_done.set()
    assert sorted(order[:-1]) == list(range(1, 8))

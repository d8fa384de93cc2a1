"""What a disconnection loses, by a simulated clock that each batch advances."""

import jax
import numpy as np
import pytest

from ipbc_jax._jax import fast_paths
from ipbc_jax._sweep import checkpoint, load_checkpoint, pacing, storage, sweep
from ipbc_jax._sweep.devices import Runner

ALL_DEVICES = jax.devices


class Clock:
    """A batch takes `latency`, and `cost` for each of its trials."""

    def __init__(self, monkeypatch, cost, latency=0.0, is_cpu=True, limit=np.inf):
        self.now, self.saves, self.widths = 0.0, [0.0], []
        run, write = Runner.__call__, storage.write_batch

        def timed(runner, trials):
            if self.now > limit:
                raise KeyboardInterrupt
            self.now += latency + cost * len(trials)
            self.widths.append(runner.batching.width)
            return run(runner, trials)

        monkeypatch.setattr(Runner, "__call__", timed)
        monkeypatch.setattr(Runner, "compile_seconds", 10.0)
        monkeypatch.setattr(
            storage, "write_batch", lambda *a: self.saves.append(self.now) or write(*a)
        )
        monkeypatch.setattr(fast_paths, "is_cpu", lambda: is_cpu)
        for module in (pacing, checkpoint):
            monkeypatch.setattr(module, "monotonic", lambda: self.now)


def double(a):
    return 2 * a


@pytest.mark.parametrize("is_cpu", [True, False], ids=["CPU", "accelerator"])
@pytest.mark.parametrize(("count", "cost"), [(4000, 0.01), (4000, 0.5), (1500, 10.0)])
def test_little_is_lost_and_few_files_are_kept(is_cpu, count, cost, monkeypatch, tmp_path):
    clock, inputs = Clock(monkeypatch, cost, is_cpu=is_cpu), np.arange(count)
    np.testing.assert_array_equal(sweep(double, inputs, checkpoint=tmp_path), 2 * inputs)
    np.testing.assert_array_equal(load_checkpoint(tmp_path)[1], 2 * inputs)
    gaps = np.diff(clock.saves)
    assert gaps[0] <= cost * pacing.FIRST_WIDTH
    assert gaps[1:].max() <= 65
    assert len(set(clock.widths)) <= 3
    assert len(list(tmp_path.iterdir())) <= 257


@pytest.mark.parametrize(("latency", "widths"), [(0.01, [32]), (1.0, [32, 500])])
def test_an_accelerator_widens_only_if_that_repays_compiling(
    latency, widths, monkeypatch, tmp_path
):
    clock = Clock(monkeypatch, 0.0, latency, is_cpu=False)
    sweep(double, np.arange(2000), checkpoint=tmp_path)
    assert sorted(set(clock.widths)) == widths


@pytest.mark.parametrize("latency", [10.0, 30.0, 300.0])
def test_a_slow_trial_does_not_leave_an_accelerator_idle(latency, monkeypatch, tmp_path):
    clock = Clock(monkeypatch, 0.0, latency, is_cpu=False)
    sweep(double, np.arange(4000), checkpoint=tmp_path)
    assert len(clock.widths) <= 10


def test_an_interrupted_sweep_keeps_every_finished_batch(monkeypatch, tmp_path):
    inputs = np.arange(20_000)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        Clock(patch, 1.0, limit=100)
        sweep(double, inputs, 1, tmp_path)
    assert load_checkpoint(tmp_path)[0].tolist() == list(range(101))
    assert len(list(tmp_path.iterdir())) == 2
    np.testing.assert_array_equal(sweep(double, inputs, checkpoint=tmp_path), 2 * inputs)


def test_part_of_a_batch_is_spread_over_the_devices(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "devices", ALL_DEVICES)
    monkeypatch.setattr(jax, "device_count", lambda: len(ALL_DEVICES()))
    inputs = np.arange(3001)
    np.testing.assert_array_equal(sweep(double, inputs, checkpoint=tmp_path), 2 * inputs)

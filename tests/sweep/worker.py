"""Sweeps that need a process of their own: `python -m tests.sweep.worker ROLE DIRECTORY ...`."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from ipbc_jax._sweep import devices, storage, sweep
from tests.sweep.stand_ins import assert_trees_close, keys, simulate, simulated


def check(count, **options):
    assert_trees_close(sweep(simulate, keys(count), **options), simulated(count))


def killed(directory):
    """Run on four devices, then die with the third batch of a checkpoint written but unnamed."""
    assert jax.device_count() == 4
    check(1)
    check(11)
    for executable, _ in devices._executables.values():
        assert len(executable.output_shardings[0].device_set) == 4
        assert not any(name in executable.as_text() for name in ("all-reduce", "all-gather"))

    def die_at_the_third(_):
        if len(list(directory.iterdir())) == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = die_at_the_third
    sweep(simulate, keys(11), 4, directory)


def host(directory, port, rank):
    rank = int(rank)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, initialization_timeout=60, coordinator_bind_address=address
    )
    assert jax.device_count() == 4
    check(3)
    # The hosts share no disk: only the first one's directory holds anything.
    directory = directory / str(rank)
    for _ in range(2):
        check(11, batch_size=4, checkpoint=directory)
    with pytest.raises(ValueError, match="other inputs"):
        sweep(simulate, keys(3), checkpoint=directory)
    with pytest.raises(ValueError, match="disagree on inputs"):
        sweep(lambda a: a, np.arange(3 + rank))

    def fail(*_):
        raise OSError("disk full")

    storage.write_batch = fail
    with pytest.raises((OSError, RuntimeError), match="disk full"):
        sweep(simulate, keys(3), checkpoint=directory.with_suffix(".full"))
    jax.distributed.shutdown()


if __name__ == "__main__":
    {"killed": killed, "host": host}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])

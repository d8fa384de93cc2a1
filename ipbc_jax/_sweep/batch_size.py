"""How many trials a device should run at once."""

import math
from typing import Any, NamedTuple

from ipbc_jax._jax.memory import bytes_needed

# On a CPU, larger trials share the cores within each operation, and run alone.
_CPU_BYTES = 4 * 2**20
# There vmap only saves the cost of starting each operation, and loses the wait for the slowest.
_CPU_VMAP_BYTES = 160_000
_NARROWEST_VMAP = 8
# The estimate ignores padding and library workspace, and other arrays live on the device too.
_SHARE_OF_DEVICE_MEMORY = 0.25
_ASSUMED_DEVICE_BYTES = 4 * 2**30
# A vmapped loop runs until its slowest member ends, so even tiny trials are split up.
_MOST_ON_CPU = 256
_MOST_ON_ACCELERATOR = 4096


class Batching(NamedTuple):
    """How one device works through its trials."""

    size: int  # trials in a batch
    width: int  # how many of them are vmapped together; it divides `size`
    threads: int = 1  # batches in progress at once


def choose_batching(jaxpr: Any, num_trials: int, device: Any, cores: int = 1) -> Batching:
    """The plan for a device that has `num_trials` trials of this program to run."""
    if device.platform == "cpu":
        budget, most = _CPU_BYTES, _MOST_ON_CPU
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
        budget, most = int(memory * _SHARE_OF_DEVICE_MEMORY), _MOST_ON_ACCELERATOR
    trial_bytes = bytes_needed(jaxpr)
    largest = max(1, min(most, budget // max(trial_bytes, 1)))
    if device.platform != "cpu":
        size = _even_share(num_trials, largest)
        return Batching(size, size)
    threads = cores if trial_bytes <= budget else 1
    size = _even_share(num_trials, min(largest, math.ceil(num_trials / threads)))
    widest = _CPU_VMAP_BYTES // max(trial_bytes, 1)
    width = _even_share(size, widest) if widest >= _NARROWEST_VMAP else 1
    return Batching(math.ceil(size / width) * width, width, threads)


def _even_share(total: int, most: int) -> int:
    """The size of equal parts of at most `most`, which leave the least padding in the last."""
    return math.ceil(total / math.ceil(total / most))

"""How many trials a device should run at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

# On a CPU, larger trials share the cores within each operation, and run alone.
_CPU_BYTES = 4 * 2**20
# There vmap only saves the cost of starting each operation, and loses the wait for the slowest.
_CPU_VMAP_BYTES = 160_000
_NARROWEST_VMAP = 8
# Libraries need workspace, and other arrays live on the device too.
_SHARE_OF_DEVICE_MEMORY = 0.5
# A vmapped loop runs until its slowest member ends, so even tiny trials are split up.
_MOST_ON_CPU = 256
_MOST_ON_ACCELERATOR = 4096


class Batching(NamedTuple):
    """How one device works through its trials."""

    size: int  # trials in a batch
    width: int  # how many of them are vmapped together; it divides `size`
    threads: int = 1  # batches in progress at once
    may_widen: bool = False  # whether a greater width would fit, and be faster


def for_a_cpu(num_trials: int, trial_bytes: int, cores: int, most_width: int) -> Batching:
    """The plan for trials whose operations, before any are fused, hold `trial_bytes` each."""
    trial_bytes = max(trial_bytes, 1)
    threads = cores if trial_bytes <= _CPU_BYTES else 1
    largest = min(_MOST_ON_CPU, _CPU_BYTES // trial_bytes, math.ceil(num_trials / threads))
    size, widest = _even_share(num_trials, largest), _CPU_VMAP_BYTES // trial_bytes
    width = _even_share(size, min(widest, most_width)) if widest >= _NARROWEST_VMAP else 1
    return Batching(math.ceil(size / width) * width, width, threads)


def for_an_accelerator(
    num_trials: int, memory: int, batch_bytes: Callable[[Batching], int | None], most_width: int
) -> Batching:
    """The largest batch that fits, by the compiler's own count; None says that it gave up."""
    budget = memory * _SHARE_OF_DEVICE_MEMORY
    size = wanted = _even_share(num_trials, min(_MOST_ON_ACCELERATOR, most_width))
    while size > 1:
        needed = batch_bytes(Batching(size, size))
        if needed is not None and needed <= budget:
            break
        size = _even_share(
            num_trials, int(size * (0.125 if needed is None else 0.9 * budget / needed))
        )
    is_largest = size < wanted or size == _even_share(num_trials, _MOST_ON_ACCELERATOR)
    return Batching(size, size, may_widen=not is_largest)


def _even_share(total: int, most: int) -> int:
    """The size of equal parts of at most `most`, which leave the least padding in the last."""
    return math.ceil(total / math.ceil(total / max(most, 1)))

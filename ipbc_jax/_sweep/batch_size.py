"""How many trials a device should run at once."""

import math
import weakref
from typing import Any, NamedTuple

from jax.extend.core import Literal

from ipbc_jax._jax.versions import jaxprs_in_params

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

_peaks: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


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
    trial_bytes = sum(map(_bytes, jaxpr.invars)) + _peak_bytes(jaxpr)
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


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _peak_bytes(jaxpr: Any) -> int:
    """The most memory that the jaxpr's own values hold at one time, if nothing is fused."""
    if jaxpr in _peaks:
        return _peaks[jaxpr]
    last_use = {
        variable: position
        for position, atoms in enumerate([*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars])
        for variable in atoms
        if not isinstance(variable, Literal)
    }
    freed_after = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        inner = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        if equation.primitive.name == "cond":
            # vmap gives each trial a copy of every operand of a branch, shared or not.
            inner += sum(map(_bytes, equation.invars))
        for variable in equation.outvars:
            live += _bytes(variable)
            freed_after[last_use.get(variable, position)] += _bytes(variable)
        peak = max(peak, live + inner)
        live -= freed_after[position]
    # Outputs that are constants are copied for every trial as well.
    _peaks[jaxpr] = max(peak, sum(map(_bytes, jaxpr.outvars)))
    return _peaks[jaxpr]

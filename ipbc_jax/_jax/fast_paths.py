"""CPU fast paths, which lean on how XLA compiles for a CPU. Each has a plain route beside it.

One stays only while `benchmarks/fast_paths.py`, which switches each off, shows a gain of 1.5 times.
"""

from collections.abc import Callable
from typing import Any

import jax

from ipbc_jax._jax.backend import by_platform

_NAMES = ("one kernel", "float32 ranking", "quick compile", "threaded sweeps", "fixed support")
ENABLED = dict.fromkeys(_NAMES, True)


def on_cpu(name: str, fast: Callable[..., Any], plain: Callable[..., Any], *args: Any) -> Any:
    """`fast(*args)` in a program compiled for a CPU, and `plain(*args)` in any other."""
    return by_platform(fast, plain, *args) if ENABLED[name] else plain(*args)


def is_cpu() -> bool:
    """Whether the default device is a CPU. It may steer a cost, never what is correct."""
    return jax.default_backend() == "cpu"

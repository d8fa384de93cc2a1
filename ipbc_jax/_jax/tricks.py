"""Shortcuts that lean on how XLA compiles for a CPU. Each has a plain route beside it.

A trick stays only while `benchmarks/tricks.py`, which switches each off, shows a gain of 1.5 times.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

ENABLED = dict.fromkeys(
    ("one kernel", "float32 ranking", "streamed rows", "quick compile", "threaded sweeps"), True
)


def on_cpu(trick: str, special: Callable[..., Any], plain: Callable[..., Any], *args: Any) -> Any:
    """`special(*args)` in a program compiled for a CPU, and `plain(*args)` in any other."""
    if not ENABLED[trick]:
        return plain(*args)
    return lax.platform_dependent(*args, cpu=special, default=plain)


def is_cpu() -> bool:
    """Whether the default device is a CPU. It may steer a cost, never what is correct."""
    return jax.default_backend() == "cpu"

"""Arrays and random keys, on their way between devices and the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils


def is_key(value: Any) -> bool:
    """Whether this is an array of typed PRNG keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_impl(value: Any) -> str | None:
    """The name of a key's generator; None for any other array."""
    return str(jax.random.key_impl(value)) if is_key(value) else None


def unwrap_key(value: Any) -> Any:
    """A key's integer data; any other array as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def wrap_key(data: Any, impl: str | None) -> Any:
    """Undo `unwrap_key`."""
    return data if impl is None else jax.random.wrap_key_data(data, impl=impl)


def to_host(value: Any) -> np.ndarray:
    """The whole array in this process's memory, with keys unwrapped."""
    value = unwrap_key(value)
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        value = multihost_utils.process_allgather(value, tiled=True)
    return np.asarray(value)

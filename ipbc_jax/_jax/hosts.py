"""Keep the processes of `jax.distributed` in step. With one process, these cost nothing."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

# Messages pass through the devices, which may have less memory than the host.
_MESSAGE_BYTES = 2**24


def is_first() -> bool:
    """Whether this process is the one that shows progress and owns the checkpoint."""
    return jax.process_index() == 0


def from_first(array: np.ndarray) -> np.ndarray:
    """The first process's array, bit for bit. Every process passes the same shape and dtype."""
    if jax.process_count() == 1 or array.size == 0:
        return array
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    received = np.empty_like(raw)
    for start in range(0, raw.size, _MESSAGE_BYTES):
        piece = slice(start, start + _MESSAGE_BYTES)
        received[piece] = multihost_utils.broadcast_one_to_all(raw[piece])
    return received.view(array.dtype).reshape(array.shape)


def on_first(action: Callable[[], Any]) -> Any:
    """Run `action` on the first process; all get its JSON-compatible result, or its failure."""
    if jax.process_count() == 1:
        return action()
    result, failure = None, None
    if is_first():
        try:
            result = action()
        except Exception as error:  # Raising here would leave the others waiting for ever.
            failure = error
    message = None if failure is None else str(failure)
    result, message, is_refusal = _share([result, message, isinstance(failure, ValueError)])
    if failure is not None:
        raise failure
    if message is not None:
        raise (ValueError if is_refusal else RuntimeError)(f"On process 0: {message}")
    return result


def require_agreement(digests: dict[str, str]) -> None:
    """Raise on every process unless each of these hex digests is the same on all."""
    mine = np.array([list(bytes.fromhex(digest)) for digest in digests.values()], np.uint8)
    matches = (multihost_utils.process_allgather(mine) == mine).all(axis=(0, 2))
    differing = [name for name, match in zip(digests, matches, strict=True) if not match]
    if differing:
        raise ValueError(
            f"The processes disagree on {' and '.join(differing)}. "
            "Every process must make the same call to sweep, with all the trials."
        )


def _share(value: Any) -> Any:
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    length = from_first(np.array([text.size]))[0]
    return json.loads(from_first(text if is_first() else np.zeros(length, np.uint8)).tobytes())

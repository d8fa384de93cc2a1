"""Data on their way to JAX: in a precision that it has, and padded to share compilations."""

from typing import Any

import jax
import numpy as np

from ipbc_jax._jax.backend import has_float64
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.operators._sparse import Entries

_SMALLEST_STEP = 64
_ALIGNMENT = 64  # bytes; JAX on a CPU copies any array that is aligned less well


def bucket(count: int) -> int:
    """`count` rounded up to a multiple of 64 or, if it is large, by at most a quarter."""
    step = max(1 << max(count.bit_length() - 3, 0), _SMALLEST_STEP)
    return max(-(-count // step), 1) * step


def padded_rows(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`matrix[order]`, followed by rows of zeros up to a height that `order` does not affect."""
    size = bucket(len(matrix)) * matrix.shape[1] * matrix.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    padded = memory[start : start + size].view(matrix.dtype).reshape(-1, matrix.shape[1])
    np.take(matrix, order, axis=0, out=padded[: len(order)], mode="clip")  # "raise" would buffer
    padded[len(order) :] = 0
    return padded


def solving_dtype(dtype: Any) -> np.dtype:
    """The data's precision, or float32 on a device that has no other."""
    return np.dtype(dtype if has_float64() else np.float32)


def precision_of(dtype: Any) -> Any:
    """A context in which JAX computes in this dtype, however the user has configured it."""
    return enable_x64(dtype == np.float64)


def on_device(matrix: Any, dtype: Any, room: int) -> Any:
    """The matrix in this dtype; if it is sparse, with its entries padded to `room` or more."""
    matrix = matrix.astype(dtype, copy=False)
    if not isinstance(matrix, np.ndarray):
        listed = matrix.tocoo()
        parts = listed.data, listed.row.astype(np.int32), listed.col.astype(np.int32)
        padding = (0, bucket(max(room, listed.nnz)) - listed.nnz)
        values, rows, columns = (
            np.pad(part, padding, constant_values=filler)
            for part, filler in zip(parts, (0, *listed.shape), strict=True)
        )
        matrix = Entries(values, rows, columns, listed.shape)
    with precision_of(dtype):
        return jax.device_put(matrix)

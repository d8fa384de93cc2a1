"""Remove the asymmetry that an accelerator's default products leave in a float32 matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.inputs import is_concrete, working_dtype
from ipbc_jax._jax.sharding import automatic_sharding
from ipbc_jax._linalg.vectors import with_derivative_of

_PRODUCT_ROUNDING = 2.0**-7  # the spacing of bfloat16, to which a TPU rounds each factor
_HARMLESS = 1e-5  # well below the solvers' tolerance in float32
_SAMPLED_ROWS = 8
# On a CPU, transposing a larger matrix takes about as long as the search.
_LARGEST_TRACED_ON_A_CPU = 512


def symmetrized(matrix: Any) -> Any:
    """The matrix, or stack of them, with each pair that differs only by rounding at its mean.

    Other pairs stay as they are, for the inspection to refuse.
    """
    if working_dtype(matrix) != np.float32:
        return matrix
    if isinstance(matrix, np.ndarray) or (fast_paths.is_cpu() and _is_on_one_device(matrix)):
        is_needed = _shows_rounding(np.asarray(matrix))
    else:
        is_needed = matrix.shape[-1] <= _LARGEST_TRACED_ON_A_CPU or not fast_paths.is_cpu()
    return _averaged(matrix) if is_needed else matrix


def _is_on_one_device(matrix: jax.Array) -> bool:
    return is_concrete(matrix) and len(matrix.devices()) == 1


def _shows_rounding(matrix: np.ndarray) -> bool:
    """Rounding touches every row, so a few of them reveal it."""
    rows = slice(None, None, max(matrix.shape[-1] // _SAMPLED_ROWS, 1))
    roots = np.sqrt(np.abs(np.diagonal(matrix, 0, -2, -1)))
    with np.errstate(invalid="ignore", over="ignore"):
        skew = np.abs(matrix[..., rows, :] - matrix[..., rows].swapaxes(-2, -1).conj())
        return bool(np.any(skew > _HARMLESS * roots[..., rows, None] * roots[..., None, :]))


@jax.jit
@automatic_sharding
def _averaged(matrix: jax.Array) -> jax.Array:
    M = lax.stop_gradient(matrix)
    mirrored = M.swapaxes(-2, -1).conj()
    # The error in an inner product follows the lengths of its factors, however small it is itself.
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(M, 0, -2, -1)))
    sizes = jnp.maximum(roots[..., None] * roots[..., None, :], jnp.minimum(abs(M), abs(mirrored)))
    is_rounding = jnp.abs(M - mirrored) <= _PRODUCT_ROUNDING * sizes
    return with_derivative_of(jnp.where(is_rounding, M / 2 + mirrored / 2, M), matrix)

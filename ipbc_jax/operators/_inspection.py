"""Find NaN and asymmetry in a matrix, reading it as little as will do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.complex_parts import mixing_with_reals
from ipbc_jax._jax.inputs import cast_floats, is_concrete, working_dtype
from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import conj, full_precision, reduce_together
from ipbc_jax._status import Status, first_of
from ipbc_jax.operators._base import Dense, Operator, Scaled
from ipbc_jax.operators._gram import Gram

_LARGEST_COMPARED_IN_FULL = 512
_SMALLEST_SCREENED = 128
# Relative asymmetry that rounding explains, allowing for a matrix computed in float32.
_ASYMMETRY = 3e-5


def inspect_matrix(matrix: Operator, scale: jax.Array) -> tuple[Status, jax.Array]:
    """A matrix's faults, and an estimate of each scaled row's size, from two products.

    A NaN anywhere shows in a product, and u'Mv differs from (v'Mu)' unless M is Hermitian.
    """
    size, scaled = scale.size, Scaled(matrix, scale)
    is_small = isinstance(matrix, Dense) and size <= _LARGEST_COMPARED_IN_FULL
    uniform = np.random.default_rng(0).uniform(-1.0, 1.0, (size, 2))
    # No entry is so small as to hide a fault.
    probes = jnp.asarray(uniform + np.sign(uniform), scale.dtype)
    u, v = probes.T
    # One pass for both products pays only once the matrix has outgrown the cache.
    products = (scaled._times(u), scaled._times(v)) if is_small else scaled._times_each(probes).T
    Mu, Mv = lax.stop_gradient(products)
    row_sizes = (jnp.abs(Mu) + jnp.abs(Mv)) / 2
    mismatch, total, nonfinite = reduce_together(
        (u * Mv - v * conj(Mu), row_sizes), (~jnp.isfinite(row_sizes),)
    )
    if isinstance(matrix, Gram):
        asymmetric: Any = False
    elif not is_small:
        asymmetric = jnp.abs(mismatch) > _ASYMMETRY * 2 * total / size**0.5
    elif size < _SMALLEST_SCREENED or scale.dtype != jnp.float64:
        asymmetric = _differs_from_transpose(matrix, scale)
    else:  # in float64, a single entry that is out stands well clear of the products' rounding
        suspect = jnp.abs(mismatch) > 4 * jnp.finfo(scale.dtype).eps * total
        asymmetric = run_if(suspect, lambda _: _differs_from_transpose(matrix, scale), suspect)
    status = first_of(
        (nonfinite, Status.NONFINITE_INPUT),
        (matrix._is_invalid(), Status.INVALID_PARAMETER),
        (asymmetric, Status.ASYMMETRIC),
    )
    return status, row_sizes


def _differs_from_transpose(dense: Any, scale: jax.Array) -> jax.Array:
    M = scale[:, None] * dense.matrix * scale[None, :]
    skew, peak = reduce_together(maxima=(jnp.abs(M - conj(M).T), jnp.abs(M)))
    return skew > _ASYMMETRY * peak


def raise_for_matrices(status: Status, **matrices: Operator) -> None:
    """Name the matrix behind a status, where one is to blame and can be read."""
    blamed = (int(Status.NONFINITE_INPUT), int(Status.ASYMMETRIC))
    if is_concrete(status) and int(status) in blamed and is_concrete(matrices):
        _name_culprit(status, matrices)


@full_precision
def _name_culprit(status: Status, matrices: dict[str, Operator]) -> None:
    dtype = working_dtype(matrices)
    for name, matrix in cast_floats(matrices, dtype).items():
        size = jnp.abs(matrix._diagonal(dtype))
        scale = lax.rsqrt(jnp.where((size > 0) & jnp.isfinite(size), size, 1.0))
        with mixing_with_reals(matrix._is_complex()):
            if inspect_matrix(matrix, scale)[0] != status:
                continue
        if status == Status.ASYMMETRIC and matrix._is_complex():
            raise ValueError(
                f"{name} is not Hermitian. Pass ({name} + {name}.conj().T) / 2 if you mean that."
            )
        if status == Status.ASYMMETRIC:
            raise ValueError(
                f"{name} is not symmetric. Pass ({name} + {name}.T) / 2 if you mean that."
            )
        raise ValueError(f"{name} holds NaN or infinity. Remove or fill those entries.")

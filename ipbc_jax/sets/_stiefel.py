"""Matrices with orthonormal columns."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.complex_parts import joined, split
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._linalg.vectors import scale_of
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._phases import on_parts
from ipbc_jax.sets._points import as_point


def _svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    # LAPACK may not return from non-finite input.
    finite = jnp.isfinite(matrix)
    u, values, vt = jnp.linalg.svd(jnp.where(finite, matrix, 0.0), full_matrices=False)
    return jnp.where(jnp.all(finite), u, jnp.nan), values, vt


@jax.custom_jvp
@full_precision
def _polar_factor(matrix: jax.Array) -> jax.Array:
    u, _, vt = _svd(matrix)
    return u @ vt


@_polar_factor.defjvp
@full_precision
def _polar_factor_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Divides by sums of singular values, where the SVD's own derivative has differences."""
    u, values, vt = _svd(primals[0])
    negligible = float(jnp.finfo(values.dtype).eps) * values[0]

    def inverse(value: jax.Array) -> jax.Array:
        return (1 / jnp.where(value > negligible, value, jnp.inf)).astype(u.dtype)

    change = tangents[0] @ vt.conj().T
    inside = u.conj().T @ change
    rotation = (inside - inside.conj().T) * inverse(values[:, None] + values[None, :])
    outside = (change - u @ inside) * inverse(values)[None, :]
    return u @ vt, (u @ rotation + outside) @ vt


def _on_matrices(function: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """Apply a function to each matrix in the last two axes; a vector is one column."""
    shape = arrays[0].shape
    rows, columns = shape[-2:] if len(shape) >= 2 else (arrays[0].size, 1)
    if rows < columns:
        raise ValueError(
            f"The feasible set is empty: x has shape {shape}, and {columns} columns of length "
            f"{rows} cannot be orthonormal. Transpose x."
        )
    stacks = [array.reshape(-1, rows, columns) for array in arrays]
    return jax.vmap(function)(*stacks).reshape(shape)


class Stiefel(Set):
    """The matrices {X : X'X = I}. The projection of U S V' is U V'. ' conjugates too.

    In a pytree or a stack of matrices each one is constrained by itself.

    >>> print(Stiefel().project([[2, 0], [0, 3], [0, 0]]) + 0.0)
    [[1. 0.]
     [0. 1.]
     [0. 0.]]
    """

    _described = "whole"
    _may_have_rays = False
    _numbers = "either"

    @on_parts
    def project(self, x: Any) -> Any:
        def nearest(matrix: jax.Array) -> jax.Array:
            return _polar_factor(matrix / scale_of(matrix).astype(matrix.dtype))

        return split(jax.tree.map(lambda leaf: _on_matrices(nearest, leaf), joined(as_point(x))))

    @full_precision
    def _tangent(self, x: Any, direction: Any) -> Any:
        def tangent(frame: jax.Array, change: jax.Array) -> jax.Array:
            inside = frame.conj().T @ change
            return change - frame @ (inside + inside.conj().T) / 2

        pair = joined(x), joined(direction)
        return split(jax.tree.map(lambda *leaves: _on_matrices(tangent, *leaves), *pair))

    def _constraints(self, x: Any) -> ConstraintValues:
        def products(leaf: jax.Array) -> Iterator[ConstraintValues]:
            frames = leaf if leaf.ndim >= 2 else leaf.reshape(-1, 1)
            i, j = np.triu_indices(frames.shape[-1])
            entries = (frames.conj().mT @ frames)[..., i, j]
            yield ConstraintValues.between(entries.real, i == j, i == j)
            if jnp.iscomplexobj(leaf):
                yield ConstraintValues.between(entries.imag[..., np.flatnonzero(i < j)], 0.0, 0.0)

        constraints = [each for leaf in jax.tree.leaves(joined(x)) for each in products(leaf)]
        return ConstraintValues.joined(constraints, constraints[0].values.dtype)

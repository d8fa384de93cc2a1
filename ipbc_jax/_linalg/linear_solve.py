"""The linear solve behind implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.equilibration import equilibrating, equilibrating_both_sides
from ipbc_jax._linalg.numerics import divide, length
from ipbc_jax._linalg.pseudoinverse import pseudoinverse

Linear = Callable[[jax.Array], jax.Array]

_LARGEST_DIRECT = 256
_KRYLOV_SIZE = 60
_MAX_RESTARTS = 200


def solve_linear(apply: Linear, rhs: jax.Array, like: jax.Array) -> jax.Array:
    """A y with apply(y) = rhs, where the variables' scales may differ widely. Transposable."""
    if like.size > _LARGEST_DIRECT:
        s = lax.stop_gradient(equilibrating(apply, like))
        return s * lax.custom_linear_solve(lambda v: s * apply(s * v), s * rhs, _gmres, _gmres)
    matrix = jax.vmap(apply, out_axes=1)(jnp.diag(jnp.ones_like(like)))
    # A variable on its bound has a row of the identity but a full column, so the two sides differ.
    r, c = equilibrating_both_sides(lax.stop_gradient(matrix))
    return c * (pseudoinverse(r[:, None] * matrix * c[None, :]) @ (r * rhs))


def _gmres(apply: Linear, rhs: jax.Array) -> jax.Array:
    """Restarted GMRES that gives NaN, not a wrong derivative, if it fails.

    JAX's own does not report failure, and its loops do not run inside `shard_map`.
    """
    eps = jnp.finfo(rhs.dtype).eps
    scale = jnp.max(jnp.abs(rhs))
    target = divide(rhs, scale)

    def extend(basis: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = apply(basis[j])
        column = basis @ image
        rest = image - column @ basis
        again = basis @ rest
        rest = rest - again @ basis
        size = jnp.where(length(rest) > 16 * eps * length(image), length(rest), 0.0)
        return basis.at[j + 1].set(divide(rest, size)), (column + again).at[j + 1].set(size)

    def restart(carry: tuple) -> tuple:
        y, residual, _, count = carry
        first = (
            jnp.zeros((_KRYLOV_SIZE + 1, rhs.size), rhs.dtype)
            .at[0]
            .set(residual / length(residual))
        )
        basis, columns = scan(extend, first, jnp.arange(_KRYLOV_SIZE))
        y = y + length(residual) * pseudoinverse(columns.T)[:, 0] @ basis[:-1]
        return y, target - apply(y), length(residual), count + 1

    def improving(carry: tuple) -> jax.Array:
        _, residual, before, count = carry
        left = length(residual)
        return (
            (left > eps**0.75 * length(target)) & (left < 0.999 * before) & (count < _MAX_RESTARTS)
        )

    start = (jnp.zeros_like(rhs), target, jnp.full_like(scale, jnp.inf), jnp.int32(0))
    y, residual, _, _ = while_loop(improving, restart, start)
    return jnp.where(length(residual) <= eps**0.4 * length(target), scale * y, jnp.nan)

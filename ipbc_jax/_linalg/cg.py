"""One step of conjugate gradients for A x = b (Nocedal and Wright, Algorithm 5.2).

Vectors lie along the last axis, so the rows of a matrix are independent systems.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, real_product, where


class CGState(NamedTuple):
    x: jax.Array
    r: jax.Array  # b - A x
    p: jax.Array


def cg_step(times: Callable[[jax.Array], jax.Array], state: CGState, tol: Any = 0.0) -> CGState:
    """The next iterate, given the product with A. One whose ||r|| is within `tol` stays."""

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum(real_product(a, b), axis=a.ndim - 1, keepdims=True)

    x, r, p = state
    Ap, rr = times(p), dot(r, r)
    alpha = where(rr > tol**2, divide(rr, dot(p, Ap)), 0.0)
    x, r = x + alpha * p, r - alpha * Ap
    beta = divide(dot(r, r), rr)
    return CGState(x, r, r + beta * p)

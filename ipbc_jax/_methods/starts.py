"""A first feasible point that can be used."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import divide, irregular, largest_magnitude
from ipbc_jax._problem.problem import Problem


def usable_start(problem: Problem, x0: Any) -> Any:
    """x0 projected, unless that all but cancels it where the objective has no value at zero.

    Equal weights do so when they must sum to zero. A ratio that ignores the length of x would
    then be solved at a length of rounding error, so the start is given x0's length again.
    """
    if not any(block.constraint._may_cancel for block in problem._blocks):
        return problem._project(x0)
    flat, unravel = ravel_pytree(x0)
    size, eps = largest_magnitude(flat), jnp.finfo(flat.dtype).eps
    is_singular = ~jnp.isfinite(problem._objective(unravel(jnp.zeros_like(flat))))

    def attempt(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        last, target, tries = carry
        point = ravel_pytree(problem._project(unravel(target)))[0]
        is_longer = largest_magnitude(point) > size / 100
        point = jnp.where((tries == 0) | is_longer, point, last)
        hint = point + eps**0.5 * size * irregular(flat.size, flat.dtype)
        return point, size * divide(hint, largest_magnitude(hint)), tries + 1

    def has_vanished(carry: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        point, _, tries = carry
        return (tries == 0) | ((tries == 1) & is_singular & (largest_magnitude(point) < size / 100))

    return unravel(while_loop(has_vanished, attempt, (flat, flat, jnp.int32(0)))[0])

"""Newton's equations with the multipliers eliminated.

    (H + A' D A + damping I) p = -(g + A' y)

A stacks the identity and J. D is how fast each multiplier rises with its condition: the barrier's
curvature, or a large constant for a condition that is held as an equality. The damping grows until
Cholesky's factorisation succeeds, which is the inertia correction of Waechter and Biegler (2006).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.cholesky import factorize, solve_factorized, weighted_gram
from ipbc_jax._linalg.numerics import all_finite, where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Model


class Direction(NamedTuple):
    """A step p, and what it does.

    Attributes:
        change: In each side.
        change_z: In each switching variable.
        y: The multipliers of the sides at its end.
        nu: Those of the switching variables, beyond what their slopes hold.
        decrement: The rate at which the merit function falls along it.
    """

    p: jax.Array
    change: jax.Array
    change_z: jax.Array
    y: jax.Array
    nu: jax.Array
    decrement: jax.Array


class System(NamedTuple):
    """The factorised matrix. Variables that are not free stay put."""

    factor: jax.Array
    damping: jax.Array
    shift: jax.Array  # all that was added to the diagonal
    is_free: jax.Array
    D: jax.Array  # for the sides
    D_z: jax.Array  # for the switching variables
    by_rows: bool

    @staticmethod
    def of(
        model: Model,
        D: jax.Array,
        D_z: jax.Array,
        is_free: jax.Array,
        damping: jax.Array,
        by_rows: bool,
    ) -> "System":
        eps = float(jnp.finfo(damping.dtype).eps)
        own, rest = jnp.split(jnp.concatenate([D[0] + D[1], D_z]), [is_free.size])
        matrix = model.H + weighted_gram(model.J, rest, by_rows)
        matrix = where(is_free[:, None] & is_free[None, :], matrix, 0.0)
        rounding = 2 * eps * jnp.abs(jnp.diagonal(matrix))
        own = where(is_free, own + rounding, 1.0)

        def attempt(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            tried = carry[1]
            growth = CONSTANTS.first_damping_growth, CONSTANTS.damping_growth
            following = tried * where(tried < CONSTANTS.little_damping, *growth).astype(tried.dtype)
            return tried, following, factorize(matrix + jnp.diag(own + tried), by_rows)

        def has_failed(carry: tuple[jax.Array, ...]) -> jax.Array:
            return ~all_finite(jnp.diagonal(carry[2])) & (carry[0] < eps**-2)

        # At a run's first evaluation the matrix is not finite, and no damping would mend that.
        damping = where(all_finite(own), damping, eps**-2)
        start: tuple[jax.Array, ...] = damping, damping, jnp.full_like(matrix, jnp.nan)
        damping, _, factor = while_loop(has_failed, attempt, start)
        return System(factor, damping, damping + rounding, is_free, D, D_z, by_rows)

    def step(self, gradient: jax.Array) -> jax.Array:
        return -solve_factorized(self.factor, where(self.is_free, gradient, 0.0), self.by_rows)

    def direction(self, model: Model, y: jax.Array, nu: jax.Array) -> Direction:
        """Newton's step, given the multipliers at its beginning."""
        gradient = model.gradient(y, nu)
        p = self.step(gradient)
        change, change_z = model.times(p)
        return Direction(
            p, change, change_z, y + self.D * change, nu + self.D_z * change_z, -gradient @ p
        )


def next_damping(
    tried: jax.Array, used: jax.Array, t: jax.Array, is_finishing: jax.Array
) -> jax.Array:
    """Less after a whole step, and more after a short one, as Levenberg and Marquardt have it."""
    factor = CONSTANTS.damping_fall
    less = jnp.maximum(where(is_finishing, tried / factor, tried) / factor, used / factor**2)
    return where(
        is_finishing | (t == 1), less, where(t > CONSTANTS.short_step, used, used * factor)
    )

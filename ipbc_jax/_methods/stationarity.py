"""The default method's scale-free residual, and when it gives up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._linalg.numerics import divide, largest_magnitude, length, where
from ipbc_jax._methods.adaptive_constants import CONSTANTS
from ipbc_jax._methods.curvature import largest_tau
from ipbc_jax._problem.view import Evaluation
from ipbc_jax._status import Status, first_of


class Progress(NamedTuple):
    """One block's residual, with the scales that make it free of units.

    The residual is the larger of two ratios, since either alone can mislead: the distance
    still to go against the length of x (small if tau is too large), and the slope times the
    length of x against the objective's terms (small if the objective has a large offset).
    """

    residual: jax.Array
    size: jax.Array
    peak: Any
    peak_magnitude: jax.Array
    idle_steps: jax.Array
    lowest_residual: jax.Array
    steps_since_lowest: jax.Array
    first_g: Any = None  # only in the pickles of earlier releases, and `State` drops it

    @staticmethod
    def start(x: Any, at: Evaluation) -> "Progress":
        # At the origin, the only length on offer is the one over which the objective doubles.
        doubling = divide(at.magnitude, largest_magnitude(at.w))
        size = jnp.where(length(x) > 0, length(x), jnp.where(doubling > 0, doubling, 1.0))
        unknown, none = jnp.full_like(size, jnp.inf), jnp.int32(0)
        peak = tree.zeros_like(x)
        return Progress(unknown, size, peak, at.magnitude, none, unknown, none)

    def scaled_to(self, x: Any, scaling: Any, magnitude: jax.Array) -> "Progress":
        """The scales at x."""
        peak = jax.tree.map(lambda top, entry: jnp.maximum(top, jnp.abs(entry)), self.peak, x)
        size = length(tree.mul(self.extent(x), scaling))
        return self._replace(
            size=jnp.where(size > 0, size, self.size),
            peak=peak,
            peak_magnitude=jnp.maximum(self.peak_magnitude, magnitude),
        )

    def after(
        self,
        reach: jax.Array,
        tau: jax.Array,
        tau_factor: jax.Array,
        magnitude: jax.Array,
        changed: jax.Array,
    ) -> "Progress":
        """The progress, given the length of the `plain_step` over `size`."""
        idle_steps = jnp.where(
            changed & (reach > 8 * jnp.finfo(tau.dtype).eps), 0, self.idle_steps + 1
        )
        settled = idle_steps >= CONSTANTS.settled
        magnitude = jnp.where(settled, self.magnitude_floor(magnitude, tau), magnitude)
        slope = jnp.where(reach == 0, 0.0, reach * (2 * tau * self.size) * (self.size / magnitude))
        distance = reach / jnp.minimum(tau_factor, 1.0)
        residual = jnp.where(settled, slope, jnp.maximum(slope, distance))
        # A tau held at its ceiling is too small for the problem, and would hide the slope.
        unknown = jnp.isnan(residual) | ((tau >= largest_tau(tau.dtype)) & (reach > 0))
        residual = jnp.where(unknown, jnp.inf, residual)
        is_lowest = residual < 0.9 * self.lowest_residual
        return self._replace(
            residual=residual,
            idle_steps=idle_steps,
            lowest_residual=jnp.where(
                is_lowest | (idle_steps == 0), residual, self.lowest_residual
            ),
            steps_since_lowest=jnp.where(
                is_lowest | (idle_steps == 0), 0, self.steps_since_lowest + 1
            ),
        )

    def extent(self, x: Any) -> Any:
        return jax.tree.map(
            lambda top, now: jnp.maximum(jnp.abs(now), CONSTANTS.floor * top), self.peak, x
        )

    def magnitude_floor(self, magnitude: jax.Array, tau: jax.Array) -> jax.Array:
        return floored(magnitude, self.peak_magnitude, jnp.sqrt(2 * tau) * self.size)

    def is_stuck(self, num_steps: jax.Array) -> jax.Array:
        """Whether there has been no progress for `patience` steps and for half of the run."""
        return self.steps_since_lowest >= jnp.maximum(CONSTANTS.patience, num_steps // 2)


def fault(x: Any, tried: Evaluation) -> Status:
    """What a step from x has shown to be wrong with the problem, if anything."""
    return first_of(
        (jnp.any(tried.g < 0), Status.NONPOSITIVE_DENOMINATOR),
        ((tried.value == jnp.inf) | is_near_overflow(largest_magnitude(x)), Status.UNBOUNDED),
    )


def is_near_overflow(size: jax.Array) -> jax.Array:
    """Whether the square of a size would be near overflow."""
    return size > jnp.finfo(size.dtype).max ** 0.4


def extents(x: jax.Array, peaks: jax.Array) -> jax.Array:
    """The size of each variable. One that tends to zero is judged against what it has been."""
    return jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).eps ** 0.75 * peaks)


def floored(magnitude: jax.Array, peak: jax.Array, size: jax.Array) -> jax.Array:
    """The objective's scale, given the length of x in the metric of its curvature.

    The peak alone would let a poor start loosen the test.
    """
    return jnp.maximum(
        magnitude, jnp.minimum(CONSTANTS.floor * peak, (CONSTANTS.least_move * size) ** 2)
    )


def rounding_noise(at: Evaluation) -> jax.Array:
    """The change in the objective that rounding can explain."""
    return 64 * jnp.finfo(at.magnitude.dtype).eps * at.magnitude


def second_order_noise(squares: jax.Array, magnitude: Any) -> jax.Array:
    """The rounding of x'Hx, given the sum of its terms' squares, since errors add up at random.

    A function that first subtracts an offset from x has far less. Beside its narrow peak, the whole
    estimate would excuse any step.
    """
    rounding = 2 * jnp.finfo(squares.dtype).eps * jnp.sqrt(squares)
    return jnp.minimum(rounding, CONSTANTS.most_noise * magnitude)


def plain_step(x: Any, step: Any, inertia: Any, gradient_step: Any) -> Any:
    """A bound on each entry's step without inertia, and with what rounding x would swallow."""

    def bound(entry: jax.Array, moved: jax.Array, carried: jax.Array, proposed: jax.Array) -> Any:
        rounded_off = jnp.minimum(jnp.abs(proposed), jnp.finfo(entry.dtype).eps * jnp.abs(entry))
        return jnp.abs(moved) + jnp.abs(carried) + rounded_off

    return jax.tree.map(bound, x, step, inertia, gradient_step)


def frank_wolfe_gains(x: Any, w: Any, slopes: Any, box: tuple[Any, Any]) -> Any:
    """What each entry would gain if slopes of these sizes held as far as the box."""

    def gain(entry: Any, uphill: Any, slope: Any, lower: Any, upper: Any) -> jax.Array:
        return where(slope > 0, slope * where(uphill > 0, upper - entry, entry - lower), 0.0)

    return jax.tree.map(gain, x, w, slopes, *box)

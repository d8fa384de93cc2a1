"""Whether a change in the objective along a ray is the function's own, or rounding.

A ratio that ignores the length of x still changes as x shrinks, if constants cancel inside it or
its terms underflow. Cancellation leaves noise of the size of the change, which high differences of
nearby values estimate (Moré and Wild, 2011). Underflow sets in more abruptly than any low power.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import at_most
from ipbc_jax._linalg.numerics import select

Trial = TypeVar("Trial")


@dataclasses.dataclass(frozen=True)
class Constants:
    samples: int = 7
    spacing: float = 0.031  # as a share of x; a round number would sample the rounding in step
    signal: float = 4096.0  # over the noise, since a long sum's bias can be 100 times its noise
    most_noise: float = 5e-4  # with more, the samples could soon all round alike
    least_power: float = 0.2  # the share that halving x changes; a logarithm changes by less
    highest_power: int = 4  # of the length, in a change that is the function's own


CONSTANTS = Constants()


def sampled(
    evaluate: Callable[[jax.Array], Any],
    factor: jax.Array,
    blank: Trial,
    needs_noise: Callable[[Trial], jax.Array],
) -> tuple[Trial, jax.Array]:
    """`evaluate(factor)`; and if it `needs_noise`, the standard deviation of its `value`."""

    def sample(carry: tuple[jax.Array, Any, jax.Array]) -> tuple[jax.Array, Any, jax.Array]:
        count, first, values = carry
        trial = evaluate(factor * (1 + CONSTANTS.spacing * count.astype(factor.dtype)))
        return count + 1, select(count == 0, trial, first), jnp.append(values[1:], trial.value)

    def goes_on(carry: tuple[jax.Array, Any, jax.Array]) -> jax.Array:
        return (carry[0] == 0) | ((carry[0] < CONSTANTS.samples) & needs_noise(carry[1]))

    start = jnp.int32(0), blank, jnp.zeros(CONSTANTS.samples, factor.dtype)
    _, trial, values = at_most(CONSTANTS.samples, goes_on, sample, start)
    # A fourth difference has 70 times the variance of one value.
    return trial, jnp.max(jnp.abs(jnp.diff(values, 4))) / 70**0.5


def looks_bounded(value: jax.Array, gain: jax.Array, level: Any) -> jax.Array:
    """Whether a value far out has levelled off, is falling, or rises to zero as a power does.

    `gain` is that of shortening x, as a share of the objective's size.
    """
    return (gain >= -level) | ((value <= 0) & ~(gain > -CONSTANTS.least_power))


class Signal(NamedTuple):
    """What the trials on one ray have shown, as shares of the objective's size.

    Attributes:
        change: The size of the last trial's change from the first.
        is_real: Whether some change was the function's own.
        is_lost: Whether rounding has taken over before any was.
    """

    change: jax.Array
    is_real: jax.Array
    is_lost: jax.Array

    @staticmethod
    def none(zero: jax.Array) -> "Signal":
        return Signal(zero + jnp.inf, zero > 0, zero > 0)

    def is_open(self, gain: jax.Array, tol: jax.Array) -> jax.Array:
        """Whether this gain needs an estimate of the noise."""
        return ~self.is_real & (jnp.abs(gain) > tol)

    def after(self, gain: jax.Array, noise: jax.Array, step: float, tol: jax.Array) -> "Signal":
        """Given a trial at `step` times the last length."""
        change, before = jnp.abs(gain), jnp.maximum(self.change, jnp.finfo(gain.dtype).eps)
        is_gradual = change * step**CONSTANTS.highest_power <= 2 * before
        is_real = is_gradual & (change > CONSTANTS.signal * noise)
        is_lost = ~is_real & ~(is_gradual & (noise < CONSTANTS.most_noise))
        is_open = self.is_open(gain, tol)
        return Signal(change, self.is_real | (is_open & is_real), is_open & is_lost)

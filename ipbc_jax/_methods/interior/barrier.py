"""The penalty-barrier function, in the manner of Forsgren and Gill (1998).

Each side h <= 0 gets a slack s and a multiplier y, with

    h + s = delta (y - estimate),    s y = mu.

A variable's bound has delta = 0, so it is never crossed. A constraint may be, at a quadratic cost:
that copes with infeasible starts, dependent constraints and empty interiors, and bounds the
condition of the Newton system however small mu is. Moving the estimate to y removes the violation,
as in the method of multipliers. An equality has no slack, and a multiplier of either sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Sides


class Barrier(NamedTuple):
    """The numbers that stay fixed while one merit function is minimised."""

    mu: jax.Array
    delta: jax.Array
    estimates: jax.Array

    def _shifted(self, sides: Sides) -> jax.Array:
        return sides.h + self.delta * self.estimates

    def slacks_and_multipliers(self, sides: Sides) -> tuple[jax.Array, jax.Array]:
        """The two equations solved at a fixed h, in a form that never cancels."""
        h, product = self._shifted(sides), self.delta * self.mu
        larger = (jnp.sqrt(h**2 + 4 * product) + jnp.abs(h)) / 2
        s = where(h < 0, larger, product / larger)
        y = where(sides.is_inequality & (h < 0), self.mu / larger, larger / self.delta)
        y = where(sides.is_equality, h / self.delta, y)
        return where(sides.is_inequality, s, 1.0), where(sides.exists, y, 0.0)

    def rise(self, old: Sides, new: Sides) -> jax.Array:
        """The change in the function, whose derivative in h is the multiplier."""
        (s, y), (new_s, new_y) = map(self.slacks_and_multipliers, (old, new))
        return jnp.sum(self.delta * (new_y - y) * (new_y + y) / 2 - self.mu * jnp.log(new_s / s))

    def curvature(self, sides: Sides, y: jax.Array) -> jax.Array:
        """How fast the primal-dual Newton step expects each multiplier to rise with h."""
        ratio = where(sides.is_inequality, self.slacks_and_multipliers(sides)[0] / y, 0.0)
        return where(sides.exists, 1 / (self.delta + ratio), 0.0)

    def longest_step(self, sides: Sides, change: jax.Array, y: jax.Array) -> jax.Array:
        """The fraction-to-the-boundary rule. A constraint yields as far as its multiplier pays."""
        h = self._shifted(sides)
        room = self.delta * 2 * jnp.abs(y) - (1 - CONSTANTS.to_boundary) * h
        return jnp.min(where(sides.is_inequality & (h < 0) & (change > room), room / change, 1.0))

    def safeguarded(self, sides: Sides, proposed: jax.Array, old: jax.Array) -> jax.Array:
        """Newton's multipliers, kept positive and not too far from what the slacks imply."""
        implied = self.slacks_and_multipliers(sides)[1]
        kept = jnp.maximum(proposed, jnp.minimum(CONSTANTS.to_boundary * old, implied))
        kept = jnp.minimum(kept, CONSTANTS.dual_leeway * implied)
        return where(sides.is_inequality, kept, proposed)

"""The smooth charge for nearing or crossing a bound, on a variable or a row.

Each finite side is a condition h <= 0. It gets a slack s and a price y, with

    h + s = softness (y - anchor),    s y = mu.

A variable's bound has no softness, so it is never crossed. A row's may be, at a quadratic cost:
that copes with infeasible starts, dependent rows and empty interiors, and bounds the condition
of the Newton system however small mu is. Moving the anchor to y removes the violation, as in the
method of multipliers. An equality is one side with no slack and a price of either sign.

Arrays have a row for upper sides and one for lower, and a column for each variable, then each
row of the programme. All are in the units of `Scales`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where

_KEPT = 0.005  # the share of a slack or a price that one step must leave
_LEEWAY = 1e10  # how far a price may stray from mu / s


class Sides(NamedTuple):
    """Where each condition stands at one point."""

    h: jax.Array
    is_inequality: jax.Array
    is_equality: jax.Array

    @staticmethod
    def at(
        values: jax.Array, lower: jax.Array, upper: jax.Array, units: jax.Array, size: int
    ) -> "Sides":
        is_pinned = lower == upper
        is_inequality = jnp.stack([upper < jnp.inf, lower > -jnp.inf]) & ~is_pinned[None, :]
        is_equality = is_pinned & (jnp.arange(values.size) >= size)
        is_equality = jnp.stack([is_equality, jnp.zeros_like(is_equality)])
        h = jnp.stack([values - upper, lower - values]) / units[None, :]
        h = jnp.maximum(h, -(float(jnp.finfo(h.dtype).max) ** 0.45))  # its square must be finite
        return Sides(where(is_inequality | is_equality, h, -1.0), is_inequality, is_equality)

    @property
    def exists(self) -> jax.Array:
        return self.is_inequality | self.is_equality

    @property
    def excess(self) -> jax.Array:
        return where(self.is_equality, jnp.abs(self.h), jnp.maximum(self.h, 0.0))

    def relative_violation(self, sizes: jax.Array) -> jax.Array:
        """Given the size of each row's terms. Users read it directly, so it counts for more."""
        excess, eps = (
            jnp.max(self.excess, axis=0)[self.h.shape[1] - sizes.size :],
            float(jnp.finfo(sizes.dtype).eps),
        )
        worst = jnp.max(where(excess == 0, 0.0, excess / sizes), initial=0.0)
        return jnp.maximum(worst - 8 * eps, 0.0) * eps**-0.125

    @property
    def distance(self) -> jax.Array:
        """To the nearer bound, from either side; 0 if there is none."""
        least = jnp.min(where(self.exists, jnp.abs(self.h), jnp.inf), axis=0)
        return where(least < jnp.inf, least, 0.0)


def both_sides(change: jax.Array) -> jax.Array:
    """What a change in the values does to h."""
    return jnp.stack([change, -change])


def net(prices: jax.Array) -> jax.Array:
    """One multiplier for each variable and row."""
    return prices[0] - prices[1]


class Barrier(NamedTuple):
    """The numbers that stay fixed while one merit function is minimised."""

    mu: jax.Array
    softness: jax.Array
    anchors: jax.Array

    def _shifted(self, sides: Sides) -> jax.Array:
        return sides.h + self.softness * self.anchors

    def slacks_and_prices(self, sides: Sides) -> tuple[jax.Array, jax.Array]:
        """The two equations solved at a fixed h, in a form that never cancels."""
        h, product = self._shifted(sides), self.softness * self.mu
        larger = (jnp.sqrt(h**2 + 4 * product) + jnp.abs(h)) / 2
        slacks = where(h < 0, larger, product / larger)
        prices = where(sides.is_inequality & (h < 0), self.mu / larger, larger / self.softness)
        prices = where(sides.is_equality, h / self.softness, prices)
        return where(sides.is_inequality, slacks, 1.0), where(sides.exists, prices, 0.0)

    def rise(self, old: Sides, new: Sides) -> jax.Array:
        """The change in the charge, whose derivative in h is the price."""
        (s, y), (new_s, new_y) = self.slacks_and_prices(old), self.slacks_and_prices(new)
        quadratic = self.softness * (new_y - y) * (new_y + y) / 2
        return jnp.sum(quadratic - self.mu * jnp.log(new_s / s))

    def stiffness(self, sides: Sides, duals: jax.Array) -> jax.Array:
        """How fast Newton's method expects each price to rise with h."""
        give = where(sides.is_inequality, self.slacks_and_prices(sides)[0] / duals, 0.0)
        return where(sides.exists, 1 / (self.softness + give), 0.0)

    def longest_step(self, sides: Sides, change: jax.Array, duals: jax.Array) -> jax.Array:
        """The share of a step that takes no side further than its price can pay for."""
        h, rate = self._shifted(sides), both_sides(change)
        room = self.softness * 2 * jnp.abs(duals) - (1 - _KEPT) * h
        blocks = sides.is_inequality & (h < 0) & (rate > room)
        return jnp.min(where(blocks, room / rate, 1.0))

    def trusted(self, sides: Sides, proposed: jax.Array, old: jax.Array) -> jax.Array:
        """Newton's prices, kept positive and not too far from what the slacks imply."""
        implied = self.slacks_and_prices(sides)[1]
        kept = jnp.maximum(proposed, jnp.minimum(_KEPT * old, implied))
        return where(sides.is_inequality, jnp.minimum(kept, _LEEWAY * implied), proposed)

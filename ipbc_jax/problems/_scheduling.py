"""Choose which users to serve. Steps alone keep to the users that they began with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.complex_parts import mixing_with_reals
from ipbc_jax._jax.loops import at_most
from ipbc_jax._linalg.numerics import divide, select, squared
from ipbc_jax.problems._uplink import Uplink

_SETTLED = 1e-3  # a relative gain that is left to the solver


class _Served(NamedTuple):
    """Switching one user on or off changes `effective` by a matrix of rank one."""

    q: jax.Array
    effective: jax.Array
    errors: jax.Array  # 1 / (1 + SINR)

    def switches(self, weights: jax.Array, multiplier: jax.Array) -> tuple[jax.Array, ...]:
        """For each user: the gain in rate net of the power's cost, and how to switch it."""
        own, is_on = jnp.diagonal(self.effective).real, self.q > 0
        level = jnp.maximum(divide(weights, multiplier) - divide(1, own, jnp.inf), 0)
        change = jnp.where(is_on, -self.q, jnp.minimum(level, 1))
        growth = jnp.where(is_on, self.errors, 1 + change * own)
        errors = self.errors[None, :] + (change / growth)[:, None] * (
            self.q[None, :] * squared(self.effective)
        )
        errors = jnp.where(jnp.eye(own.size, dtype=bool), 1 / jnp.where(is_on, 1, growth), errors)
        gains = jnp.log(self.errors[None, :] / errors) @ weights - multiplier * change
        is_move = (change != 0) & (jnp.sum(self.q) + change > 0) & jnp.isfinite(gains)
        return jnp.where(is_move, gains, -jnp.inf), change, change / growth, errors

    def switched(self, weights: jax.Array, multiplier: jax.Array) -> tuple[jax.Array, "_Served"]:
        """The gain from switching each user, and the outcomes along a leading axis."""
        gains, change, shrink, errors = self.switches(weights, multiplier)
        with mixing_with_reals(True):
            loss = shrink[:, None, None] * self.effective.T[:, :, None] * self.effective[:, None, :]
        return gains, _Served(
            self.q[None, :] + jnp.diag(change), self.effective[None] - loss, errors
        )

    def best_move(self, weights: jax.Array, multiplier: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The best gain from one switch or a swap, and the powers after it."""
        gains, after = self.switched(weights, multiplier)
        more = jax.vmap(lambda served: served.switches(weights, multiplier)[0])(after)
        is_swap = (self.q == 0)[:, None] & (self.q > 0)[None, :]
        is_lone = jnp.eye(gains.size, dtype=bool)
        totals = gains[:, None] + jnp.where(is_lone, 0, jnp.where(is_swap, more, -jnp.inf))
        first, second = jnp.divmod(jnp.argmax(totals), gains.size)
        is_dropped = is_swap[first] & (jnp.arange(gains.size) == second)
        return jnp.max(totals), jnp.where(is_dropped, 0, after.q[first])


def scheduled(uplink: Uplink, q: jax.Array) -> jax.Array:
    """The best powers seen while dropping, adding and swapping users, from q."""
    users, antennas = uplink.channels.shape
    if users <= antennas:
        return _search(uplink, q)[0]
    # With more users than antennas no single drop helps, so also build up from the strongest.
    alone = uplink.weights * jnp.log1p(jnp.sum(squared(uplink.channels), axis=1))
    starts = jnp.stack([q, jax.nn.one_hot(jnp.argmax(alone), users, dtype=q.dtype)])
    found, values = jax.lax.map(lambda start: _search(uplink, start), starts)
    return found[jnp.argmax(values)]


def widened(uplink: Uplink, q: jax.Array) -> jax.Array:
    """q with an equal share for the idle user who would have the best rate with it."""
    share = 1 / (1 + jnp.sum(q > 0, dtype=q.dtype))
    rates = uplink.weights * jnp.log1p(share * jnp.diagonal(uplink.receive(q).effective).real)
    is_added = (q == 0) & (jnp.arange(q.size) == jnp.argmax(jnp.where(q == 0, rates, -1)))
    return jnp.where(is_added, share, (1 - share) * q)


def _search(uplink: Uplink, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    weights, most = uplink.weights, 2 * q.size + 4

    def total(q: jax.Array) -> tuple[jax.Array, _Served]:
        at = uplink.receive(q)
        return weights @ at.rates, _Served(q, at.effective, 1 / (1 + at.sinr))

    def move(carry: Any) -> Any:
        q, best_q, best, _, count = carry
        (value, served), slopes = jax.value_and_grad(total, has_aux=True)(q)
        multiplier = q @ slopes
        # Where each slope equals the multiplier, this step stands still.
        stepped = q * jnp.maximum(divide(slopes, multiplier, 1.0), 0.1)
        gain, choice = (stepped - q) @ (slopes - multiplier) / 2, stepped
        switch_gain, switched = served.best_move(weights, multiplier)
        gain, choice = select(switch_gain > gain, (switch_gain, switched), (gain, choice))
        best_q, best = select(value > best, (q, value), (best_q, best))
        return choice / jnp.sum(choice), best_q, best, gain > _SETTLED * value, count + 1

    start = (q, q, jnp.full_like(q[0], -jnp.inf), jnp.asarray(True), jnp.int32(0))
    return at_most(most, lambda carry: carry[3] & (carry[4] < most), move, start)[1:3]

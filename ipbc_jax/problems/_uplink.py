"""Beamforming as the choice of one power for each user, in the dual uplink.

The quadratic transform of Shen and Yu gives each ratio a receiver. With the best receivers, the
best beams follow in closed form from one multiplier for each user, and those are the powers of an
uplink with the same rates (uplink-downlink duality). So a solver moves a few real numbers, on a
problem that stays well conditioned at any signal-to-noise ratio.

Channels here are in units of the noise and of the power limit. The powers q sum to 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.complex_parts import mixing_with_reals
from ipbc_jax._jax.loops import at_most
from ipbc_jax._jax.programs import without_derivatives
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.cholesky import product, solve_definite
from ipbc_jax._linalg.numerics import divide, real_product, squared

_MAX_NEWTON_STEPS = 32


class Reception(NamedTuple):
    """What the best receivers make of the uplink."""

    receivers: jax.Array  # a column for each user; on the users' channels if `Uplink.gram` is set
    effective: jax.Array  # entry (j, i) is user j's channel through receiver i
    sinr: jax.Array
    rates: jax.Array


class Uplink(PyTree):
    """Users who send to the antennas. Each antenna's noise is its power limit's multiplier."""

    channels: jax.Array
    weights: jax.Array
    gram: Any  # of the channels, where that is the smaller matrix to invert
    per_antenna: bool = static()

    @staticmethod
    def of(channels: jax.Array, weights: jax.Array, per_antenna: bool) -> "Uplink":
        is_wide = channels.shape[0] < channels.shape[1] and not per_antenna
        gram = product(channels, channels.conj().T) if is_wide else None
        return Uplink(channels, weights, gram, per_antenna)

    def receive(self, q: jax.Array) -> Reception:
        """The receivers are optimal, so the rates' gradient is the same with them held fixed."""
        with mixing_with_reals(True):
            receivers, noise = without_derivatives(lambda: self._best_receivers(q))
            if self.gram is None:
                return _reception(q, self.channels, receivers, noise)
            effective = product(self.gram, receivers)
            return _rated(
                q, receivers, effective, jnp.sum(real_product(receivers, effective), axis=0)
            )

    def beams(self, q: jax.Array) -> jax.Array:
        """The quadratic transform's beams, at the power limit. They have the rates of a best q."""
        at = self.receive(q)
        with mixing_with_reals(True):
            beams = at.receivers * jnp.sqrt(self.weights * q * (1 + at.sinr))[None, :]
            beams = beams if self.gram is None else product(self.channels.conj().T, beams)
            loads = jnp.sum(squared(beams), axis=1)
            return divide(beams, jnp.sqrt(jnp.max(loads) if self.per_antenna else jnp.sum(loads)))

    def powers(self, beams: jax.Array) -> jax.Array:
        """Each user's multiplier for interference. At an optimum this undoes `beams`."""
        signal, rest = signal_and_rest(product(self.channels, beams))
        multipliers = self.weights * (signal / (signal + rest)) / rest
        return divide(multipliers, jnp.sum(multipliers), 1 / multipliers.size)

    def _best_receivers(self, q: jax.Array) -> tuple[jax.Array, Any]:
        if self.gram is not None:
            eye = jnp.eye(q.size, dtype=self.gram.dtype)
            return solve_definite(eye + q[:, None] * self.gram, eye), None
        adjoint, size = self.channels.conj().T, self.channels.shape[1]
        received = product(adjoint * q[None, :], self.channels)
        noise = self._worst_noise(q, received) if self.per_antenna else jnp.ones(size, q.dtype)
        return solve_definite(received + jnp.diag(noise), adjoint), noise

    def _worst_noise(self, q: jax.Array, received: jax.Array) -> jax.Array:
        """The noise of total 1 that leaves the least rate, by primal-dual Newton steps.

        The rate is convex in it. It falls with an antenna's noise as fast as the beams load that
        antenna, so at the minimum the loads are level, or lower where the noise is zero.
        """
        size, eps = len(received), float(jnp.finfo(q.dtype).eps)
        eye = jnp.eye(size, dtype=received.dtype)
        targets, least_gap = jnp.hstack([eye, self.channels.conj().T]), eps**0.8 / size

        def step(carry: Any) -> Any:
            noise, slack, _, count = carry
            solved = solve_definite(received + jnp.diag(noise), targets)
            inverse, receivers = solved[:, :size], solved[:, size:]
            spans = q * (1 + _reception(q, self.channels, receivers, noise).sinr)
            each = spans[None, :] * squared(receivers)
            loads = each @ self.weights
            cross = product(receivers * (self.weights * spans)[None, :], receivers.conj().T)
            hessian = 2 * real_product(inverse, cross) + product(
                each * self.weights[None, :], each.T
            )

            gap, per_load = (
                jnp.maximum(noise @ slack / size / 10, least_gap),
                divide(1, noise @ loads),
            )
            # In shares of each noise, where the barrier's curvature is of order 1.
            system = (per_load * noise)[:, None] * hessian * noise[None, :]
            system += jnp.diag(noise * slack + eps * jnp.diagonal(system))
            rhs = noise * (per_load * loads - 1) + gap
            free, tied = solve_definite(system, jnp.stack([rhs, noise], axis=1)).T
            change = free - tied * (noise @ free) / (noise @ tied)
            slack_change = gap / (noise * slack) - 1 - change
            noise *= 1 + change * _step_length(change)
            slack *= 1 + slack_change * _step_length(slack_change)
            error = jnp.maximum(jnp.max(jnp.abs(change)), gap / least_gap - 1)
            return noise / jnp.sum(noise), slack, error, count + 1

        def keep_going(carry: Any) -> jax.Array:
            return (carry[2] > eps**0.4) & (carry[3] < _MAX_NEWTON_STEPS)

        ones = jnp.ones(size, q.dtype)
        start = (ones / size, ones / 10, ones[0], jnp.int32(0))
        return at_most(_MAX_NEWTON_STEPS, keep_going, step, start)[0]


def _step_length(shares: jax.Array) -> jax.Array:
    """The fraction-to-boundary rule: a step that shrinks no entry more than twentyfold."""
    return 0.95 / jnp.maximum(-jnp.min(shares), 0.95)


def signal_and_rest(effective: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In the downlink, each user's own power, and that of the noise and the other streams."""
    powers, is_own = squared(effective), jnp.eye(len(effective), dtype=bool)
    own, others = (jnp.sum(jnp.where(mask, powers, 0), axis=1) for mask in (is_own, ~is_own))
    return own, 1 + others


def _reception(q: jax.Array, channels: jax.Array, receivers: jax.Array, noise: Any) -> Reception:
    return _rated(q, receivers, product(channels, receivers), noise @ squared(receivers))


def _rated(q: jax.Array, receivers: jax.Array, effective: jax.Array, noise: jax.Array) -> Reception:
    powers, is_own = q[:, None] * squared(effective), jnp.eye(q.size, dtype=bool)
    own, others = (jnp.sum(jnp.where(mask, powers, 0), axis=0) for mask in (is_own, ~is_own))
    sinr = divide(own, noise + others)
    return Reception(receivers, effective, sinr, lax.log1p(sinr))

"""A radio network: its rates, its power consumption and their constants for `IPBC`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._problem.block import SmoothBlock, per_ratio


class Network(PyTree):
    """Rates log(1 + (signal p + offsets) / (1 + interference p)), in units of the noise.

    `signal` and `inefficiency` are matrices, or vectors that stand for diagonal ones.
    """

    signal: Any
    interference: Any
    offsets: Any
    inefficiency: Any
    circuit_power: Any
    p_min: Any
    p_max: Any
    min_rates: Any
    is_invalid: Any
    pooled: bool = static()  # whether every rate is divided by the whole network's consumption


def _apply(matrix: Any, p: jax.Array) -> jax.Array:
    # Written as a sum so that it fuses with its neighbours across a batch of starts.
    return matrix * p if matrix.ndim == 1 else jnp.sum(matrix * p[None, :], axis=1)


def _squares(matrix: Any, by: jax.Array, weights: jax.Array) -> jax.Array:
    """sum_i weights_i (by_i matrix_ij)^2."""
    if matrix.ndim == 1:
        return weights * (by * matrix) ** 2
    return jnp.sum(weights[:, None] * (by[:, None] * matrix) ** 2, axis=0)


def _floor(network: Network, p: jax.Array) -> Any:
    return 1.0 if network.interference is None else 1 + _apply(network.interference, p)


def _rates(network: Network, wanted: jax.Array, unwanted: jax.Array) -> jax.Array:
    signal = _apply(network.signal, wanted) + network.offsets
    return jnp.log1p(signal / _floor(network, unwanted))


def rates_and_consumption(p: jax.Array, network: Network) -> tuple[jax.Array, jax.Array]:
    """The numerators and denominators of the energy efficiencies."""
    if jnp.shape(p) != network.p_max.shape:
        raise ValueError(
            f"x0 must have shape {network.p_max.shape}, a power a transmitter; got {jnp.shape(p)}."
        )
    spent = _apply(network.inefficiency, p)
    return _rates(network, p, p), (
        jnp.sum(spent) if network.pooled else spent
    ) + network.circuit_power


def as_full(matrix: Any) -> jax.Array:
    """A matrix that may be given by its diagonal."""
    return jnp.diag(matrix) if np.ndim(matrix) == 1 else matrix


class NetworkBlock(SmoothBlock):
    """The powers of all transmitters."""

    def _curvature(self, p: Any) -> jax.Array:
        """The Hessian's diagonal with every term counted as positive. It spans many decades."""
        network = self.args
        rates, spent = self._terms(p)
        weights = jnp.abs(
            per_ratio(1.0 if self.weights is None else self.weights, "weights", rates)
        )
        share = weights / spent
        floor = _floor(network, p)
        received = floor + _apply(network.signal, p) + network.offsets
        curvature = _squares(network.signal, 1 / received, share)
        if network.interference is not None:
            harm = jnp.sqrt((1 / floor - 1 / received) * (1 / floor + 1 / received))
            curvature += _squares(network.interference, harm, share)
        if network.pooled:
            draw = network.inefficiency / spent[0]
            draw = draw if draw.ndim == 1 else draw.sum(axis=0)
            return curvature + draw**2 * jnp.sum(share * (1 + 2 * rates))
        return curvature + _squares(network.inefficiency, 1 / spent, share * (1 + 2 * rates))

    def _constants(self, x: Any) -> tuple[Any, Any]:
        """Remark 3.2(i), each factor at its worst in the box. Affine denominators have beta = 0."""
        network = self.args
        signal = as_full(network.signal)
        interference = (
            jnp.zeros_like(signal) if network.interference is None else network.interference
        )
        received = 1 + (signal + interference) @ network.p_min + network.offsets
        # The rate is log(received) plus a convex term, so only the first has negative curvature.
        curvature = jnp.sum((signal + interference) ** 2, axis=1) / received**2
        slope = (
            signal / received[:, None] + interference / (1 + interference @ network.p_min)[:, None]
        )
        lowest = jnp.maximum(_rates(network, network.p_min, network.p_max), network.min_rates)
        return curvature / (2 * jnp.sqrt(lowest)) + jnp.sum(slope**2, axis=1) / (
            4 * lowest**1.5
        ), 0.0

    def _is_invalid(self) -> Any:
        return self.args.is_invalid

"""Steihaug's conjugate gradients for a trust-region step, on a weighted sum of dense matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.batching import rerouted
from ipbc_jax._jax.inputs import cast_floats
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import divide, length

_LONGEST = 1e12  # of a step against the pull, so that its square fits in float32


class Hessian(NamedTuple):
    """H = sum_i weights_i matrices_i + shift I + the sum of uv' + vu' over the pairs (u, v)."""

    matrices: tuple[jax.Array, ...]
    weights: tuple[jax.Array, ...]
    shift: jax.Array
    pairs: tuple[tuple[jax.Array, jax.Array], ...]


class Limits(NamedTuple):
    """The iteration ends at whichever it meets first."""

    radius: jax.Array  # of the step's extent
    accuracy: jax.Array  # the share of the pull that may be left
    iterations: jax.Array


class Step(NamedTuple):
    """A step d for the model pull'd - d'Hd / 2."""

    vector: jax.Array
    gain: jax.Array
    extent: jax.Array  # its length, with the stiffer coordinates counting for more


def truncated_cg(H: Hessian, stiffness: jax.Array, pull: jax.Array, limits: Limits) -> Step:
    """Climb the model, preconditioned by a positive `stiffness` for each coordinate."""
    scale = jnp.sqrt(jnp.min(stiffness) / stiffness)
    strength = length(scale * pull)
    limits = limits._replace(radius=jnp.minimum(divide(limits.radius, strength), _LONGEST))
    d, gain = _for_unit_pull(H, scale, divide(scale * pull, strength), limits)
    return Step(strength * scale * d, strength**2 * gain, strength * length(d))


def _added_up(H: Hessian, scale: jax.Array, *rest: Any) -> tuple[jax.Array, jax.Array]:
    total = jnp.where(jnp.eye(scale.size, dtype=bool), H.shift, 0.0)
    for weight, matrix in zip(H.weights, H.matrices, strict=True):
        total += weight * matrix
    for u, v in H.pairs:
        total += jnp.outer(u, v) + jnp.outer(v, u)
    # Large terms have cancelled by now, and float32 halves what each product reads.
    narrow = (total * jnp.outer(scale, scale)).astype(jnp.float32)
    return cast_floats(_iterate(narrow.__matmul__, *cast_floats(rest, narrow.dtype)), total.dtype)


def _term_by_term(H: Hessian, scale: jax.Array, *rest: Any) -> tuple[jax.Array, jax.Array]:
    def times(p: jax.Array) -> jax.Array:
        terms = [weight * (M @ p) for weight, M in zip(H.weights, H.matrices, strict=True)]
        return sum([*terms, *(u * (v @ p) + v * (u @ p) for u, v in H.pairs)], H.shift * p)

    return _iterate(lambda p: scale * times(scale * p), *rest)


# Runs that share their matrices would each need the memory for a sum of their own.
_for_unit_pull = rerouted(_added_up, lambda H, *_: _added_up if any(H.matrices) else _term_by_term)


def _iterate(
    times: Callable[[jax.Array], jax.Array], pull: jax.Array, limits: Limits
) -> tuple[jax.Array, jax.Array]:
    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        d, gain, r, p, (rr, dd, dp, pp), count, _ = carry
        Hp = times(p)
        curvature = p @ Hp
        to_edge = (jnp.sqrt(dp**2 + pp * jnp.maximum(limits.radius**2 - dd, 0.0)) - dp) / pp
        inside = rr < curvature * to_edge
        alpha = jnp.where(inside, rr / curvature, to_edge)
        d, gain, r = d + alpha * p, gain + alpha * (rr - alpha * curvature / 2), r - alpha * Hp
        left = r @ r
        beta = left / rr
        # The other inner products follow from their last values.
        dd, dp = dd + alpha * (2 * dp + alpha * pp), beta * (dp + alpha * pp)
        products = jnp.stack([left, dd, dp, left + beta**2 * pp])
        going = inside & (left > limits.accuracy**2) & (count < limits.iterations)
        return d, gain, r, r + beta * p, products, count + 1, going

    d, gain = jnp.zeros_like(pull), jnp.zeros((), pull.dtype)
    products = jnp.array([1, 0, 0, 1], pull.dtype)
    start = (d, gain, pull, pull, products, jnp.int32(1), limits.radius > 0)
    return while_loop(lambda carry: carry[-1], advance, start)[:2]

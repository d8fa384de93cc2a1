"""Steihaug's conjugate gradients for a trust-region step, on a weighted sum of dense matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ipbc_jax._inputs import cast
from ipbc_jax._loops import while_loop
from ipbc_jax._numerics import divide, length

_LONGEST = 1e12  # of a step against the pull, so that its square fits in float32


class Hessian(NamedTuple):
    """H = sum_i weights_i matrices_i + shift I + the sum of uv' + vu' over the pairs (u, v)."""

    matrices: tuple[jax.Array, ...]
    weights: tuple[jax.Array, ...]
    shift: jax.Array
    pairs: tuple[tuple[jax.Array, jax.Array], ...]


class Step(NamedTuple):
    """A step d, and the model's gain pull'd - d'Hd / 2."""

    vector: jax.Array
    gain: jax.Array


def truncated_cg(H: Hessian, pull: jax.Array, radius: jax.Array, accuracy: jax.Array) -> Step:
    """Climb the model until the step is `radius` long, or `accuracy` of the pull is left."""
    strength = length(pull)
    radius = jnp.minimum(divide(radius, strength), _LONGEST)
    step = _for_unit_pull(H, divide(pull, strength), radius, accuracy)
    return Step(strength * step.vector, strength**2 * step.gain)


def _added_up(H: Hessian, *rest: jax.Array) -> Step:
    total = jnp.where(jnp.eye(len(H.matrices[0]), dtype=bool), H.shift, 0.0)
    for weight, matrix in zip(H.weights, H.matrices, strict=True):
        total += weight * matrix
    for u, v in H.pairs:
        total += jnp.outer(u, v) + jnp.outer(v, u)
    # Large terms have cancelled by now, and float32 halves what each product reads.
    narrow = total.astype(jnp.float32)
    return cast(_iterate(lambda p: narrow @ p, *cast(rest, narrow.dtype)), total.dtype)


def _term_by_term(H: Hessian, *rest: jax.Array) -> Step:
    def times(p: jax.Array) -> jax.Array:
        terms = [weight * (M @ p) for weight, M in zip(H.weights, H.matrices, strict=True)]
        return sum([*terms, *(u * (v @ p) + v * (u @ p) for u, v in H.pairs)], H.shift * p)

    return _iterate(times, *rest)


_for_unit_pull = custom_vmap(_added_up)


@_for_unit_pull.def_vmap
def _for_a_batch(size: int, batched: Any, *arguments: Any) -> tuple[Step, tuple[bool, ...]]:
    # Runs that share their matrices would each need the memory for a sum of their own.
    solve = _added_up if any(batched[0].matrices) else _term_by_term
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    steps = jax.vmap(solve, axes, axis_size=size)(*arguments)
    return steps, jax.tree.map(lambda _: True, steps)


def _iterate(
    times: Callable[[jax.Array], jax.Array], pull: jax.Array, radius: jax.Array, accuracy: jax.Array
) -> Step:
    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (d, gain), r, p, (rr, dd, dp, pp), count, _ = carry
        image = times(p)
        bend = p @ image
        to_edge = (jnp.sqrt(dp**2 + pp * jnp.maximum(radius**2 - dd, 0.0)) - dp) / pp
        inside = rr < bend * to_edge
        alpha = jnp.where(inside, rr / bend, to_edge)
        step = Step(d + alpha * p, gain + alpha * (rr - alpha * bend / 2))
        r = r - alpha * image
        left = r @ r
        beta = left / rr
        products = (left, dd + alpha * (2 * dp + alpha * pp), beta * (dp + alpha * pp))
        going = inside & (left > accuracy**2) & (count < pull.size)
        return step, r, r + beta * p, jnp.stack([*products, left + beta**2 * pp]), count + 1, going

    nothing = Step(jnp.zeros_like(pull), jnp.zeros_like(radius))
    # The inner products r'r, d'd, d'p and p'p follow from their last values.
    products = jnp.array([1, 0, 0, 1], pull.dtype)
    start = (nothing, pull, pull, products, jnp.int32(1), radius > 0)
    return while_loop(lambda carry: carry[-1], advance, start)[0]

"""JAX's loops, made to work inside `shard_map`.

There a carry's type says which mesh axes it varies over, and must not change in the body.
A counter that starts as a constant does change, so these wrappers widen the start first.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.programs import hoist
from ipbc_jax._jax.sharding import varying_over
from ipbc_jax._jax.versions import varying_axes

Carry = TypeVar("Carry")
_LONGEST_UNASKED = 32


def _settle(body: Callable[[Carry], Any], carry: Carry) -> tuple[Carry, Callable[[Carry], Carry]]:
    """Return the widened start, and a function that widens the body's output to match."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry, lambda new: new

    def widen(tree: Carry, axes: list[frozenset[Any]]) -> Carry:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, map(varying_over, leaves, axes))

    while True:
        before = [varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(carry)]
        outputs = jax.make_jaxpr(body)(carry).out_avals
        after = list(map(varying_axes, outputs))
        if all(new <= old for new, old in zip(after, before, strict=True)):
            break
        carry = widen(carry, after)
    return carry, lambda new: widen(new, before)


def while_loop(
    keep_going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`."""

    def body_given_predicate(old: Carry) -> Carry:
        axes = varying_axes(jax.typeof(keep_going(old)))
        return jax.tree.map(lambda leaf: varying_over(leaf, axes), body(old))

    carry, widen = _settle(body_given_predicate, carry)
    return lax.while_loop(keep_going, lambda old: widen(body(old)), carry)


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    xs: Any = None,
    length: int | None = None,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    carry, widen = _settle(lambda old: body(old, jax.tree.map(lambda x: x[0], xs))[0], carry)

    def widened_body(old: Carry, x: Any) -> tuple[Carry, Any]:
        new, output = body(old, x)
        return widen(new), output

    return lax.scan(widened_body, carry, xs, length=length)


def strided_loop(
    keep_going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry, stride: int
) -> Carry:
    """`while_loop`, for which an accelerator asks its host only once in `stride` passes."""
    if fast_paths.is_cpu() or stride == 1:
        return while_loop(keep_going, body, carry)
    return while_loop(keep_going, lambda old: _passes(stride, keep_going, body, old), carry)


def at_most(
    count: int, keep_going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """A `while_loop` that ends within `count` passes. If they are few, no host is asked at all."""
    if fast_paths.is_cpu() or count > _LONGEST_UNASKED:
        return strided_loop(keep_going, body, carry, _LONGEST_UNASKED)
    return _passes(count, keep_going, body, carry)


def _passes(
    count: int, keep_going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    def pass_or_wait(old: Carry, _: None) -> tuple[Carry, None]:
        going = keep_going(old)
        return jax.tree.map(lambda a, b: jnp.where(going, a, b), body(old), old), None

    return scan(pass_or_wait, carry, length=count)[0]


def run_if(needed: Any, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`update(value)` if needed, else `value`. Not differentiable in reverse mode.

    Under `vmap`, `lax.cond` always pays for its rare branch; a loop of at most one turn does not.
    """
    captured: list[Any]
    if jax.sharding.get_abstract_mesh().manual_axes:  # a barrier would change the values' types
        pure, captured = (lambda _, old: update(old)), []
    else:
        pure, captured = hoist(lambda old: update(old), value)

    def once(carry: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        # XLA would move work that does not depend on the carry out of the loop, and always do it.
        flag, held = lax.optimization_barrier((carry[0], captured))
        return jnp.zeros_like(flag), pure(held, carry[1])

    return while_loop(lambda carry: carry[0], once, (jnp.asarray(needed), value))[1]

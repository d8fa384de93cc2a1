"""Run a function with some of its operations replaced."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.interpreter import interpret
from ipbc_jax._jax.programs import equations, plain_body
from ipbc_jax._jax.versions import bind

# From an operation's name, parameters and operands to its outputs; None leaves it as it is.
Replace = Callable[[str, dict[str, Any], list[Any]], Sequence[Any] | None]


class Rewritable:
    """A function of one array, traced once. Loops and branches within it stay as they are."""

    def __init__(self, function: Callable[[jax.Array], Any], like: jax.Array) -> None:
        self._traced, shape = jax.make_jaxpr(lambda x: function(x), return_shape=True)(like)
        self._structure: Any = jax.tree.structure(shape)

    def __call__(self, x: jax.Array, names: Collection[str], replace: Replace) -> Any:
        """Offer `replace` each operation of these names through which x has a derivative."""
        outputs = _evaluate(self._traced, [(x, True)], names, replace)
        return self._structure.unflatten([value for value, _ in outputs])


def _body(step: Any, names: Collection[str]) -> Any:
    inner = plain_body(step)
    within = () if inner is None else equations(inner.jaxpr)
    return inner if any(each.primitive.name in names for each in within) else None


def _evaluate(
    closed: Any, inputs: list[tuple[Any, bool]], names: Collection[str], replace: Replace
) -> list[tuple[Any, bool]]:
    """Each value comes with whether it moves with x."""

    def apply(step: Any, *operands: tuple[Any, bool]) -> list[tuple[Any, bool]]:
        values, name = [value for value, _ in operands], step.primitive.name
        moves = name != "stop_gradient" and any(flag for _, flag in operands)
        if moves and (inner := _body(step, names)) is not None:
            return _evaluate(inner, [*operands], names, replace)
        outputs = replace(name, step.params, values) if moves and name in names else None
        outputs = bind(step, *values) if outputs is None else outputs
        return [(each, moves and jnp.issubdtype(each.dtype, jnp.inexact)) for each in outputs]

    def fixed(value: Any) -> tuple[Any, bool]:
        return value, False

    return interpret(closed.jaxpr, [*map(fixed, closed.consts), *inputs], apply, fixed)

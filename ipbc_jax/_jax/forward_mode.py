"""Forward-mode derivatives of functions that have only a `custom_vjp`.

A pullback is linear in its cotangent, so its transpose is the Jacobian-vector product.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.inputs import is_complex, is_inexact
from ipbc_jax._jax.interpreter import Apply, run, with_programs
from ipbc_jax._jax.versions import bind, custom_rule, inner_programs

# Each row of a Jacobian costs a pullback, where reverse mode alone needs one in all.
_MOST_ROWS = 64


def bind_with_jvp(equation: Any, *operands: Any) -> Sequence[Any]:
    """`bind`, with forward-mode derivatives of any order."""
    if not _is_reverse_only(equation):
        return bind(equation, *operands)
    if equation.primitive.name in ("jit", "while"):
        return bind(with_programs(equation, _with_jvp), *operands)
    # A scan is wrapped whole, since reverse mode drops the `custom_jvp` rules within one.
    function = jax.custom_jvp(lambda *values: bind(equation, *values))
    function.defjvp(lambda *pair: _jvp(equation, *pair), symbolic_zeros=True)
    return function(*operands)


def _is_reverse_only(equation: Any) -> bool:
    if (rule := custom_rule(equation)) is not None:
        return rule == "vjp"
    return any(_is_reverse_only(each) for inner in inner_programs(equation) for each in inner.eqns)


def _with_jvp(program: Any, types: list[Any]) -> Any:
    return jax.make_jaxpr(lambda *inputs: run(program, inputs, bind_with_jvp))(*types)


def of_some_operands(
    equation: Any, operands: Sequence[Any], places: Sequence[int], apply: Apply = bind
) -> Callable[..., tuple[list[Any], list[Any]]]:
    """The equation as a function of these operands: its inexact results, then all its results."""

    def function(*moved: Any) -> tuple[list[Any], list[Any]]:
        given = dict(zip(places, moved, strict=True))
        results = apply(equation, *(given.get(i, value) for i, value in enumerate(operands)))
        return [*filter(is_inexact, results)], [*results]

    return function


def moving_places(tangents: Sequence[Any]) -> list[int]:
    """Which operands of a `custom_jvp` rule are being differentiated."""
    return [i for i, t in enumerate(tangents) if type(t) is not SymbolicZero and is_inexact(t)]


def with_zeros(results: list[Any], changes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """What a `custom_jvp` rule returns, given the tangents of the inexact results."""
    waiting = iter(changes)
    return results, [
        next(waiting) if is_inexact(each) else np.zeros(np.shape(each), jax.dtypes.float0)
        for each in results
    ]


def _jvp(equation: Any, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    places = moving_places(tangents)
    points, directions = [primals[i] for i in places], [tangents[i] for i in places]

    def pushed(push: Callable[..., Any], operands: Any, directions: Any) -> list[Any]:
        function = of_some_operands(equation, operands, places)
        outputs, pull, results = jax.vjp(function, *(operands[i] for i in places), has_aux=True)
        return [*results, *push(pull, outputs, tuple(directions))]

    for push in (_by_transposing, _by_rows):
        try:
            program = jax.make_jaxpr(functools.partial(pushed, push))(primals, directions)
        except (AssertionError, NotImplementedError, TypeError, ValueError):
            continue  # JAX has no one error for what it cannot transpose
        # The rule's own program may call the function again.
        found = run(program, [*primals, *directions], bind_with_jvp)
        return with_zeros(found[: len(equation.outvars)], found[len(equation.outvars) :])
    # For a lone rule this leaves reverse mode only.
    within = equation if custom_rule(equation) else with_programs(equation, _with_jvp)
    function = of_some_operands(within, primals, places)
    _, changes, results = jax.jvp(function, points, directions, has_aux=True)
    return with_zeros(results, changes)


def _by_transposing(pull: Callable[..., Any], outputs: list[Any], directions: Any) -> list[Any]:
    return jax.linear_transpose(pull, outputs)(directions)[0]


def _by_rows(pull: Callable[..., Any], outputs: list[Any], directions: Any) -> list[Any]:
    """For a pullback that iterates, calls the host or is not linear in form."""
    flat, unravel = ravel_pytree(outputs)
    if flat.size > _MOST_ROWS or is_complex(flat):
        raise NotImplementedError
    axes = jnp.eye(flat.size, dtype=flat.dtype) + jnp.zeros_like(flat)[None]  # typed as the output
    rows = jax.lax.map(lambda axis: pull(unravel(axis)), axes)
    terms = (jnp.tensordot(row, t, t.ndim) for row, t in zip(rows, directions, strict=True))
    return unravel(sum((term.real.astype(flat.dtype) for term in terms), jnp.zeros_like(flat)))

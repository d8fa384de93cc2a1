"""Run a program inside `shard_map` on values that differ over more axes than when it was traced.

A solver may select on a value that all devices share, which changes its type. A Python function
would follow, but a traced program has its types written into it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from ipbc_jax._jax.forward_mode import bind_with_jvp, moving_places, of_some_operands, with_zeros
from ipbc_jax._jax.interpreter import run, with_programs
from ipbc_jax._jax.sharding import axes_of, varying_over
from ipbc_jax._jax.versions import custom_rule, varying_axes


def bind_retyped(equation: Any, *operands: Any) -> Sequence[Any]:
    """`bind_with_jvp`, for operands that may differ over more axes than the equation's did."""
    pairs = zip(operands, equation.invars, strict=True)
    if all(axes_of(value) <= varying_axes(atom.aval) for value, atom in pairs):
        return bind_with_jvp(equation, *operands)
    name = equation.primitive.name
    axes = axes_of(operands).union(*(varying_axes(atom.aval) for atom in equation.outvars))
    widened = _widened(operands, axes)
    if name == "pvary":
        return widened
    if custom_rule(equation):
        return _with_retyped_rule(equation, axes)(*widened)
    if not name.startswith(("reduce", "scatter")):  # their programs combine untyped scalars
        equation = with_programs(equation, functools.partial(_retyped, axes))
    return bind_with_jvp(equation, *widened)


def _widened(values: Sequence[Any], axes: frozenset[Any]) -> list[Any]:
    return [varying_over(value, axes) for value in values]


def _evaluate(program: Any, arguments: Sequence[Any], axes: frozenset[Any]) -> list[Any]:
    return _widened(run(program, arguments, bind_retyped), axes)


def _retyped(axes: frozenset[Any], program: Any, types: list[Any]) -> Any:
    """The program, taking and returning values that differ over these axes."""
    wide = jax.make_jaxpr(lambda *inputs: _widened(inputs, axes))(*types).out_avals
    return jax.make_jaxpr(lambda *inputs: _evaluate(program, inputs, axes))(*wide)


def _with_retyped_rule(equation: Any, axes: frozenset[Any]) -> Any:
    types = [atom.aval for atom in equation.invars]

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        places = moving_places(tangents)

        def pushed(operands: list[Any], directions: list[Any]) -> list[Any]:
            function = of_some_operands(equation, operands, places, bind_with_jvp)
            points = [operands[i] for i in places]
            _, changes, results = jax.jvp(function, points, directions, has_aux=True)
            return [*results, *changes]

        program = jax.make_jaxpr(pushed)(types, [types[i] for i in places])
        found = _evaluate(program, [*primals, *(tangents[i] for i in places)], axes)
        return with_zeros(found[: len(equation.outvars)], found[len(equation.outvars) :])

    body = equation.params["call_jaxpr"]
    function = jax.custom_jvp(lambda *values: _evaluate(body, values, axes))
    function.defjvp(rule, symbolic_zeros=True)
    return function

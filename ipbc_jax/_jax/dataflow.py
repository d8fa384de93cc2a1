"""Which operations carry x to a function's outputs."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp

from ipbc_jax._jax.interpreter import interpret
from ipbc_jax._jax.programs import plain_body
from ipbc_jax._jax.versions import jaxprs_in_params, open_jaxpr


class Operation(NamedTuple):
    """One operation that depends on x. Values are numbered, with None for those that do not.

    Attributes:
        inputs: The numbers of its operands.
        outputs: The numbers of the results that are used.
        is_discrete: Whether it turns real numbers into integers or truth values that are used.
        is_complex: Whether its first operand is complex.
        is_nested: Whether it lies within a loop, a branch or a custom rule.
        path: The calls that lead to it, and then itself, each by the `id` of its equation.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Any]
    outputs: list[Any]
    is_discrete: bool
    is_complex: bool
    is_nested: bool
    path: tuple[int, ...]


def _is_continuous(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.inexact)


def _library_name(equation: Any) -> str | None:
    """The name of the function, if this is a call to one of JAX's own."""
    inner = next(iter(jaxprs_in_params(equation.params)), None)
    name, _, place = (inner.debug_info.func_src_info if inner else "").partition(" at ")
    return name if "jax/_src/" in place.replace("\\", "/") else None


def dataflow(closed: Any, whole: Collection[str]) -> tuple[list[Operation], list[Any]]:
    """The operations of a closed jaxpr, last first, and the number of each output.

    Calls are opened, except those to JAX's functions of the names in `whole`.
    """
    found: list[tuple[Operation, list[bool]]] = []

    def visit(program: Any, inputs: list[Any], is_nested: bool, calls: Any) -> list[Any]:
        def apply(equation: Any, *operands: Any) -> list[Any]:
            name, inner = equation.primitive.name, [*jaxprs_in_params(equation.params)]
            path = (*calls, id(equation))
            if name == "stop_gradient" or not any(operands):
                return [None] * len(equation.outvars)
            if (library_name := _library_name(equation)) in whole:
                name, inner = library_name, []
            elif plain_body(equation) is not None:
                return visit(inner[0], [*operands], is_nested, path)
            # Any operand of a loop or a branch may reach any value within it.
            first = next(filter(None, operands))
            within = [
                n for each in inner for n in visit(each, [first] * len(each.invars), True, path)
            ]
            outputs = [(len(found), place) for place in range(len(equation.outvars))]
            is_real = not inner and any(map(_is_continuous, equation.invars))
            is_complex = jnp.issubdtype(equation.invars[0].aval.dtype, jnp.complexfloating)
            operation = Operation(
                name,
                equation.params,
                [*operands, *within],
                outputs,
                False,
                is_complex,
                is_nested,
                path,
            )
            found.append((operation, [is_real and not _is_continuous(v) for v in equation.outvars]))
            return outputs

        return interpret(program, [None] * len(program.constvars) + inputs, apply, lambda _: None)

    outermost = open_jaxpr(closed)
    results = visit(outermost, [(-1, i) for i in range(len(outermost.invars))], False, ())
    used, operations = set(results), []
    for operation, flags in reversed(found):
        if outputs := [number for number in operation.outputs if number in used]:
            used.update(operation.inputs)
            is_discrete = any(flags[place] for _, place in outputs)
            operations.append(operation._replace(outputs=outputs, is_discrete=is_discrete))
    return operations, results

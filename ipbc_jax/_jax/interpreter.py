"""Run a traced program one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Jaxpr

from ipbc_jax._jax.versions import ClosedJaxpr, open_jaxpr

# From an equation and its operands to its results. `versions.bind` changes nothing.
Apply = Callable[..., Sequence[Any]]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    apply: Apply,
    literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """The outputs of an open jaxpr, given its constants and then its arguments.

    The values may be of any kind that `apply` takes, if `literal` makes one from a number.
    """
    # By id, since a literal has no hash and may be among the inputs.
    values = dict(zip(map(id, (*program.constvars, *program.invars)), inputs, strict=True))

    def read(atom: Any) -> Any:
        return values[id(atom)] if id(atom) in values else literal(atom.val)

    for equation in program.eqns:
        results = apply(equation, *map(read, equation.invars))
        values.update(zip(map(id, equation.outvars), results, strict=True))
    return [*map(read, program.outvars)]


def run(program: Any, arguments: Sequence[Any], apply: Apply) -> list[Any]:
    """`interpret` for a jaxpr that holds its own constants, or has none."""
    inputs = [*getattr(program, "consts", ()), *arguments]
    return interpret(open_jaxpr(program), inputs, apply)


def with_programs(equation: Any, retrace: Callable[[Any, list[Any]], Any]) -> Any:
    """The equation with each loop body, branch or call replaced by `retrace(it, input types)`."""

    def converted(value: Any) -> Any:
        if isinstance(value, tuple) and any(isinstance(item, ClosedJaxpr) for item in value):
            return getattr(value, "_make", tuple)(map(converted, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        closed = retrace(value, [atom.aval for atom in open_jaxpr(value).invars])
        return closed if isinstance(value, ClosedJaxpr) else open_jaxpr(closed)

    return equation.replace(params={key: converted(v) for key, v in equation.params.items()})

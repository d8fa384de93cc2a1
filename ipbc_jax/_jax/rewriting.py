"""Run a function with some of its operations replaced."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from ipbc_jax._jax.dataflow import Operation
from ipbc_jax._jax.interpreter import run
from ipbc_jax._jax.programs import plain_body
from ipbc_jax._jax.versions import bind

# From an operation's name, parameters and operands to its outputs; None leaves it as it is.
Replace = Callable[[str, dict[str, Any], list[Any]], Sequence[Any] | None]


def rewritten(
    closed: Any, inputs: list[Any], chosen: Collection[Operation], replace: Replace
) -> list[Any]:
    """The outputs of a closed jaxpr, of which `replace` is offered the chosen operations."""
    paths = {each.path for each in chosen}
    opened = {path[:depth] for path in paths for depth in range(len(path))}

    def visit(program: Any, arguments: list[Any], calls: tuple[int, ...]) -> list[Any]:
        def apply(equation: Any, *operands: Any) -> Sequence[Any]:
            path, name = (*calls, id(equation)), equation.primitive.name
            if path in opened:
                return visit(plain_body(equation), [*operands], path)
            outputs = replace(name, equation.params, [*operands]) if path in paths else None
            return bind(equation, *operands) if outputs is None else outputs

        return run(program, arguments, apply)

    return visit(closed, inputs, ())

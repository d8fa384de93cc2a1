"""Run a traced program one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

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

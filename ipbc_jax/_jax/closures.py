"""Run a traced program with the arrays that it closes over turned into arguments."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import Literal

from ipbc_jax._jax.fingerprint import fingerprint
from ipbc_jax._jax.versions import bind


def _call_with_constants(equation: Any) -> Any:
    """The jaxpr of a jitted call that closes over arrays; None for any other equation."""
    is_call = equation.primitive.name == "jit"
    inner = equation.params["jaxpr"] if is_call else None
    return inner if is_call and fingerprint(inner).constants else None


def closed_over(closed: Any) -> list[Any]:
    """The closed-over arrays, in the order in which `evaluate` consumes them."""
    calls = (inner for inner in map(_call_with_constants, closed.jaxpr.eqns) if inner is not None)
    return [*closed.consts, *(array for inner in calls for array in closed_over(inner))]


def evaluate(closed: Any, constants: Iterator[Any], arguments: Sequence[Any]) -> list[Any]:
    """`jax.core.eval_jaxpr`, entering jitted calls so that their constants are replaced too."""
    jaxpr = closed.jaxpr
    values = {variable: next(constants) for variable in jaxpr.constvars}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        inner = _call_with_constants(equation)
        if inner is not None:
            results = evaluate(inner, constants, operands)
        else:
            results = bind(equation, *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))

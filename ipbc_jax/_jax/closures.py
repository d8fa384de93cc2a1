"""Run a traced program with the values that it closes over turned into arguments."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from ipbc_jax._jax.fingerprint import fingerprint
from ipbc_jax._jax.inputs import is_inexact
from ipbc_jax._jax.interpreter import Apply, interpret
from ipbc_jax._jax.versions import bind, open_jaxpr, varying_axes


class OpenProgram(NamedTuple):
    """A jaxpr without the values of its constants, which from JAX 0.12 it would hold."""

    constvars: list[Any]
    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]


def _call_with_constants(equation: Any) -> Any:
    """The jaxpr of a jitted call that closes over arrays; None for any other equation."""
    is_call = equation.primitive.name == "jit"
    inner = equation.params["jaxpr"] if is_call else None
    return inner if is_call and fingerprint(inner).constants else None


def closed_over(closed: Any) -> list[Any]:
    """The closed-over arrays, in the order in which `evaluate` consumes them."""
    calls = map(_call_with_constants, open_jaxpr(closed).eqns)
    nested = (array for inner in calls if inner is not None for array in closed_over(inner))
    return [*closed.consts, *nested]


def embedded(constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """The constants that stay in the compiled code: those of a jitted function called in a loop."""
    remaining = Counter(map(id, constants)) - Counter(map(id, arguments))
    return [array for array in constants if id(array) in remaining]


def with_scalars_as_inputs(jaxpr: Any) -> tuple[OpenProgram, list[Any]]:
    """The program with its outermost floating-point literals as last inputs, and those literals."""
    scalars: list[Any] = []

    def taken(atom: Any) -> Any:
        is_scalar = isinstance(atom, Literal) and not atom.aval.shape  # type: ignore[attr-defined]
        if not is_scalar or not is_inexact(atom.aval) or varying_axes(atom.aval):
            return atom
        # One input for each use, so that numbers which happen to be equal give the same program.
        scalars.append(Literal(atom.val, atom.aval))
        return scalars[-1]

    def opened(equation: Any) -> Any:
        # XLA turns a power with a known exponent into products or a square root.
        count = 1 if equation.primitive.name == "pow" else len(equation.invars)
        operands = [*map(taken, equation.invars[:count]), *equation.invars[count:]]
        return equation.replace(invars=operands)

    equations, outputs = [*map(opened, jaxpr.eqns)], [*map(taken, jaxpr.outvars)]
    return OpenProgram(jaxpr.constvars, [*jaxpr.invars, *scalars], equations, outputs), scalars


def evaluate(
    program: Any, constants: Iterator[Any], arguments: Sequence[Any], apply: Apply = bind
) -> list[Any]:
    """Run an open jaxpr, entering jitted calls so that their constants are replaced too."""

    def enter(equation: Any, *operands: Any) -> Sequence[Any]:
        inner = _call_with_constants(equation)
        if inner is None:
            return apply(equation, *operands)
        return evaluate(open_jaxpr(inner), constants, operands, apply)

    return interpret(program, [*(next(constants) for _ in program.constvars), *arguments], enter)

"""Trace a function, and read the program that results."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax

from ipbc_jax._jax.interpreter import interpret
from ipbc_jax._jax.retyping import bind_retyped
from ipbc_jax._jax.versions import inner_programs, open_jaxpr

Output = TypeVar("Output")


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any], Any]:
    """A function as its jaxpr, every value that it closes over, and its output's structure."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    return open_jaxpr(traced), list(traced.consts), jax.tree.structure(shape)


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Split a function of arrays into `pure(captured, *args)` and every value it closes over."""
    program, captured, structure = trace(function, *args)

    def pure(captured: list[Any], *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        if jax.sharding.get_abstract_mesh().manual_axes:
            return structure.unflatten(interpret(program, [*captured, *leaves], bind_retyped))
        return structure.unflatten(jax.core.eval_jaxpr(program, captured, *leaves))

    return pure, captured


def without_derivatives(compute: Callable[[], Output]) -> Output:
    """`compute()`, hidden from autodiff even where a user's function closes over a tracer."""
    pure, captured = hoist(compute)
    return pure(lax.stop_gradient(captured))


def equations(program: Any) -> Iterator[Any]:
    """Every step of a jaxpr, and of the loops, branches and calls within it."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def plain_body(equation: Any) -> Any:
    """The closed jaxpr of a call whose derivative is that of its body; else None."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    if equation.primitive.name != "custom_jvp_call":
        return None
    # relu is a maximum under another name. A longer body, like logaddexp's, is smooth.
    inner = equation.params["call_jaxpr"]
    within = {each.primitive.name for each in equations(open_jaxpr(inner))} - {"jit"}
    return inner if within == {"max"} else None


def cached_program(jitted: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr that a jitted function runs on these arguments, from its cache if it is there."""
    (call,) = trace(jitted, *args)[0].eqns
    return open_jaxpr(plain_body(call))


def eagerly() -> Any:
    """A context in which concrete values stay concrete, even inside the caller's `jit`."""
    return jax.core.eval_context()

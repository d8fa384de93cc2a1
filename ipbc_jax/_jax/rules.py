"""Tell apart the custom derivative rules in programs that compute the same values.

JAX keeps a rule as a Python function, so each is traced here, and so are the rules within it.
"""

import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ipbc_jax._jax.fingerprint import Fingerprint, digest_of, read
from ipbc_jax._jax.forward_mode import of_some_operands
from ipbc_jax._jax.inputs import is_concrete, is_inexact
from ipbc_jax._jax.versions import custom_rule, inner_programs, open_jaxpr, rule_file, trace_of

_HIGHEST_ORDER = 4
_PACKAGE = Path(__file__).parents[1]
_known: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def derivative_rules(program: Any, trace: Any, outer: tuple[Any, ...] = ()) -> list[Any]:
    """A list that is equal for two programs only if their rules are.

    It raises what a rule raises, or if a rule reads a variable of the program's own `trace`.
    """
    found = []
    for equation in program.eqns:
        if custom_rule(equation) and not _is_ours(equation):
            found.append(_described(equation, trace, outer))
        for inner in inner_programs(equation):
            rules = _known.get(inner)
            rules = derivative_rules(inner, trace, outer) if rules is None else rules
            if not (outer and rules):  # within a rule, the list stops at what is already known
                _known[inner] = rules
            found += rules
    return found


def first_derivative(function: Callable[..., Any], types: list[Any], x: slice) -> Any:
    """What tells apart a Python function's gradient in the inputs `x`, constants included."""

    def pulled(*inputs: Any) -> Any:
        def inexact(*moved: Any) -> list[Any]:
            outputs = function(*inputs[: x.start], *moved, *inputs[x.stop :])
            return [*filter(is_inexact, jax.tree.leaves(outputs))]

        outputs, pull = jax.vjp(inexact, *inputs[x])
        return outputs, pull(outputs)

    try:
        found = read(jax.make_jaxpr(pulled)(*types))
    except Exception:  # if the solver needs this derivative, it will meet the error itself
        return object()
    return _identity(found) if is_concrete(found.constants) else object()


def _identity(found: Fingerprint) -> tuple[str, list[Any]]:
    return digest_of(found.digest, found.constants), found.objects


def _is_ours(equation: Any) -> bool:
    """This library's rules follow from the call that they differentiate."""
    return Path(rule_file(equation)).is_relative_to(_PACKAGE)


def _described(equation: Any, trace: Any, outer: tuple[Any, ...]) -> Any:
    try:
        rule = _traced_rule(equation)
    except NotImplementedError as refusal:
        return repr(refusal)
    found = read(rule)
    if trace in map(trace_of, found.constants):
        raise jax.errors.UnexpectedTracerError("The rule reads a variable of the traced function.")
    if len(outer) == _HIGHEST_ORDER or not is_concrete(found.constants):
        return object()  # equal to nothing else
    identity = _identity(found)
    # Most rules call their own function, and so contain themselves.
    if identity in outer:
        return outer.index(identity)
    return identity, derivative_rules(open_jaxpr(rule), trace, (*outer, identity))


def _traced_rule(equation: Any) -> Any:
    types = [atom.aval for atom in equation.invars]
    first = equation.params.get("num_consts", 0)
    places = [i for i in range(first, len(types)) if is_inexact(types[i])]
    is_forward = custom_rule(equation) == "jvp"
    outputs = [atom.aval for atom in equation.outvars if is_inexact(atom.aval)]

    def derivative(operands: list[Any], vectors: list[Any]) -> Any:
        function = of_some_operands(equation, operands, places)
        points = [operands[i] for i in places]
        if is_forward:
            return jax.jvp(function, points, vectors, has_aux=True)
        _, pull, results = jax.vjp(function, *points, has_aux=True)
        return results, pull(vectors)

    return jax.make_jaxpr(derivative)(types, [types[i] for i in places] if is_forward else outputs)

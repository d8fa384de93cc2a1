"""Count, on a CPU, how often a GPU would wait for its host, and what it would factorise.

The host reads the test of every `while_loop` pass and of every `cond`. A `scan`, or a `fori_loop`
of fixed length, needs no such round trip. A batched operation counts once.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from ipbc_jax._jax.programs import equations
from ipbc_jax._jax.versions import bind, jaxprs_in_params, open_jaxpr, scan_sizes

FACTORISATIONS = ("eigh", "cholesky", "qr", "lu", "svd")
_LINEAR_ALGEBRA = (*FACTORISATIONS, "triangular_solve")
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call")

Note = Callable[[str], None]


@contextlib.contextmanager
def tracing_for_gpu() -> Iterator[None]:
    """Code that asks for the default backend is told "gpu". Drops every compiled program."""
    jax.clear_caches()  # a cached trace remembers which backend it was told of
    try:
        with mock.patch("jax.default_backend", return_value="gpu"):
            yield
    finally:
        jax.clear_caches()


def round_trips(fn: Callable[..., Any], *args: Any) -> dict[str, int]:
    """What one call of `fn(*args)` executes, by the route that a GPU takes.

    Returns:
        "round_trips", the sum of "while_tests" and "conds"; "factorisations", the sum of the
        counts under each name in `FACTORISATIONS`; those counts; and "triangular_solve".
    """
    with tracing_for_gpu():
        program = jax.make_jaxpr(fn)(*args)
    events: list[str] = []

    def note(name: str) -> None:
        jax.debug.callback(lambda: events.append(name))

    jax.block_until_ready(jax.jit(functools.partial(_run, note, program))(*jax.tree.leaves(args)))
    jax.effects_barrier()
    counts = Counter(events)
    return {
        "round_trips": counts["while_tests"] + counts["conds"],
        "factorisations": sum(counts[name] for name in FACTORISATIONS),
        **{name: counts[name] for name in ("while_tests", "conds", *_LINEAR_ALGEBRA)},
    }


def _run(note: Note, program: Any, *args: Any) -> list[Any]:
    """Evaluate an open or closed jaxpr, without the steps that the compiler would drop."""
    jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
    jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        with step.ctx.manager:
            known.update(zip(step.outvars, _apply(note, step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(note: Note, step: Any, inputs: list[Any]) -> list[Any]:
    name, params = step.primitive.name, step.params
    if name in _CALLS:
        return _run(
            note, params.get("jaxpr") or params.get("call_jaxpr") or params["call"], *inputs
        )
    if name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](note, params, inputs)
    within = (each for inner in jaxprs_in_params(params) for each in equations(inner))
    if any(each.primitive.name in ("while", "cond", *_LINEAR_ALGEBRA) for each in within):
        raise NotImplementedError(f"Cannot count the loops and factorisations inside {name}.")
    if name in _LINEAR_ALGEBRA:
        note(name)
    return bind(step, *inputs)


def _linear_solve(note: Note, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    sizes = params["const_lengths"]
    consts = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve]
    return _run(note, params["jaxprs"].solve, *consts, *inputs[sum(sizes) :])


def _cond(note: Note, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    index, *operands = inputs
    branches = [functools.partial(_run, note, branch) for branch in params["branches"]]
    if platforms := params.get("branches_platforms"):  # settled when the program is compiled
        chosen = next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)
        return branches[chosen](*operands)
    note("conds")
    return lax.switch(index, branches, *operands)


def _scan(note: Note, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    n_consts, n_carry = scan_sizes(params)
    consts, rest = inputs[:n_consts], inputs[n_consts:]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        new = _run(note, params["jaxpr"], *consts, *carry, *row)
        return new[:n_carry], new[n_carry:]

    carry, rows = lax.scan(
        turn, rest[:n_carry], rest[n_carry:], params["length"], params["reverse"]
    )
    return [*carry, *rows]


def _while(note: Note, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    test_consts, rest = inputs[: params["cond_nconsts"]], inputs[params["cond_nconsts"] :]
    body_consts, start = rest[: params["body_nconsts"]], rest[params["body_nconsts"] :]

    def tested(carry: list[Any]) -> tuple[Any, list[Any]]:
        note("while_tests")
        return _run(note, params["cond_jaxpr"], *test_consts, *carry)[0], carry

    def advance(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        going, carry = state  # under vmap, trials that have finished keep their values
        pairs = zip(_run(note, params["body_jaxpr"], *body_consts, *carry), carry, strict=True)
        mask = functools.partial(lax.broadcast_in_dim, broadcast_dimensions=range(going.ndim))
        return tested([lax.select(mask(going, old.shape), new, old) for new, old in pairs])

    return lax.while_loop(lambda state: jnp.any(state[0]), advance, tested(start))[1]


_CONTROL_FLOW = {
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}

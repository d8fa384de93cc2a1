"""Prove how far a point can be from the global optimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._certificates.boxes import Boxes
from ipbc_jax._certificates.branch_and_bound import Outcome, branch_and_bound
from ipbc_jax._certificates.supports import Supports
from ipbc_jax._eig.quotient import QuotientBlock
from ipbc_jax._jax.inputs import as_count, as_nonnegative, as_scalar
from ipbc_jax._jax.quick_compile import is_outermost
from ipbc_jax._methods.base import checked_start
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Certificate


def certify(
    problem: Problem, x: Any, rtol: Any = 1e-3, atol: Any = 0.0, max_nodes: int | None = None
) -> Certificate:
    """Bound the global optimum by branch and bound, and improve on x if that is possible.

    The bound is computed in float64 with room for rounding, and holds however the search ends: at
    the tolerance, at `max_nodes` or at Ctrl-C.

    Args:
        problem: `problems.rayleigh_quotient(A, B, k=k)`, or any problem whose sets are each a
            `Box`, `Binary`, `Simplex`, `BudgetBox` or `Polyhedron` that bounds every variable.
        x: Any start, usually a result's x.
        rtol: The gap that counts as a proof, as a share of the value.
        atol: The same, in the objective's units. The two add up.
        max_nodes: The most nodes to bound. By default the search ends within about a minute.

    Returns:
        A `Certificate`.

    Raises:
        TypeError: For a set that cannot be certified, or under `jit`, `vmap` or `grad`.
        ValueError: For bad values, or a set that is not bounded.

    >>> import ipbc_jax as ipbc
    >>> hills = lambda x, args: (2 + jnp.sin(x), 1 + (x - 8) ** 2 / 100)
    >>> c = ipbc.certify(ipbc.problems.sum_of_ratios(hills, ipbc.sets.Box(0, 10)), 1.0)
    >>> round(c.value, 2), round(c.bound, 2), c.certified
    (3.0, 3.0, True)
    """
    if not is_outermost():
        raise TypeError(
            "certify cannot run under jit, vmap or grad, since it keeps its queue on the host. "
            "Call it outside them, in a Python loop if there are several problems."
        )
    x = checked_start(problem, x, "x")
    rtol, atol = (
        float(as_scalar(as_nonnegative(value, name), name))
        for name, value in (("rtol", rtol), ("atol", atol))
    )
    max_nodes = None if max_nodes is None else as_count(max_nodes, "max_nodes", minimum=0)
    for name, leaves in (("x", x), ("The problem's data", problem)):
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(leaves) if _is_float(leaf)):
            raise ValueError(f"{name} must hold no NaN.")

    is_quotient = any(isinstance(block, QuotientBlock) for block in problem._blocks)
    relaxation = Supports(problem, problem._split(x)[0]) if is_quotient else Boxes(problem, x)
    outcome = branch_and_bound(relaxation, rtol, atol, max_nodes)
    best, value = relaxation.incumbent
    best = problem._join([best]) if is_quotient else best
    bound = max(outcome.bound, value)
    is_proved = bool(np.isfinite(value) and bound - value <= atol + rtol * abs(value))
    return Certificate(
        x=jax.tree.map(jnp.asarray, best),
        value=float(problem._sign * value) if np.isfinite(value) else np.nan,
        bound=float(problem._sign * bound),
        certified=is_proved,
        num_nodes=outcome.num_nodes,
        message=_message(outcome._replace(bound=bound), value, is_proved, relaxation.fault),
    )


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)


def _message(outcome: Outcome, value: float, is_proved: bool, fault: str) -> str:
    if is_proved:
        return "The value is within the tolerance of the global optimum."
    if outcome.bound == -np.inf:
        return "The problem is infeasible: no point of the set meets the constraints."
    sentences = []
    if outcome.ending == "interrupted":
        sentences.append("The search was interrupted.")
    elif outcome.ending == "limit":
        sentences.append("The search ran out of nodes or time; a larger max_nodes narrows the gap.")
    elif outcome.bound < np.inf:
        sentences.append("Rounding or the queue's memory limits the gap; raise rtol or atol.")
    if outcome.bound == np.inf and (outcome.num_nodes or outcome.ending == "finished"):
        sentences.append(f"The bound is infinite: {fault}.")
    if value == -np.inf:
        sentences.append("No feasible point was found.")
    return " ".join(sentences)

"""Bad values in a problem: a status when they are traced, an error by name when they are not."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import cast_floats, is_closed_over, is_inexact, working_dtype
from ipbc_jax._linalg.numerics import reduce_together
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.structure import has_several_constraints
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Checked, Status, first_of, has_failed, worst

_BOUND = re.compile(r"\.subject_to\[\d+\]\.(lower|upper)$")


def _is_checked(node: Any) -> bool:
    return isinstance(node, Checked)


def _is_exempt(node: Any) -> bool:
    return _is_checked(node) or is_closed_over(node)


def _bad_leaves(inputs: dict[str, Any]) -> list[tuple[str, jax.Array]]:
    """For each array, its name and whether it is unusable. Bounds may be infinite."""
    found = []
    for name, tree in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_exempt):
            label = name + jax.tree_util.keystr(path)
            if is_inexact(leaf):
                is_bound = ".constraint" in label or _BOUND.search(label)
                bad = jnp.isnan(leaf) if is_bound else ~jnp.isfinite(leaf)
                found.append((label, reduce_together(maxima=(bad,))[0]))
    return found


def input_status(problem: Problem, x0: Any, tests_sets: bool = True) -> Status:
    """What is wrong with the numbers that state the problem, if anything.

    Without `tests_sets`, a polyhedron whose test is a projection has only its bounds checked.
    """

    def block_status(view: BlockView, x: Any, _: None) -> Status:
        block = view.block
        invalid = block._is_invalid()
        if block.penalty is not None:
            invalid |= block.penalty._is_invalid(block.constraint)
        constraint = block.constraint
        if not tests_sets and has_several_constraints(constraint):
            constraint = constraint._replace(A_ub=None, b_ub=None, A_eq=None, b_eq=None)
        return first_of(
            (invalid, Status.INVALID_PARAMETER),
            (constraint._is_empty(x), Status.EMPTY_SET),
        )

    flags = [bad for _, bad in _bad_leaves({"problem": problem, "x0": x0})]
    statuses = [node.status for node in jax.tree.leaves(problem, _is_checked) if _is_checked(node)]
    if problem.coupling is not None:
        statuses.append(problem.coupling._status(working_dtype(x0)))
    statuses += [first_of((c._is_contradictory(), Status.INFEASIBLE)) for c in problem.subject_to]
    return first_of(
        (functools.reduce(jnp.logical_or, flags), Status.NONFINITE_INPUT),
        default=worst([*statuses, *problem._map(block_status, x0)]),
    )


def raise_for_error(status: Status, data: type[Checked] = Checked, /, **inputs: Any) -> None:
    """Raise if the status can be read and blames the input, in the words of its kind of data."""
    if not has_failed(status):
        return
    if status == Status.NONFINITE_INPUT:
        for label, bad in _bad_leaves(inputs):
            if bad:
                raise ValueError(f"{label} holds NaN or infinity. Remove or fill those entries.")
    coupling = getattr(inputs.get("problem"), "coupling", None)
    if (
        status == Status.ASYMMETRIC
        and coupling is not None
        and cast_floats(coupling, dtype := working_dtype(inputs))._status(dtype) == status
    ):
        raise ValueError("W is not symmetric. Pass (W + W.T) / 2 if that is what you mean.")
    kinds = [node for node in jax.tree.leaves(inputs, _is_checked) if _is_checked(node)]
    raise ValueError((kinds[0] if kinds else data)._messages.get(status.name, status.message))

"""A problem with the user's functions as they are now, and what they close over as leaves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.inputs import is_closed_over, working_dtype
from ipbc_jax._jax.traced import Tracing, needs_tracing, with_tracing
from ipbc_jax._problem.block import Block, Stack
from ipbc_jax._problem.problem import Problem
from ipbc_jax.couplings._base import Exact, Smooth
from ipbc_jax.operators._matvec import with_traced_products
from ipbc_jax.sets._projection import Projection


def traced(problem: Problem, x0: Any, *others: Any) -> Problem:
    """The problem for one call of a solver, with each of the user's functions traced once.

    The `args` of those functions become lists of arrays, so messages that name an entry need the
    original problem. `others` are the call's remaining inputs: inside `shard_map` they too decide
    between which devices x differs.
    """

    def rebuild(tracing: Tracing) -> Problem:
        pairs = zip(problem._groups, problem._split(x0), strict=True)
        groups = [_traced_group(tracing, group, part) for group, part in pairs]
        rebuilt = _traced_shared(tracing, problem, x0)._replace(blocks=problem._join(groups))
        return with_traced_products(tracing, rebuilt, x0)

    return with_tracing(rebuild, working_dtype((problem, x0)), (problem, x0, others))


def _row(types: Any) -> Any:
    return jax.tree.map(lambda each: each.update(shape=each.shape[1:]), types)


def _traced_group(tracing: Tracing, group: Any, x: Any) -> Any:
    block = group if isinstance(group, Block) else group.block
    is_projection = isinstance(block.constraint, Projection)
    if not (needs_tracing(block.ratios) or needs_tracing(block.gradient) or is_projection):
        return group
    if isinstance(group, Block):
        return _traced_block(tracing, block, block, _point(tracing, x))
    count, own = group._own_fields(x)
    row = block._replace(**_row(tracing.types(own)))
    block = _traced_block(tracing, block, row, _row(_point(tracing, x)))

    def repeated(node: Any) -> Any:
        if not is_closed_over(node):
            return node
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), node)

    # Every array in a field that varies needs a row for each block.
    fields = {name: getattr(block, name) for name in own}
    fields = jax.tree.map(repeated, fields, is_leaf=is_closed_over)
    return group._replace(block=block._replace(**fields))


def _point(tracing: Tracing, x: Any) -> Any:
    """The types of x, whose integers a solver promotes."""
    return jax.tree.map(tracing.inexact_type, x)


def _traced_block(tracing: Tracing, block: Block, row: Block, x: Any) -> Block:
    """`row` is the block as its functions see it, which in a stack lacks the leading axis."""

    def function(given: Any, seen: Any, role: str, args: Any) -> Any:
        if not needs_tracing(given):
            return given
        found = tracing.function(seen, role, {"x": x, "args": tracing.types(args)})
        return found._replace(own=jax.tree.leaves(given))

    ratios: Any = block.ratios
    role, args = "function of the ratios", block.args
    if hasattr(ratios, "candidates"):  # the worst of several ratios, which a solver may look into
        own: Any = row.ratios
        inner = function(ratios.whole.ratios, own.whole.ratios, role, row.args)
        ratios, args = ratios._replace(whole=ratios.whole._replace(ratios=inner)), _arrays(args)
    elif needs_tracing(ratios):
        ratios, args = function(ratios, row.ratios, role, row.args), _arrays(args)
    gradient = function(block.gradient, row.gradient, "gradient function", row.args)
    constraint = block.constraint
    if isinstance(constraint, Projection) and needs_tracing(constraint.fn):
        fn = function(constraint.fn, row.constraint.fn, "projection", row.constraint.args)
        constraint = constraint._replace(fn=fn, args=_arrays(constraint.args))
    return block._replace(ratios=ratios, gradient=gradient, constraint=constraint, args=args)


def _arrays(args: Any) -> list[Any]:
    """The functions and strings in `args` are now in a program, and `jit` must not see them."""
    return jax.tree.leaves(args)


def _traced_shared(tracing: Tracing, problem: Problem, x0: Any) -> Problem:
    """With the coupling and the constraints traced, which see all of x and the problem's args."""
    coupling = problem.coupling
    functions = [each.fn for each in problem.subject_to]
    functions += [coupling.fn] if isinstance(coupling, Smooth | Exact) else []
    # The library's own functions read their args by name.
    args = _arrays(problem.args) if all(map(needs_tracing, functions)) else problem.args
    if not any(map(needs_tracing, functions)):
        return problem._replace(args=args)
    call = {"x": _point(tracing, x0), "args": tracing.types(problem.args)}

    def with_traced_fn(owner: Any, role: str) -> Any:
        is_needed = needs_tracing(owner.fn)
        return owner._replace(fn=tracing.function(owner.fn, role, call)) if is_needed else owner

    role = "function of the Constraint"
    subject_to = tuple(with_traced_fn(each, role) for each in problem.subject_to)
    if isinstance(coupling, Smooth | Exact):
        coupling = with_traced_fn(coupling, "coupling")
    if isinstance(coupling, Exact) and needs_tracing(coupling.maximize_block):
        calls = _block_steps(tracing, problem, x0, call["args"])
        step = tracing.function(coupling.maximize_block, "function maximize_block", *calls)
        coupling = coupling._replace(maximize_block=step)
    return problem._replace(coupling=coupling, subject_to=subject_to, args=args)


def _block_steps(tracing: Tracing, problem: Problem, x0: Any, args: Any) -> list[dict[str, Any]]:
    """The arguments of `maximize_block` for each group. A block's number is traced in a stack."""
    x, calls, first = _point(tracing, x0), [], 0
    tau, index = tracing.types((0.0, np.zeros((), int)))
    for group, part, given in zip(problem._groups, *map(problem._split, (x, x0)), strict=True):
        i, point = (index, _row(part)) if isinstance(group, Stack) else (first, part)
        calls.append({"x": x, "i": i, "point": point, "tau": tau, "args": args})
        first += group._own_fields(given)[0] if isinstance(group, Stack) else 1
    return calls

"""What a problem's shapes and operations show. No value is read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from optax import tree

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.dataflow import dataflow
from ipbc_jax._problem.block import Block, SmoothBlock
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.smoothness import Smoothness, smoothness
from ipbc_jax._problem.view import BlockView
from ipbc_jax.penalties import L0, L1
from ipbc_jax.sets import Ball, Box, Polyhedron, Projection, Sphere
from ipbc_jax.sets._base import Unconstrained
from ipbc_jax.sets._polyhedral import PolyhedralSet


class Structure(NamedTuple):
    """All that the choice of a route depends on.

    Attributes:
        size: The number of real variables.
        has_constraints: There is a `subject_to`.
        worst_of: That of the ratios, if the objective is the worst of several.
        linear_constraints: How many the sets have beside their bounds; None if one is not a
            polyhedron.
        has_polyhedra: A set is a `Polyhedron` with several linear constraints, so its projection
            is a loop.
        is_round: The one block lies on one sphere or in one ball.
        has_own_gradient: A block has a `gradient`, so autodiff may be wrong for its ratios.
        has_denominators: One that depends on x comes from the user, or may be in a black box.
        is_ready: Every block is one of the library's own smooth models.
        has_exact_steps: The coupling has its own proximal step.
        is_programme: Sets and functions can all be written as smooth or piecewise constraints.
        is_programme_on_a_support: The same, once the non-zeros of sparse sets are chosen.
        has_own_projection: A set is a `Projection`.
        has_projection_jvp: Autodiff gives the projections a derivative, right or wrong.
        has_sparsity: A set or penalty counts non-zeros, so its proximal map may jump.
        is_black_box: Something is known only by the user's map or gradient, or is not continuous.
        has_hessian_products: JAX can differentiate a black box's gradient, and batch its maps.
    """

    size: int
    smoothness: Smoothness
    has_constraints: bool
    worst_of: Smoothness | None
    linear_constraints: int | None
    has_polyhedra: bool
    is_round: bool
    has_own_gradient: bool
    has_denominators: bool
    is_ready: bool
    has_exact_steps: bool
    is_programme: bool
    is_programme_on_a_support: bool
    has_own_projection: bool
    has_projection_jvp: bool
    has_sparsity: bool
    is_black_box: bool
    has_hessian_products: bool


def has_several_constraints(constraint: Any) -> bool:
    """Whether it is a polyhedron whose projection is a loop, which gives NaN if it is empty."""
    if not isinstance(constraint, Polyhedron):
        return False
    return sum(A.shape[-2] for A in (constraint.A_eq, constraint.A_ub) if A is not None) > 1


def _linear_constraints(problem: Problem, x: Any) -> int | None:
    if not all(
        isinstance(b.constraint, Box | PolyhedralSet | Unconstrained) for b in problem._blocks
    ):
        return None

    def constraints(point: Any) -> Any:
        return problem._set_constraints(point)

    return sum(each.values.size for each in jax.eval_shape(constraints, x) if each is not None)


def _smoothness_of_candidates(problem: Problem, x: Any) -> Smoothness:
    (block,) = problem._groups
    return smoothness(
        lambda point: block.ratios.candidates(point, block.args)[::-1], problem._split(x)[0]
    )


def _is_round(problem: Problem) -> bool:
    block, *others = problem._groups
    if others or not isinstance(block, Block):
        return False
    allowed = block.constraint
    return isinstance(allowed, Sphere) or (isinstance(allowed, Ball) and allowed.axis is None)


def _has_denominators(problem: Problem, x: Any) -> bool:
    def denominators(point: Any) -> Any:
        return problem._map(lambda view, part, _: view.doubtful_terms(part)[1], point)

    return any(each is not None for each in dataflow(jax.make_jaxpr(denominators)(x), ())[1])


def _has_hessian_products(problem: Problem, x: Any) -> bool:
    def evaluate(view: BlockView, part: Any, _: None) -> Any:
        return view.differentiate(part), view.block.constraint.project(lax.stop_gradient(part))

    return _has_batched_jvp(lambda x: (problem._map(evaluate, x), jax.grad(problem._h)(x)), x)


def _has_batched_jvp(function: Callable[[Any], Any], x: Any) -> bool:
    product = jax.vmap(lambda x: jax.jvp(function, (x,), (x,)))
    try:
        jax.eval_shape(lambda x: product(jax.tree.map(lambda a: a[None], x)), x)
    except (NotImplementedError, TypeError, ValueError):  # as for a callback
        return False
    return True


def analysed(problem: Problem, x: Any) -> Structure:
    blocks = problem._blocks
    sets = [block.constraint for block in blocks]
    penalties = [block.penalty for block in blocks if block.penalty is not None]
    kind = problem._smoothness(x)
    has_own_gradient = any(block.gradient is not None for block in blocks)
    has_own_projection = any(isinstance(each, Projection) for each in sets)
    has_l0 = any(isinstance(each, L0) for each in penalties)
    is_black_box = has_own_gradient or has_own_projection or has_l0
    # Beside other maxima or constraints, the proximal map of an l1 penalty is of no help.
    takes_pieces = (kind.is_piecewise or bool(problem.subject_to)) and not has_complex(x)
    is_piecewise_l1 = all(takes_pieces and isinstance(each, L1) for each in penalties)
    is_plain = not (has_own_gradient or penalties)
    return Structure(
        size=tree.size(x),
        smoothness=kind,
        worst_of=_smoothness_of_candidates(problem, x) if problem._is_worst_of_ratios else None,
        has_constraints=bool(problem.subject_to),
        linear_constraints=_linear_constraints(problem, x),
        has_polyhedra=any(map(has_several_constraints, sets)),
        is_round=_is_round(problem),
        has_own_gradient=has_own_gradient,
        has_denominators=has_own_gradient or _has_denominators(problem, x),
        is_ready=all(isinstance(block, SmoothBlock) for block in blocks),
        has_exact_steps=problem.coupling is not None and problem.coupling._always_exact,
        is_programme=is_piecewise_l1
        and not has_own_gradient
        and all(each._described == "whole" for each in sets),
        is_programme_on_a_support=is_plain and all(each._described != "not" for each in sets),
        has_own_projection=has_own_projection,
        has_projection_jvp=not has_own_projection or _has_batched_jvp(problem._project, x),
        has_sparsity=has_l0 or any(each._described == "piece" for each in sets),
        is_black_box=is_black_box,
        has_hessian_products=not is_black_box or _has_hessian_products(problem, x),
    )

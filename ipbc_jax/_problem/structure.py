"""What a problem's shapes and operations show. No value is read."""

from typing import Any, NamedTuple

from optax import tree

from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.smoothness import Smoothness
from ipbc_jax.penalties import L0
from ipbc_jax.sets import Box, BudgetBox, Polyhedron, Projection, Simplex
from ipbc_jax.sets._base import Unconstrained


class Structure(NamedTuple):
    """All that the choice of a route depends on.

    Attributes:
        size: The number of real variables.
        has_constraints: There is a `subject_to`.
        is_worst_of_ratios: The objective is a max-min or a min-max.
        has_polyhedra: A set is a `Polyhedron` with more than bounds.
        has_costly_projection: One has several linear constraints.
        has_a_budget: A set is a `Simplex` or a `BudgetBox`.
        has_only_bounds: Every set is a box.
        has_exact_steps: The coupling has its own proximal step.
        is_programme: Sets and functions can all be written as smooth or piecewise constraints.
        is_programme_on_a_support: The same, once the non-zeros of sparse sets are chosen.
        is_black_box: Something is known only by the user's map or gradient, or is not continuous.
    """

    size: int
    smoothness: Smoothness
    has_constraints: bool
    is_worst_of_ratios: bool
    has_polyhedra: bool
    has_costly_projection: bool
    has_a_budget: bool
    has_only_bounds: bool
    has_exact_steps: bool
    is_programme: bool
    is_programme_on_a_support: bool
    is_black_box: bool


def has_several_constraints(constraint: Any) -> bool:
    """Whether it is a polyhedron whose projection is a loop, which gives NaN if it is empty."""
    if not isinstance(constraint, Polyhedron):
        return False
    return sum(A.shape[-2] for A in (constraint.A_eq, constraint.A_ub) if A is not None) > 1


def analysed(problem: Problem, x: Any) -> Structure:
    blocks = problem._blocks
    sets = [block.constraint for block in blocks]
    is_plain = all(block.penalty is None and block.gradient is None for block in blocks)
    return Structure(
        size=tree.size(x),
        smoothness=problem._smoothness(x),
        has_constraints=bool(problem.subject_to),
        is_worst_of_ratios=problem._is_worst_of_ratios,
        has_polyhedra=any(isinstance(each, Polyhedron) and not each._is_box for each in sets),
        has_costly_projection=any(map(has_several_constraints, sets)),
        has_a_budget=any(isinstance(each, Simplex | BudgetBox) for each in sets),
        has_only_bounds=all(isinstance(each, Box | Unconstrained) for each in sets),
        has_exact_steps=problem.coupling is not None and problem.coupling._always_exact,
        is_programme=is_plain and all(each._described == "whole" for each in sets),
        is_programme_on_a_support=is_plain and all(each._described != "not" for each in sets),
        is_black_box=any(
            isinstance(b.penalty, L0) or isinstance(b.constraint, Projection) or b.gradient is not None
            for b in blocks
        ),
    )

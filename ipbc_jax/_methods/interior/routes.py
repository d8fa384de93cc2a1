"""Which problems the interior-point method takes, and from which step."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._methods.base import Heir
from ipbc_jax._methods.interior.method import InteriorPoint
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.program import Program
from ipbc_jax.sets import Polyhedron

_MOST_VARIABLES = 4096
_LARGEST_SMALL_POLYHEDRON = 128  # beyond it, a projection costs far less than a Hessian


def suits_newton(problem: Problem, x: Any, *also: str) -> bool:
    """Whether the problem can be stated as a programme with a Hessian, of a size that fits."""
    is_plain = all(
        block.penalty is None
        and block.gradient is None
        and block.constraint._described in ("whole", *also)
        for block in problem._blocks
    )
    if not is_plain or tree.size(x) > _MOST_VARIABLES:
        return False
    return _has_hessian(program := Program(problem, x), program.vector(x))


def newton_starts(problem: Problem, x: Any) -> bool:
    """Whether it takes every step."""
    is_small = _is_on_polyhedra(problem) and tree.size(x) <= _LARGEST_SMALL_POLYHEDRON
    has_rows = problem.subject_to or problem._ratios_to_level(x) is not None
    return (has_rows or (is_small and not _has_exact_steps(problem))) and suits_newton(problem, x)


def newton_heirs(problem: Problem, x: Any) -> list[Heir]:
    """Itself, if it takes over from proximal steps that jam on a kink or crawl on a polyhedron."""
    may_help = _is_on_polyhedra(problem) or problem._may_have_kinks(x)
    if _has_exact_steps(problem) or not may_help or not suits_newton(problem, x):
        return []
    has_kinks = Program(problem, x).functions.has_kinks
    after = 20 + tree.size(x) // 8 if has_kinks else 100 + tree.size(x)
    is_useful = has_kinks or _is_on_polyhedra(problem)
    return [Heir(lambda _, tol: InteriorPoint(tol), after)] if is_useful else []


def _is_on_polyhedra(problem: Problem) -> bool:
    sets = (block.constraint for block in problem._blocks)
    return any(isinstance(each, Polyhedron) and not each._is_box for each in sets)


def _has_exact_steps(problem: Problem) -> bool:
    return problem.coupling is not None and problem.coupling._always_exact


def _has_hessian(program: Program, v: jax.Array) -> bool:
    """Whether JAX can differentiate twice, as it cannot through some rules of a user's own."""

    def total(v: jax.Array) -> jax.Array:
        return (at := program.at(v)).cost + jnp.sum(at.rows)

    try:
        jax.eval_shape(lambda v: jax.jvp(jax.grad(total), (v,), (v,)), v)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True

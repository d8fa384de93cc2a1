"""The multipliers of a solution, under the names of the bounds that they belong to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._driver.derivatives import Evidence
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._linalg.numerics import select
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Multipliers
from ipbc_jax.sets import Sparse
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._points import spread

_OF_ENTRIES = ("lower", "upper", "min_magnitude")
_OF_ROWS = {"b_ub": "A_ub", "b_eq": "A_eq"}
_OF_THE_WHOLE = ("budget", "radius", "total")


def multipliers_of(
    problem: Problem, x: Any, evidence: Evidence, restate: Callable[[Problem, Any], Problem]
) -> Multipliers:
    """The gradient of the solver's envelope, in bounds that have an entry for each constraint."""
    of_sets = problem._map(lambda view, part, _: _bounds(view.block.constraint, part), x)
    of_constraints = [each._constraints(x, problem.args)[1:] for each in problem.subject_to]
    bounds = varying_like((of_sets, of_constraints), lambda: x)

    def with_bounds(of_sets: list[Any], of_constraints: list[Any]) -> Problem:
        sets = problem._map(lambda view, _, own: _replaced(view.block.constraint, own), x, of_sets)
        subject_to = tuple(
            each._replace(lower=lower, upper=upper)
            for each, (lower, upper) in zip(problem.subject_to, of_constraints, strict=True)
        )
        return problem._with_sets(sets)._replace(subject_to=subject_to)

    found = jax.tree.map(lambda each: jnp.full_like(each, jnp.nan), bounds)
    for is_used, optimality in evidence:
        slopes = jax.grad(
            lambda bounds, of=optimality: of.envelope(restate(with_bounds(*bounds), x), x)
        )(bounds)
        found = select(is_used & optimality.holds, slopes, found)
    return Multipliers(tuple(lower + upper for lower, upper in found[1]), problem._join(found[0]))


def _bounds(constraint: Set, x: Any) -> dict[str, Any]:
    dtype = jax.tree.leaves(x)[0].dtype
    given = {name: value for name, value in vars(constraint).items() if value is not None}
    found = {name: spread(given[name], x, name) for name in _OF_ENTRIES if name in given}
    found |= {name: jnp.asarray(given[name], dtype) for name in _OF_THE_WHOLE if name in given}
    for name, matrix in _OF_ROWS.items():
        if name in given:
            found[name] = jnp.broadcast_to(jnp.asarray(given[name], dtype), given[matrix].shape[:1])
    return found | (_bounds(given["within"], x) if "within" in given else {})


def _replaced(constraint: Set, bounds: dict[str, Any]) -> Set:
    own = {name: value for name, value in bounds.items() if name in vars(constraint)}
    if isinstance(constraint, Sparse) and constraint.within is not None:
        own["within"] = _replaced(constraint.within, bounds)
    return constraint._replace(**own)

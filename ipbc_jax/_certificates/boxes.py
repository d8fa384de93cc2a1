"""A sum or the worst of some ratios as nodes, each a box."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._certificates import box_bounds
from ipbc_jax._certificates.branch_and_bound import Branches, Incumbent, batch_sizes, padded
from ipbc_jax._certificates.enclosure import NoRuleError
from ipbc_jax._certificates.ranges import RangeError, enclosing_box
from ipbc_jax._driver.solve import solve
from ipbc_jax._jax.backend import in_float64
from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.inputs import cast, cast_floats, working_dtype
from ipbc_jax._jax.memory import bytes_needed, refuse_if_too_large
from ipbc_jax._jax.programs import equations
from ipbc_jax._jax.quick_compile import quickly_compiled
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._problem.view import BlockView
from ipbc_jax.sets import Binary, Box, BudgetBox, Polyhedron, Simplex
from ipbc_jax.sets._base import ConstraintValues, Unconstrained

_SETS = (Box, Binary, Simplex, BudgetBox, Polyhedron)
_CURE = "certify takes a Box, Binary, Simplex, BudgetBox or Polyhedron that bounds every variable"
_NARROWEST = 2.0**-42  # of a variable's size, or of its first range where the bound is infinite
_FEASIBLE = 4  # in units of the input's eps: how far each variable may be from a feasible point


class Boxes:
    """A `Relaxation`.

    Attributes:
        fault: Why the bound may be infinite.
    """

    def __init__(self, problem: Problem, x: Any) -> None:
        _check_sets(problem, x)
        self._given, self._dtype = problem, working_dtype((problem, x))
        self._leaves, self._structure = jax.tree.flatten(x)
        self.fault = "a denominator may vanish, or a logarithm or a power be infinite"
        self._eps = float(np.finfo(self._dtype).eps)
        with in_float64():
            self._like = cast(x, np.float64)
            wide = traced(cast_floats(problem, np.float64), self._like)
            self._box, self._is_whole = _first_box(wide, self._like)
            if self._is_whole.all():
                wide = _with_room_for_rounding(wide, self._eps)
            self._problem = jax.device_put(wide)
            program = box_bounds.program(self._problem, self._like, self._box[0])
        if self._dtype != np.float64 and _draws_in_float64(program):
            raise ValueError(
                "The problem's functions draw random numbers, which would differ in the float64 "
                "that certify uses. Draw them beforehand, and pass them as args."
            )
        size = self._is_whole.size
        # Each value has a slope and an error for each variable, and a rule holds a few copies.
        needed = 400 * size**2 + 4 * (size + 2) * bytes_needed(program)
        refuse_if_too_large(needed, f"A bound in {size} variables", "Use fewer, or less data.")
        self.batch_size, self._part = batch_sizes(size * (size + 2), needed)
        self._point = np.concatenate([np.ravel(leaf) for leaf in self._leaves], dtype=float)
        self.incumbent = Incumbent(self._as_x(self._point), -np.inf)
        self._has_bad_denominator = False
        self._offer(self._point)
        self._best_tried = self.incumbent.value

    def root(self) -> Branches:
        return Branches(self._box[None], np.array([np.inf]), -np.inf)

    def branched(self, nodes: np.ndarray, bounds: np.ndarray, cutoff: float) -> Branches:
        inputs = self._problem, self._like, self._is_whole, cutoff, padded(nodes, self.batch_size)
        try:
            with in_float64():
                found = quickly_compiled(box_bounds.bounded, ("part",))(
                    *inputs, len(nodes), part=self._part
                )
        except NoRuleError as error:
            self.fault = f"the operation `{error}` has no rule for bounds"
            return Branches(nodes[:0], bounds[:0], np.inf)
        found = box_bounds.Bounded._make(np.asarray(each)[: len(nodes)] for each in found)
        if self._has_bad_denominator or found.has_bad_denominator.any():
            self.fault = "a denominator is not positive at a feasible point"
            return Branches(nodes[:0], bounds[:0], np.inf)
        bounds, best = np.fmin(bounds, found.bound), np.argmax(found.merit)
        self._point = found.point[np.argmax(bounds)]
        if found.merit[best] > max(self._best_tried, self.incumbent.value):
            self._best_tried = found.merit[best]
            self._offer(found.point[best])
            self._solve_from(found.point[best])

        is_open = bounds > cutoff
        lower, upper, scores, bounds = (a[is_open] for a in (*found[1:4], bounds))
        widths, ranges = upper - lower, np.diff(self._box, axis=0)
        sizes = np.where(bounds[:, None] < np.inf, np.maximum(-lower, upper), ranges)
        may_split = widths > _NARROWEST * np.maximum(sizes, _NARROWEST**2 * ranges)
        # A variable that has just shrunk matters less, and with no score the widest goes first.
        with np.errstate(invalid="ignore"):
            of_node, of_root = widths / np.diff(nodes[is_open], axis=1)[:, 0], widths / ranges
        scores = np.where(bounds[:, None] < np.inf, of_node, of_root) * scores + 1e-9 * of_root
        is_split = np.argmax(np.where(may_split, scores, -1), axis=1)[:, None] == np.arange(
            ranges.size
        )
        middle = (lower + upper) / 2
        below = lower, np.where(is_split, np.where(self._is_whole, lower, middle), upper)
        above = np.where(is_split, np.where(self._is_whole, upper, middle), lower), upper
        # A box that has shrunk to a point is bounded once more.
        has_children = may_split.any(axis=1) | np.any(of_node < 0.5, axis=1)
        children = np.concatenate([np.stack(each, axis=1)[has_children] for each in (below, above)])
        return Branches(
            children, np.tile(bounds[has_children], 2), bounds[~has_children].max(initial=cutoff)
        )

    def search_locally(self, num_nodes: float) -> None:
        # With no constraints, the nodes' own points show where a better optimum lies.
        if not 0 < num_nodes < np.inf or self._given.subject_to:
            self._solve_from(self._point)

    def _solve_from(self, point: np.ndarray) -> None:
        if self._given._is_discrete:
            return
        # The local solver's complaints prove nothing. The bounds will tell.
        with contextlib.suppress(ValueError):
            result = solve(self._given, self._as_x(point), max_steps=500)
            leaves = jax.tree.leaves(result.x)
            self._offer(np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float))

    def _as_x(self, point: np.ndarray) -> Any:
        ends = np.cumsum([np.size(leaf) for leaf in self._leaves])
        pairs = zip(np.split(point.astype(self._dtype), ends[:-1]), self._leaves, strict=True)
        return jax.tree.unflatten(
            self._structure, [part.reshape(np.shape(leaf)) for part, leaf in pairs]
        )

    def _offer(self, point: np.ndarray) -> None:
        """Keep the point if it is the best, as the input's precision holds it."""
        point = np.clip(np.where(self._is_whole, point.round(), point), *self._box)
        point = point.astype(self._dtype).astype(float)
        precisions = np.where(self._is_whole, 0.0, _FEASIBLE * self._eps)
        with in_float64():
            evaluate = quickly_compiled(box_bounds.merit, ())
            value, has_bad_denominator = evaluate(self._problem, self._like, precisions, point)
        self._has_bad_denominator |= bool(has_bad_denominator)
        if float(value) > self.incumbent.value:
            self.incumbent = Incumbent(self._as_x(point), float(value))


def _with_room_for_rounding(problem: Problem, eps: float) -> Problem:
    """No 0/1 point can move to meet a limit, and in float32 0.1 + 0.2 + 0.3 + 0.4 exceeds 1."""
    widened = [
        each._replace(
            lower=jax.tree.map(lambda end: end * (1 - eps * np.sign(end)), each.lower),
            upper=jax.tree.map(lambda end: end * (1 + eps * np.sign(end)), each.upper),
        )
        for each in problem.subject_to
    ]
    return problem._replace(subject_to=tuple(widened))


def _draws_in_float64(program: Any) -> bool:
    return any(each.params.get("bit_width") == 64 for each in equations(program))


def _check_sets(problem: Problem, x: Any) -> None:
    if has_complex(x):
        raise TypeError("x is complex, but certify bounds sums of ratios in real variables only.")
    for constraint in (block.constraint for block in problem._blocks):
        if isinstance(constraint, Unconstrained):
            raise TypeError(f"A block has no set, so it cannot be certified: {_CURE}.")
        if not isinstance(constraint, _SETS):
            raise TypeError(f"{type(constraint).__name__} cannot be certified: {_CURE}.")


@jax.jit
def _described(problem: Problem, x: Any) -> tuple[Any, ...]:
    """The sets' bounds, which variables are 0 or 1, and the linear constraints at the origin."""

    def bounds(view: BlockView, part: Any, _: None) -> tuple[Any, ...]:
        zeros, ones = (jax.tree.map(fill, part) for fill in (jnp.zeros_like, jnp.ones_like))
        constraint = view.block.constraint
        return (
            (zeros, ones, ones)
            if isinstance(constraint, Binary)
            else (*constraint._bounds(part), zeros)
        )

    def linear(vector: jax.Array) -> ConstraintValues:
        own = problem._map(
            lambda view, x, _: view.block.constraint._constraints(x), unravel(vector)
        )
        return ConstraintValues.joined(own, vector.dtype)

    flat, unravel = ravel_pytree(x)
    sides = zip(*problem._map(bounds, x), strict=True)
    origin = jnp.zeros_like(flat)
    found = [ravel_pytree(problem._join([*side]))[0] for side in sides]
    return *found, jax.jacfwd(linear)(origin).values, linear(origin)


def _first_box(problem: Problem, x: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper, is_whole, A, rows = jax.device_get(quickly_compiled(_described, ())(problem, x))
    box = np.stack([lower, upper])
    if np.isnan(box).any() or np.any(lower > upper):
        raise ValueError(
            "The feasible set is empty: a lower bound is NaN or above its upper bound."
        )
    try:
        box = enclosing_box(np.r_[A, -A], np.r_[rows.upper, -rows.lower], box)
    except RangeError as fault:
        names = " and ".join({type(block.constraint).__name__: 0 for block in problem._blocks})
        raise ValueError(f"The {names} {fault}, so it cannot be certified: {_CURE}.") from None
    return box, is_whole > 0

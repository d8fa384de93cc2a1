"""The bound on one box, for a sum or the worst of some ratios.

The affine forms of the objective and the constraints give a linear programme, as in Ninin, Messine
and Hansen (2015). Its rows also shrink the box, to where a feasible point above the cutoff can lie.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._certificates import affine, linear_programme
from ipbc_jax._certificates.affine import HUGE, ROUNDING, Form
from ipbc_jax._certificates.branch_and_bound import in_parts
from ipbc_jax._certificates.enclosure import enclosed
from ipbc_jax._jax.programs import cached_program
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax.sets import Binary
from ipbc_jax.sets._base import ConstraintValues
from ipbc_jax.sets._points import flatten

_NEARLY_FEASIBLE = 1e-9  # of a constraint's size on the box; the host checks a point again
_SLOPE_IN_BRANCHING = 0.1  # the weight of a variable's slope, beside that of its error


class Functions(NamedTuple):
    """All of a problem at one point.

    Attributes:
        pieces: The objective, signed for maximising, is the least of these.
        parametric: If each piece is one ratio, the numerators and the denominators; else None.
        denominators: Those of all the ratios.
    """

    pieces: Any
    parametric: Any
    denominators: Any
    constraints: Any


class Bounded(NamedTuple):
    """What is left of a box, and the best point seen in it.

    Attributes:
        bound: On what is left; -inf if nothing is.
        scores: What splitting each variable may gain.
        merit: The point's value, or -inf if it is not feasible.
        has_bad_denominator: Whether one was seen that is not positive, at a feasible point.
    """

    bound: Any
    lower: Any
    upper: Any
    scores: Any
    point: Any
    merit: Any
    has_bad_denominator: Any


def _constraints(problem: Problem, like: Any, vector: jax.Array) -> ConstraintValues:
    def own(view: BlockView, part: Any, _: None) -> ConstraintValues | None:
        constraint = view.block.constraint
        if not isinstance(constraint, Binary):
            return constraint._constraints(part)
        ones = flatten(part)[0]
        return ConstraintValues.between(ones.sum(), *constraint._limits(ones))

    x = ravel_pytree(like)[1](vector)
    return ConstraintValues.joined([*problem._map(own, x), problem._constraints(x)], vector.dtype)


def functions(problem: Problem, like: Any, vector: jax.Array) -> Functions:
    def own(view: BlockView, part: Any, _: None) -> tuple[Any, ...]:
        f, g = view.block._terms(part)
        return view.weights(f) * f, g

    x, (block, *others) = ravel_pytree(like)[1](vector), problem._blocks
    f, g = (ravel_pytree(each)[0] for each in zip(*problem._map(own, x), strict=True))
    constraints = _constraints(problem, like, vector)
    if problem._is_worst_of_ratios:
        worst: Any = block.ratios
        f, g = worst.candidates(problem._split(x)[0], block.args)
        f = problem._sign * f
    elif f.size > 1 or others or problem.coupling is not None or block.penalty is not None:
        return Functions(problem._sign * problem._objective(x)[None], None, g, constraints)
    return Functions(f / g, (f, g), g, constraints)


_compiled_functions = jax.jit(functions)


def program(problem: Problem, like: Any, vector: Any) -> Any:
    """The jaxpr of `functions`."""
    return cached_program(_compiled_functions, problem, like, vector)


def _rows(found: Functions, lower: jax.Array, upper: jax.Array, cutoff: jax.Array) -> Form:
    """The pieces, then all that must not be negative at a feasible point above the cutoff."""
    values, size = found.constraints.values, len(found.pieces.slopes)
    rows = [
        found.pieces,
        affine.subtract(values, Form.constant(lower, size)),
        affine.subtract(Form.constant(upper, size), values),
    ]
    if found.parametric is not None:
        # Dinkelbach's f - t g has no error from the division, and is exact for linear ratios.
        f, g = found.parametric
        surplus = affine.subtract(f, affine.scaled(g, cutoff))
        unknown = Form.constant(jnp.full_like(g.lower, jnp.inf), size)
        rows.append(affine.chosen((g.lower > 0) & (cutoff > -jnp.inf), surplus, unknown))
    return rows[0].map(lambda *fields: jnp.concatenate(fields), *rows[1:])


def _reach(a: jax.Array, b: jax.Array) -> jax.Array:
    """The most that b + a'u can be."""
    length = jnp.sum(jnp.abs(a), axis=-1)
    return b + length + a.shape[-1] * ROUNDING * length + ROUNDING * jnp.abs(b)


def _bounded(
    problem: Problem, like: Any, is_whole: jax.Array, cutoff: jax.Array, box: jax.Array
) -> Bounded:
    at = functools.partial(functions, problem, like)
    variables = Form.of_box(*box)
    found, limits = enclosed(at, variables), at(variables.centre).constraints
    # A good value elsewhere must not hide a denominator that vanishes here.
    may_vanish = ~jnp.all(found.denominators.lower > 0)
    cutoff = jnp.where(may_vanish, -jnp.inf, cutoff)
    rows, pieces = _rows(found, limits.lower, limits.upper, cutoff), found.pieces.centre.size
    size, is_piece = len(rows.slopes), jnp.arange(rows.centre.size) < pieces

    # Each row is at most b + a'u. One with no such bound takes no part.
    errors = jnp.sum(rows.errors, axis=0)
    b = rows.centre + errors + ROUNDING * (jnp.abs(rows.centre) + size * errors)
    is_known = _reach(rows.slopes.T, jnp.abs(b)) < HUGE
    a = jnp.where(is_known[:, None], rows.slopes.T, 0.0)
    ceiling = jnp.max(jnp.where(is_known & is_piece, _reach(a, b), -jnp.inf))
    is_bounded = ceiling > -jnp.inf
    b = jnp.where(is_known, b, jnp.where(is_piece & is_bounded, ceiling, 1.0))
    y, u = linear_programme.solved(a, b, pieces)

    def combined(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return y @ a, y @ b + y.size * ROUNDING * (y @ (jnp.abs(b) + jnp.sum(jnp.abs(a), axis=1)))

    lagrangian, level = combined(y)
    level = jnp.where(is_bounded, level, jnp.inf)
    linear, interval = _reach(lagrangian, level), jnp.min(found.pieces.upper)
    blocking, slack = combined(jnp.where(is_piece, 0.0, y))
    a = jnp.vstack([a, lagrangian, blocking])
    b = jnp.where(is_known, b - jnp.where(is_piece, cutoff, 0.0), jnp.inf)
    surplus = _reach(a, jnp.concatenate([b, jnp.stack([level - cutoff, slack])]))
    lower, upper = _shrunk(box, a, surplus, is_whole)
    is_empty = jnp.any(surplus < 0) | jnp.any(lower > upper) | jnp.any(~is_piece & (rows.upper < 0))

    points = variables.centre + jnp.stack([u, 0 * u]) * jnp.diagonal(variables.slopes)[None, :]
    points = jnp.clip(jnp.where(is_whole[None, :], jnp.round(points), points), box[:1], box[1:])
    values = found.constraints.values
    room = _NEARLY_FEASIBLE * (jnp.abs(values.centre) + jnp.sum(jnp.abs(values.slopes), axis=0))
    merits, has_bad_denominator = jax.vmap(lambda point: _merit(at(point), room))(points)
    return Bounded(
        jnp.where(is_empty, -jnp.inf, jnp.where(may_vanish, jnp.inf, jnp.fmin(linear, interval))),
        lower,
        upper,
        _scores(rows, y, u, is_piece),
        points[jnp.argmax(merits)],
        jnp.max(merits),
        jnp.any(has_bad_denominator),
    )


def _shrunk(box: jax.Array, a: jax.Array, surplus: jax.Array, is_whole: jax.Array) -> Any:
    """A variable can leave the end that a row prefers only as far as that row's surplus pays."""
    middle, radius = affine.middle_and_radius(*box)
    reach = surplus[:, None] / jnp.abs(a) * (1 + ROUNDING)
    ends = [jnp.nanmin(jnp.where(side * a > 0, reach, jnp.inf), axis=0) for side in (1, -1)]
    room = ROUNDING * (jnp.abs(middle) + radius)
    lower = jnp.fmax(box[0], middle + radius * (1 - ends[0]) - room)
    upper = jnp.fmin(box[1], middle - radius * (1 - ends[1]) + room)
    return jnp.where(is_whole, jnp.ceil(lower), lower), jnp.where(is_whole, jnp.floor(upper), upper)


def _violations(rows: ConstraintValues) -> jax.Array:
    """How far each value is beyond its bounds; infinity for NaN."""
    values, lower, upper = rows
    beyond = jnp.where(values < lower, lower - values, jnp.where(values > upper, values - upper, 0))
    return jnp.where(jnp.isnan(values), jnp.inf, beyond)


def _merit(at: Functions, room: jax.Array) -> tuple[jax.Array, jax.Array]:
    violations, value = _violations(at.constraints), jnp.min(at.pieces)
    is_feasible = jnp.all((violations == 0) | ((violations <= room) & (violations < jnp.inf)))
    has_bad_denominator = is_feasible & jnp.any(at.denominators <= 0)
    return jnp.where(
        is_feasible & jnp.isfinite(value) & ~has_bad_denominator, value, -jnp.inf
    ), has_bad_denominator


def _scores(rows: Form, y: jax.Array, u: jax.Array, is_piece: jax.Array) -> jax.Array:
    """Each variable's part in the Lagrangian's error, and in that of rows that may be broken."""
    widths = rows.errors + _SLOPE_IN_BRANCHING * jnp.abs(rows.slopes) * is_piece[None, :]
    own = jnp.sum(jnp.where(y[None, :] > 0, y[None, :] * widths, 0.0), axis=1)
    own = jnp.where(jnp.any(own == jnp.inf), own == jnp.inf, own / jnp.sum(own))
    errors = jnp.sum(rows.errors, axis=0)
    is_in_doubt = ~is_piece & ~(rows.centre + u @ rows.slopes >= errors) & (rows.lower < 0)
    is_in_doubt |= is_piece & ~(errors < jnp.inf)
    sizes = jnp.sum(jnp.abs(rows.slopes), axis=0) + errors
    doubts = jnp.where(errors < jnp.inf, rows.errors / sizes[None, :], rows.errors == jnp.inf)
    return jnp.nan_to_num(own) + jnp.nansum(jnp.where(is_in_doubt[None, :], doubts, 0.0), axis=1)


@functools.partial(jax.jit, static_argnames="part")
@full_precision
def bounded(
    problem: Problem,
    like: Any,
    is_whole: jax.Array,
    cutoff: jax.Array,
    boxes: jax.Array,
    count: jax.Array,
    part: int,
) -> Bounded:
    """The first `count` boxes, each a row of lower bounds and a row of upper."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        bound = functools.partial(_bounded, problem, like, is_whole, cutoff)
        return in_parts(bound, (boxes,), count, part)


@jax.jit
@full_precision
def merit(problem: Problem, like: Any, precisions: jax.Array, vector: jax.Array) -> Any:
    """The value signed for maximising, or -inf, and whether a denominator is not positive.

    A constraint may be out by what these relative changes of the variables can mend. They are
    tried, since the user's functions may have wrong derivatives, or none.
    """

    def violations(step: jax.Array) -> jax.Array:
        return _violations(_constraints(problem, like, vector + step))

    with jax.numpy_dtype_promotion("standard"):
        found, steps = functions(problem, like, vector), jnp.diag(precisions * vector)
        moved = jax.lax.map(violations, jnp.concatenate([steps, -steps]))
        least = jnp.minimum(*jnp.split(moved, 2))
        room = jnp.sum(jnp.maximum(_violations(found.constraints)[None, :] - least, 0), axis=0)
        return _merit(found, room + ROUNDING * jnp.abs(found.constraints.values))

"""The projection onto a polyhedron, by a semismooth Newton method on the dual.

    minimise ||y - x||^2  subject to  A y <= b (some of them equalities),  lower <= y <= upper

The answer is y = clip(v), with v = x - A' multipliers. So bounds cost nothing, and an iteration
costs the size of A for each active constraint. The dual is piecewise quadratic, and its line search
is exact. v is updated rather than recomputed, so later iterations refine it, and a vertex is exact
however far away x is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.elimination import DualDirection, eliminate
from ipbc_jax._linalg.knapsack import bracket
from ipbc_jax._linalg.numerics import all_finite, divide, full_precision, where
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_from


class _Constants(NamedTuple):
    tolerance: float = 4.0  # on a residual at first, in units of its rounding
    tolerance_growth: float = 1.5  # while iterations only stir the rounding
    near_rounding: float = 64.0  # plus the size of x: a residual that counts as only rounding
    iterations_per_dimension: int = 10  # a guard against cycling, for variables and constraints
    extra_iterations: int = 50  # for small degenerate systems
    largest_warm_start: float = 100.0  # relative to x, whose digits a larger one would swallow
    iterations_per_host_test: int = 8  # on an accelerator


_CONSTANTS = _Constants()


class System(NamedTuple):
    """The constraints A y <= b, with equality where marked."""

    A: jax.Array
    b: jax.Array
    is_equality: jax.Array

    def normalized(self) -> "System":
        """The same with each row's largest entry 1. A constraint with b = inf becomes 0 <= 0."""
        is_void = (self.b == jnp.inf) & ~self.is_equality
        A, b = where(is_void[:, None], 0.0, self.A), where(is_void, 0.0, self.b)
        peaks = scale_of(A, axis=1)
        return self._replace(A=A / peaks[:, None], b=b / peaks)


class _Iterate(NamedTuple):
    v: jax.Array
    multipliers: jax.Array
    face: jax.Array  # combinations of the active normals that are orthonormal on the free entries
    is_solved: jax.Array
    is_empty: jax.Array
    iteration: jax.Array
    tolerance: jax.Array


def _newton_step(
    x: jax.Array, system: System, lower: jax.Array, upper: jax.Array, state: _Iterate
) -> _Iterate:
    A, b, is_equality = system
    eps, v, multipliers = float(jnp.finfo(x.dtype).eps), state.v, state.multipliers
    y, is_free, abs_A = clip(v, lower, upper), _is_free(v, lower, upper), jnp.abs(A)
    residual = A @ y - b
    # The last term lets an answer at the origin stop short of underflow.
    sizes = jnp.abs(y) + where(is_free, eps**2 * jnp.abs(x), 0.0)
    rounding = state.tolerance * eps * (jnp.abs(b) + abs_A @ sizes)
    is_active = is_equality | (multipliers > 0)
    direction = eliminate(where(is_free[None, :], A, 0.0), residual, rounding, is_active)

    dual, abs_dual = direction.dual, jnp.abs(direction.dual)
    dv = dual @ A
    dv = where(
        is_free, direction.primal, where(jnp.abs(dv) > 8 * eps * (abs_dual @ abs_A), dv, 0.0)
    )
    to_zero = where(~is_equality & (dual < 0), multipliers / -dual, jnp.inf)
    step = _line_search(v, y, dv, lower, upper, direction, abs_dual @ rounding)
    is_solved = ~(direction.slope > 0)
    step = where(is_solved, 0.0, jnp.minimum(step, jnp.min(to_zero)))
    near = (_CONSTANTS.near_rounding + x.size) / state.tolerance * rounding
    is_close = jnp.all(where(is_active, jnp.abs(residual), residual) <= near)
    tolerance = where(is_close, _CONSTANTS.tolerance_growth * state.tolerance, state.tolerance)
    is_unbounded = step == jnp.inf  # an unbounded dual proves that the polyhedron is empty
    step = where(is_close & is_unbounded, 0.0, step)
    multipliers = where(to_zero <= step, 0.0, multipliers + step * dual)
    v = v - (change := step * dv)
    y = clip(v, lower, upper)
    is_on_bound = jnp.abs(v - y) < 4 * eps * jnp.minimum(jnp.abs(change), upper - lower)
    return _Iterate(
        where(is_on_bound, y, v),
        multipliers,
        direction.coefficients,
        is_solved,
        is_unbounded & ~is_close,
        state.iteration + 1,
        tolerance,
    )


def _is_free(v: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """An entry just at a bound counts, or two constraints could pass it to and fro."""
    return (v >= lower) & (v <= upper) & (lower < upper)


def _line_search(
    v: jax.Array,
    y: jax.Array,
    dv: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    direction: DualDirection,
    noise: jax.Array,
) -> jax.Array:
    """Where the dual stops rising, or infinity. Each entry adds curvature while it is free."""
    eps, speed = float(jnp.finfo(v.dtype).eps), jnp.abs(dv)
    room = where(dv > 0, y - lower, upper - y)
    is_moving = (speed > 0) & (room > 0)
    enters = where(is_moving, jnp.abs(v - y) / speed, 0.0)
    # An interval too short for this precision is lengthened, or the search would step over it.
    leaves = where(is_moving, jnp.maximum(enters + room / speed, enters * (1 + 4 * eps)), 0.0)
    is_bounded = leaves < jnp.inf
    curvatures = where(
        is_moving, speed * where(is_bounded, divide(room, leaves - enters), speed), 0.0
    )

    def slope_at(step: jax.Array) -> jax.Array:
        return direction.slope - jnp.sum(
            curvatures * (lax.clamp(enters, jnp.zeros_like(v) + step, leaves) - enters)
        )

    breakpoints = jnp.concatenate([enters, where(is_bounded, leaves, 0.0)])
    noise = jnp.minimum(noise + 8 * eps * direction.slope, direction.slope / 2)
    low, high = bracket(breakpoints, lambda step: slope_at(step) > noise)
    curvature = jnp.sum(where((enters <= low) & (leaves > low), curvatures, 0.0))
    return jnp.minimum(low + divide(slope_at(low), curvature, jnp.inf), high)


@full_precision
def _on_active_set(
    v: jax.Array, face: jax.Array, x: jax.Array, system: System, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """The projection as a smooth function of the data, with the active set held fixed."""
    (A, b, _), is_free = system, _is_free(v, lower, upper)
    y, multipliers = where(is_free, x, clip(v, lower, upper)), jnp.zeros_like(b)
    # One Newton step is exact. Three also get two derivatives in A right.
    for _ in range(3):
        multipliers += (face @ (A @ (y - where(is_free, multipliers @ A, 0.0)) - b)) @ face
    return y - where(is_free, multipliers @ A, 0.0)


@jax.jit
@full_precision
def project_on_polyhedron(
    x: jax.Array,
    system: System,
    lower: jax.Array,
    upper: jax.Array,
    warm_start: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The nearest point (NaN if none), whether there is none, and the multipliers.

    An estimate of those multipliers, as a `warm_start`, saves iterations.
    """
    peaks, data = scale_of(system.A, axis=1), (x, system.normalized(), lower, upper)
    x, system, lower, upper = lax.stop_gradient(data)
    count = system.b.size
    limit = _CONSTANTS.iterations_per_dimension * (x.size + count) + _CONSTANTS.extra_iterations

    def keep_going(state: _Iterate) -> jax.Array:
        is_over = state.is_solved | state.is_empty | (state.iteration >= limit)
        return ~is_over & jnp.all(jnp.isfinite(state.v))

    v, multipliers = x, jnp.zeros(count, x.dtype)
    if warm_start is not None:
        warm_start = lax.stop_gradient(warm_start) * peaks
        largest = _CONSTANTS.largest_warm_start * jnp.max(jnp.abs(x))
        multipliers = where(jnp.max(jnp.abs(warm_start)) <= largest, warm_start, 0.0)
        v = x - multipliers @ system.A
    start = _Iterate(
        v,
        multipliers,
        face=jnp.zeros((min(count, x.size) + 1, count), x.dtype),
        is_solved=jnp.asarray(False),
        is_empty=~all_finite(system[:2]),
        iteration=jnp.int32(0),
        tolerance=jnp.asarray(_CONSTANTS.tolerance, x.dtype),
    )
    last = strided_loop(
        keep_going,
        lambda state: _newton_step(x, system, lower, upper, state),
        start,
        _CONSTANTS.iterations_per_host_test,
    )
    y = where(last.is_solved, clip(last.v, lower, upper), jnp.nan)
    y = with_derivative_from(_on_active_set, y, last.v, last.face, *data)
    return y, last.is_empty, last.multipliers / peaks


@full_precision
def project_on_null_space(vector: jax.Array, A: jax.Array) -> jax.Array:
    """The vector less its part along the rows of A, which may be dependent."""
    A = A / scale_of(A, axis=1)[:, None]
    zeros, everything = jnp.zeros(len(A), A.dtype), jnp.ones(len(A), bool)
    coefficients = eliminate(lax.stop_gradient(A), zeros, zeros, everything).coefficients
    for _ in range(2):
        vector -= (coefficients @ (A @ vector)) @ coefficients @ A
    return vector

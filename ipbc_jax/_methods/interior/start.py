"""The first point, strictly within the bounds, and the first units."""

import jax
import jax.numpy as jnp

from ipbc_jax._jax.batching import images_of_axes
from ipbc_jax._jax.loops import run_if, scan
from ipbc_jax._linalg.numerics import irregular, where
from ipbc_jax._methods.interior.barrier import Sides
from ipbc_jax._methods.interior.model import Scales, modelled
from ipbc_jax._methods.interior.walk import Course, Walk
from ipbc_jax._problem.program import Point, Program

_FIRST_GAP, _FIRST_SOFTNESS, _FIRST_DAMPING = 0.1, 1e-4, 1e-2
_PUSH, _NUDGE = 1e-3, 1e-4  # off a bound, and off a saddle; as shares of an entry's extent


def first_walk(program: Program, v: jax.Array) -> tuple[Walk, Point, jax.Array]:
    """The walk from v, the point v itself, and its violation."""
    size, ones = v.size, jnp.ones_like(program.lower)
    given, lower, upper = program.at(v), program.lower[:size], program.upper[:size]
    sides = Sides.at(given.values, program.lower, program.upper, ones, size)
    model = modelled(program, given, None, Scales(ones, ones[0]), jnp.zeros_like(ones))[1]
    slopes = jnp.abs(
        jnp.concatenate([where(jnp.isfinite(model.g), model.g, 0.0)[None, :], model.J])
    )
    offsets = jnp.append(where(given.is_defined, given.magnitude, 0.0), sides.distance[size:])
    sizes = slopes @ jnp.abs(v) + offsets
    reaches = jnp.min(where(sizes[:, None] > 0, sizes[:, None] / slopes, jnp.inf), axis=0)
    reaches = jnp.minimum(reaches, upper - lower)

    is_zero = program.is_free & (v == 0)
    lengths = run_if(jnp.any(is_zero), lambda _: _telling_lengths(program, given, sizes), v)
    extents = where(program.is_free, jnp.abs(v), 1.0)
    extents = where(is_zero, lengths / jnp.sum(is_zero, dtype=v.dtype), extents)
    room = jnp.minimum(extents, upper - lower)
    nudged = v + _NUDGE * room * irregular(size, v.dtype)
    inside = jnp.clip(nudged, lower + _PUSH * room, upper - _PUSH * room)
    at = program.at(jnp.clip(inside, *program.towards_bounds(v, 0.0)))

    units = slopes @ extents + jnp.append(_NUDGE * offsets[0], offsets[1:])
    units = where((units > 0) & (units < jnp.inf), units, 1.0)
    scales = Scales(jnp.concatenate([extents, units[1:]]), units[0])
    zero, none = jnp.zeros_like(units[0]), jnp.int32(0)
    course = Course(zero + _FIRST_GAP, zero + _FIRST_SOFTNESS, zero + jnp.inf, none)
    slacks = -Sides.at(at.values, program.lower, program.upper, scales.units, size).h
    duals = where(sides.is_inequality, course.mu(sides) / jnp.maximum(slacks, 0.1), 0.0)
    walk = Walk(
        at=at,
        scales=scales,
        peaks=extents,
        peak_magnitude=scales.cost,
        reaches=where(reaches < jnp.inf, reaches, 0.0),
        duals=duals,
        anchors=jnp.zeros_like(duals),
        course=course,
        damping=zero + _FIRST_DAMPING,
        is_fresh=jnp.asarray(True),
        idle_steps=none,
        steps_on_course=none,
    )
    return walk, given, sides.relative_violation(slopes[1:] @ jnp.abs(v))


def _telling_lengths(program: Program, given: Point, sizes: jax.Array) -> jax.Array:
    """How far each entry must move from zero to change some function by its size.

    Zero has no size of its own, and a slope there may vanish, so this searches over the decades.
    """
    lower, upper = program.lower[: program.size], program.upper[: program.size]
    width, decades = jnp.maximum(upper, -lower), 2.5 * jnp.finfo(sizes.dtype).precision

    def length(axis: jax.Array) -> jax.Array:
        def narrow(power: jax.Array, stride: jax.Array) -> tuple[jax.Array, jax.Array]:
            move = axis * jnp.minimum(10**power, width / 2)
            at = program.at(given.v + where(upper >= -lower, move, -move))
            changes = jnp.append(
                where(given.is_defined, at.cost - given.cost, 0.0), at.rows - given.rows
            )
            is_mild = jnp.all(jnp.abs(changes) < where(sizes > 0, sizes, jnp.inf))
            return power + where(is_mild, stride, -stride), is_mild

        strides = decades / 2 ** jnp.arange(1, 8, dtype=sizes.dtype)
        power, mild = scan(narrow, jnp.zeros_like(sizes[0]), strides)
        return where(jnp.all(mild), jnp.inf, 10**power)

    lengths = jnp.minimum(images_of_axes(length, given.v), width)
    return where(lengths < jnp.inf, lengths, 1.0)

"""The shortest step d with A d = residual on a working set, built one constraint at a time.

This is the dual Newton direction of a projection: d = A' dual, with A A' dual = residual.
Gram-Schmidt with reorthogonalisation shows which normals depend on earlier ones. It judges each
entry against its own rounding, so the columns may be in unlike units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import at_most
from ipbc_jax._linalg.numerics import length, select, where
from ipbc_jax._linalg.vectors import scale_of


class DualDirection(NamedTuple):
    """An ascent direction for the multipliers of a projection.

    Attributes:
        dual: The change of each multiplier. Only active constraints get a negative one.
        primal: `dual @ A`, to subtract from the point; zero if the constraints are inconsistent.
        slope: `dual @ residual`, or zero if nothing is left to do.
        basis: Orthonormal rows that span the working set's normals, padded with zeros.
        coefficients: The same as combinations of the rows of A.
    """

    dual: jax.Array
    primal: jax.Array
    slope: jax.Array
    basis: jax.Array
    coefficients: jax.Array


class _Iterate(NamedTuple):
    direction: DualDirection
    rank: jax.Array
    is_untried: jax.Array
    entering: jax.Array  # the next constraint to add
    violation: jax.Array  # its residual after the step so far
    is_unfinished: jax.Array


def eliminate(
    A: jax.Array, residual: jax.Array, rounding: jax.Array, is_active: jax.Array
) -> DualDirection:
    """Remove the active constraints' residuals, and others' that are positive, up to `rounding`."""
    (count, size), eps = A.shape, float(jnp.finfo(A.dtype).eps)
    abs_A, numbers = jnp.abs(A), jnp.arange(count, dtype=jnp.int32)
    slots = min(count, size) + 1  # one stays empty

    # Only the direction matters, so nothing need be large enough to overflow.
    scale = scale_of(where(is_active | (residual > 0), residual, 0.0))
    residual, rounding = residual / scale, rounding / scale

    def choose_entering(
        direction: DualDirection, rank: jax.Array, is_untried: jax.Array
    ) -> _Iterate:
        left = residual - A @ direction.primal
        is_met = jnp.abs(left) <= rounding + 8 * eps * (abs_A @ jnp.abs(direction.primal))
        left = where(is_met, 0.0, left)
        priority = where(is_untried, where(is_active, jnp.inf, left), 0.0)
        entering = lax.argmax(priority, 0, jnp.int32)
        violation = jnp.sum(where(numbers == entering, left, 0.0))
        is_untried &= numbers != entering
        return _Iterate(direction, rank, is_untried, entering, violation, jnp.max(priority) > 0)

    def add_constraint(state: _Iterate) -> _Iterate:
        old, own = state.direction, (numbers == state.entering).astype(A.dtype)
        q, r = lax.dynamic_index_in_dim(A, state.entering, keepdims=False), 0.0
        for _ in range(2):
            overlap = old.basis @ q
            q, r = q - overlap @ old.basis, r + overlap
        # q = c @ A, and `c_bound` is the size of the terms that make up c.
        c, c_bound = own - r @ old.coefficients, own + jnp.abs(r) @ jnp.abs(old.coefficients)
        c = where(jnp.abs(c) > 8 * eps * c_bound, c, 0.0)
        is_independent = jnp.any(jnp.abs(q) > 16 * eps * (c_bound @ abs_A))
        is_independent &= state.rank < slots - 1
        peak = scale_of(q)
        norm = peak * length(q / peak)

        step, unit_q, unit_c = state.violation / norm, q / norm, c / norm
        extended = old.dual + step * unit_c, old.primal + step * unit_q, old.slope + step**2
        is_added = is_independent & jnp.all(is_active | (extended[0] >= 0))
        # Dependent constraints that contradict each other give a ray along which the dual rises.
        conflict = c @ residual
        ray = jnp.sign(conflict) * c
        is_inconsistent = ~is_independent & (jnp.abs(conflict) > 4 * c_bound @ rounding)
        is_inconsistent &= jnp.all(is_active | (ray >= 0))
        basis, coefficients = (
            lax.dynamic_update_index_in_dim(table, where(is_added, row, 0.0), state.rank, 0)
            for table, row in ((old.basis, unit_q), (old.coefficients, unit_c))
        )
        new = choose_entering(
            DualDirection._make([*select(is_added, extended, old[:3]), basis, coefficients]),
            state.rank + is_added.astype(jnp.int32),
            state.is_untried,
        )
        along_ray = ray, jnp.zeros_like(old.primal), jnp.abs(conflict)
        dual, primal, slope = select(is_inconsistent, along_ray, new.direction[:3])
        return new._replace(
            direction=DualDirection(dual, primal, slope, basis, coefficients),
            is_unfinished=new.is_unfinished & ~is_inconsistent,
        )

    shapes = count, size, (), (slots, size), (slots, count)
    zero = DualDirection(*(jnp.zeros(shape, A.dtype) for shape in shapes))
    start = choose_entering(zero, jnp.int32(0), jnp.ones(count, bool))
    found = at_most(count, lambda state: state.is_unfinished, add_constraint, start).direction
    return found._replace(slope=found.slope * scale)

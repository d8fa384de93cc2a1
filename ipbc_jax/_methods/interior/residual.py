"""How far a point is from the Karush-Kuhn-Tucker conditions, whatever the units.

Each condition's error is set against the sum of its own terms' sizes. So a point passes when it
is exactly stationary for data that differ from the given ones by a share `tol` of each number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, where
from ipbc_jax._methods.interior.barrier import net
from ipbc_jax._methods.interior.model import Model
from ipbc_jax._methods.interior.walk import Walk
from ipbc_jax._problem.program import Program


class Errors(NamedTuple):
    imbalance: jax.Array  # of the gradients
    violation: jax.Array  # of the rows
    looseness: jax.Array  # of the sides that have a price
    is_binding: jax.Array  # for each side

    @property
    def residual(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.imbalance, self.violation), self.looseness)


def errors(program: Program, walk: Walk, model: Model) -> Errors:
    size, duals, eps = program.size, walk.duals, float(jnp.finfo(model.g.dtype).eps)
    sides, across = walk.sides(program), walk.scales.units[:size]
    # An entry or a slope may tend to zero, so each is set against a share of what it once was.
    # That share grows once steps gain nothing more.
    share = jnp.minimum(eps**0.75 * 30.0 ** walk.idle_steps.astype(duals.dtype), 1.0)
    extents = jnp.maximum(jnp.abs(walk.at.v), share * walk.peaks) / across
    floors = share * (1 + share * walk.magnitude) * across / jnp.maximum(walk.peaks, walk.reaches)
    multipliers, J = net(duals), jnp.abs(model.J)
    terms = jnp.abs(model.g) + jnp.abs(multipliers[size:]) @ J + floors
    bends = jnp.abs(model.H) @ extents
    if program.functions.has_kinks:
        # A rounded kink bends so sharply that any slope would pass for a shift in x.
        bends = jnp.minimum(bends, eps**-0.875 * share * (terms + 1 / size))
    terms += bends
    imbalance = divide(jnp.abs(model.g + model.transposed(multipliers)), terms)

    # A slack counts by what closing it would do to any function, and a price by any balance.
    per_row = divide(1.0, J @ extents + sides.distance[size:], 1.0)
    effect = jnp.max(J * per_row[:, None], axis=0, initial=0.0)
    per_slack = jnp.concatenate([jnp.maximum(effect, terms / (terms @ extents)), per_row])
    per_price = jnp.concatenate([1 / terms, jnp.max(J / terms[None, :], axis=1)])
    slack, price = -sides.h * per_slack[None, :], duals * per_price[None, :]
    looseness = where(sides.is_inequality, jnp.minimum(10 * slack, price), 0.0)
    is_binding = sides.is_equality | (sides.is_inequality & (slack < price))
    return Errors(
        jnp.max(imbalance), sides.relative_violation(J @ extents), jnp.max(looseness), is_binding
    )

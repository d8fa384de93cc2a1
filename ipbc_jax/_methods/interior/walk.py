"""What the method carries from step to step, its units, and how the barrier tightens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._methods.interior.barrier import Barrier, Sides, net
from ipbc_jax._methods.interior.model import Model, Scales
from ipbc_jax._problem.program import Point, Program


class Course(NamedTuple):
    """How tight the barrier is.

    Attributes:
        gap: mu times the number of inequalities, which bounds what the barrier costs.
        softness: That of the rows.
        violation: As it was at the last tightening.
        refusals: Tightenings in a row that left the violation as it was, though rows were stiff.
    """

    gap: jax.Array
    softness: jax.Array
    violation: jax.Array
    refusals: jax.Array

    def tightened(
        self, violation: jax.Array, price: jax.Array, tol: jax.Array, has_kinks: bool
    ) -> "Course":
        """`price` is the largest of the rows'. Its curvature lets them be that much stiffer."""
        eps = float(jnp.finfo(self.gap.dtype).eps)
        gap = self.gap * (0.2 if has_kinks else jnp.minimum(0.1, jnp.sqrt(self.gap)))
        lags, stays = (violation > jnp.maximum(share * self.violation, tol) for share in (0.1, 0.9))
        softness = where(lags, self.softness / 10, self.softness)
        least = eps**0.75 / jnp.clip(price, 1.0, eps**-0.25)
        softness = jnp.maximum(jnp.minimum(softness, jnp.maximum(self.gap / 10, eps**0.4)), least)
        refusals = where(stays & (softness <= least), self.refusals + 1, 0)
        return Course(jnp.maximum(gap, eps**1.5), softness, violation, refusals)

    def mu(self, sides: Sides) -> jax.Array:
        return self.gap / jnp.maximum(jnp.sum(sides.is_inequality, dtype=self.gap.dtype), 1.0)


class Walk(NamedTuple):
    at: Point
    scales: Scales
    peaks: jax.Array  # the largest size that each entry has had, while that was of any use
    peak_magnitude: jax.Array
    reaches: jax.Array  # how far each must go, from the start, to double some function
    duals: jax.Array
    anchors: jax.Array
    course: Course
    damping: jax.Array
    is_fresh: jax.Array  # whether the scales have just changed
    idle_steps: jax.Array
    steps_on_course: jax.Array  # since the barrier last tightened

    def sides(self, program: Program) -> Sides:
        return Sides.at(
            self.at.values, program.lower, program.upper, self.scales.units, program.size
        )

    @property
    def magnitude(self) -> jax.Array:
        return where(self.at.is_defined, self.at.magnitude / self.scales.cost, 0.0)

    @property
    def noise(self) -> jax.Array:
        """The change in the merit function that rounding can explain."""
        size = self.at.v.size
        rows = jnp.abs(net(self.duals)[size:]) @ (
            1 + jnp.abs(self.at.rows) / self.scales.units[size:]
        )
        return 16 * jnp.finfo(rows.dtype).eps * (1 + self.magnitude + rows)

    def with_peaks(self, model: Model) -> "Walk":
        """A former size is forgotten once a far shorter move would swamp the objective."""
        top = jnp.maximum(self.peak_magnitude, self.magnitude * self.scales.cost)
        slope = jnp.abs(model.g) * (self.scales.cost / top)
        swamping = where(slope > 0, 100 * self.scales.units[: slope.size] / slope, jnp.inf)
        peaks = jnp.maximum(jnp.minimum(self.peaks, swamping), jnp.abs(self.at.v))
        return self._replace(peaks=peaks, peak_magnitude=top)

    def rescaled(self, ratio: Scales) -> "Walk":
        by = (ratio.units / ratio.cost)[None, :]
        scales = Scales(self.scales.units * ratio.units, self.scales.cost * ratio.cost)
        return self._replace(scales=scales, duals=self.duals * by, anchors=self.anchors * by)

    def barrier(self, sides: Sides) -> Barrier:
        is_row = (jnp.arange(self.scales.units.size) >= self.at.v.size)[None, :]
        # No entry is asked to come nearer its bound than rounding allows.
        rounding = (
            jnp.finfo(self.duals.dtype).eps * jnp.abs(self.at.values / self.scales.units)[None, :]
        )
        least = where(~is_row & (-sides.h < 1e3 * rounding), 4 * rounding * self.duals, 0.0)
        mu = jnp.maximum(self.course.mu(sides), least)
        return Barrier(mu, where(is_row, self.course.softness, 0.0), self.anchors)

    def with_caution(self, factor: jax.Array) -> "Walk":
        """A start that keeps closer to the constraints, and to the point it starts from."""
        gap, softness = self.course.gap * factor, self.course.softness * factor
        softness = jnp.maximum(softness, jnp.finfo(softness.dtype).eps ** 0.75)
        course = self.course._replace(gap=gap, softness=softness)
        return self._replace(course=course, damping=jnp.minimum(self.damping / factor, 10.0))


def rescaling(program: Program, walk: Walk, model: Model) -> Scales:
    """The units that suit this point, over the present ones.

    A function's unit is how much it changes when each variable changes by its own size, which no
    offset affects. Curvature stands in where the cost's slope vanishes. No unit falls at once.
    """
    at, size, eps = walk.at, program.size, float(jnp.finfo(model.g.dtype).eps)
    extents = jnp.maximum(jnp.abs(at.v), eps**0.75 * walk.peaks) / walk.scales.units[:size]
    # An entry that may pass through zero keeps some of its size meanwhile.
    extents = where(
        program.may_cross_zero, jnp.maximum(extents, 0.3), jnp.abs(at.v) / walk.scales.units[:size]
    )
    extents = where(program.is_free, extents, 1.0)
    down = jnp.abs(model.J) @ extents + walk.sides(program).distance[size:]
    # What x once was may keep the cost's unit from falling, but must not raise it.
    former = jnp.maximum(jnp.abs(model.g) @ extents, jnp.abs(jnp.diag(model.H)) @ extents**2)
    former = jnp.minimum(former, jnp.maximum(walk.magnitude, 1.0))
    cost = jnp.maximum(jnp.abs(model.g) @ (jnp.abs(at.v) / walk.scales.units[:size]), former)
    down, cost = (where(unit > 0, jnp.maximum(unit, 0.03), 1.0) for unit in (down, cost))
    return Scales(jnp.concatenate([extents, down]), cost)

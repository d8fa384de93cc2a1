"""The programme's quadratic model at a point, scaled so that its terms are of order one.

A function's scale is how much it changes when each variable changes by its own size, which no
unit or offset affects. A variable's scale is its size, or if it is near zero, the distance over
which it changes some function by that much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, length, reduce_together, where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.level import of_worst
from ipbc_jax._methods.stationarity import second_order_noise
from ipbc_jax._problem.program import Derivatives, Point, Program


class Sides(NamedTuple):
    """Each finite bound as a condition h <= 0. An equality is its upper side alone.

    Arrays have a row for upper sides and one for lower, and a column for each variable, then for
    each constraint.
    """

    h: jax.Array
    is_inequality: jax.Array
    is_equality: jax.Array

    @staticmethod
    def at(program: Program, values: jax.Array, scales: jax.Array) -> "Sides":
        lower, upper = program.lower, program.upper
        is_pinned = lower == upper
        is_inequality = jnp.stack([upper < jnp.inf, lower > -jnp.inf]) & ~is_pinned[None, :]
        is_equality = jnp.stack([is_pinned & program.is_constraint, jnp.zeros_like(is_pinned)])
        h = jnp.stack([values - upper, lower - values]) / scales[None, :]
        if program.has_level:  # rounding must not leave a sensitive ratio below the level
            h += where(program.is_level, 2 * jnp.finfo(h.dtype).eps, jnp.zeros_like(h))
        h = jnp.maximum(h, -(float(jnp.finfo(h.dtype).max) ** 0.45))  # its square must be finite
        return Sides(where(is_inequality | is_equality, h, -1.0), is_inequality, is_equality)

    @property
    def exists(self) -> jax.Array:
        return self.is_inequality | self.is_equality

    @property
    def excess(self) -> jax.Array:
        return where(self.is_equality, jnp.abs(self.h), jnp.maximum(self.h, 0.0))


def both_sides(change: jax.Array) -> jax.Array:
    """What a change in the values does to h."""
    return jnp.stack([change, -change])


def net(y: jax.Array) -> jax.Array:
    """One multiplier for each variable and constraint."""
    return y[0] - y[1]


def distances(program: Program, constraints: jax.Array) -> jax.Array:
    """From each constraint to its nearer bound; 0 if it has none."""
    lower, upper = program.lower[program.size :], program.upper[program.size :]
    least = jnp.minimum(jnp.abs(constraints - lower), jnp.abs(constraints - upper))
    return where(least < jnp.inf, least, 0.0)


class Iterate(NamedTuple):
    """A primal-dual point in the problem's own units, and what is held there.

    `slope`, `has_slope` and `is_tied` are those of `Pieces`.
    """

    v: jax.Array
    y: jax.Array
    slope: jax.Array
    has_slope: jax.Array
    is_tied: jax.Array
    is_active: jax.Array


class Scales(NamedTuple):
    """Those of the variables then the constraints, of the switching variables, and of the cost."""

    values: jax.Array
    switches: jax.Array
    cost: jax.Array


class Model(NamedTuple):
    """`Derivatives` in the units of `scales`, with where each condition stands.

    Attributes:
        z: The switching variables.
        extents: The size of each variable.
        noise: The change in the cost that rounding can explain.
        resolution: The least gain that derivatives can vouch for, which may be far less.
        gradient_noise: Likewise for each entry of its gradient.
        rounding: Likewise for each variable and constraint.
        least_gap: The least duality gap that rounding lets the barrier reach.
        smoothed: The share of each variable's and constraint's scale that smoothing acts on.
            The level's have none, since it can always give way.
        magnitude: The size of the objective's terms.
    """

    g: jax.Array
    J: jax.Array
    H: jax.Array
    weights: jax.Array
    scales: Scales
    sides: Sides
    z: jax.Array
    extents: jax.Array
    noise: jax.Array
    resolution: jax.Array
    gradient_noise: jax.Array
    rounding: jax.Array
    least_gap: jax.Array
    smoothed: jax.Array
    magnitude: jax.Array

    def times(self, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What a step does to the sides, and to the switching variables."""
        change, count = jnp.concatenate([p, self.J @ p]), self.scales.values.size
        return both_sides(change[:count]), change[count:]

    def gradient(self, y: jax.Array, nu: jax.Array) -> jax.Array:
        """The Lagrangian's, given multipliers of the sides and of the switching variables."""
        multipliers, size = jnp.concatenate([net(y), nu]), self.g.size
        return self.g + multipliers[:size] + multipliers[size:] @ self.J

    @property
    def violation(self) -> jax.Array:
        return jnp.max(self.sides.excess - self.rounding[None, :], initial=0.0)

    @property
    def least_slope(self) -> jax.Array:
        """One that is worth following. Smoothing can make the cost's scale far above its size."""
        return jnp.finfo(self.g.dtype).eps * jnp.clip(self.magnitude, CONSTANTS.negligible, 1.0)

    def scaled(self, y: jax.Array) -> jax.Array:
        return y * (self.scales.values / self.scales.cost)[None, :]

    def unscaled(self, y: jax.Array) -> jax.Array:
        return y * (self.scales.cost / self.scales.values)[None, :]


class Floors(NamedTuple):
    """What earlier steps say of the scales, since a variable or the cost may pass through zero.

    Attributes:
        peaks: The largest size that each variable has had, which a zero is judged against.
        first_magnitude: The objective's first size. Its peak may come from a step that went astray.
        extents: The least size to give each variable.
        recent: A floor on the size of a variable at its bound, to scale the cost and constraints.
            Where all their terms vanish, its multiplier would otherwise pass for rounding.
        cost: The most that curvature may add to the cost's scale, if above the cost's own size.
    """

    peaks: jax.Array
    first_magnitude: jax.Array
    extents: jax.Array
    recent: jax.Array
    cost: jax.Array

    @staticmethod
    def none(program: Program) -> "Floors":
        zeros, zero = jnp.zeros_like(program.start), jnp.zeros((), program.start.dtype)
        return Floors(zeros, zero, zeros, zeros, zero)

    def are_stale(self, at: Point, found: Derivatives, model: "Model") -> jax.Array:
        """Whether they or the last smoothing, and not x, set the scale of a function.

        Variables on their bounds are meant to keep their recent sizes, but not to hide a violation.
        """
        J, x, count = jnp.abs(found.J), jnp.abs(at.v), at.constraints.size
        excess = jnp.max(model.sides.excess[:, x.size :], axis=0) * model.scales.values[x.size :]
        hides = (J[:count] @ (CONSTANTS.negligible * self.recent) > excess) & (
            CONSTANTS.negligible * (J[:count] @ x + jnp.abs(at.constraints)) < excess
        )
        is_outweighed = J @ (self.extents / CONSTANTS.stale_span - x) > jnp.abs(at.outputs)
        g, magnitude = jnp.abs(found.g), jnp.maximum(at.magnitude, self.first_magnitude)
        own = magnitude + g @ x + jnp.abs(found.weights) @ (J[count:] @ x + _distances_to_ties(at))
        # Once they are dropped, the model's scales are x's own, however wide.
        are_dropped = ~jnp.any((self.extents > 0) | (self.recent > 0))
        own += where(are_dropped, jnp.abs(found.weights) @ model.scales.switches, 0.0)
        inherited = g @ jnp.maximum(self.extents, self.recent) + found.smoothing_errors[0]
        swamps_cost = (own > 0) & (inherited > CONSTANTS.most_drift * own)
        return jnp.any(is_outweighed) | jnp.any(hides) | swamps_cost

    def dropped_if(self, are_stale: jax.Array) -> "Floors":
        extents, recent = (where(are_stale, 0.0, each) for each in (self.extents, self.recent))
        return self._replace(extents=extents, recent=recent)

    def after(self, program: Program, model: "Model", v: jax.Array) -> "Floors":
        size, magnitude = v.size, model.magnitude * model.scales.cost
        may_cross_zero = (program.lower[:size] < 0) & (program.upper[:size] > 0)
        # A cost that shrank with its own scale would always outweigh the penalty.
        is_far = model.violation > CONSTANTS.finishing_violation
        extents = model.extents * model.scales.values[:size]
        extents = where(is_far, extents, CONSTANTS.kept_extent * extents)
        return Floors(
            jnp.maximum(self.peaks, jnp.abs(v)),
            where(self.first_magnitude > 0, self.first_magnitude, magnitude),
            where(may_cross_zero, extents, 0.0),
            CONSTANTS.kept_extent * jnp.abs(v),
            where(is_far, model.scales.cost, 0.0),
        )


def modelled(program: Program, at: Point, found: Derivatives, known: Floors) -> Model:
    size, count, eps = program.size, at.constraints.size, float(jnp.finfo(at.v.dtype).eps)
    is_free, floors = program.is_free, eps**0.75 * known.peaks
    floors = where(program.is_own, floors, 0.0) if program.has_level else floors
    extents = where(
        is_free, jnp.maximum(jnp.abs(at.v), jnp.maximum(eps**0.75 * floors, known.extents)), 0.0
    )
    g, J, H = jnp.abs(found.g), jnp.abs(found.J), jnp.abs(found.H)
    magnitude, diagonal = where(at.is_defined, at.magnitude, 0.0), jnp.diagonal(H)

    is_on_bound = (at.v <= program.lower[:size]) | (at.v >= program.upper[:size])
    recent = jnp.maximum(extents, where(is_free & is_on_bound, known.recent, 0.0))
    slope, recent_slope, curvature, quadratic, at_floors = reduce_together(
        (
            g * extents,
            g * recent,
            diagonal * extents * extents,
            (sizes := H @ extents) * extents,
            (g + diagonal * floors) * floors,
        )
    )
    # Curvature stands in where the slope vanishes.
    cost = recent_slope + found.smoothing_errors[0]
    cost += jnp.minimum(curvature, jnp.maximum(magnitude, known.cost))
    spans = J[:count] @ recent + found.smoothing_errors[1:] + distances(program, at.constraints)
    if program.has_level:
        spread = of_worst(program, at, spans)
        at_floors += of_worst(program, at, J[:count] @ floors)
        cost, slope = jnp.maximum(cost, CONSTANTS.share_of_span * spread), slope + 2 * spread
    cost = _first_positive(cost, magnitude)
    # A cost that tends to zero with x has arrived once both are far below what they were.
    at_zero = jnp.minimum(eps**0.25 * at_floors, eps * known.first_magnitude)
    slopes = jnp.max(J[:count] * divide(1.0, spans)[:, None], axis=0, initial=0.0)
    slopes = jnp.maximum(jnp.maximum(slopes, g / cost), jnp.sqrt(diagonal) / jnp.sqrt(cost))
    # The pieces' slopes cancel in g, and the smoothed curvature follows the scales themselves.
    z, weights = at.switches.z, jnp.abs(found.weights)
    own = weights @ J[count:]
    variation = own @ extents + weights @ _distances_to_ties(at) + magnitude / size**0.5
    slopes = jnp.maximum(slopes, divide(own, variation))
    radii = jnp.minimum(1 / slopes / size**0.5, (program.upper - program.lower)[:size])
    lengths = _first_positive(jnp.maximum(extents, where(radii < jnp.inf, radii, 0.0)))
    moves = where(is_free, lengths, 0.0)

    switches = _first_positive(J[count:] @ moves + jnp.abs(z))
    scales = Scales(jnp.concatenate([lengths, _first_positive(spans)]), switches, cost)
    # The rounding errors of the maxima add up at random, unlike the errors of smoothing them.
    in_maxima, averaged = found.smoothing_errors[0], jnp.zeros_like(cost)
    if z.size:
        each = weights * switches * where(program.functions.is_one_of_many, at.switches.slope, 1.0)
        in_maxima = jnp.minimum(in_maxima, cost * length(each / cost))
        averaged = (found.smoothing_errors[0] - in_maxima) / cost
    output_scales = jnp.concatenate([scales.values[size:], switches])
    terms, shares = (g + own + sizes) / cost, extents / lengths
    scaled_H = found.H * (moves / cost)[None, :] * moves[:, None]
    first_order = 2 * eps * (4 * magnitude + slope + in_maxima) / cost
    largest = jnp.maximum(magnitude, known.first_magnitude)
    second_order = second_order_noise(shares**2 @ scaled_H**2 @ shares**2, largest / cost)
    of_x = jnp.minimum(16 * eps**2 * quadratic, CONSTANTS.coarsest * largest)
    smoothed = jnp.pad(found.smoothing_errors[1:], (size, 0)) / scales.values
    return Model(
        g=found.g * moves / cost,
        J=found.J * moves[None, :] / output_scales[:, None],
        H=scaled_H,
        weights=found.weights * switches / cost,
        scales=scales,
        sides=Sides.at(program, at.values, scales.values),
        z=jnp.clip(z / switches, -1.0, 1.0),
        extents=shares,
        noise=first_order + second_order,
        resolution=first_order + (of_x + at_zero) / cost,
        least_gap=2 * eps * jnp.maximum(1 - averaged, eps**0.5),
        gradient_noise=eps / 2 * terms * moves,
        rounding=2 * eps * (1 + jnp.abs(at.values) / scales.values),
        smoothed=where(program.is_level, 0.0, smoothed),
        magnitude=magnitude / cost,
    )


def _distances_to_ties(at: Point) -> jax.Array:
    """0 for a maximum with -inf, which is how a running maximum begins."""
    return where(jnp.isfinite(at.switches.z), jnp.abs(at.switches.z), 0.0)


def _first_positive(*choices: jax.Array) -> jax.Array:
    """Entry by entry, the first that is positive and finite; else 1."""
    found = jnp.ones_like(choices[0])
    for choice in reversed(choices):
        found = where((choice > 0) & (choice < jnp.inf), choice, found)
    return found

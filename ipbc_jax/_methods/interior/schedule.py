"""How the barrier, the penalty and the smoothing tighten."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, select, where
from ipbc_jax._methods.interior.barrier import Barrier
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.line_search import Moved
from ipbc_jax._methods.interior.model import Model, Scales, net
from ipbc_jax._methods.interior.system import Direction
from ipbc_jax._problem.program import Program


class Schedule(NamedTuple):
    """One barrier problem.

    Attributes:
        gap: mu times the number of inequalities, which bounds what the barrier costs.
        delta: The penalty parameter.
        estimates: Of the multipliers.
        scales: Those that the gap, delta, the estimates and the widths of the smoothing refer to.
        violation: As it was when the last barrier problem ended.
        infeasible: Problems in a row that left the violation as it was, under the stiffest penalty.
        repeats: Problems that were no tighter than the one before, and ended no better.
        raises: Steps so far that raised the gap.
        steps: Those taken on this one.
    """

    gap: jax.Array
    delta: jax.Array
    estimates: jax.Array
    scales: Scales
    violation: jax.Array
    infeasible: jax.Array
    repeats: jax.Array
    raises: jax.Array
    steps: jax.Array

    @staticmethod
    def first(
        tightening: jax.Array, y: jax.Array, scales: Scales, violation: jax.Array
    ) -> "Schedule":
        eps, none = float(jnp.finfo(y.dtype).eps), jnp.int32(0)
        widest = CONSTANTS.first_gap_on_pieces if scales.switches.size else CONSTANTS.first_gap
        gap = jnp.maximum(widest * tightening, 8 * eps)
        delta = jnp.maximum(CONSTANTS.first_penalty, CONSTANTS.penalty_per_violation * violation)
        delta = jnp.maximum(delta * tightening, eps**0.75)
        return Schedule(
            gap, delta, jnp.zeros_like(y), scales, gap + jnp.inf, none, none, none, none
        )

    @property
    def widths(self) -> jax.Array:
        return self._smoothing * self.scales.switches

    @property
    def _smoothing(self) -> jax.Array:
        return jnp.minimum(self.gap, CONSTANTS.first_gap_on_pieces)

    @property
    def trusted_multipliers(self) -> jax.Array:
        """The largest multipliers that the Lagrangian's Hessian may use, unscaled."""
        late = jnp.maximum(self.steps - CONSTANTS.trust_delay, 0).astype(self.gap.dtype)
        most = CONSTANTS.trusted_multiplier * CONSTANTS.trust_growth**late
        return most * (1 + jnp.abs(net(self.estimates))) * (self.scales.cost / self.scales.values)

    def gap_in(self, model: Model) -> jax.Array:
        return self.gap * (self.scales.cost / model.scales.cost)

    def estimates_in(self, model: Model) -> jax.Array:
        ratios = model.scales.values / self.scales.values * (self.scales.cost / model.scales.cost)
        return self.estimates * ratios[None, :]

    def mu(self, model: Model) -> jax.Array:
        return divide(self.gap_in(model), jnp.sum(model.sides.is_inequality, dtype=self.gap.dtype))

    def rescaled(self, model: Model) -> "Schedule":
        """Change the merit function's scales only after a large drift, so that it keeps falling."""
        old, new, size = self.scales, model.scales, model.g.size
        growth = jnp.max(new.values[size:] / old.values[size:], initial=1.0)
        drift = jnp.maximum(growth, jnp.maximum(new.cost / old.cost, old.cost / new.cost))
        fresh = new._replace(switches=old.switches)
        return self._replace(scales=select(drift > CONSTANTS.most_drift, fresh, old))

    def with_switch_scales(self, model: Model, is_needed: jax.Array) -> "Schedule":
        switches = where(is_needed, model.scales.switches, self.scales.switches)
        return self._replace(scales=self.scales._replace(switches=switches))

    def barrier(self, program: Program, model: Model, y: jax.Array) -> Barrier:
        is_constraint, rounding = program.is_constraint[None, :], model.rounding[None, :]
        # No variable is asked to come nearer its bound than rounding allows.
        least = where(is_constraint, 0.0, 2 * (rounding - 2 * jnp.finfo(y.dtype).eps) * y)
        mu = jnp.maximum(self.mu(model), least)
        # A constraint yields as much as smoothing can add to it.
        delta = jnp.maximum(self.delta, self._smoothing * model.smoothed)
        own, now = self.scales, model.scales
        if program.has_level:  # or the level would run far above a sensitive ratio
            stiffer = jnp.minimum(delta, CONSTANTS.first_penalty * own.cost / own.values)
            delta = where(program.is_level, stiffer, delta)
        delta = (delta * (own.values / now.values) ** 2 * (now.cost / own.cost))[None, :]
        return Barrier(mu, where(is_constraint, delta, 0.0), self.estimates_in(model))

    def is_solved(self, model: Model, step: Direction, moved: Moved, gap: jax.Array) -> jax.Array:
        """`gap` is the true duality gap. Smoothing many maxima puts it far above the barrier's."""
        enough = CONSTANTS.centred * self.gap_in(model)
        if model.z.size:
            # A raised barrier must fall as soon as a smooth one: x follows it along any open ray.
            on_pieces = CONSTANTS.centred_on_pieces * jnp.maximum(self.gap_in(model), gap)
            enough = where(self.gap > CONSTANTS.first_gap_on_pieces, enough, on_pieces)
        is_long = moved.longest * moved.t > CONSTANTS.least_progress
        return (
            (is_long & (step.decrement <= enough))
            | (step.decrement <= model.resolution)
            | ((step.decrement <= moved.noise) & (self.steps >= CONSTANTS.noisy_steps))
            | (self.steps >= CONSTANTS.most_steps)
            | moved.has_failed
        )

    def after(
        self, model: Model, step: Direction, moved: Moved, is_solved: jax.Array, tol: jax.Array
    ) -> "Schedule":
        """As in Mehrotra's (1992) rule, a step that the bounds cut short raises mu.

        While the decrement is far above the gap, each step would end at the first bound. Raises
        are few, so that mu falls in the end (Nocedal, Waechter and Waltz, 2009).
        """
        raised = jnp.minimum(CONSTANTS.gap_growth * self.gap, step.decrement)
        rises = (moved.longest < CONSTANTS.jammed_step) & (raised > self.gap)
        rises &= self.raises < CONSTANTS.most_raises
        if model.z.size:  # beside a maximum, Newton's steps overshoot whatever mu is
            rises &= model.violation > CONSTANTS.finishing_violation
        unsolved = self._replace(
            gap=where(rises, raised, self.gap),
            raises=self.raises + rises.astype(jnp.int32),
            steps=self.steps + 1,
        )
        # A violation that stays shows infeasibility only where the penalty cannot fall much.
        penalty = jnp.sum(model.sides.excess**2) / self.delta
        is_stationary = step.decrement + self.gap_in(model) < penalty / 2
        return select(is_solved, self._following(model, moved.y, is_stationary, tol), unsolved)

    def _following(
        self, model: Model, y: jax.Array, is_stationary: jax.Array, tol: jax.Array
    ) -> "Schedule":
        """The next problem, given the scaled multipliers that solve this one."""
        eps, violation = float(jnp.finfo(y.dtype).eps), model.violation
        factor = jnp.minimum(CONSTANTS.gap_factor, jnp.sqrt(self.gap))
        gap = self.gap * (CONSTANTS.gap_factor_on_pieces if model.z.size else factor)
        gap = jnp.maximum(gap, jnp.minimum(self.gap, CONSTANTS.gap_per_violation * violation))
        gap = jnp.maximum(gap, model.least_gap)

        lags, stays = (
            violation > jnp.maximum(share * self.violation, tol)
            for share in (CONSTANTS.enough_feasibility, CONSTANTS.no_progress)
        )
        # The curvature that large multipliers bring lets the penalty be that much stiffer.
        largest = jnp.max(jnp.abs(net(y)[model.g.size :]), initial=0.0)
        least = eps**0.75 / jnp.clip(largest, 1.0, eps**-0.25)
        delta = where(lags, self.delta / CONSTANTS.stiffening, self.delta)
        # A penalty stiffer than it need be costs the Hessian its digits.
        eased = jnp.clip(eps**0.55, delta, delta * CONSTANTS.stiffening)
        delta = where(violation <= tol / CONSTANTS.stiffening, eased, delta)
        delta = jnp.maximum(
            jnp.minimum(delta, jnp.maximum(CONSTANTS.penalty_per_gap * gap, eps**0.4)), least
        )
        is_same = (gap > self.gap / 2) & (delta >= self.delta) & (stays | (violation <= tol))
        # A raised barrier inflates the multipliers, and would shift the constraints by as much.
        return Schedule(
            gap=gap,
            delta=delta,
            estimates=y / jnp.maximum(self.gap, 1.0),
            scales=model.scales,
            violation=violation,
            infeasible=where(stays & is_stationary & (delta <= least), self.infeasible + 1, 0),
            repeats=self.repeats + is_same.astype(jnp.int32),
            raises=self.raises,
            steps=jnp.zeros_like(self.steps),
        )

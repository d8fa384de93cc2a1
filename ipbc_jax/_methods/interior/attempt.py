"""When to try the active set, when that has succeeded, and when to give it up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Iterate, Model
from ipbc_jax._methods.interior.schedule import Schedule
from ipbc_jax._methods.interior.termination import Errors


class Attempt(NamedTuple):
    """One run of steps on the active set.

    Attributes:
        steps: 0 while none is under way.
        idle: Those of them that changed the set or did not lower the errors, and set no record.
        boost: On the equalities' penalty, which grows while they lag.
        interior: The iterate to go back to.
        least_value: A value, signed for maximising, below which the set is surely wrong.
        sizes: The length of x and the least denominator, where it began.
        best_value: The best at a feasible point of any attempt, likewise signed.
        record: The best of this attempt, at a point that is feasible to within tol.
        gain: That of the last step on this set.
        violation: Likewise.
        has_failed: Whether an earlier attempt did.
    """

    steps: jax.Array
    idle: jax.Array
    boost: jax.Array
    interior: Iterate
    least_value: jax.Array
    sizes: jax.Array
    best_value: jax.Array
    record: jax.Array
    gain: jax.Array
    violation: jax.Array
    has_failed: jax.Array

    @staticmethod
    def none(iterate: Iterate) -> "Attempt":
        one, none = jnp.ones((), iterate.v.dtype), jnp.int32(0)
        sizes, lowest = jnp.stack([one, one]), -jnp.inf * one
        return Attempt(none, none, one, iterate, one, sizes, lowest, lowest, one, one, none > 0)

    def should_begin(
        self, errors: Errors, schedule: Schedule, undecided: jax.Array, tol: jax.Array
    ) -> jax.Array:
        is_last_chance = (errors.residual < tol) | (schedule.repeats > 0)
        return (
            (errors.residual < jnp.inf)
            & (schedule.gap <= CONSTANTS.finishing_gap)
            & (errors.violation <= CONSTANTS.finishing_violation)
            & ((errors.curvature <= CONSTANTS.finishing_curvature) | (errors.residual < tol))
            & ((undecided <= CONSTANTS.most_undecided) | is_last_chance)
        )

    def accepts_barrier_solution(
        self, model: Model, errors: Errors, value: jax.Array, tol: jax.Array
    ) -> jax.Array:
        """Whether to accept the barrier's solution after steps on the active set have failed.

        They always fail where the functions are undefined on a bound.
        """
        is_feasible = errors.violation <= CONSTANTS.rounding * jnp.finfo(tol.dtype).eps
        is_optimal = (errors.residual < tol) & (errors.gain <= errors.negligible)
        slack = (tol + model.noise + model.resolution) * model.scales.cost
        is_beaten = self.best_value - value > slack
        return self.has_failed & is_feasible & is_optimal & ~is_beaten

    def has_succeeded(
        self, model: Model, errors: Errors, has_changed: jax.Array, tol: jax.Array
    ) -> jax.Array:
        """The steps go on until their errors are below any use, or stop falling."""
        eps, least = jnp.finfo(tol.dtype).eps, errors.least
        is_noise = errors.violation <= CONSTANTS.rounding * eps
        is_noise |= self.steps >= CONSTANTS.noisy_steps
        return (
            (self.steps > 0)
            & (self.gain < jnp.inf)
            & ~has_changed
            & (errors.residual < tol)
            & (errors.hidden <= least + model.least_slope)
            & ((errors.gain <= least) | (errors.gain > self.gain / 2))
            & ((errors.violation == 0) | (is_noise & (errors.violation > self.violation / 2)))
        )

    def is_lost(self, errors: Errors, value: jax.Array, sizes: jax.Array) -> jax.Array:
        is_spent = self.idle >= CONSTANTS.finishing_steps
        # Where a ratio ignores the length of x, a slope that is rounding leads to 0 / 0.
        is_spent |= jnp.all(sizes < CONSTANTS.negligible * self.sizes)
        return (self.steps > 0) & (is_spent | jnp.isnan(errors.gain) | (value < self.least_value))

    def after(
        self,
        errors: Errors,
        has_changed: jax.Array,
        is_stale: jax.Array,
        begins: jax.Array,
        ends: jax.Array,
        old: Iterate,
        value: jax.Array,
        sizes: jax.Array,
        cost: jax.Array,
        tol: jax.Array,
    ) -> "Attempt":
        gain, violation, eps = errors.gain, errors.violation, jnp.finfo(errors.gain.dtype).eps
        is_new, goes_on = has_changed | begins | is_stale, (self.steps > 0) & ~ends
        progress = jnp.stack([gain / self.gain, violation / self.violation])
        has_fallen = jnp.any(progress < CONSTANTS.no_progress) & ~jnp.any(progress > 1)
        lags = violation > CONSTANTS.enough_feasibility * self.violation
        boost = where(lags, self.boost * CONSTANTS.stiffening, self.boost)
        is_costly = (violation > 0) & (errors.gap > tol * errors.size) & (errors.residual >= tol)
        matters = is_costly | (violation > CONSTANTS.rounding * eps)
        boost = where(matters, boost, self.boost / CONSTANTS.stiffening)
        is_best = goes_on & (violation == 0) & (value > self.best_value)
        is_record = (violation <= tol) & (value > self.record + tol * errors.size * cost)
        is_idle = (is_new | ~has_fallen) & ~is_record
        return Attempt(
            steps=where(goes_on | begins, self.steps + 1, 0),
            idle=where(goes_on & ~is_stale, self.idle + is_idle.astype(jnp.int32), 0),
            boost=where(goes_on & ~is_new, jnp.clip(boost, 1.0, eps**-0.4), 1.0),
            interior=select(begins, old, self.interior),
            least_value=where(begins, value - CONSTANTS.most_loss * cost, self.least_value),
            sizes=where(begins, sizes, self.sizes),
            best_value=where(is_best, value, self.best_value),
            record=where(begins | is_record, value, self.record),
            gain=where(is_new, jnp.inf, gain),
            violation=where(is_new, jnp.inf, violation),
            has_failed=self.has_failed | ends,
        )

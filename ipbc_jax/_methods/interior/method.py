"""A primal-dual interior-point method that finishes on the active set.

For min cost(v) subject to lower <= (v, c(v)) <= upper, each step forms the Hessian of the
Lagrangian and solves one positive definite system. A run has three phases:

1. One evaluation at the start, which gives the scales and the first interior point.
2. Newton steps with a line search on the penalty-barrier function of `barrier`, with the maxima of
   `piecewise` smoothed. Both tighten as `schedule` says.
3. The steps of `active_set`. If those do not converge, phase 2 goes on from where it was.

The phases share one evaluation of the derivatives and one factorisation, since each place that
holds the user's function is compiled anew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._linalg.smooth import Hinge
from ipbc_jax._methods.base import State
from ipbc_jax._methods.interior import active_set
from ipbc_jax._methods.interior.attempt import Attempt
from ipbc_jax._methods.interior.barrier import Barrier
from ipbc_jax._methods.interior.conditions import Conditions
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.level import saturated
from ipbc_jax._methods.interior.line_search import barrier_step
from ipbc_jax._methods.interior.model import Floors, Iterate, Model, Scales, modelled, net
from ipbc_jax._methods.interior.plateau import contracted
from ipbc_jax._methods.interior.restart import Ending, Restart
from ipbc_jax._methods.interior.schedule import Schedule
from ipbc_jax._methods.interior.start import (
    Start,
    balancing_multipliers,
    first_interior,
    given_iterate,
)
from ipbc_jax._methods.interior.system import Direction, System, next_damping
from ipbc_jax._methods.interior.termination import Errors, Reach, judged
from ipbc_jax._methods.solver import Solver, no_worse
from ipbc_jax._problem.piecewise import Pieces
from ipbc_jax._problem.program import Derivatives, Point, Program
from ipbc_jax._status import Status, first_of


class _Memory(NamedTuple):
    iterate: Iterate
    schedule: Schedule
    attempt: Attempt
    floors: Floors
    start: Start
    restart: Restart
    is_first: jax.Array  # whether this step is phase 1
    must_restart: jax.Array  # whether the run failed, and may do better with a tighter barrier
    reach: Reach | None  # None on a set without rays
    is_centred: jax.Array  # whether the last step ended a barrier problem
    violation: jax.Array  # where the last step began
    damping: jax.Array
    slack: jax.Array  # the loss of value that rounding and tol excuse


class InteriorPoint(Solver):
    """Its residual is the larger of the relative gain that remains and the violation."""

    by_rows, restarts = False, True

    def init(self, state: State) -> State:
        self._program = program = Program(
            self.problem, state.x, is_parametric=True, by_rows=self.by_rows
        )
        self._counts = program.jumps(program.start)
        given, zero = given_iterate(program), jnp.zeros_like(self.tol)
        memory = _Memory(
            iterate=given,
            schedule=Schedule.first(zero, given.y, Scales(given.y[0], given.slope, zero), zero),
            attempt=Attempt.none(given),
            floors=Floors.none(program),
            start=Start(zero, zero, zero > 0, zero),
            restart=Restart.none(given.v),
            is_first=zero == 0,
            must_restart=zero > 0,
            reach=Reach(given.y[0], zero > 0, zero > 0) if self.problem._may_have_rays else None,
            is_centred=zero > 0,
            violation=zero,
            damping=zero,
            slack=zero,
        )
        self._blank = memory
        return state._replace(value=program.first_value, status=first_of(), _memory=memory)

    def step(self, state: State) -> State:
        memory, tol = state._memory, self.tol
        program = self._program.within(memory.restart.limits)
        old, attempt = memory.iterate, memory.attempt
        program = saturated(program, old.v, memory.schedule.scales.cost)
        is_finishing = attempt.steps > 0
        is_interior = ~is_finishing & ~memory.is_first

        widths = where(is_interior, memory.schedule.widths, 0.0)
        pieces = Pieces(widths, old.slope, old.has_slope, old.is_tied, jnp.zeros_like(widths))
        at, found = self._differentiate(program, memory, pieces)
        model = modelled(program, at, found, memory.floors)
        schedule = select(is_interior, memory.schedule.rescaled(model), memory.schedule)
        barrier = schedule.barrier(program, model, model.scaled(old.y))
        hinge = Hinge.at(model.z, schedule.widths / model.scales.switches)
        system, damping, step = self._direction(memory, model, at, schedule, barrier, hinge)

        on_set = active_set.stepped(program, model, at, found, old, system, step)
        violation = where(is_finishing, on_set.violation, model.violation)
        is_defined = at.is_defined & found.exist
        errors = Errors.of(
            program, model, at, is_defined, hinge, system, step, violation, is_finishing, tol
        )
        guess, undecided = active_set.identified(program, model, at, old, barrier, hinge, system)
        value, cost = self.problem._sign * at.value, model.scales.cost
        stands = is_interior & attempt.accepts_barrier_solution(model, errors, value, tol)
        begins = (
            memory.is_centred & ~stands & attempt.should_begin(errors, schedule, undecided, tol)
        )
        is_solved = attempt.has_succeeded(model, errors, on_set.has_changed, tol)
        # Scales left from a distant start would excuse any error, so the test is made without them.
        is_stale = (is_solved | stands) & memory.floors.are_stale(at, found, model)
        is_solved, stands = is_solved & ~is_stale, stands & ~is_stale
        sizes = jnp.stack([program.length(at.v), at.least_g])
        ends = ~is_solved & attempt.is_lost(errors, value, sizes)

        searches = is_interior & ~begins & ~stands
        evaluate = lambda v: program.at(v, pieces, self._counts)  # noqa: E731
        moved = barrier_step(
            program,
            evaluate,
            model,
            at,
            old,
            schedule.gap_in(model),
            barrier,
            hinge,
            system,
            step,
            searches,
        )
        is_centred = searches & schedule.is_solved(model, step, moved, errors.gap)
        schedule = select(searches, schedule.after(model, step, moved, is_centred, tol), schedule)

        standing = old._replace(y=where(guess.is_active, old.y, 0.0), is_active=guess.is_active)
        iterate = select(begins, guess, select(stands, standing, moved.iterate))
        iterate = select(ends, attempt.interior, select(is_finishing, on_set.iterate, iterate))
        is_in_doubt = jnp.asarray(False)
        if model.z.size:  # where pieces tie, only this method knows the true slopes
            # An objective that merely tends to zero is dwarfed too, and has converged.
            is_dwarfed = errors.are_dwarfed(model) & (2 * value > memory.floors.first_magnitude)
            is_in_doubt = is_dwarfed & ~active_set.is_sharp(model, select(stands, guess, iterate))
            is_in_doubt |= active_set.hides_slope(program, model, iterate.is_active, step)
            is_in_doubt &= is_solved | stands
        is_feasible = (violation <= tol) & jnp.all(at.v == program.start)
        start = Start(at.value, at.least_g, is_feasible, violation)
        floors = select(is_finishing, memory.floors, memory.floors.after(program, model, at.v))
        is_at_x0 = memory.is_first & (memory.restart.runs == 1)
        new = memory._replace(
            iterate=iterate._replace(v=where(is_solved, at.v, iterate.v)),
            schedule=schedule.with_switch_scales(model, is_stale),
            attempt=attempt.after(
                errors,
                on_set.has_changed,
                is_stale,
                begins,
                ends | is_in_doubt,
                old,
                value,
                sizes,
                cost,
                tol,
            ),
            floors=floors.dropped_if(is_stale),
            start=select(is_at_x0, start, memory.start),
            restart=memory.restart._replace(
                units=where(is_at_x0, model.scales.values[: program.size], memory.restart.units)
            ),
            reach=None if memory.reach is None else Reach.of(model, at, errors, memory.start, tol),
            is_centred=is_centred,
            violation=violation,
            damping=next_damping(damping, system.damping, moved.t, is_finishing | begins),
            slack=(model.noise + tol * errors.size) * cost,
        )
        new = select(memory.is_first, self._begun(program, new, model, at), new)
        status, again = judged(
            model, at, errors, new.schedule, new.start, memory.restart.failures, memory.is_first,
            is_finishing, is_solved | stands, self.problem._sign, tol,
        )  # fmt: skip
        return state._replace(
            x=program.x_of(new.iterate.v),
            x_prev=state.x,
            value=moved.value,
            residual=where(memory.is_first | is_in_doubt, jnp.inf, errors.residual),
            num_steps=state.num_steps + 1,
            status=first_of((is_in_doubt, Status.STALLED), default=status),
            _memory=new._replace(must_restart=again),
        )

    def restarted(self, state: State) -> State:
        if self.problem._may_have_rays:
            state, again, restart = self._tested_along_rays(state)
        else:
            again, restart = state._memory.must_restart, state._memory.restart.tightened()
        given = self._blank.iterate._replace(v=restart.v)
        # A later run may begin beside a pole, whose value would excuse any error.
        floors = self._blank.floors._replace(first_magnitude=state._memory.floors.first_magnitude)
        blank = self._blank._replace(
            iterate=given, floors=floors, start=state._memory.start, restart=restart
        )
        return state._replace(
            residual=where(again, jnp.inf, state.residual),
            status=first_of((again, Status.RUNNING), default=state.status),
            _memory=select(again, blank, state._memory),
        )

    def _tested_along_rays(self, state: State) -> tuple[State, jax.Array, Restart]:
        """The state to report if no run follows, whether one does, and its terms."""
        memory, status = state._memory, state.status
        program = saturated(self._program, memory.iterate.v, memory.schedule.scales.cost)
        at, old, has_converged = memory.iterate, memory.restart, status == Status.CONVERGED
        has_ended = status != Status.RUNNING
        has_diverged = has_ended & memory.reach.is_huge
        may_be_far = has_converged | has_diverged | (status == Status.STALLED)
        sign, tol = self.problem._sign, self.tol
        near = contracted(program, at.v, memory.reach.scales, old.units, sign, tol, may_be_far)
        reached = old.sides_reached(program, at.v)
        price = old.price(at, reached)
        excused = memory.slack + tol * jnp.abs(state.value)
        # A tiny box has a small price too, however much it cuts off.
        has_lost = jnp.any(reached) & (old.best - sign * state.value > excused)
        may_stand = (
            has_converged
            & ~has_lost
            & (price <= old.negligible_price(memory.slack, state.value, tol))
        )
        # x goes on to a true bound, however little that gains.
        may_stand &= ~jnp.any(reached & jnp.isfinite(jnp.stack([program.upper, program.lower])))
        # Where a bound of its own holds x back, the slope that led there was seen.
        outer = where(at.v > 0, program.upper[: at.v.size], program.lower[: at.v.size])
        is_at_cap = (at.v == outer) & (at.v != 0)
        is_capped = jnp.any(is_at_cap & (near.v != at.v))
        is_far = (near.factor < where(has_converged & is_capped, tol, 1.0)) | has_diverged
        has_left = (old.runs == 1) & (CONSTANTS.contraction * program.length(at.v / old.units) > 1)
        is_far |= has_converged & has_left & memory.reach.may_hide_gain & ~jnp.any(is_at_cap)
        # The box is no plateau's edge while x presses on it.
        is_far &= ~(has_converged & (has_lost | (price > excused)))
        end = Ending(
            v=at.v,
            value=sign * state.value,
            nearer=near.v,
            is_far=is_far,
            is_refuted=has_converged & near.is_better,
            is_cut_off=has_ended & jnp.any(reached) & ~may_stand,
            has_converged=has_converged,
            has_failed=memory.must_restart,
        )
        again, restart = old.after(program, end)
        # Far out, a violation that no box could remove is merely lost in rounding.
        may_be_infeasible = end.is_far & old.has_widened & ~restart.is_feasible
        stalls = end.is_refuted | (may_be_infeasible & (status != Status.INFEASIBLE))
        stalls |= has_diverged & near.is_bounded & (status == Status.UNBOUNDED)
        # A solution on the box has the value's derivative, but none of its own.
        at = at._replace(y=where(reached, 0.0, at.y), is_active=at.is_active & ~reached)
        steps = where(has_converged & (jnp.any(reached) | stalls), 0, memory.attempt.steps)
        state = state._replace(
            residual=where(stalls, jnp.inf, state.residual),
            status=first_of((stalls, Status.STALLED), default=status),
            _memory=memory._replace(iterate=at, attempt=memory.attempt._replace(steps=steps)),
        )
        return state, again, restart

    def _differentiate(
        self, program: Program, memory: _Memory, pieces: Pieces
    ) -> tuple[Point, Derivatives]:
        schedule = memory.schedule
        most = where(
            memory.attempt.steps > 0, jnp.inf, schedule.trusted_multipliers[program.size :]
        )
        trusted = jnp.clip(net(memory.iterate.y)[program.size :], -most, most)

        def lagrangian(at: Point) -> jax.Array:
            y = where(memory.is_first, balancing_multipliers(program, at), trusted)
            return at.cost + lax.stop_gradient(y) @ at.constraints

        v, scales = memory.iterate.v, schedule.scales.switches
        scales *= where(program.functions.is_one_of_many, memory.iterate.slope, 1.0)
        return program.differentiate(v, pieces, self._counts, scales, lagrangian)

    def _direction(
        self,
        memory: _Memory,
        model: Model,
        at: Point,
        schedule: Schedule,
        barrier: Barrier,
        hinge: Hinge,
    ) -> tuple[System, jax.Array, Direction]:
        """The factorised system, the damping that was tried first, and Newton's step."""
        program, old, is_finishing = self._program, memory.iterate, memory.attempt.steps > 0
        sides, y, slope = model.sides, model.scaled(old.y), at.switches.slope
        D, D_z = active_set.curvatures(model, old.is_active, old.is_tied, memory.attempt.boost)
        held = D, D_z, where(program.is_constraint[None, :], y, 0.0) + D * sides.h, D_z * model.z
        interior = (
            barrier.curvature(sides, y),
            jnp.maximum(model.weights, 0.0) * hinge.curvature(slope),
            barrier.slacks_and_multipliers(sides)[1],
            model.weights * (hinge.slope - slope),
        )
        D, D_z, y, nu = select(is_finishing, held, interior)

        # Without some damping, the barrier would push x along any ray that the cost ignores.
        least = where(is_finishing, 0.0, CONSTANTS.damping_per_mu * schedule.mu(model))
        damping = jnp.maximum(jnp.maximum(memory.damping, least), jnp.finfo(y.dtype).eps ** 0.9)
        is_free = program.is_free & ~jnp.any(old.is_active[:, : program.size], axis=0)
        system = System.of(model, D, D_z, is_free, damping, program.by_rows)
        return system, damping, system.direction(model, y, nu)

    def _begun(self, program: Program, memory: _Memory, model: Model, at: Point) -> _Memory:
        tightening = CONSTANTS.restart_factor ** memory.restart.failures.astype(at.v.dtype)
        iterate, schedule, floors = first_interior(program, model, at, tightening)
        return memory._replace(
            iterate=iterate,
            schedule=schedule,
            floors=floors._replace(
                first_magnitude=where(memory.restart.runs > 1, memory.floors.first_magnitude, 0.0)
            ),
            is_first=jnp.asarray(False),
            damping=jnp.minimum(CONSTANTS.first_damping / tightening, CONSTANTS.most_first_damping),
        )

    def terminate(self, state: State) -> Status:
        return state.status

    def is_in_set(self, state: State) -> jax.Array:
        return state.status == Status.CONVERGED

    def finish(self, first: State, last: State) -> State:
        program, memory = self._program, last._memory
        has_converged = last.status == Status.CONVERGED
        # An attempt on the active set that was cut short may stand anywhere.
        is_cut_short = (memory.attempt.steps > 0) & ~has_converged
        at = program.exactly_at(where(is_cut_short, memory.attempt.interior.v, memory.iterate.v))
        last = last._replace(x=program.x_of(at.v), value=at.value)
        # A projection will see to the set, so only `subject_to` need be met.
        values, lower, upper = (
            each[program.subject_to] for each in (at.values, program.lower, program.upper)
        )
        has_stalled = (last.status == Status.STALLED) & (memory.violation <= self.tol)
        is_close = ~is_cut_short & ((last.residual < self.tol) | has_stalled)
        is_feasible = at.is_defined & (is_close | jnp.all((lower <= values) & (values <= upper)))
        # A start just outside a constraint beats the solution, but must not replace it.
        is_outside = memory.start.violation > CONSTANTS.rounding * jnp.finfo(self.tol.dtype).eps
        may_return = memory.start.is_feasible & ~(has_converged & is_outside)
        return no_worse(self.problem, first, last, may_return, is_feasible, memory.slack)

    def optimality(self, state: State) -> Conditions:
        memory, eps = state._memory, jnp.finfo(self.tol.dtype).eps
        holds = (state.status == Status.CONVERGED) | (state.residual < eps**0.5)
        scales, is_known = memory.schedule.scales, holds & (memory.attempt.steps > 0)
        return Conditions(memory.iterate, self._counts, memory.floors, scales, holds, is_known)


class InteriorPointByRows(InteriorPoint):
    """The same steps with no library call. They are quicker only as one CPU kernel."""

    by_rows = True

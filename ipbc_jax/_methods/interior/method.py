"""A primal-dual interior-point method that finishes on the active set.

For min cost(v) subject to lower <= (v, c(v)) <= upper, each step forms the exact Hessian of the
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

from ipbc_jax._linalg.numerics import all_finite, divide, irregular, select, where
from ipbc_jax._linalg.smooth import Hinge
from ipbc_jax._methods.base import State
from ipbc_jax._methods.interior import active_set
from ipbc_jax._methods.interior.active_set import Iterate
from ipbc_jax._methods.interior.conditions import Conditions
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.line_search import inside, line_search
from ipbc_jax._methods.interior.model import Floors, Model, Scales, Sides, distances, modelled, net
from ipbc_jax._methods.interior.schedule import Schedule
from ipbc_jax._methods.interior.system import System
from ipbc_jax._methods.solver import Solver, no_worse
from ipbc_jax._methods.stationarity import is_pole
from ipbc_jax._problem.piecewise import Pieces
from ipbc_jax._problem.program import Point, Program
from ipbc_jax._status import Status, first_of

DEBUG = False


class _Start(NamedTuple):
    """What the first evaluation found."""

    value: jax.Array
    least_g: jax.Array
    is_feasible: jax.Array


class _Finish(NamedTuple):
    """An attempt on the active set."""

    steps: jax.Array  # 0 while none is under way
    idle: jax.Array
    boost: jax.Array
    interior: Iterate  # to go back to
    gain: jax.Array  # the errors of its last step
    violation: jax.Array
    has_failed: jax.Array  # whether an earlier attempt did


class _Memory(NamedTuple):
    iterate: Iterate
    schedule: Schedule
    finish: _Finish
    start: _Start
    starts: jax.Array  # how many times the run has begun
    is_first: jax.Array
    is_centred: jax.Array  # whether the last step ended a barrier problem
    steps: jax.Array  # on this one
    limits: jax.Array  # on the multipliers in the Hessian
    damping: jax.Array
    floors: Floors
    noise: jax.Array  # in the value
    violation: jax.Array


class InteriorPoint(Solver):
    """Its residual is the larger of the relative gain that remains and the violation."""

    def init(self, state: State) -> State:
        self._program = program = Program(self.problem, state.x, is_parametric=True)
        self._counts = program.jumps(program.start)
        pieces, zero = program.functions.exact_pieces(), jnp.zeros_like(self.tol)
        y, no, none = jnp.zeros((2, program.lower.size), zero.dtype), zero > 0, jnp.int32(0)
        v = jnp.clip(program.start, program.lower[: program.size], program.upper[: program.size])
        self._first = iterate = Iterate(v, y, pieces.slope, pieces.has_slope, pieces.is_tied, y > 0)
        memory = _Memory(
            iterate=iterate,
            schedule=Schedule.first(zero, y, Scales(y[0], pieces.width, zero), zero),
            finish=_Finish(none, none, zero + 1, iterate, zero, zero, no),
            start=_Start(zero, zero, no),
            starts=none,
            is_first=~no,
            is_centred=no,
            steps=none,
            limits=y[0, program.size :],
            damping=zero,
            floors=Floors(jnp.zeros_like(v), jnp.zeros_like(v), zero),
            noise=zero,
            violation=zero,
        )
        return state._replace(value=program.first_value, status=first_of(), _memory=memory)

    def step(self, state: State) -> State:
        program, memory, tol = self._program, state._memory, self.tol
        old, schedule, finish = memory.iterate, memory.schedule, memory.finish
        size, eps = program.size, float(jnp.finfo(tol.dtype).eps)
        is_finishing = finish.steps > 0
        is_interior = ~is_finishing & ~memory.is_first

        widths = where(is_interior, schedule.widths, 0.0)
        pieces = Pieces(widths, old.slope, old.has_slope, old.is_tied, jnp.zeros_like(widths))

        most = where(is_finishing, jnp.inf, memory.limits)

        def lagrangian(at: Point) -> jax.Array:
            # At the start, any multipliers that make the units alike will do.
            alike = divide(where(at.magnitude > 0, at.magnitude, 1.0), distances(program, at.constraints))
            y = lax.stop_gradient(where(memory.is_first, alike, jnp.clip(net(old.y)[size:], -most, most)))
            return at.cost + y @ at.constraints

        at, found = program.differentiate(old.v, pieces, self._counts, schedule.scales.switches, lagrangian)
        model = modelled(program, at, found, memory.floors)
        schedule = select(is_interior, schedule.rescaled(model), schedule)
        sides, y, slope = model.sides, model.scaled(old.y), at.switches.slope

        # The multipliers that each phase starts from, and how fast they rise.
        barrier = schedule.barrier(program, model, y)
        hinge = Hinge.at(model.z, schedule.widths / model.scales.switches)
        slacks, implied = barrier.slacks_and_multipliers(sides)
        bend = hinge.curvature(slope)
        interior = barrier.curvature(sides, y), jnp.maximum(model.weights, 0.0) * bend
        held = active_set.curvatures(model, old.is_active, old.is_tied, finish.boost)
        D, D_z = select(is_finishing, held, interior)
        y_held = where(program.is_constraint[None, :], y, 0.0) + D * sides.h
        y_0 = where(is_finishing, y_held, implied)
        nu_0 = where(is_finishing, D_z * model.z, model.weights * (hinge.slope - slope))

        # Without some damping, the barrier would push x along any ray that the cost ignores.
        least = where(is_finishing, 0.0, 10 * schedule.mu(model))
        damping = jnp.maximum(memory.damping, jnp.maximum(least, eps**0.9))
        is_free = program.is_free & ~jnp.any(old.is_active[:, :size], axis=0)
        system = System.of(model, D, D_z, is_free, damping)
        gradient = model.gradient(y_0, nu_0)
        p = system.step(gradient)
        change, change_z = model.times(p)
        new_y, new_nu, decrement = y_0 + D * change, nu_0 + D_z * change_z, -gradient @ p

        # What is left to gain: Newton's decrement, and any slope that damping hides from it.
        hidden = jnp.sum(jnp.maximum(system.shift * jnp.abs(p) - model.gradient_noise, 0.0))
        noise = model.noise + 8 * eps * jnp.abs(net(y)[size:]) @ (model.rounding[size:] / (2 * eps))
        outcome = active_set.stepped(program, model, at, found, old, system, p, new_y, new_nu)
        duality_gap = jnp.sum(where(sides.exists, jnp.abs(new_y * sides.h), 0.0))
        duality_gap += jnp.abs(model.weights) @ (jnp.maximum(model.z, 0.0) + hinge.excess - slope * model.z)
        curved = jnp.abs(p @ (model.H @ p)) + system.damping * (p @ p)
        gain = hidden + where(is_finishing, curved, decrement + duality_gap)
        violation = where(is_finishing, outcome.violation, model.violation)
        scale = jnp.minimum(model.magnitude, 1.0)
        # To first order, meeting the constraints exactly would change the value by this.
        owed = where(is_finishing & (violation > 32 * eps), jnp.sum(jnp.abs(new_y * sides.h)), 0.0)
        residual = jnp.maximum(where(gain + owed <= model.resolution, 0.0, (gain + owed) / scale), violation)
        residual = where(at.is_defined & ~memory.is_first & ~jnp.isnan(residual), residual, jnp.inf)

        affine_y = y + D * (sides.h + barrier.delta * (barrier.estimates - y))
        guess, undecided = active_set.identified(program, model, at, y, affine_y, hinge, system)
        begins_finish = (
            is_interior
            & memory.is_centred
            & at.is_defined
            & (schedule.gap <= CONSTANTS.finishing_gap)
            & (violation <= CONSTANTS.finishing_violation)
            & ((undecided <= CONSTANTS.most_undecided) | (schedule.gap < tol))
        )
        is_last = (schedule.gap < CONSTANTS.last_gap * tol) | (schedule.repeats > 0)
        stands = is_interior & finish.has_failed & is_last & (residual < tol)
        stands &= hidden <= CONSTANTS.last_gap * tol * scale + model.resolution
        begins_finish &= ~stands & (curved <= CONSTANTS.finishing_curvature)

        longest = barrier.longest_step(sides, change, jnp.maximum(y, new_y))
        # Beside a bound, the slope of the barrier holds for no distance at all.
        fall = jnp.minimum(longest * decrement, schedule.gap_in(model) + jnp.abs(longest * model.g @ p))
        trial = line_search(
            program,
            lambda v: program.at(v, pieces, self._counts),
            model,
            system,
            barrier,
            at,
            longest * p,
            fall,
            noise,
            is_interior & ~begins_finish & ~stands,
        )
        t = where(trial.is_accepted, trial.t, 0.0)
        reached = select(trial.is_accepted, trial.at, at)
        new_y = barrier.safeguarded(Sides.at(program, reached.values, model.scales.values), new_y, y)
        new_y = where(all_finite(new_y), new_y, y)
        moved = old._replace(
            v=reached.v,
            y=model.unscaled(new_y),
            slope=jnp.clip(hinge.slope + bend * change_z, 0.0, 1.0),
            has_slope=(model.weights > 0) & (t > 0),
        )
        enough = CONSTANTS.centred_on_pieces if model.z.size else CONSTANTS.centred
        is_centred = (decrement <= enough * schedule.gap_in(model)) & (longest * t > CONSTANTS.least_progress)
        is_centred |= (decrement <= noise) & (memory.steps >= CONSTANTS.noisy_steps)
        is_centred |= (decrement <= model.resolution) | (memory.steps >= CONSTANTS.most_steps) | ((t == 0) & ~jnp.any(old.has_slope))
        is_centred &= is_interior & ~begins_finish
        new_schedule = select(is_centred, schedule.following(model, new_y, tol), schedule)
        is_whole = where(is_finishing, ~outcome.has_changed, begins_finish | (t == 1))
        damping = where(
            is_whole | is_finishing,
            jnp.maximum(damping / where(is_finishing | begins_finish, CONSTANTS.damping_fall**2, CONSTANTS.damping_fall).astype(t.dtype), system.damping / CONSTANTS.damping_fall**2),
            system.damping * where(t > 0.2, 1.0, CONSTANTS.damping_fall).astype(t.dtype),
        )

        # The finish goes on until its errors are below any use, or stop falling.
        is_refined = (gain <= tol**2 * scale) | (gain > finish.gain / 2)
        is_noise = (violation <= 32 * eps) | (finish.steps >= CONSTANTS.noisy_steps)
        is_refined &= (violation == 0) | (is_noise & (violation > finish.violation / 2))
        is_refined &= hidden <= tol**2 * scale + 16 * eps
        is_solved = is_finishing & ~outcome.has_changed & (residual < tol) & is_refined
        is_solved &= finish.steps > 1
        gives_up = is_finishing & ~is_solved
        gives_up &= (finish.idle >= CONSTANTS.finishing_steps) | ~(residual < jnp.inf)
        iterate = select(is_finishing, outcome.iterate, select(begins_finish, guess, moved))
        iterate = select(gives_up, finish.interior, iterate)
        standing = old._replace(y=where(guess.is_active, old.y, 0.0), is_active=guess.is_active)
        iterate = select(stands, standing, iterate)._replace(v=where(is_solved | stands, at.v, iterate.v))
        is_new_set = outcome.has_changed | begins_finish
        has_fallen = (gain < 0.9 * finish.gain) & (violation <= finish.violation) | (violation < 0.9 * finish.violation) & (gain <= finish.gain)
        lags = (violation > finish.violation / 10) & (violation > 32 * eps)
        boost = finish.boost * where(lags, CONSTANTS.stiffening, where(violation > 32 * eps, 1.0, 1 / CONSTANTS.stiffening)).astype(tol.dtype)
        finish = _Finish(
            idle=where(is_finishing, finish.idle + (is_new_set | ~has_fallen).astype(jnp.int32), 0),
            boost=where(is_finishing & ~is_new_set, jnp.clip(boost, 1.0, eps**-0.4), 1.0),
            steps=where((is_finishing & ~gives_up) | begins_finish, finish.steps + 1, 0),
            interior=select(begins_finish, old, finish.interior),
            gain=where(is_new_set, jnp.inf, gain),
            violation=where(is_new_set, jnp.inf, violation),
            has_failed=finish.has_failed | gives_up,
        )
        has_converged = is_solved | stands

        steps = where(is_centred | memory.is_first, 0, memory.steps + is_interior.astype(jnp.int32))
        growth = CONSTANTS.trust_growth ** jnp.maximum(steps - CONSTANTS.trust_delay, 0).astype(tol.dtype)
        limits = CONSTANTS.trusted_multiplier * growth * (1 + jnp.abs(net(new_schedule.estimates_in(model)))[size:])
        start = _Start(at.value, at.least_g, (model.violation <= tol) & jnp.all(at.v == program.start))
        start = select(memory.is_first, start, memory.start)
        new = memory._replace(
            iterate=iterate,
            schedule=new_schedule,
            finish=finish,
            start=start,
            is_centred=is_centred,
            steps=steps,
            limits=limits * model.scales.cost / model.scales.values[size:],
            damping=damping,
            floors=select(is_finishing, memory.floors, memory.floors.after(program, model, at.v)),
            noise=(model.noise + tol * scale) * model.scales.cost,
            violation=violation,
        )
        new = select(memory.is_first, self._begun(new, model, at), new)
        new, status = self._judged(new, memory.is_first, at, model, has_converged, gain <= tol * scale)
        if DEBUG:
            jax.debug.callback(lambda *a: print("%d f%d v%.7g g%.0e d%.0e dec%.0e gain%.0e no%.0e vi%.0e da%.0e l%.2f t%.1g c%d u%d a%d ti%d ch%d y%.0e F%.0e" % tuple(float(b) for b in a)),
                state.num_steps, memory.finish.steps, at.value, schedule.gap, schedule.delta, decrement, gain, model.noise, violation,
                system.damping, longest, t, is_centred, undecided, old.is_active.sum(), old.is_tied.sum(), outcome.has_changed, jnp.max(jnp.abs(y)), model.scales.cost, ordered=True,
            )
        return state._replace(
            x=program.x_of(new.iterate.v),
            x_prev=state.x,
            value=reached.value,
            residual=residual,
            num_steps=state.num_steps + 1,
            status=status,
            _memory=new,
        )

    def _begun(self, memory: _Memory, model: Model, at: Point) -> _Memory:
        """The first interior point, a little off the bounds and off any saddle."""
        program, size = self._program, at.v.size
        caution = CONSTANTS.caution ** memory.starts.astype(at.v.dtype)
        lower, upper = program.lower[:size], program.upper[:size]
        lengths = where(at.v == 0, model.scales.values[:size] / size**0.5, jnp.abs(at.v))
        room = jnp.minimum(lengths, upper - lower)
        v = at.v + CONSTANTS.perturbation * room * irregular(size, at.v.dtype)
        push = CONSTANTS.bound_push * jnp.sqrt(caution) * room
        v = jnp.clip(jnp.clip(v, lower + push, upper - push), *inside(program, at.v, 0.0))
        schedule = Schedule.first(caution, memory.iterate.y, model.scales, model.violation)
        sides = Sides.at(program, jnp.concatenate([v, at.constraints]), model.scales.values)
        y = where(sides.is_inequality, schedule.mu(model) / jnp.maximum(-sides.h, 0.1), 0.0)
        return memory._replace(
            iterate=self._first._replace(v=v, y=model.unscaled(y)),
            schedule=schedule,
            finish=memory.finish._replace(steps=jnp.int32(0), has_failed=jnp.asarray(False)),
            starts=memory.starts + 1,
            is_first=jnp.asarray(False),
            damping=jnp.minimum(CONSTANTS.first_damping / caution, 10.0),
            floors=Floors(lengths, where(at.v == 0, lengths, 0.0), caution + jnp.inf),
        )

    def _judged(
        self,
        memory: _Memory,
        was_first: jax.Array,
        at: Point,
        model: Model,
        has_converged: jax.Array,
        is_sharp: jax.Array,
    ) -> tuple[_Memory, Status]:
        """The status. A run that went astray begins again, nearer its start and the constraints."""
        start, schedule, info = memory.start, memory.schedule, jnp.finfo(at.v.dtype)
        is_feasible = memory.violation <= self.tol
        began_well = start.is_feasible & jnp.isfinite(start.value) & (start.least_g > 0)
        is_stuck = schedule.repeats >= CONSTANTS.patience
        is_blocked = schedule.refusals >= CONSTANTS.most_refusals
        at_pole = (
            (is_stuck | (has_converged & ~is_sharp))
            & at.is_defined
            & (at.magnitude > CONSTANTS.pole_rise * jnp.abs(start.value))
            & is_pole(model.noise / model.magnitude, at.least_g, start.least_g)
        )
        ran_off = (
            at_pole
            | (jnp.max(jnp.abs(at.v)) > info.max**0.4)
            | (at.is_defined & (-at.cost > info.max**0.4) & (at.magnitude > jnp.abs(start.value) / info.eps))
        )
        is_near = memory.violation < self.tol**0.25
        loss = self.problem._sign * (start.value - at.value)
        fell = has_converged & began_well & (loss > memory.noise)
        is_astray = fell | (ran_off & ~is_near) | is_blocked
        # The objective may have led x away from constraints that could be met.
        again = is_astray & (memory.starts < where(start.is_feasible, CONSTANTS.most_starts, 2))
        is_undefined = ~at.is_defined & is_feasible & (was_first | (schedule.gap < self.tol))
        is_undefined &= ~was_first | start.is_feasible
        status = first_of(
            (was_first & ~all_finite(at.constraints), Status.NONFINITE_OBJECTIVE),
            (is_undefined & (at.least_g <= 0), Status.NONPOSITIVE_DENOMINATOR),
            (is_undefined, Status.NONFINITE_OBJECTIVE),
            (again, Status.RUNNING),
            (ran_off & is_near, Status.UNBOUNDED),
            ((is_blocked | ran_off) & ~start.is_feasible, Status.INFEASIBLE),
            (is_astray, Status.STALLED),
            (has_converged, Status.CONVERGED),
            (is_stuck & (schedule.refusals == 0), Status.STALLED),
        )
        blank = memory._replace(
            iterate=self._first,
            is_first=again,
            schedule=schedule._replace(refusals=jnp.int32(0)),
            finish=memory.finish._replace(steps=jnp.int32(0)),
            floors=jax.tree.map(jnp.zeros_like, memory.floors),
        )
        return select(again, blank, memory), status

    def terminate(self, state: State) -> Status:
        return state.status

    def is_in_set(self, state: State) -> jax.Array:
        return (state.status == Status.CONVERGED) & (state._memory.finish.steps > 0)

    def finish(self, first: State, last: State) -> State:
        program, memory = self._program, last._memory
        has_converged = last.status == Status.CONVERGED
        # An attempt on the active set that was cut short may stand anywhere.
        is_cut_short = (memory.finish.steps > 0) & ~has_converged
        at = program.exactly_at(where(is_cut_short, memory.finish.interior.v, memory.iterate.v))
        last = last._replace(x=program.x_of(at.v), value=at.value)
        is_feasible = has_converged | (at.is_defined & (memory.violation <= self.tol) & ~is_cut_short)
        return no_worse(self.problem, first, last, memory.start.is_feasible, is_feasible, memory.noise)

    def optimality(self, state: State) -> Conditions:
        memory = state._memory
        holds = (state.status == Status.CONVERGED) | (state.residual < jnp.finfo(self.tol.dtype).eps ** 0.5)
        return Conditions(memory.iterate, self._counts, memory.floors, memory.schedule.scales.switches, holds, holds & (memory.finish.steps > 0))

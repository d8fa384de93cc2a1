"""Newton steps on a barrier that tightens, for problems with constraints or kinks.

Each step models the programme at the present point, solves one positive definite system, and
searches along the answer. If little was left to gain, the barrier then tightens, and with it the
rounding of any kinks.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import all_finite, irregular, length, select, where
from ipbc_jax._methods import dilation
from ipbc_jax._methods.base import Certificate, Heir, Method, State, no_worse
from ipbc_jax._methods.interior.barrier import net
from ipbc_jax._methods.interior.conditions import Conditions
from ipbc_jax._methods.interior.model import modelled
from ipbc_jax._methods.interior.residual import Errors, errors
from ipbc_jax._methods.interior.start import first_walk
from ipbc_jax._methods.interior.step import stepped
from ipbc_jax._methods.interior.verdict import Memory, judged
from ipbc_jax._methods.interior.walk import Walk
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.program import Point, Program
from ipbc_jax._problem.smoothing import Rounding
from ipbc_jax._status import Status, first_of

LONGEST_RUN = 500  # where another method can follow


class InteriorPoint(Method):
    """Its residual is the least change in the data that would make x feasible and stationary."""

    tol: jax.Array

    def _evaluate(self, problem: Problem, state: State) -> State:
        program = Program(problem, state.x)
        walk, given, violation = first_walk(program, program.vector(state.x))
        roundings = jax.tree.map(
            jnp.ones_like, jax.eval_shape(lambda: _roundings(program, walk, self.tol))
        )
        unknown = Errors(
            state.residual, violation, state.residual, jnp.zeros_like(walk.duals, bool)
        )
        is_feasible = violation <= self.tol
        memory = Memory(
            walk, roundings, unknown, walk, given, is_feasible & given.is_defined, jnp.int32(0)
        )
        status = first_of(
            (~all_finite(walk.at.rows), Status.NONFINITE_OBJECTIVE),
            (is_feasible & (given.least_g <= 0), Status.NONPOSITIVE_DENOMINATOR),
            (is_feasible & ~jnp.isfinite(given.value), Status.NONFINITE_OBJECTIVE),
        )
        return state._replace(value=given.value, status=status, _memory=memory)

    def _step(self, problem: Problem, state: State) -> State:
        program, memory = Program(problem, state.x), state._memory
        walk, roundings = memory.walk, memory.roundings
        if roundings:
            roundings = run_if(
                walk.is_fresh, lambda _: _roundings(program, walk, self.tol), roundings
            )
        # A row that is far from met has a vast price, whose curvature would drown all else.
        # It is let in by degrees, since it alone tells where a violation is least.
        growth = 1.5 ** jnp.clip(walk.steps_on_course - 10, 0, 100).astype(self.tol.dtype)
        most = 3 * growth * (1 + jnp.abs(net(walk.anchors)))
        at, model = modelled(
            program, walk.at, roundings, walk.scales, jnp.clip(net(walk.duals), -most, most)
        )
        walk = walk._replace(at=at).with_peaks(model)
        found = errors(program, walk, model)
        residual = where(at.is_defined, found.residual, jnp.inf)
        if roundings:
            residual = jnp.maximum(residual, 24 * walk.course.gap)
        moved = stepped(program, walk, roundings, model, found.violation, self.tol)
        memory = memory._replace(
            walk=select(residual < self.tol, walk, moved), roundings=roundings, errors=found
        )
        memory, status, residual = judged(memory, residual, self.tol)
        return state._replace(
            x=program.x_of(memory.walk.at.v),
            x_prev=state.x,
            value=memory.walk.at.value,
            residual=residual,
            num_steps=state.num_steps + 1,
            status=status,
            _memory=memory,
        )

    def _finish(self, problem: Problem, first: State, last: State) -> State:
        program, memory = Program(problem, last.x), last._memory
        walk, has_passed = memory.walk, last.residual < self.tol
        at = _landed(problem, program, walk, memory.errors.is_binding & has_passed)
        violation = jnp.max(walk._replace(at=at).sides(program).excess)
        is_pole = has_passed & ~at.is_defined
        status = first_of((is_pole, Status.UNBOUNDED), default=last.status)
        last = last._replace(x=program.x_of(at.v), value=at.value, status=status)
        slack = (1e3 * self.tol + walk.noise) * walk.scales.cost
        is_feasible = has_passed | (at.is_defined & (violation <= self.tol))
        return no_worse(problem, first, last, memory.began_feasible, is_feasible, slack)

    def _successors(self, problem: Problem, x: Any) -> list[Heir]:
        def sizes(state: State) -> tuple[jax.Array, jax.Array]:
            walk = state._memory.walk
            return jnp.maximum(length(state.x), length(walk.peaks) / 1000), walk.at.magnitude

        return dilation.as_heirs(problem, x, sizes, LONGEST_RUN)

    def _certificate(self, problem: Problem, state: State, tol: jax.Array) -> Certificate:
        memory, walk = state._memory, state._memory.walk
        program = Program(problem, state.x)
        is_binding = jnp.any(memory.errors.is_binding, axis=0) | (program.lower == program.upper)
        holds = state.residual < jnp.maximum(tol, jnp.finfo(tol.dtype).eps ** 0.4)
        conditions = Conditions(
            jnp.asarray(True),
            holds,
            walk.at.v,
            net(walk.duals),
            is_binding,
            walk.scales,
            memory.roundings,
        )
        return Certificate(None, conditions=(conditions,))


def _landed(problem: Problem, program: Program, walk: Walk, is_binding: jax.Array) -> Point:
    """The point exactly in its set, and on the bounds that hold it if it has a value there."""
    size, v, eps = program.size, walk.at.v, jnp.finfo(walk.at.v.dtype).eps
    on_upper, on_lower = is_binding[:, :size]
    snapped = where(on_lower, program.lower[:size], where(on_upper, program.upper[:size], v))
    snaps = (on_lower | on_upper) & program.at(snapped).is_defined
    v = where(snaps, snapped, v)
    units = walk.scales.units[:size] * where(snaps | ~program.is_free, eps**0.25, 1.0)
    per_block = problem._split(program.x_of(units))
    mended = problem._map(
        lambda view, x, by: view.block.constraint._mend(x, by), program.x_of(v), per_block
    )
    in_set = program.vector(problem._join(mended))
    at = program.at(where(all_finite(in_set), in_set, v))
    return at._replace(v=where(snaps & (jnp.abs(at.v - v) < eps**0.5 * units), v, at.v))


def _roundings(program: Program, walk: Walk, tol: jax.Array) -> list[Rounding]:
    if not program.functions.has_kinks:
        return []
    across, down = jnp.split(walk.scales.units, [program.size])

    def summary(at: Point) -> jax.Array:
        mixed = (2 + irregular(down.size, down.dtype)) @ (at.rows / down)
        return at.cost / walk.scales.cost + mixed

    share = jnp.maximum(3 * walk.course.gap, tol / 8)
    return program.functions.roundings(
        walk.at.v, where(program.is_free, across, 0.0), share, summary
    )

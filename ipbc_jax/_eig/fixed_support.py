"""The steps of `IPBC` and `TRFM`, taken on the support alone while it provably cannot change.

Outside the support, the point to be projected is w / (2 tau), with w = 2 (A - rho B) x / x'Bx.
From the last w that was worked out in full and the longest outside column of A and of B, that has
a bound. While the bound is below every entry kept, the step on a k x k block is the full step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._eig.quotient import quotient_block
from ipbc_jax._jax.loops import run_if, while_loop
from ipbc_jax._linalg.numerics import length, reduce_together, select, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._methods.base import Method, State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status
from ipbc_jax.operators._pencil import Pencil


class _SupportData(NamedTuple):
    """What depends only on the support."""

    is_inside: jax.Array
    indices: jax.Array
    pencil: Pencil
    longest: jax.Array  # column outside the support, over its rows, of A and of B


class FixedSupportSteps(Method):
    """The iterates of `inner` on a `quotient_block` with a limit k, several to a pass."""

    inner: Method
    tol: jax.Array
    max_steps: jax.Array

    def _evaluate(self, problem: Problem, state: State) -> State:
        state = self.inner._evaluate(problem, state)
        blank = jax.eval_shape(lambda: _support_data(problem, state.x))
        return state._replace(_memory=(state._memory, jax.tree.map(jnp.zeros_like, blank)))

    def _step(self, problem: Problem, state: State) -> State:
        memory, data = state._memory
        moved = self.inner._step(problem, state._replace(_memory=memory))
        x, w = moved.x, memory[0][0]
        has_moved, is_new, w_outside = reduce_together(
            maxima=(
                (x != 0) != (state.x != 0),
                (x != 0) != data.is_inside,
                where(x != 0, 0.0, jnp.abs(w)),
            )
        )
        data = run_if(is_new & ~has_moved, lambda _: _support_data(problem, x), data)
        small, origin = Problem(quotient_block(data.pencil)), take(state.x, data.indices)
        (a, b), B = data.longest, data.pencil.B
        slope = w_outside * (origin @ B._times(origin)) / 2

        def step_on_support(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            now, _ = carry
            drift = (a + jnp.abs(state.value) * b) * length(now.x - origin)
            bound = slope + drift + b * jnp.abs(now.value - state.value)
            after = self.inner._step(small, now)
            holds = 1.001 * bound < now.tau * (now.x @ B._times(now.x)) * jnp.min(jnp.abs(after.x))
            return select(holds, after, now), holds

        def keep_going(carry: tuple[State, jax.Array]) -> jax.Array:
            now, holds = carry
            is_unfinished = ~(now.residual < self.tol) & (now.num_steps < self.max_steps)
            return holds & is_unfinished & (now.status == Status.RUNNING)

        first = moved._replace(x=take(x, data.indices), x_prev=origin, _memory=memory)
        last, _ = while_loop(
            keep_going, step_on_support, (self.inner._evaluate(small, first), ~has_moved)
        )
        points = [jnp.zeros_like(x).at[data.indices].set(v) for v in (last.x, last.x_prev)]
        x, x_prev = select(has_moved, [x, state.x], points)
        last = self.inner._evaluate(problem, last._replace(x=x, x_prev=x_prev))
        return last._replace(_memory=(last._memory, data))

    def _is_invalid(self) -> Any:
        return self.inner._is_invalid()


def _support_data(problem: Problem, x: jax.Array) -> _SupportData:
    pencil: Pencil = problem.blocks.args
    indices = top_k_indices((x != 0).astype(jnp.float32), problem.blocks.constraint.k)
    ones = jnp.ones(indices.size, x.dtype)
    squares = [ones @ M._rows(indices, x.dtype) ** 2 for M in (pencil.A, pencil.B)]
    longest = reduce_together(maxima=[where(x != 0, 0.0, each) for each in squares])
    return _SupportData(x != 0, indices, pencil.restricted(indices), jnp.sqrt(jnp.stack(longest)))

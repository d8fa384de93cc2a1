"""The default method: the paper's step, with tau from observed curvature."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._linalg.numerics import all_finite, inner, largest_magnitude, length, select
from ipbc_jax._methods import curvature, dilation, newton
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.stationarity import Progress, relative_stride, rounding_noise
from ipbc_jax._problem.gauss_seidel import gauss_seidel
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation
from ipbc_jax._status import Status, first_of, worst

SIGMA = 1e-4  # the share of tau ||x_{n+1} - x_n||^2 that a step must gain
NU = 0.3  # the inertia, on the steps that use it; near 1/2, Gauss-Seidel passes ring
KEPT_SLACK = 0.9  # the share of past gains that later steps may give back


class _Memory(NamedTuple):
    """What one block carries between steps."""

    at: Evaluation
    tau: jax.Array
    accepted_tau: jax.Array
    nu: jax.Array
    last_step: Any
    slack: jax.Array
    stretch: curvature.Stretch | None
    progress: Progress


class AdaptiveIPBC(Method):
    """The inertial proximal step with no constants to supply and no dependence on units.

    Each block takes its tau and nu from the curvature seen on its last step. A step stands if

        F(x_{n+1}) - sigma tau ||x_{n+1} - x_n||^2 >= F(x_n) - slack_n,

    where the slack is a fading share of past gains; otherwise x stays and tau grows. So
    F(x_n) - slack_n never falls, as in Theorem 3.8(i), and no iterate is worse than x0.

    >>> import ipbc_jax as ipbc
    >>> problem, method = ipbc.problems.analytic(2, 10.0), ipbc.AdaptiveIPBC()
    >>> state = method.init(problem, [10.0, 10.0])
    >>> while state.residual > 1e-8:
    ...     state = method.step(problem, state)
    >>> round(float(state.value), 6)
    6.0
    """

    _default_max_steps: ClassVar[int] = 10_000
    _follows_changes: ClassVar[bool] = True

    def _advance(self, problem: Problem, state: State) -> State:
        blocks = sum(count for count, _ in problem._layout(state.x))
        others_moved = problem.coupling is not None and blocks > 1
        x, outputs = gauss_seidel(
            problem,
            lambda view, x_i, memory: _step_block(view, x_i, memory, state.num_steps, others_moved),
            state.x,
            state._memory,
        )
        memories, statuses = map(list, zip(*outputs, strict=True))
        progress = [memory.progress for memory in memories]
        stuck = jnp.stack([jnp.all(each.is_stuck(state.num_steps)) for each in progress]).all()
        return _summarized(problem, state._replace(x=x), memories)._replace(
            x_prev=state.x,
            residual=jnp.stack([jnp.max(each.residual) for each in progress]).max(),
            num_steps=state.num_steps + 1,
            status=worst([first_of((stuck, Status.STALLED)), *statuses]),
        )

    def _refresh(self, problem: Problem, state: State) -> State:
        def visit(view: BlockView, x: Any, memory: _Memory | None) -> tuple[Any, Any]:
            at = view.evaluate_along_set(x)
            memory = _first_memory(view, x, at) if memory is None else memory._replace(at=at)
            return x, (memory, at.status())

        _, outputs = gauss_seidel(problem, visit, state.x, state._memory)
        memories, statuses = map(list, zip(*outputs, strict=True))
        return _summarized(problem, state, memories)._replace(status=worst(statuses))

    def _finish(self, problem: Problem, first: State, last: State) -> State:
        # The test allows for rounding, so a run from an optimum may end a hair below it.
        fell = problem._sign * (last.value - first.value) < 0
        x, value = select(fell, (first.x, first.value), (last.x, last.value))
        return last._replace(x=x, value=value)

    def _successor(self, problem: Problem, state: State, tol: jax.Array) -> Method | None:
        if newton.applies(problem, state.x):
            return newton.TrustRegion(tol)
        if not dilation.applies(problem, state.x):
            return None
        parts = list(zip(state._memory, problem._split(state.x), strict=True))
        size = length([memory.progress.extent(x) for memory, x in parts])
        magnitude = sum(jnp.sum(m.progress.magnitude_floor(m.at.magnitude)) for m, _ in parts)
        return dilation.SpaceDilation(*(jnp.where(v > 0, v, 1.0) for v in (size, magnitude)))

    def _block_taus(self, problem: Problem, state: State) -> list[jax.Array]:
        def stiffest(view: BlockView, x: Any, memory: _Memory) -> jax.Array:
            stretch = largest_magnitude(memory.stretch.factor) if memory.stretch else 1.0
            return memory.accepted_tau * stretch**2

        return problem._map(stiffest, state.x, state._memory)

    def _default_tol(self, dtype: Any) -> float:
        return 1e-8 if dtype == jnp.float64 else 1e-4


def _step_block(
    view: BlockView, x: Any, memory: _Memory, n: jax.Array, others_moved: bool
) -> tuple[Any, tuple[_Memory, Status]]:
    at = view.evaluate_along_set(x) if others_moved else memory.at
    # Lengths are measured in stretched coordinates, where a single tau suits every entry.
    by = memory.stretch.factor if memory.stretch else jax.tree.map(lambda _: 1.0, x)
    progress = memory.progress.scaled_to(x, by, at.magnitude)
    tau = curvature.usable_tau(memory.tau, tree.div(at.w, by), progress.size)

    def pull(point: Evaluation) -> Any:
        return jax.tree.map(lambda w, factor: w / (2 * tau) / factor, point.w, by)

    inertia = tree.scale(memory.nu, memory.last_step)
    z = tree.add(x, inertia)
    target = tree.add(z, tree.div(pull(at), by))
    if memory.stretch:
        trial = view.block.constraint._project_stretched(target, by)
    else:
        trial = view.prox(target, tau)
    there = view.evaluate_along_set(trial)

    step = tree.sub(trial, x)
    secant = curvature.Secant.between(tree.mul(step, by), pull(at), pull(there))
    gain = there.value - at.value
    noise = rounding_noise(at)
    increased = gain + memory.slack + noise >= SIGMA * tau * secant.ss
    accepted = increased & all_finite((there.value, there.w))

    factor = secant.tau_factor(accepted)
    # Inertia upsets a step fitted to the curvature. It pays where there is none to fit, and
    # where blocks chase each other along a valley.
    drifting = secant.sy <= 0
    if others_moved:
        drifting = inner(step, memory.last_step) > 0.5 * length(step) * length(memory.last_step)
    reach = relative_stride(
        tree.mul(x, by), secant.step, tree.mul(inertia, by), pull(at), progress.size
    )
    progress = progress.after(reach, tau, factor, at.magnitude, accepted & (jnp.abs(gain) > noise))
    stretch = memory.stretch
    if stretch and (stated := _stated_stretch(view, trial)):
        stretch = select(accepted, stated, stretch)
    elif stretch:
        stretch = stretch.after(secant, n, view.stretch_freedom)
    x, at, step, accepted_tau = select(
        accepted, (trial, there, step, tau), (x, at, tree.zeros_like(x), memory.accepted_tau)
    )
    memory = _Memory(
        at=at,
        tau=tau * factor,
        accepted_tau=accepted_tau,
        nu=jnp.where(drifting, jnp.full_like(tau, NU), 0.0),
        last_step=step,
        slack=KEPT_SLACK * jnp.maximum(memory.slack + jnp.where(accepted, gain, 0.0), 0.0),
        stretch=stretch,
        progress=progress,
    )
    return x, (memory, progress.fault(at, there, n))


def _first_memory(view: BlockView, x: Any, at: Evaluation) -> _Memory:
    progress = Progress.start(x, at)
    tau = curvature.first_tau(at.w, at.magnitude, progress.size)
    stretch = curvature.Stretch.start(x) if view.stretch_freedom else None
    if stretch and (stated := _stated_stretch(view, x)):
        stretch, tau = stated, jnp.full_like(tau, 0.5)  # Newton's step, were the Hessian diagonal
    zero = jnp.zeros_like(tau)
    return _Memory(at, tau, tau, zero, tree.zeros_like(x), zero, stretch, progress)


def _stated_stretch(view: BlockView, x: Any) -> curvature.Stretch | None:
    stated = view.block._curvature(x)
    return None if stated is None else curvature.Stretch.known(stated, view.stretch_freedom)


def _summarized(problem: Problem, state: State, memories: list[_Memory]) -> State:
    # The last block to move has seen h at x, unless a tilt is mixed into what it saw.
    h = memories[-1].at.h.ravel()[-1] if problem._tilt is None else None
    return state._replace(
        tau=jnp.stack([jnp.max(memory.tau) for memory in memories]).max(),
        value=problem._total(state.x, [memory.at.own for memory in memories], h),
        _memory=memories,
    )

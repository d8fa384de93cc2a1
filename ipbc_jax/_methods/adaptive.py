"""The default method: the paper's step, with tau from observed curvature."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._linalg.numerics import all_finite, inner, largest_magnitude, length, select
from ipbc_jax._methods import curvature
from ipbc_jax._methods.adaptive_constants import CONSTANTS
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.multipliers import Multipliers
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._methods.solver import MethodSolver, no_worse
from ipbc_jax._methods.stationarity import (
    Progress,
    fault,
    frank_wolfe_gains,
    plain_step,
    rounding_noise,
)
from ipbc_jax._problem.gauss_seidel import gauss_seidel
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation
from ipbc_jax._status import Status, first_of, worst


class _Memory(NamedTuple):
    """What one block carries between steps."""

    at: Evaluation
    tau: jax.Array
    accepted_tau: jax.Array
    nu: jax.Array
    last_step: Any
    slack: jax.Array
    scaling: curvature.Scaling | None
    progress: Progress
    multipliers: Any = None  # those of the last projection, times tau; early pickles lack them
    gap: Any = None  # its Frank-Wolfe gap in the 2-norm, over the objective's terms


class AdaptiveIPBC(Method):
    r"""The inertial proximal step with no constants to supply and no dependence on units.

    Each block takes its tau and nu from the curvature seen on its last step. A step stands if

    .. math:: F(x_{n+1}) - \sigma \tau \|x_{n+1} - x_n\|^2 \ge F(x_n) - \text{slack}_n,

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

    def _step(self, problem: Problem, state: State) -> State:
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

    def _evaluate(self, problem: Problem, state: State) -> State:
        def visit(view: BlockView, x: Any, memory: _Memory | None) -> tuple[Any, Any]:
            at = view.evaluate_along_set(x)
            memory = _first_memory(view, x, at) if memory is None else memory._replace(at=at)
            return x, (memory, at.status())

        _, outputs = gauss_seidel(problem, visit, state.x, state._memory)
        memories, statuses = map(list, zip(*outputs, strict=True))
        return _summarized(problem, state, memories)._replace(status=worst(statuses))

    def _finish(self, problem: Problem, first: State, last: State, tol: jax.Array) -> State:
        # The test allows for rounding, so a run from an optimum may end a hair below it.
        return no_worse(problem, first, last, True, True, jnp.inf)

    def _stepper(self, problem: Problem) -> Method:
        return Multipliers(self) if problem.subject_to else self

    def _optimality(self, problem: Problem, state: State) -> FixedPoint:
        return FixedPoint(learnt_metric(problem, state).taus, is_near_stationary(state))

    def _default_tol(self, dtype: Any) -> float:
        return 1e-8 if dtype == jnp.float64 else 1e-4


class ProximalSteps(MethodSolver):
    """The steps of `AdaptiveIPBC`, as a stage of a plan."""

    def is_certain(self, state: State) -> jax.Array:
        """Whether the gain is small in every block that has a Frank-Wolfe gap.

        By Dinkelbach's identity, a ratio can gain its gap times g(x) over the least g.
        """

        def visit(view: BlockView, x: Any, memory: _Memory) -> jax.Array:
            if memory.gap is None:
                return jnp.asarray(True)
            gap = memory.gap + jnp.finfo(self.tol.dtype).eps  # rounding may hide this much
            return gap <= CONSTANTS.most_gap * self.tol * kept_denominators(view, x, memory)

        return jnp.stack([*map(jnp.all, self.problem._map(visit, state.x, state._memory))]).all()


def kept_denominators(view: BlockView, x: Any, memory: _Memory) -> jax.Array:
    """The least share that the linearised denominators keep on the set, weighted by ratio."""
    at = memory.at
    if view.block.gradient is not None:  # the denominators may have no derivative
        return jnp.zeros_like(memory.tau)
    shares = jnp.abs(view.weights(at.f) * (at.f / at.g)) / at.magnitude / at.g
    downhill = jax.grad(lambda x: -jnp.sum(shares * view.block._terms(x)[1]))(x)
    allowed = view.block.constraint
    downhill, box = allowed._reduced_costs(x, downhill), allowed._enclosing_box(x)
    fall = tree.sum(frank_wolfe_gains(x, downhill, jax.tree.map(jnp.abs, downhill), box))
    return jnp.maximum(1 - fall, 0.0)


class Learnt(NamedTuple):
    """What the steps have found out about a problem, for the stages that follow.

    Attributes:
        factors: For each variable, flat, the root of the curvature that its steps assumed.
        taus: For each group of blocks, the largest weight that any of its variables had.
        peaks: The largest size that each variable has had, flat.
        peak_magnitude: Likewise for the objective's terms.
    """

    factors: jax.Array
    taus: list[jax.Array]
    peaks: jax.Array
    peak_magnitude: jax.Array


def learnt_metric(problem: Problem, state: State) -> Learnt:
    def visit(view: BlockView, x: Any, memory: _Memory) -> tuple[Any, jax.Array]:
        by = memory.scaling.factor if memory.scaling else tree.ones_like(x)
        tau = memory.accepted_tau
        return tree.scale(jnp.sqrt(2 * tau), by), tau * largest_magnitude(by) ** 2

    factors, taus = zip(*problem._map(visit, state.x, state._memory), strict=True)
    progress = [memory.progress for memory in state._memory]
    return Learnt(
        ravel_pytree(problem._join([*factors]))[0],
        [*taus],
        ravel_pytree(problem._join([each.peak for each in progress]))[0],
        sum((jnp.sum(each.peak_magnitude) for each in progress), jnp.zeros_like(state.value)),
    )


def _step_block(
    view: BlockView, x: Any, memory: _Memory, n: jax.Array, others_moved: bool
) -> tuple[Any, tuple[_Memory, Status]]:
    at = view.evaluate_along_set(x) if others_moved else memory.at
    # Lengths are measured in scaled coordinates, where a single tau suits every entry.
    by = memory.scaling.factor if memory.scaling else jax.tree.map(lambda _: 1.0, x)
    progress = memory.progress.scaled_to(x, by, at.magnitude)
    tau = curvature.usable_tau(memory.tau, tree.div(at.w, by), progress.size)

    def gradient_step(point: Evaluation) -> Any:
        return jax.tree.map(lambda w, factor: w / (2 * tau) / factor, point.w, by)

    inertia = tree.scale(memory.nu, memory.last_step)
    z = tree.add(x, inertia)
    target = tree.add(z, tree.div(gradient_step(at), by))
    multipliers = memory.multipliers
    if memory.scaling:
        trial, multipliers = view.block.constraint._project_warm(
            view.shrunk(target, tau, by), by, tree.scale(1 / tau, multipliers)
        )
        # A stored state may have multipliers where the set keeps none, or the other way round.
        is_kept = multipliers is not None and memory.multipliers is not None
        multipliers = tree.scale(tau, multipliers) if is_kept else memory.multipliers
    else:
        trial = view.prox(target, tau)
    there = view.evaluate_along_set(trial)

    step = tree.sub(trial, x)
    secant = curvature.Secant.between(tree.mul(step, by), gradient_step(at), gradient_step(there))
    gain = there.value - at.value
    noise = rounding_noise(at)
    increased = gain + memory.slack + noise >= CONSTANTS.sigma * tau * secant.ss
    accepted = increased & all_finite((there.value, there.w))

    factor = secant.tau_factor(accepted)
    # Inertia upsets a step fitted to the curvature. It pays where there is none to fit, and
    # where blocks chase each other along a valley.
    drifting = secant.sy <= 0
    if others_moved:
        drifting = inner(step, memory.last_step) > 0.5 * length(step) * length(memory.last_step)
    plain = plain_step(tree.mul(x, by), secant.step, tree.mul(inertia, by), gradient_step(at))
    # Dividing first keeps the square of a tiny step from passing for no step.
    reach, gap = length(jax.tree.map(lambda each: each / progress.size, plain)), memory.gap
    if gap is not None:
        slopes = tree.scale(2 * tau / at.magnitude, tree.mul(plain, by))
        gap = length(frank_wolfe_gains(x, at.w, slopes, view.block.constraint._enclosing_box(x)))
    progress = progress.after(reach, tau, factor, at.magnitude, accepted & (jnp.abs(gain) > noise))
    scaling = memory.scaling
    if scaling and (stated := _stated_scaling(view, trial)):
        scaling = select(accepted, stated, scaling)
    elif scaling:
        scaling = scaling.after(secant, n, view.scaling_range(x))
    x, at, step, accepted_tau = select(
        accepted, (trial, there, step, tau), (x, at, tree.zeros_like(x), memory.accepted_tau)
    )
    memory = _Memory(
        at=at,
        tau=tau * factor,
        accepted_tau=accepted_tau,
        nu=jnp.where(drifting, jnp.full_like(tau, CONSTANTS.nu), 0.0),
        last_step=step,
        slack=CONSTANTS.kept_slack
        * jnp.maximum(memory.slack + jnp.where(accepted, gain, 0.0), 0.0),
        scaling=scaling,
        progress=progress,
        multipliers=multipliers,
        gap=gap,
    )
    return x, (memory, fault(x, there))


def _first_memory(view: BlockView, x: Any, at: Evaluation) -> _Memory:
    progress, w = Progress.start(x, at), at.w
    scaling = _stated_scaling(view, x) if view.scaling_range(x) else None
    # With the curvature stated, the residual is already Newton's.
    gap = None if scaling else jnp.full_like(progress.size, jnp.inf)
    if scaling:
        tau = jnp.full_like(progress.size, 0.5)  # Newton's step, were the Hessian diagonal
    else:
        if view.scaling_range(x):
            scaling = curvature.Scaling.start(x, view.block.constraint._bounds(x), at.w)
            w = tree.div(w, scaling.factor)
            progress = Progress.start(tree.mul(x, scaling.factor), at._replace(w=w))
        tau = curvature.first_tau(w, at.magnitude, progress.size)
    zero = jnp.zeros_like(tau)
    return _Memory(
        at,
        tau,
        tau,
        zero,
        tree.zeros_like(x),
        zero,
        scaling,
        progress,
        view.block.constraint._zero_multipliers(x),
        gap,
    )


def _stated_scaling(view: BlockView, x: Any) -> curvature.Scaling | None:
    stated = view.block._curvature(x)
    return None if stated is None else curvature.Scaling.known(stated, view.scaling_range(x))


def _summarized(problem: Problem, state: State, memories: list[_Memory]) -> State:
    # The last block to move has seen h at x, unless a tilt is mixed into what it saw.
    h = memories[-1].at.h.ravel()[-1] if problem._tilt is None else None
    return state._replace(
        tau=jnp.stack([jnp.max(memory.tau) for memory in memories]).max(),
        value=problem._total(state.x, [memory.at.own for memory in memories], h),
        _memory=memories,
    )

"""Trust-region Newton steps, which finish a large dense x'Wx + w'x + x'Ax / x'Bx on a sphere.

A proximal step reads three matrices. At one x they add up to a single Hessian, so conjugate
gradients on it read a third as much, or a sixth in float32. The Hessian only proposes a
step: the value, the gradient and the residual keep the working precision.

Each step maximises g'p - p'Hp / 2 over ||p|| <= radius, along the sphere, by the truncated
conjugate gradients of Steihaug. The radius follows Nocedal and Wright, Algorithm 4.1.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import all_finite, divide, inner, length, select
from ipbc_jax._linalg.truncated_cg import Hessian, Limits, truncated_cg
from ipbc_jax._methods.base import State
from ipbc_jax._methods.curvature import usable_tau
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._methods.solver import Solver
from ipbc_jax._methods.stationarity import Progress, fault, rounding_noise
from ipbc_jax._problem.block import Block
from ipbc_jax._problem.gauss_seidel import gauss_seidel
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation
from ipbc_jax._status import Status, first_of, worst
from ipbc_jax.couplings import Quadratic
from ipbc_jax.operators._base import Dense, Identity
from ipbc_jax.operators._pencil import Pencil


@dataclasses.dataclass(frozen=True)
class Constants:
    first_radius: float = 1.0  # radii are shares of the length of x
    largest_radius: float = 2.0
    # The gain over the model's, above which a step stands, the radius stays, and it grows.
    accept: float = 0.01
    keep: float = 0.25
    grow: float = 0.75
    # The share of the gradient that an inner solve may leave.
    loosest: float = 0.3
    tightest: float = 1e-5
    # Step n gets 1 / n of these inner iterations, so a run that crawls costs little more for them.
    inner_budget: int = 20_000
    fewest_inner: int = 8


CONSTANTS = Constants()


class _Memory(NamedTuple):
    at: Evaluation
    products: tuple[jax.Array, jax.Array]  # Ax and Bx
    tau: jax.Array  # that of a proximal step as long as the last Newton step
    radius: jax.Array
    progress: Progress


class TrustRegion(Solver):
    """Carries on from a state of the default method, and keeps its residual."""

    def init(self, state: State) -> State:
        problem, (old,) = self.problem, state._memory
        radius = jnp.full_like(old.tau, CONSTANTS.first_radius)
        products = _products(problem._groups[0], problem._split(state.x)[0])
        memory = _Memory(old.at, products, old.accepted_tau, radius, old.progress)
        return state._replace(status=first_of(), _memory=[memory])

    def optimality(self, state: State) -> FixedPoint:
        return FixedPoint([state.tau], is_near_stationary(state))

    def step(self, state: State) -> State:
        problem = self.problem

        def step(view: BlockView, x: jax.Array, memory: _Memory) -> Any:
            # Inner solves tighten with the residual, but no further than the last step needs.
            residual = memory.progress.residual
            accuracy = jnp.clip(
                jnp.fmax(residual, self.tol / residual / 2), CONSTANTS.tightest, CONSTANTS.loosest
            )
            return _step(view, problem.coupling, x, memory, accuracy, state.num_steps)

        x, ((memory, status),) = gauss_seidel(problem, step, state.x, state._memory)
        stuck = memory.progress.is_stuck(state.num_steps)
        return state._replace(
            x=x,
            x_prev=state.x,
            tau=memory.tau,
            value=problem._total(x, [memory.at.own], memory.at.h),
            residual=memory.progress.residual,
            num_steps=state.num_steps + 1,
            status=worst([first_of((stuck, Status.STALLED)), status]),
            _memory=[memory],
        )


def _step(
    view: BlockView, h: Quadratic, x: jax.Array, memory: _Memory, accuracy: jax.Array, n: jax.Array
) -> tuple[jax.Array, tuple[_Memory, Status]]:
    at, radius = memory.at, memory.radius
    progress = memory.progress.scaled_to(x, 1.0, at.magnitude)
    size = progress.size
    # In units of 2 tau and of the length of x, nothing depends on the problem's own.
    tau = usable_tau(memory.tau, at.w, size)
    gradient = at.w / (2 * tau) / size
    most = jnp.clip(CONSTANTS.inner_budget // n, CONSTANTS.fewest_inner, x.size)
    H, limits = _hessian(view, h, x, memory, tau), Limits(radius, accuracy, most)
    step = truncated_cg(H, _preconditioner(view.block._dense_pencil(), at, size), gradient, limits)
    trial = view.block.constraint.project(x + size * step.vector)
    there = view.evaluate_along_set(trial)

    step_length, gain = length(step.vector), there.value - at.value
    predicted = 2 * tau * size**2 * step.gain / (1 + step_length**2)
    # Rounding swamps a small change in the value, but not the gradients' account of it.
    is_small = jnp.maximum(predicted, jnp.abs(gain)) < jnp.finfo(x.dtype).eps ** 0.5 * at.magnitude
    agreement = jnp.where(is_small, inner(at.w + there.w, trial - x) / 2, gain) / predicted
    accepted = (agreement > CONSTANTS.accept) & all_finite((there.value, there.w))
    wider = jnp.where(
        agreement > CONSTANTS.grow,
        jnp.clip(2 * step.extent, radius, CONSTANTS.largest_radius),
        radius,
    )
    radius = jnp.where(
        accepted & (agreement > CONSTANTS.keep), wider, jnp.fmin(step.extent, radius) / 4
    )

    # The compiler shares these products with the evaluation.
    arrived = trial, there, _products(view.block, trial)
    x, now, products = select(accepted, arrived, (x, at, memory.products))
    tau = jnp.where(accepted, tau * divide(length(gradient), step_length, 1.0), tau)
    reach = length(now.w / (2 * tau) / size)
    changed = accepted & (jnp.abs(gain) > rounding_noise(at))
    progress = progress.after(reach, tau, jnp.ones_like(tau), now.magnitude, changed)
    return x, (_Memory(now, products, tau, radius, progress), fault(x, there))


def _products(block: Block, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    pencil = block._dense_pencil()
    return pencil.A._times(x), pencil.B._times(x)


def _hessian(
    view: BlockView, h: Quadratic, x: jax.Array, memory: _Memory, tau: jax.Array
) -> Hessian:
    """Minus the Hessian along the sphere, over 2 tau. Across the sphere it is the identity."""
    pencil, at, (Ax, Bx) = view.block._dense_pencil(), memory.at, memory.products
    rho, unit = at.f / at.g, view.sign / tau
    slope = 2 * (Ax - rho * Bx) / at.g
    linear = jnp.zeros_like(x) if h.w is None else h.w
    shift = (at.h / tau - unit * inner(linear, x) / 2) / inner(x, x)
    terms = [(-unit, h.W.matrix), (-unit / at.g, pencil.A.matrix)]
    if isinstance(pencil.B, Identity):
        shift += unit * rho / at.g
    else:
        terms.append((unit * rho / at.g, pencil.B.matrix))
    weights, matrices = zip(*terms, strict=True)
    # Every term is homogeneous, so the gradients tell what the sum so far does to x.
    normal, image = x / length(x), (unit * (slope + linear / 2) - at.w / (2 * tau)) / length(x)
    across = (normal, (inner(normal, image) + 1) / 2 * normal - image)
    return Hessian(matrices, weights, shift, ((unit * slope, Bx / at.g), across))


def _preconditioner(pencil: Pencil, at: Evaluation, size: jax.Array) -> jax.Array:
    """The Hessian's diagonal, roughly. Features in unlike units spread it over many decades."""
    quotient = (jnp.abs(pencil.a_diagonal) + jnp.abs(at.f / at.g * pencil.b_diagonal)) / at.g
    return 1 + divide(quotient * size**2, at.magnitude)


def applies(problem: Problem) -> bool:
    """Whether the problem has that form."""
    block, *others = problem._groups
    return (
        not others
        and isinstance(block, Block)
        and block._dense_pencil() is not None
        and isinstance(problem.coupling, Quadratic)
        and isinstance(problem.coupling.W, Dense)
        and problem._tilt is None
    )

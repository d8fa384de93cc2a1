"""Why a point is stationary, which is what its derivatives follow from.

A proximal method's solution is a fixed point of its step T, so dx = (I - dT/dx)^-1 dT. The value
needs no such solve: by the envelope theorem, F(T(x)) with x held fixed has its derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._linalg.differences import agrees_with_differences
from ipbc_jax._linalg.linear_solve import solve_linear
from ipbc_jax._linalg.numerics import irregular, largest_magnitude, length, where
from ipbc_jax._linalg.vectors import scale_of
from ipbc_jax._problem.gauss_seidel import proximal_map
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Status
from ipbc_jax.sets import Projection


class Perturbation(NamedTuple):
    """A problem, and a direction in which some of its numbers change."""

    rebuild: Callable[..., Problem]
    numbers: list[Any]
    tangents: list[Any]

    @property
    def problem(self) -> Problem:
        return self.rebuild(*self.numbers)

    def of(self, function: Callable[[Problem], Any], condition: jax.Array) -> Any:
        """The function's derivative. Unless the condition holds, not even a NaN passes back."""
        tangents = [jnp.where(condition, each, 0) for each in self.tangents]
        return jax.jvp(lambda *each: function(self.rebuild(*each)), self.numbers, tangents)[1]


class Tangents(NamedTuple):
    """The derivatives of a solution, and whether they exist."""

    x: Any
    unknowns: Any
    value: jax.Array
    has_x: jax.Array
    has_value: jax.Array


class Optimality(Protocol):
    """A pytree of what a solver knew at its end."""

    @property
    def holds(self) -> jax.Array:
        """Whether the point is stationary."""

    @property
    def unknowns(self) -> Any:
        """What changes with the problem beside x, such as multipliers."""

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        """A number whose derivative in the problem's data is that of the optimal value."""

    def tangents(self, change: Perturbation, x: Any, unknowns: Any, is_used: Any) -> Tangents: ...


def is_near_stationary(outcome: Any) -> jax.Array:
    """Whether a run converged, or stopped so close to it that its derivatives still hold."""
    is_close = outcome.residual < jnp.finfo(outcome.residual.dtype).eps ** (1 / 3)
    return (outcome.status == Status.CONVERGED) | is_close


def fixed_point_tangents(
    step: Callable[[Problem, Any, Any], tuple[Any, jax.Array]],
    change: Perturbation,
    point: Any,
    exists: jax.Array,
) -> tuple[Any, jax.Array]:
    """Those of a point that `step(problem, point, point)` leaves in place, and of its value."""
    flat, unravel = ravel_pytree(point)

    def flat_step(problem: Problem, center: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved, value = step(problem, unravel(center), unravel(x))
        return ravel_pytree(moved)[0], value

    push, value = change.of(lambda problem: flat_step(problem, flat, flat), exists)
    # Added to the center's change first, a slight curvature would be lost to rounding.
    linear = jax.linearize(lambda *both: flat_step(change.problem, *both)[0], flat, flat)[1]

    def apply(v: jax.Array) -> jax.Array:
        return (v - linear(v, jnp.zeros_like(v))) - linear(jnp.zeros_like(v), v)

    return unravel(solve_linear(apply, push, flat)), value


def objective_along(problem: Problem, x: Any, moved: Any) -> jax.Array:
    """F(moved), with its slope read at x: a step too long for the curvature would spoil that."""
    at_x = tree.add(lax.stop_gradient(x), tree.sub(moved, lax.stop_gradient(moved)))
    return problem._differentiable_objective(at_x)


class FixedPoint(NamedTuple):
    """If `holds`, x is a fixed point of the proximal step with these taus, one for each block."""

    taus: list[jax.Array]
    holds: jax.Array
    is_approximate: Any = False  # whether x may be as far as tol from a nonsmooth point
    scaling: Any = None  # each variable's tau over its block's, flat

    @property
    def unknowns(self) -> None:
        return None

    def shaped_like(self, other: Any) -> "FixedPoint":
        """With a scaling of ones, if the other has a scaling and this has none."""
        if self.scaling is not None or not isinstance(other, FixedPoint):
            return self
        return self._replace(scaling=jax.tree.map(jnp.ones_like, other.scaling))

    def _step(self, problem: Problem, center: Any, x: Any) -> tuple[Any, jax.Array]:
        scaling = ravel_pytree(x)[1](self.scaling) if self.scaling is not None else None
        moved = proximal_map(problem, center, x, self.taus, scaling)
        return moved, objective_along(problem, x, moved)

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        return self._step(problem, x, x)[1]

    def tangents(self, change: Perturbation, x: Any, unknowns: None, is_used: Any) -> Tangents:
        is_nonsmooth = _is_nonsmooth_at(
            *lax.stop_gradient((change.problem, x)), self.is_approximate
        )
        exists = is_used & self.holds & ~is_nonsmooth
        exists &= has_true_derivative(change.problem, x, self.taus)
        outwards = _outwards(*lax.stop_gradient((change.problem, x)))

        def step(problem: Problem, center: Any, x: Any) -> tuple[Any, jax.Array]:
            return self._step(problem, tree.add(center, outwards), x)

        dx, value = fixed_point_tangents(step, change, x, exists)
        return Tangents(dx, None, value, exists, exists)


def has_true_derivative(problem: Problem, x: Any, taus: list[jax.Array]) -> Any:
    """Whether autodiff is right for the user's projections, as it is not for one by bisection."""
    if not any(isinstance(block.constraint, Projection) for block in problem._blocks):
        return True
    problem, x, taus = lax.stop_gradient((problem, x, taus))
    flat, unravel = ravel_pytree(x)

    def step(center: jax.Array) -> jax.Array:
        return ravel_pytree(proximal_map(problem, unravel(center), x, taus))[0]

    return agrees_with_differences(step, flat, jnp.abs(flat))


def _outwards(problem: Problem, x: Any) -> Any:
    """A shift along the active bounds' normals, so that the gradient's error releases none."""

    def visit(view: BlockView, part: Any, _: Any) -> Any:
        size = largest_magnitude(part)
        shift = jnp.finfo(size.dtype).eps ** (1 / 3) * size

        def side(entry: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return where(entry >= upper, shift, 0.0) - where(entry <= lower, shift, 0.0)

        return jax.tree.map(side, part, *view.block.constraint._bounds(part))

    return problem._join(problem._map(visit, x))


def _is_nonsmooth_at(problem: Problem, x: Any, looks_further: Any) -> jax.Array:
    """Whether the gradient jumps at x: its change across x does not shrink with the distance.

    Penalties, sets and exact couplings do not count, as their maps are differentiated.
    """
    if problem._smoothness(x).is_smooth:
        return jnp.asarray(False)
    flat, unravel = ravel_pytree(x)
    eps, scale = jnp.finfo(flat.dtype).eps, scale_of(flat)
    linearized = problem.coupling is not None and not problem.coupling._always_exact

    def terms(point: jax.Array) -> tuple[Any, Any]:
        point = unravel(point)
        values = problem._map(lambda view, x_i, _: view.differentiable_ratios(x_i), point)
        values += [problem._h(point)] if linearized else []
        return sum(map(jnp.sum, values)), sum(jnp.sum(jnp.abs(value)) for value in values)

    def room(step: jax.Array) -> jax.Array:
        return jnp.abs(ravel_pytree(problem._project(unravel(flat + step)))[0] - flat)

    reach = jnp.where(looks_further, 64 * eps**0.5, 1024 * eps)
    probe = reach * scale * irregular(flat.size, flat.dtype)
    # An entry that a bound holds stays put: what happens there belongs to the set.
    probe = jnp.sign(probe) * jnp.min(jax.vmap(room)(jnp.stack([probe, -probe])), axis=0)
    points = flat[None, :] + jnp.stack([probe, -probe, probe / 16, -probe / 16])
    w, magnitudes = jax.vmap(jax.grad(terms, has_aux=True))(points)
    far, near = length(w[0] - w[1]), length(w[2] - w[3])
    return (near > far / 4) & (near * scale > eps ** (2 / 3) * magnitudes[0])

"""A method's step as an optax transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import tree

from ipbc_jax._driver.options import checked_method
from ipbc_jax._jax.complex_parts import joined, split, split_like
from ipbc_jax._jax.inputs import as_numbers_tree, cast, cast_floats, is_complex
from ipbc_jax._linalg.numerics import divide, full_precision, inner, select
from ipbc_jax._methods.base import Method, State, checked_problem, checked_start
from ipbc_jax._problem.checks import raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._problem.view import Tilt
from ipbc_jax._status import is_error

_KEPT_CURVATURE = 0.7  # one step sees one direction, so the estimate fades rather than resets


class OptaxState(NamedTuple):
    """The method's `State`, and the last model of the caller's own loss."""

    solver: State
    loss_model: Tilt


def as_optax(
    problem: Problem, method: Method | None = None
) -> optax.GradientTransformationExtraArgs:
    """The method's step as an optax optimiser, whose parameters are the problem's x.

    In `update(grads, state, params, problem=None)`, `grads` is the gradient of a further loss
    to minimise along with the problem, or None; the method differentiates the problem itself.
    `problem` stands in for the original on that step, as with a new minibatch. The updates
    lead to a feasible point and need no learning rate. Under `optax.partition`, x is the one
    branch of the parameters that is labelled for this optimiser. For complex parameters, pass the
    conjugate of `jax.grad`, as to any optax optimiser.

    `state.solver` is the method's `State`. Bad values raise; under `jit` they make the updates
    NaN, and `state.solver.status` says why.

    Args:
        problem: The problem whose x the parameters are.
        method: `AdaptiveIPBC()` by default.

    Returns:
        An `optax.GradientTransformationExtraArgs`.

    Raises:
        TypeError: If `problem` or `method` is not one.

    >>> import ipbc_jax as ipbc
    >>> optimizer = ipbc.as_optax(ipbc.problems.analytic(2, 10.0))
    >>> x = jnp.array([3.0, 0.5])
    >>> state = optimizer.init(x)
    >>> for _ in range(60):
    ...     updates, state = optimizer.update(None, state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x.round(4))
    [1. 1.]
    """
    original, stepper = checked_problem(problem), checked_method(method)

    def init(params: Any) -> OptaxState:
        state = stepper.init(original, _own_part(params))
        given = as_numbers_tree(_own_part(params), "params")
        if _count_complex(given) < _count_complex(state.x):
            raise TypeError("The problem's variables are complex. Make params complex too.")
        x = split(state.x)
        model = Tilt(tree.zeros_like(x), x, jnp.zeros_like(state.value))
        # A training step may donate the state, and no buffer can be donated twice.
        return OptaxState(state, jax.tree.map(jnp.copy, model))

    def update(
        updates: Any, state: Any, params: Any = None, *, problem: Any = None, **_: Any
    ) -> tuple[Any, OptaxState]:
        if params is None:
            raise ValueError("as_optax needs params. Call update(grads, state, params).")
        current = original if problem is None else problem
        x = checked_start(current, _own_part(params), "params")
        grads = as_numbers_tree(_own_part(updates), "grads")
        for name, given in (("params", x), ("grads", grads)):
            _check_shapes(name, given, state.solver.x)
        today = traced(current, x, stepper, grads, state)
        steps, state = _update(stepper, today, problem is not None, grads, state, x)
        raise_for_error(state.solver.status, problem=current, params=x, grads=grads)
        if _has_mask(params):
            steps = jax.tree.unflatten(jax.tree.structure(params), jax.tree.leaves(steps))
        return steps, state

    return optax.GradientTransformationExtraArgs(init, update)


def _count_complex(x: Any) -> int:
    return sum(map(is_complex, jax.tree.leaves(x)))


def _has_mask(node: Any) -> bool:
    def is_mask(leaf: Any) -> bool:
        return isinstance(leaf, optax.MaskedNode)

    return any(map(is_mask, jax.tree.leaves(node, is_mask)))


def _own_part(params: Any) -> Any:
    """The branch that `optax.partition` or `optax.masked` leaves to this optimiser."""
    if not _has_mask(params):
        return params
    children = jax.tree.leaves(params, lambda node: node is not params)
    own = [child for child in children if jax.tree.leaves(child)]
    if len(own) != 1:
        raise ValueError("as_optax was given several branches of params, or none. Keep x in one.")
    return _own_part(own[0])


def _check_shapes(name: str, given: Any, x: Any) -> None:
    found, wanted = jax.tree.map(jnp.shape, given), jax.tree.map(jnp.shape, x)
    if given is not None and found != wanted:
        raise ValueError(f"{name} has shape {found}. Give it the shape passed to init, {wanted}.")


@functools.partial(jax.jit, static_argnames="is_new")
@full_precision
def _update(
    method: Method, problem: Problem, is_new: bool, grads: Any, state: OptaxState, params: Any
) -> tuple[Any, OptaxState]:
    dtype = state.solver.value.dtype
    problem = cast_floats(problem, dtype)
    method = cast(method._stepper(problem), dtype)
    state = state._replace(solver=state.solver._with_points(split))
    params, model = split_like(state.solver.x, params, "params"), state.loss_model
    # Later links of a chain may have changed the last step, so start from params.
    here = state.solver._replace(x=problem._project(params))
    if grads is not None:
        model = _fitted(model, tree.scale(-1, split_like(params, grads, "grads")), here.x)
        problem = problem._replace(_tilt=model)
    here = method._varying(problem, method._forget(here) if is_new else here)
    here = method._checked(problem, method._evaluate(problem, here), params)
    here = here._replace(tau=here.tau + (0.0 if grads is None else model.curvature / 2))
    moved = select(is_error(here.status), here, method._step(problem, here))
    failed = is_error(moved.status)
    steps = jax.tree.map(lambda to, at: jnp.where(failed, jnp.nan, to - at), moved.x, params)
    kept = select(failed, state, OptaxState(moved, model))
    solver = kept.solver._replace(status=moved.status)._with_points(joined)
    return joined(steps), kept._replace(solver=solver)


def _fitted(last: Tilt, slope: Any, x: Any) -> Tilt:
    """The loss is known by its gradients alone. Without its curvature the steps would ring."""
    step = tree.sub(x, last.center)
    seen = divide(inner(step, tree.sub(last.slope, slope)), inner(step, step))
    return Tilt(slope, x, jnp.maximum(seen, _KEPT_CURVATURE * last.curvature))

"""Whether a solution sits on a kink of the user's functions, where derivatives would be wrong."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._linalg.numerics import irregular, length
from ipbc_jax._linalg.vectors import scale_of
from ipbc_jax._problem.problem import Problem


def sits_on_kink(problem: Problem, x: Any, has_jammed: Any) -> jax.Array:
    """Whether the gradient jumps at x: its change across x does not shrink with the distance.

    Kinks of penalties, sets and exact couplings do not count, as their maps are differentiated.
    A run whose steps have jammed ends only within its tolerance of the kink, so it looks further.
    """
    if not problem._may_have_kinks(x):
        return jnp.asarray(False)
    flat, unravel = ravel_pytree(x)
    eps, scale = jnp.finfo(flat.dtype).eps, scale_of(flat)
    linearized = problem.coupling is not None and not problem.coupling._always_exact

    def terms(point: jax.Array) -> tuple[Any, Any]:
        point = unravel(point)
        values = problem._map(lambda view, x_i, _: view.ratios_value(x_i), point)
        values += [problem._h(point)] if linearized else []
        return sum(map(jnp.sum, values)), sum(jnp.sum(jnp.abs(value)) for value in values)

    def room(step: jax.Array) -> jax.Array:
        return jnp.abs(ravel_pytree(problem._project(unravel(flat + step)))[0] - flat)

    reach = jnp.where(has_jammed, 64 * eps**0.5, 1024 * eps)
    probe = reach * scale * irregular(flat.size, flat.dtype)
    # An entry that a bound holds stays put: a kink there belongs to the set.
    probe = jnp.sign(probe) * jnp.min(jax.vmap(room)(jnp.stack([probe, -probe])), axis=0)
    points = flat[None, :] + jnp.stack([probe, -probe, probe / 16, -probe / 16])
    w, magnitudes = jax.vmap(jax.grad(terms, has_aux=True))(points)
    far, near = length(w[0] - w[1]), length(w[2] - w[3])
    return (near > far / 4) & (near * scale > eps ** (2 / 3) * magnitudes[0])

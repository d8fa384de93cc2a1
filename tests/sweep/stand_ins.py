"""Small solvers for the sweep tests, and the sweep that wrote the stored checkpoint."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of


def square_root(a, max_steps=30):
    """Newton's method in a plain `lax.while_loop`. It never converges for a negative `a`."""
    tol = 8 * jnp.finfo(a.dtype).eps

    def residual(x):
        return jnp.abs(x * x - a) / jnp.abs(a)

    x, num_steps = lax.while_loop(
        lambda carry: (residual(carry[0]) > tol) & (carry[1] < max_steps),
        lambda carry: ((carry[0] + a / carry[0]) / 2, carry[1] + 1),
        (jnp.ones((), a.dtype), jnp.int32(0)),
    )
    status = first_of((residual(x) <= tol, Status.CONVERGED), default=Status.MAX_STEPS)
    return Result(jnp.stack([x, -x]), x, status, num_steps, residual(x))


WEIGHTS = np.array([1.0, 2.0, 4.0], np.float32)


def simulate(key):
    """A trial with random data, closed-over data, a scan and a loop."""
    draws = jax.random.uniform(key, (3,), jnp.float32) * WEIGHTS
    total, _ = lax.scan(lambda total, draw: (total + draw, None), jnp.float32(1), draws)
    return {"fit": square_root(total), "key": key, "pair": (total, None)}


def keys(count):
    return jax.random.wrap_key_data(np.arange(2 * count, dtype=np.uint32).reshape(count, 2))


@functools.cache
def _reference():
    return jax.jit(jax.vmap(simulate))(keys(11))


def simulated(count):
    """What `jax.vmap(simulate)(keys(count))` gives, for up to 11 trials."""
    return jax.tree.map(lambda leaf: leaf[:count], _reference())


def stored_inputs():
    """The inputs of `checkpoint_v1`, which holds trials 0 to 3 of `stored_trial` under x64."""
    return {"a": np.array([4.0, 9.0, 16.0, 25.0, 36.0, 49.0]), "key": keys(6)}


def stored_trial(trial):
    scaled = trial["a"].astype(jnp.float32) * WEIGHTS
    return {"fit": square_root(trial["a"]), "extra": (trial["key"], [scaled, None])}


def assert_trees_close(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (left.dtype, left.shape) == (right.dtype, right.shape)
        if jnp.issubdtype(left.dtype, jax.dtypes.prng_key):
            np.testing.assert_array_equal(jax.random.key_data(left), jax.random.key_data(right))
        else:
            left, right = np.asarray(left, float), np.asarray(right, float)
            np.testing.assert_allclose(left, right, rtol=1e-6, atol=1e-6)

"""Slow, independent answers in NumPy, and the checks that the geometry tests share."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, nnls


def _quick_compiler_options():
    """Each program here runs once or twice, so optimising it would be most of the cost."""
    options = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
    }
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # XLA renames its options between versions.
        return None
    return options


jit = functools.partial(jax.jit, compiler_options=_quick_compiler_options())
project = jit(lambda constraint, x: constraint.project(x))
project_each = jit(jax.vmap(lambda constraint, x: constraint.project(x), (None, 0)))


def assert_close(actual, expected, dtype, scale=1.0, ulps=50):
    assert actual.dtype == dtype
    np.testing.assert_allclose(actual, expected, rtol=0, atol=ulps * np.finfo(dtype).eps * scale)


def supports(size, largest):
    for count in range(largest + 1):
        for chosen in itertools.combinations(range(size), count):
            yield np.isin(np.arange(size), chosen)


def simplex(x, total):
    level = brentq(
        lambda t: np.maximum(x - t, 0).sum() - total, x.min() - 2 * total, x.max(), xtol=1e-16
    )
    return np.maximum(x - level, 0)


def budget_box(x, lower, upper, budget, weights):
    def excess(price):
        return np.sum(weights * np.clip(x - price * weights, lower, upper)) - budget

    price = 0 if excess(0) <= 0 else brentq(excess, 0, 1e6, xtol=1e-16, maxiter=500)
    return np.clip(x - price * weights, lower, upper)


def kkt_error(y, descent, normals, limits, margin):
    """How far y is from being feasible with `descent` in the cone of its active normals."""
    lengths = np.linalg.norm(normals, axis=1)
    normals, limits = normals / lengths[:, None], limits / lengths
    excess = normals @ y - limits
    cone = np.vstack([normals[excess > -margin], np.zeros(y.size)])
    return max(excess.max(), nnls(cone.T, descent)[1] / max(1, np.linalg.norm(descent)))


def check_derivatives(function, arguments, seed=0):
    """Forward and reverse mode agree with central differences along a random direction."""
    rng = np.random.default_rng(seed)
    arguments = jax.tree.map(lambda leaf: np.asarray(leaf, float), arguments)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), arguments)
    compiled = jit(function)

    def moved(step):
        return np.asarray(compiled(*jax.tree.map(lambda a, d: a + step * d, arguments, direction)))

    expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
    probe = rng.normal(size=expected.shape)

    @jit
    def both_modes(arguments):
        _, forward = jax.jvp(function, arguments, direction)
        return forward, jax.grad(lambda a: jnp.vdot(probe, function(*a)))(arguments)

    forward, gradient = both_modes(arguments)
    reverse = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(reverse, np.vdot(probe, expected), atol=1e-6)

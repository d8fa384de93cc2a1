import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import ipbc_jax as ipbc
from tests.lowering import assert_lowers_for_accelerators

BOX = ipbc.sets.Box(0.1, 5.0)


def hump(x, c):
    """x / (c + x^2) peaks at sqrt(c)."""
    return x, c + x**2


def humps(c):
    return ipbc.problems.sum_of_ratios(hump, BOX, c, alpha=8.0, beta=2.0)


def train(optimizer, x, steps, grads=lambda x, n: None, extra=lambda n: {}):
    def step(carry, n):
        x, state = carry
        updates, state = optimizer.update(grads(x, n), state, x, **extra(n))
        x = optax.apply_updates(x, updates)
        return (x, state), x

    (_, state), path = jax.lax.scan(step, (x, optimizer.init(x)), jnp.arange(steps))
    return path, state


@pytest.mark.slow
@pytest.mark.parametrize("method", [ipbc.AdaptiveIPBC(), ipbc.IPBC()], ids=["default", "IPBC"])
def test_takes_the_methods_own_steps(method):
    problem, x0 = ipbc.problems.analytic(3, 10.0), jnp.array([2.0, 0.5, 1.5])
    path, state = train(ipbc.as_optax(problem, method), x0, 8)
    r = ipbc.solve(problem, x0, method, tol=0.0, max_steps=8, history="iterates")
    np.testing.assert_allclose(path, r.history.x[1:], rtol=1e-9)
    np.testing.assert_allclose(state.solver.value, r.value, rtol=1e-9)


@pytest.mark.parametrize("method", [None, ipbc.IPBC()], ids=["default", "IPBC"])
@pytest.mark.slow
def test_minimises_a_further_loss_however_stiff(method, dtype):
    c, target = np.array([1.0, 4.0], dtype), np.array([2.0, 0.0], dtype)

    @jax.jit
    def trained(stiffness):
        loss = jax.grad(lambda x: stiffness * jnp.sum((x - target) ** 2))
        return train(ipbc.as_optax(humps(c), method), jnp.full(2, 3.0), 1500, lambda x, n: loss(x))

    for stiffness in (0.05, 3.0, 1e4):
        best = minimize(
            lambda x, s: s * np.sum((x - target) ** 2) - np.sum(x / (c + x**2)),
            [1.0, 1.0],
            (stiffness,),
            bounds=[(0.1, 5)] * 2,
            tol=1e-14,
        )
        np.testing.assert_allclose(trained(stiffness)[0][-1], best.x, atol=1e-3)


def test_a_noisy_loss_on_a_stack_settles_near_the_mean_optimum():
    c = np.array([1.0, 4.0, 9.0])
    noise = 0.1 * jax.random.normal(jax.random.key(0), (2000, 3))
    optimizer = ipbc.as_optax(ipbc.Problem(ipbc.Stack(ipbc.Block(hump, BOX, c))))
    path, _ = train(optimizer, jnp.full(3, 4.0), 2000, lambda x, n: x - 2 + noise[n])
    best = minimize(lambda x: np.sum((x - 2) ** 2 / 2 - x / (c + x**2)), np.ones(3))
    np.testing.assert_allclose(path[1000:].mean(0), best.x, atol=0.03)


def test_chains_and_shares_a_model_with_another_optimizer():
    damped = optax.chain(optax.clip(10.0), ipbc.as_optax(humps(4.0)), optax.scale(0.5))
    optimizer = optax.partition(
        {"x": damped, "y": optax.sgd(0.5, momentum=0.5)}, {"x": "x", "y": "y"}
    )
    grads = jax.grad(lambda p: 0.1 * (p["x"] - p["y"]) ** 2)
    path, _ = train(
        optimizer, {"x": jnp.array(4.0), "y": jnp.array(0.0)}, 800, lambda p, n: grads(p)
    )
    np.testing.assert_allclose([path["x"][-1], path["y"][-1]], 2.0, atol=1e-3)


def test_a_new_problem_brings_its_own_constants():
    first, second = ipbc.problems.analytic(2, 1.0), ipbc.problems.analytic(2, 50.0)
    x0, method = jnp.array([3.0, 0.5]), ipbc.IPBC()
    path, _ = train(ipbc.as_optax(first, method), x0, 1, extra=lambda n: {"problem": second})
    np.testing.assert_allclose(path[0], method.step(second, method.init(second, x0)).x)


def test_follows_a_moving_problem_without_retracing():
    optimizer, x = ipbc.as_optax(humps(1.0)), jnp.array(3.0, float)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(x, state, c):
        updates, state = optimizer.update(None, state, x, problem=humps(c), value=0.0)
        return optax.apply_updates(x, updates), state

    state = optimizer.init(x)
    for c in (1.0, 9.0, 4.0):
        for _ in range(150):
            x, state = step(x, state, c)
        np.testing.assert_allclose(x, c**0.5, rtol=1e-6)


def test_bad_gradients_are_named_and_leave_the_state_usable():
    optimizer, x = ipbc.as_optax(humps(1.0)), jnp.array([3.0, 2.0])
    state, bad = optimizer.init(x), jnp.array([np.nan, 0.0])
    with pytest.raises(ValueError, match="needs params"):
        optimizer.update(None, state)
    with pytest.raises(ValueError, match="grads has shape"):
        optimizer.update(jnp.zeros(3), state, x)
    with pytest.raises(ValueError, match="grads holds NaN"):
        optimizer.update(bad, state, x)
    updates, after = jax.jit(optimizer.update)(bad, state, x)
    assert np.isnan(updates).all()
    assert after.solver.status == ipbc.Status.NONFINITE_INPUT
    chex.assert_trees_all_equal(optimizer.update(x, after, x), optimizer.update(x, state, x))


def test_lowers_for_accelerators():
    def step(x):
        optimizer = ipbc.as_optax(humps(1.0))
        return optimizer.update(x, optimizer.init(x), x)[0]

    assert_lowers_for_accelerators(step, np.ones(2, np.float32))

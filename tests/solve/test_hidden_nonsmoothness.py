"""However a kink is written, the optimum is found, and a derivative is right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from ipbc_jax._problem.smoothness import Smoothness, smoothness
from tests.solve.families import KEY, humps

MINIMA = {
    "minimum": jnp.minimum,
    "mask": lambda a, b: a - (a - b) * (a > b).astype(a.dtype),
    "index": lambda a, b: jnp.stack([a, b])[(a > b).astype(int)],
    "heaviside": lambda a, b: a - (a - b) * jnp.heaviside(a - b, 0.0),
    "floor": lambda a, b: a - (a - b) * jnp.floor(1 + jnp.tanh(a - b) / 2),
    "cast": lambda a, b: a - (a - b) * (1 + jnp.tanh(a - b) / 2).astype(int).astype(a.dtype),
    "branch": lambda a, b: lax.cond(a > b, lambda: b, lambda: a),
    "rsqrt": lambda a, b: (a + b - (a - b) ** 2 * lax.rsqrt((a - b) ** 2 + 1e-300)) / 2,
    "arccos": lambda a, b: (a + b - jnp.arccos(jnp.cos((a - b) / 4)) * 4) / 2,
}


def lesser_line(minimum, c, upper=2.0):
    def ratio(w, c):
        return minimum(c * w[0] + w[1], w[0] + 4 * w[1]), 1 + w @ w

    return problems.sum_of_ratios(ratio, sets.Box(0, upper), c)


def optimum(c):
    """The lines meet along (3, c - 1), and t / (1 + t^2) peaks at 1/2."""
    return (4 * c - 1) / (2 * jnp.hypot(3.0, c - 1))


@pytest.mark.parametrize("name", MINIMA)
def test_every_way_to_write_a_minimum_is_suspected(name):
    assert not smoothness(lambda x: (None, MINIMA[name](x[0], x[1])), np.ones(2)).is_smooth


def test_smooth_functions_are_not_suspected():
    def smooth(x):
        return jnp.log1p(x[1:] @ x[:-1]) / jnp.trace(jnp.outer(x, jnp.exp(x[np.array([2, 0, 1])])))

    assert smoothness(lambda x: (None, smooth(x)), jnp.ones(3)).is_smooth


KINDS = {
    "a root as the denominator": (lambda x: (2 * jnp.std(x), x[0]), Smoothness()),
    "a root as a divisor": (lambda x: (None, x[0] / jnp.linalg.norm(x)), Smoothness()),
    "a norm": (lambda x: (1 + jnp.linalg.norm(x), x[0]), Smoothness(has_roots=True)),
    "a log-determinant": (lambda x: (None, jnp.linalg.slogdet(jnp.diag(x))[1]), Smoothness()),
    "softplus": (lambda x: (None, jax.nn.softplus(x) + jax.nn.softmax(x)), Smoothness()),
    "logsumexp": (lambda x: (None, jax.nn.logsumexp(x)), Smoothness(is_piecewise=True)),
    "relu": (lambda x: (None, jax.nn.relu(x).sum()), Smoothness(is_piecewise=True)),
    "a sort": (lambda x: (jnp.sort(x)[0], x[1]), Smoothness(is_piecewise=True, has_sorts=True)),
    "a maximum of data": (lambda x: (None, x * jnp.max(jnp.arange(3.0))), Smoothness()),
    "a maximum in a loop": (
        lambda x: (None, lax.scan(lambda top, v: (jnp.maximum(top, v), None), x[0], x)[0]),
        Smoothness(is_opaque=True),
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_function_is_told_apart(name):
    function, kind = KINDS[name]
    assert smoothness(function, jnp.ones(3)) == kind


@pytest.mark.parametrize("name", ["minimum", "mask", "index"])
@pytest.mark.exhaustive("float64-minimum", "float32-index", "float64-mask")
@pytest.mark.slow
def test_the_value_and_its_derivative_on_a_kink(name, dtype):
    def value(c):
        r = ipbc.solve(lesser_line(MINIMA[name], c), np.array([1, 0.1], dtype))
        return r.value, r

    (found, r), slope = jax.value_and_grad(value, has_aux=True)(dtype(3))
    assert r.converged
    np.testing.assert_allclose([optimum(3.0), jax.grad(optimum)(3.0)], [1.525426, 0.320019], 2e-6)
    np.testing.assert_allclose(found, optimum(3.0), rtol=1e-8 if dtype is np.float64 else 1e-4)
    np.testing.assert_allclose(slope, 0.320019, rtol=1e-5 if dtype is np.float64 else 2e-3)


@pytest.mark.slow
def test_a_bound_that_holds_on_a_kink_has_its_price_and_x_has_none():
    def solve(c, upper):
        return ipbc.multistart(lesser_line(MINIMA["mask"], c, upper), np.array([1, 0.1]), KEY, 2)

    def exact(c, upper):
        w = upper * jnp.array([1, (c - 1) / 3])
        return (w[0] + 4 * w[1]) / (1 + w @ w)

    found = jax.jacfwd(lambda t: (solve(*t).value, solve(*t).x))(np.array([3.0, 0.6]))
    np.testing.assert_allclose(found[0], jax.grad(exact, (0, 1))(3.0, 0.6), rtol=1e-5)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize("method", [None, ipbc.IPBC()], ids=["default", "IPBC"])
@pytest.mark.slow
def test_a_run_cut_short_has_no_derivative(method):
    def value(gamma, max_steps):
        return ipbc.solve(problems.analytic(2, gamma), [9.0, 7.0], method, None, max_steps).value

    slopes = jax.vmap(jax.grad(value), (None, 0))(10.0, np.array([1, 6000]))
    np.testing.assert_allclose(slopes, [np.nan, (value(10.01, 6000) - value(9.99, 6000)) / 0.02])


def test_a_run_that_reaches_the_optimum_without_passing_its_test_has_one():
    def value(c):
        r = ipbc.solve(humps(c), 1.0, tol=0, max_steps=200)
        return r.value, r.converged

    slope, converged = jax.grad(value, has_aux=True)(4.0)
    assert not converged
    np.testing.assert_allclose(slope, -1 / 32, rtol=1e-6)


def test_an_eigenvector_cut_short_has_no_derivative():
    def value(a):
        A = a * jnp.diag(jnp.array([3.0, 2.9, 1.0]))
        return ipbc.sparse_eig(A, k=2, x0=np.ones(3), method=ipbc.IPBC(), max_steps=1).value

    assert np.isnan(jax.grad(value)(1.0))


@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x, a: jnp.where(x <= a, 1 + x, 0.5), 0.3),
        (lambda x, a: 1 + jnp.where(x >= a, 3 - x / 2, 0), 2.0),
    ],
    ids=["falls", "rises"],
)
@pytest.mark.slow
def test_an_optimum_at_a_jump_has_no_derivative(f, x0):
    def value(a):
        problem = problems.sum_of_ratios(lambda x, a: (f(x, a), 1.0), sets.Box(0, 5), a)
        return ipbc.solve(problem, x0).value

    assert np.isnan(jax.grad(value)(1.0))


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_large_constant_does_not_hide_a_kink(dtype):
    def ratio(x, args):
        a, constant = args
        return constant - jnp.where(x > a, 2 * (x - a), a - x), 1.0

    def solve(a, constant):
        r = ipbc.solve(problems.sum_of_ratios(ratio, sets.Box(0, 5), (a, constant)), dtype(0.3))
        return r.x, r.value

    constants = np.array([1, 1e2, 1e3] if dtype is np.float32 else [1, 1e4, 1e6, 1e7], dtype)
    of_x, of_value = jax.vmap(jax.jacfwd(solve), (None, 0))(dtype(1), constants)
    assert np.isnan(of_x).all()
    assert abs(of_value[0]) < 1e-3
    assert not (np.abs(of_value) > 0.05).any()

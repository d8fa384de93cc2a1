"""An error names the mistake, and a cure that fits the user's own problem."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ipbc_jax as ipbc
from ipbc_jax import couplings, operators, problems, sets
from tests.solve.families import KEY, hump

X0, BLOCK = np.ones(2), ipbc.Block(hump, None, 1.0)


def _stored_in_numpy(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


NOT_JAX = {
    "numpy": np.exp,
    "scipy": special.expit,
    "math": lambda x: math.exp(x[0]),
    "list": lambda x: np.array([x[0], x[1]]),
    "stored": _stored_in_numpy,
    "if": lambda x: x if x[0] > 0 else -x,
    "mask": lambda x: x[x > 0],
}
PLACES = {
    "ratios": lambda fn: ipbc.solve(problems.sum_of_ratios(fn, None), X0),
    "multistart": lambda fn: ipbc.multistart(problems.sum_of_ratios(fn, None), X0, KEY),
    "stack": lambda fn: ipbc.solve(ipbc.Problem(ipbc.Stack(ipbc.Block(fn))), np.eye(2)),
    "copies": lambda fn: ipbc.solve(
        problems.penalized_sum_of_ratios(fn, None, n_ratios=2, gamma=1.0), np.eye(2)
    ),
    "init": lambda fn: ipbc.AdaptiveIPBC().init(problems.sum_of_ratios(fn, None), X0),
    "gradient": lambda fn: ipbc.solve(ipbc.Problem(ipbc.Block(hump, None, 1.0, gradient=fn)), X0),
    "coupling": lambda fn: ipbc.solve(ipbc.Problem(BLOCK, fn), X0),
    "exact": lambda fn: ipbc.solve(ipbc.Problem(BLOCK, couplings.Exact(fn, fn)), X0),
    "projection": lambda fn: ipbc.solve(problems.sum_of_ratios(hump, sets.Projection(fn), 1.0), X0),
    "product": lambda fn: ipbc.sparse_eig(operators.MatVec(fn, 2), k=1),
}


@pytest.mark.parametrize("mistake", NOT_JAX)
def test_each_way_to_leave_jax_is_explained(mistake):
    with pytest.raises(TypeError, match=r"ratios.*jax\.numpy"):
        PLACES["ratios"](lambda x, _: (NOT_JAX[mistake](x), 1.0))


@pytest.mark.parametrize("place", PLACES)
def test_every_function_that_a_user_writes_is_explained(place):
    with pytest.raises(TypeError, match=r"Write it with jax\.numpy") as raised:
        PLACES[place](lambda x, _: np.exp(x))
    assert isinstance(raised.value.__cause__, jax.errors.TracerArrayConversionError)
    with pytest.raises(TypeError, match=r"must take exactly \(x, args\)"):
        PLACES[place](lambda x: x)


@pytest.mark.parametrize("wrap", [jax.jit, functools.partial, jax.tree_util.Partial])
def test_a_wrapped_function_with_the_wrong_arguments(wrap):
    for fn in (lambda x: x, lambda x, mean, covariance: x):
        with pytest.raises(TypeError, match="data arrive in args"):
            PLACES["ratios"](wrap(fn))


def test_sweeps_and_plain_products_are_explained():
    with pytest.raises(TypeError, match=r"sweep.*jax\.numpy"):
        ipbc.sweep(lambda a: np.exp(a), X0)
    with pytest.raises(TypeError, match=r"exactly \(trial\)"):
        ipbc.sweep(lambda a, b: a * b, (X0, X0))
    with pytest.raises(TypeError, match=r"product.*jax\.numpy"):
        ipbc.sparse_eig(lambda x: np.cumsum(np.asarray(x)), np.eye(2))


def test_other_errors_of_a_function_pass_unchanged():
    with pytest.raises(TypeError, match=r"^object of type 'NoneType' has no len"):
        PLACES["ratios"](lambda x, args: len(args))


def sortino(w, returns):
    gains = returns @ w
    return jnp.mean(gains), jnp.sqrt(jnp.mean(jnp.minimum(gains, 0) ** 2))


@pytest.mark.parametrize("x0", [[0.5, 0.5], [0.0, 1.0]], ids=["reached", "from the start"])
@pytest.mark.slow
def test_a_portfolio_that_never_loses_is_told_of_its_denominator(x0):
    returns = np.array([[0.3, 0.01], [-0.2, 0.02], [0.1, 0.01]])
    problem = problems.sum_of_ratios(sortino, sets.Simplex(), returns)
    with pytest.raises(ValueError, match=r"denominator.*tighten the constraint") as raised:
        ipbc.solve(problem, x0)
    assert jax.jit(ipbc.solve)(problem, np.array(x0)).status.message == str(raised.value)


def test_general_messages_speak_of_no_one_problem():
    for message in ipbc.Status(np.arange(int(ipbc.Status.NO_CONSTANTS) + 1)).message:
        assert not {"B", "(B", "ridge"} & set(message.split())


@pytest.mark.parametrize("B", [np.ones((2, 2)), -np.eye(2)], ids=["singular", "negative"])
def test_a_pencil_is_told_of_its_matrix(B):
    with pytest.raises(ValueError, match=r"x'Bx.*B \+ ridge"):
        ipbc.sparse_eig(np.eye(2), B)
    with pytest.raises(ValueError, match=r"x'Bx.*B \+ ridge"):
        ipbc.solve(problems.rayleigh_plus_quadratic(np.eye(2), B, np.eye(2)), [1.0, -1.0])

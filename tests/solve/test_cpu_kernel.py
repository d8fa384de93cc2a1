"""Small solves run as one CPU kernel, and nothing but their speed shows it."""

import functools

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipbc_jax as ipbc
from benchmarks import backtest, references
from ipbc_jax._jax import cpu_kernel
from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.fingerprint import fingerprint
from ipbc_jax._jax.programs import equations
from ipbc_jax._jax.versions import open_jaxpr
from tests.solve.families import KEY, family, humps


def is_one_kernel(function, *args):
    steps = equations(open_jaxpr(jax.make_jaxpr(lambda: function(*args))()))
    return cpu_kernel._has_a_lone_cpu() and any(map(cpu_kernel.plain_route, steps))


def takes_turns(function, *args):
    """Whether the program gives a CPU another route through a batch than it gives other devices."""
    steps = equations(open_jaxpr(jax.make_jaxpr(lambda: function(*args))()))
    choices = (
        open_jaxpr(step.params["call"]).eqns[-1] for step in steps if cpu_kernel.plain_route(step)
    )
    routes = ({fingerprint(each).digest for each in step.params["branches"]} for step in choices)
    return any(len(digests) > 1 for digests in routes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["analytic", "global_energy", "rayleigh_plus_quadratic"])
def test_runs_in_turn_agree_with_runs_at_once(name, request):
    problem, x0 = family(name)

    def runs(x0):
        found = ipbc.multistart(problem, x0, KEY, 4).runs
        return found.x, found.value, found.status

    assert takes_turns(runs, x0)
    in_turn = runs(x0)
    request.getfixturevalue("several_devices")
    assert not takes_turns(runs, x0)
    chex.assert_trees_all_close(in_turn, runs(x0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_newton_steps_in_some_dozens_of_variables_are_one_kernel_if_the_functions_allow(dtype):
    months, held = backtest.history(6), backtest.EQUAL.astype(dtype)
    means, covariances = months["mean"].astype(dtype), months["cov"].astype(dtype)

    def plain(mean, cov):
        return backtest.rebalance(mean, cov, held)

    def with_a_sort(mean, cov):
        data = {"mean": mean, "cov": cov, "held": held, "cost": backtest.COST}
        limit = ipbc.Constraint(lambda w, _: jnp.sort(w)[-1], upper=0.5)
        problem = ipbc.problems.sum_of_ratios(
            backtest.net_sharpe, ipbc.sets.Simplex(), data, subject_to=limit
        )
        return ipbc.solve(problem, held)

    def factorises(solve):
        return "cholesky" in str(jax.make_jaxpr(solve)(means[0], covariances[0]))

    assert factorises(with_a_sort)
    is_allowed = jax.__version_info__ < (0, 12) and cpu_kernel._has_a_lone_cpu()
    assert factorises(plain) != is_allowed
    assert is_one_kernel(plain, means[0], covariances[0]) or not is_allowed
    found = jax.vmap(plain)(means, covariances)
    assert found.converged.all()
    for x, mean, cov in zip(found.x, months["mean"], months["cov"], strict=True):
        best = references.rebalanced(mean, cov, backtest.EQUAL, backtest.COST, **backtest.LIMITS)
        np.testing.assert_allclose(x, best, atol=1e-4)


def peak(c, x0=1.0):
    return ipbc.solve(humps(c), x0).x


def test_nested_empty_and_symbolic_batches():
    c, starts = np.array([1.0, 4.0, 9.0]), np.array([0.5, 5.0])
    grid = jax.vmap(jax.vmap(peak, (0, None)), (None, 0))(c, starts)
    np.testing.assert_allclose(grid, [c**0.5] * 2, rtol=1e-7)
    assert jax.vmap(peak)(c[:0]).shape == (0,)
    any_length = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), c.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(peak)))(any_length)
    np.testing.assert_allclose(exported.call(c), c**0.5, rtol=1e-7)


def test_a_batch_too_large_for_one_kernel_still_compiles():
    rng = np.random.default_rng(0)
    c = rng.uniform(1, 9, (2000, 5))
    np.testing.assert_allclose(jax.vmap(lambda c: peak(c, np.ones(5)))(c), c**0.5, rtol=1e-6)


def _at_the_limits(x, reduced):
    """Every kind of operation that a kernel may hold, on the largest arrays allowed."""
    square = x[: reduced - reduced % 32].reshape(32, -1)
    row, index = square[0], (7 * jnp.abs(x[:9])).astype(jnp.int32)
    functions = "abs cos exp expm1 log log1p logistic rsqrt sin sqrt tanh floor ceil round"
    wide = sum(getattr(lax, name)(x) for name in functions.split()) + x**x + lax.rem(x, x[::-1])
    return (
        lax.fori_loop(0, 3, lambda i, v: lax.dynamic_update_slice(v * wide, row, (i,)), x),
        (
            square @ row,
            square[:, 0] @ square,
            row @ row,
            square.T.sum(1),
            square.max(),
            square.min(0),
        ),
        (jnp.cumsum(square.ravel()), jnp.argmax(x), (square > 0).all(), jnp.pad(x[index], 2)),
    )


@pytest.mark.parametrize("is_optional", [False, True])
def test_what_is_judged_simple_compiles_and_gives_the_same_numbers(is_optional, dtype):
    reduced = cpu_kernel._LARGEST_WITHOUT_LIBRARY if is_optional else cpu_kernel._LARGEST_REDUCED
    operations = functools.partial(_at_the_limits, reduced=reduced)
    x = np.random.default_rng(0).uniform(0.1, 1, cpu_kernel._LARGEST_ARRAY).astype(dtype)

    def kernel(x):
        return as_one_kernel(lambda: operations(x), otherwise=tuple if is_optional else None)

    assert is_one_kernel(kernel, jnp.asarray(x))
    expected = jax.jit(operations)(x)
    chex.assert_trees_all_close(jax.jit(kernel)(x), expected, rtol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: x[:8, :8] @ x[:8, :8],
        lambda x: x.sum(1),
        lambda x: jnp.sort(x[0]),
        lambda x: x[0].at[x[1].astype(int)].add(1),
        lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.linalg.cholesky(y), x[:3, :3]),
    ],
    ids=["product", "large sum", "sort", "scatter", "library in a loop"],
)
def test_what_needs_a_library_is_left_alone(operation):
    x = jnp.eye(100)

    def kernel(x):
        return as_one_kernel(lambda: operation(x))

    assert not is_one_kernel(kernel, x)
    np.testing.assert_allclose(jax.jit(kernel)(x), operation(x))


@pytest.mark.parametrize("spare", [np.arange(5), np.zeros(0, int)], ids=["folded away", "empty"])
def test_an_input_that_the_compiler_finds_no_use_for(spare):
    def program(x, spare):
        return as_one_kernel(lambda: lax.fori_loop(0, 3, lambda _, y: y * y, x) + (0 * spare).sum())

    assert jax.jit(program)(2, spare) == 256


def test_a_problem_whose_data_are_constants_of_the_program():
    def ratios(x, args):
        def step(_, total):
            return total + jnp.exp(-jnp.sum((x - args["centre"]) ** 2))

        return lax.fori_loop(0, 3, step, 0 * x[0]), args["costs"][args["index"]]

    args = {"centre": np.full(7, 0.5), "costs": np.arange(1000.0), "index": jnp.int32(2)}

    def best(x0):
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratios, ipbc.sets.Box(0, 1), args), x0).value

    assert is_one_kernel(best, np.ones(7))
    np.testing.assert_allclose(jax.jit(best)(np.ones(7)), 1.5)


def test_a_value_passed_through_does_not_mark_the_call_that_made_it():
    def program(x):
        ordered = jnp.sort(x)
        return as_one_kernel(lambda: (ordered, ordered + 1))

    np.testing.assert_array_equal(jax.jit(program)(np.array([2.0, 1.0])), [[1, 2], [2, 3]])

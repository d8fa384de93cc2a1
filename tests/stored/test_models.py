"""The problems, parts, methods and states that a release pickled load, and work as they did."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from tests.stored import models
from tests.stored.models import METHODS, PARTS, PROBLEMS, START, STATES, STEPS

STORED = {
    path.parent.name: pickle.loads(path.read_bytes())
    for path in sorted(Path(__file__).parent.glob("*/models.pickle"))
}


def stored(kind, quick=None):
    """Every pickle of a kind, a name's releases in turn. Names outside `quick` are slow."""
    cases = [
        pytest.param(
            name,
            *kinds[kind][name],
            id=f"{name}-{release}",
            marks=[] if quick is None or name in quick else [pytest.mark.slow],
        )
        for name in models.KINDS[kind][0]
        for release, kinds in STORED.items()
        if name in kinds[kind]
    ]
    return pytest.mark.parametrize(("name", "pickled", "expected"), cases)


def as_point(lists):
    return jax.tree.map(jnp.array, lists, is_leaf=lambda node: isinstance(node, list))


def assert_same_point(x, lists, atol=1e-12):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 0, atol), x, as_point(lists))


def assert_solves(problem, x0, optimum, method=None):
    result = ipbc.solve(problem, x0, method)
    assert result.converged
    np.testing.assert_allclose(result.value, optimum, rtol=1e-6)


def test_the_newest_release_stored_everything():
    assert {kind: list(names) for kind, names in STORED["90c5bc7"].items()} == {
        kind: list(names) for kind, (names, _) in models.KINDS.items()
    }


@pytest.mark.parametrize("kind", models.KINDS)
@pytest.mark.parametrize("release", STORED)
def test_each_loads_as_a_pytree_that_can_be_shown_and_pickled_again(release, kind):
    for pickled, _ in STORED[release][kind].values():
        thing = pickle.loads(pickled)
        leaves, structure = jax.tree.flatten(thing)
        rebuilt = structure.unflatten(leaves)
        assert type(rebuilt) is type(thing)
        assert repr(pickle.loads(pickle.dumps(rebuilt))) == repr(rebuilt)


@stored("problem")
def test_a_problem_has_the_same_objective(name, pickled, expected):
    objective = jax.jit(ipbc.Problem.objective)(pickle.loads(pickled), PROBLEMS[name][1])
    np.testing.assert_allclose(objective, expected["objective"], rtol=1e-12)


@stored("problem", quick=["sum_of_ratios", "subject_to"])
def test_a_problem_is_solved(name, pickled, expected):
    assert_solves(pickle.loads(pickled), PROBLEMS[name][1], expected["optimum"])


@stored("part")
def test_a_part_gives_the_same_objective(name, pickled, expected):
    objective = jax.jit(ipbc.Problem.objective)(PARTS[name][1](pickle.loads(pickled)), START)
    np.testing.assert_allclose(objective, expected["objective"], rtol=1e-12)


@stored("part", quick=["Constraint"])
def test_a_problem_with_that_part_is_solved(name, pickled, expected):
    assert_solves(PARTS[name][1](pickle.loads(pickled)), START, expected["optimum"])


@stored("set", quick=set(models.SETS) - {"Sparse_within"})
def test_a_set_projects(name, pickled, expected):
    assert_same_point(models.projection(name, pickle.loads(pickled)), expected["x"])


@stored("penalty")
def test_a_penalty_shrinks(name, pickled, expected):
    assert_same_point(models.shrunk(pickle.loads(pickled)), expected["x"])


@stored("method", quick=["IPBC"])
def test_a_method_solves(name, pickled, expected):
    problem = PROBLEMS["rayleigh_quotient_k"][0]()
    assert_solves(problem, START, expected["optimum"], pickle.loads(pickled))


def setting(name):
    """The method and the problem of a stored state, and that problem's optimum."""
    method, problem = STATES[name]
    optimum = STORED["90c5bc7"]["problem"][problem][1]["optimum"]
    return METHODS[method](), PROBLEMS[problem][0](), optimum


@stored("state", quick=["AdaptiveIPBC", "AdaptiveIPBC_subject_to", "IPBC"])
def test_a_method_steps_on_from_a_state(name, pickled, expected):
    (method, problem, optimum), state = setting(name), pickle.loads(pickled)
    assert_same_point(state.x, expected["x"], atol=0)
    state = method.step(problem, state)
    assert state.num_steps == STEPS + 1
    if not isinstance(method, ipbc.AdaptiveIPBC):  # the paper fixes these steps for ever
        assert_same_point(state.x, expected["next"])
    for _ in range(500):
        state = method.step(problem, state)
    np.testing.assert_allclose(state.value, optimum, rtol=1e-5)


@stored("optax", quick=["AdaptiveIPBC"])
def test_an_optimiser_steps_on_from_its_state(name, pickled, expected):
    method, problem, optimum = setting(name)
    optimizer = ipbc.as_optax(problem, method)
    x, state = models.optax_steps(optimizer, as_point(expected["x"]), pickle.loads(pickled), 300)
    assert state.solver.num_steps == STEPS + 300
    np.testing.assert_allclose(problem.objective(x), optimum, rtol=1e-5)


@stored("result")
def test_a_result_holds_what_it_held(name, pickled, expected):
    result = jax.jit(lambda result: result)(pickle.loads(pickled))
    assert result.converged
    assert result.value == expected["value"]
    assert_same_point(result.x, expected["x"], atol=0)

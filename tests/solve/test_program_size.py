"""What each route compiles. A first call's time follows these counts, so none may grow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr

import ipbc_jax as ipbc
from ipbc_jax import penalties, problems, sets
from ipbc_jax._driver import solve as entry
from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.programs import equations
from ipbc_jax._jax.versions import open_jaxpr

SIZE = 20
RETURNS = np.random.default_rng(0).normal(0.3, 1, (50, SIZE)).astype(np.float32)
CAPS = sets.Polyhedron(np.arange(SIZE) % 2 == np.arange(2)[:, None], 0.6, np.ones(SIZE), 1, 0)
LIMIT = ipbc.Constraint(lambda w, R: w @ w, upper=0.5)
RISKS = {
    "std": jnp.std,
    "cvar": lambda gains: lax.top_k(-gains, 5)[0].mean(),
    "drawdown": lambda gains: jnp.max(lax.cummax(gains.cumsum()) - gains.cumsum()),
    "comparison": lambda gains: jnp.where(gains < 0, -gains, 0).mean(),
}


def solver(risk, within, n_starts=None, **options):
    def ratio(w, R):
        # Nothing else takes an erf, so counting those counts the copies of this function.
        gains = R @ lax.erf(w)
        return gains.mean(), RISKS[risk](gains)

    def solve(R):
        problem, x0 = problems.sum_of_ratios(ratio, within, R, **options), np.ones(SIZE, R.dtype)
        if n_starts is None:
            return ipbc.solve(problem, x0)
        return ipbc.multistart(problem, x0, jax.random.key(0), n_starts)

    return solve


def as_a_layer(solve):
    return jax.grad(lambda R: solve(R).x[0])


# The call, and the most equations and copies that it may hold under jit.
ROUTES = {
    "simplex": (solver("std", sets.Simplex()), 2440, 8),
    "ball": (solver("std", sets.Ball()), 3130, 10),
    "caps": (solver("std", CAPS), 4900, 9),
    "subject_to": (solver("std", sets.Simplex(), subject_to=LIMIT), 4030, 8),
    "cvar": (solver("cvar", sets.Simplex()), 5310, 13),
    "drawdown": (solver("drawdown", sets.Simplex()), 4900, 8),
    "comparison": (solver("comparison", sets.Simplex()), 6680, 21),
    "penalty": (solver("std", None, penalty=penalties.L1(0.1), subject_to=LIMIT), 4650, 8),
    "cardinality": (solver("std", sets.Sparse(3, sets.Simplex(), 0.1), 4), 4910, 12),
    "layer on a simplex": (as_a_layer(solver("std", sets.Simplex())), 3710, 10),
    "layer with caps": (as_a_layer(solver("std", CAPS)), 5930, 11),
}


def counts(function):
    program = open_jaxpr(jax.make_jaxpr(function)(RETURNS))
    used = dce_jaxpr(program, [True] * len(program.outvars))[0]
    names = [equation.primitive.name for equation in equations(used)]
    return len(names), names.count("erf")


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_no_route_has_grown(name, dtype, monkeypatch):
    monkeypatch.setitem(fast_paths.ENABLED, "one kernel", False)  # it holds each loop twice
    function, most_equations, most_copies = ROUTES[name]
    size, copies = counts(function)
    assert size <= most_equations
    assert 0 < copies <= most_copies


def test_a_plain_call_compiles_a_later_stage_only_once_it_is_reached(monkeypatch):
    def recorded(program, static):
        def call(*inputs, request):
            stages.append(request.stage)
            return program(*inputs, request=request)

        return call

    def solve(curvatures):
        problem = problems.sum_of_ratios(
            lambda x, Q: (x.sum(), 1 + x @ Q @ x), sets.Simplex(), curvatures
        )
        return ipbc.solve(problem, np.arange(1.0, 9.0))

    stages, factor = [], np.random.default_rng(0).normal(size=(8, 2))
    monkeypatch.setattr(entry, "quickly_compiled", recorded)
    assert solve(np.eye(8)).converged
    assert stages == [0]
    hard = 1e7 * factor @ factor.T + np.eye(8)
    plain = solve(hard)
    assert stages == [0, 0, 1]
    whole = jax.jit(solve)(hard)
    assert plain.converged
    assert abs(plain.num_steps - whole.num_steps) <= 10  # it went on, and did not begin again
    np.testing.assert_allclose(plain.value, whole.value, rtol=1e-8)

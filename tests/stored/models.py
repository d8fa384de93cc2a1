"""Problems, their parts, methods and states, as a user might pickle them.

With a release on the path, `python -m tests.stored.models FOLDER` stores in float64 each one that
the release offers, beside what it gave. The pickles name the functions here, so never rename one.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

import ipbc_jax as ipbc
from ipbc_jax import couplings, operators, penalties, problems, sets

POINT, START = np.array([0.9, -0.4, 0.3]), np.array([0.5, 0.3, 0.2])
LEVELS = np.array([1.0, 4.0, 9.0])
A = np.array([[3.0, 1.0, 0.2], [1.0, 2.0, 0.1], [0.2, 0.1, 1.0]])
B, W = np.diag([1.0, 1.5, 2.0]), np.diag([0.3, 0.1, -0.2])
GAINS = np.array([[9.0, 0.1, 0.2], [0.1, 7.0, 0.1], [0.2, 0.1, 6.0]])
CHANNELS = np.array([[1.0, 0.2j, 0.1], [0.1, 1.0, -0.3j]])


def humps(x, levels):
    return x, levels + x**2


def total(x, args):
    return sum(map(jnp.sum, jax.tree.leaves(x)))


def total_cost(x, price):
    return -price * total(x, None) ** 2


def ridge(x, args):
    return -0.01 * jnp.sum(x**2)


def ridge_step(x, i, point, tau, args):
    return jnp.clip(point / (1 + 0.01 / tau), 0, 5)


def clipped(x, top):
    return jnp.clip(x, 0, top)


def product(v, matrix):
    return matrix @ v


def received(w, channels):
    heard = jnp.abs(channels @ w) ** 2
    return heard[0], heard[1] + 0.1


def _humps(allowed=None, **options):
    return problems.sum_of_ratios(humps, allowed or sets.Box(0.0, 5.0), LEVELS, **options)


def _block(levels=LEVELS, **options):
    return ipbc.Block(humps, sets.Box(0.0, 5.0), levels, **options)


def _cap():
    return ipbc.Constraint(total, upper=3.0)


def _polyhedron():
    return sets.Polyhedron([[1.0, 1.0, 0.0]], [0.7], np.ones(3), 1.0, lower=0.0, upper=0.6)


def _two_blocks():
    blocks = {"one": _block(), "many": ipbc.Stack(_block())}
    return ipbc.Problem(blocks, total_cost, 0.01)


TWO_STARTS = {"one": START, "many": START}
SURFACE = CHANNELS, 0.1 * np.ones((1, 3)) + 0j, np.array([[1.0], [1.0j]])

# Each name has a function that makes the problem, and a start.
PROBLEMS = {
    "sum_of_ratios": (_humps, START),
    "minimised": (lambda: _humps(weights=-LEVELS, minimize=True), START),
    "penalised": (lambda: _humps(penalty=penalties.L1(0.02), coupling=ridge), START),
    "on_a_polyhedron": (lambda: _humps(_polyhedron()), START),
    "few_holdings": (lambda: _humps(sets.Sparse(2, sets.Simplex(3.0), 0.1)), START),
    "subject_to": (lambda: _humps(subject_to=_cap()), START),
    "two_blocks": (_two_blocks, TWO_STARTS),
    "complex": (
        lambda: problems.sum_of_ratios(received, sets.Ball(), CHANNELS),
        START + 0.1j,
    ),
    "max_min_of_ratios": (
        lambda: problems.max_min_of_ratios(humps, sets.Simplex(), LEVELS),
        START,
    ),
    "penalized_sum_of_ratios": (
        lambda: problems.penalized_sum_of_ratios(
            humps, sets.Box(0.0, 5.0), LEVELS, gamma=0.1, n_ratios=3
        ),
        np.tile(START, (3, 1)),
    ),
    "analytic": (lambda: problems.analytic(3, 10.0), START),
    "rayleigh_quotient": (lambda: problems.rayleigh_quotient(A, B), START),
    "rayleigh_quotient_k": (lambda: problems.rayleigh_quotient(A, B, k=2), START),
    "rayleigh_quotient_l0": (lambda: problems.rayleigh_quotient(A, B, l0=0.05), START),
    "rayleigh_quotient_l1": (
        lambda: problems.rayleigh_quotient(operators.Gram(A), l1=0.05),
        START,
    ),
    "sparse_matrix": (lambda: problems.rayleigh_quotient(sparse.BCOO.fromdense(A), B), START),
    "hermitian": (lambda: problems.rayleigh_quotient(CHANNELS.conj().T @ CHANNELS, B), START + 0j),
    "rayleigh_plus_quadratic": (lambda: problems.rayleigh_plus_quadratic(A, B, W), START),
    "fractional_quadratic": (
        lambda: problems.fractional_quadratic(np.stack([A, A]), np.stack([B, B]), 0.1 * np.eye(6)),
        np.tile(START, (2, 1)),
    ),
    "energy_efficiency": (lambda: problems.energy_efficiency(GAINS, 1.0, p_min=0.01), START),
    "min_rates": (lambda: problems.energy_efficiency(GAINS, 1.0, min_rates=1.6, budget=2.5), START),
    "global_energy_efficiency": (lambda: problems.global_energy_efficiency(GAINS, 1.0), START),
    "affine_energy_efficiency": (
        lambda: problems.affine_energy_efficiency(GAINS, 1.0, offsets=0.1),
        START,
    ),
    "sum_rate": (lambda: problems.sum_rate(CHANNELS, 4.0), CHANNELS.conj().T),
    "sum_rate_per_antenna": (
        lambda: problems.sum_rate(CHANNELS, 1.0, per_antenna=True),
        CHANNELS.conj().T / 2,
    ),
    "surface_sum_rate": (
        lambda: problems.surface_sum_rate(*SURFACE, 4.0),
        {"beams": CHANNELS.conj().T, "phases": np.ones(1) + 0j},
    ),
}

# Each name has a function that makes the part, and one that makes a problem of it.
PARTS = {
    "Block": (lambda: _block(weights=LEVELS, penalty=penalties.L1(0.01)), ipbc.Problem),
    "Stack": (lambda: ipbc.Stack(_block()), ipbc.Problem),
    "Constraint": (_cap, lambda part: _humps(subject_to=part)),
    "equality": (lambda: ipbc.Constraint(total, 2.0, 2.0), lambda part: _humps(subject_to=[part])),
    "Quadratic": (
        lambda: couplings.Quadratic(-0.01 * A, 0.01 * START),
        lambda part: ipbc.Problem(_block(), part),
    ),
    "MaxOfQuadratics": (
        lambda: couplings.MaxOfQuadratics(-0.01 * np.stack([A, B]), c=np.array([0.0, 0.1])),
        lambda part: ipbc.Problem(_block(), part),
    ),
    "Exact": (lambda: couplings.Exact(ridge, ridge_step), lambda h: ipbc.Problem(_block(), h)),
    "Gram": (lambda: operators.Gram(A, 0.1), problems.rayleigh_quotient),
    "sparse_Gram": (lambda: operators.Gram(sparse.BCOO.fromdense(A)), problems.rayleigh_quotient),
    "MatVec": (lambda: operators.MatVec(product, 3, A, np.diag(A)), problems.rayleigh_quotient),
}

SETS = {
    "Ball": lambda: sets.Ball(0.5, 0.1),
    "Ball_by_row": lambda: sets.Ball(0.5, axis=0),
    "Binary": lambda: sets.Binary(2, 3),
    "Box": lambda: sets.Box(0.0, START),
    "BudgetBox": lambda: sets.BudgetBox(0.0, 1.0, 1.0, LEVELS),
    "Polyhedron": _polyhedron,
    "Projection": lambda: sets.Projection(clipped, 0.5),
    "Simplex": lambda: sets.Simplex(2.0),
    "Sparse": lambda: sets.Sparse(2),
    "Sparse_within": lambda: sets.Sparse(2, _polyhedron(), 0.1),
    "SparseSphere": lambda: sets.SparseSphere(2),
    "Sphere": lambda: sets.Sphere(2.0),
    "Stiefel": lambda: sets.Stiefel(),
    "UnitModulus": lambda: sets.UnitModulus(),
}
PENALTIES = {"L0": lambda: penalties.L0(0.07), "L1": lambda: penalties.L1(0.35)}
METHODS = {
    "AdaptiveIPBC": ipbc.AdaptiveIPBC,
    "IPBC": lambda: ipbc.IPBC(0.5, 0.2),
    "TRFM": ipbc.TRFM,
}

# The method and the problem of each state, which is stored after a few steps.
STATES = {
    "AdaptiveIPBC": ("AdaptiveIPBC", "sum_of_ratios"),
    "AdaptiveIPBC_subject_to": ("AdaptiveIPBC", "subject_to"),
    "AdaptiveIPBC_polyhedron": ("AdaptiveIPBC", "on_a_polyhedron"),
    "AdaptiveIPBC_two_blocks": ("AdaptiveIPBC", "two_blocks"),
    "AdaptiveIPBC_complex": ("AdaptiveIPBC", "complex"),
    "IPBC": ("IPBC", "rayleigh_quotient_k"),
    "IPBC_stack": ("IPBC", "fractional_quadratic"),
    "TRFM": ("TRFM", "rayleigh_quotient_k"),
}
OPTAX_STATES = {name: STATES[name] for name in ("AdaptiveIPBC", "AdaptiveIPBC_subject_to", "IPBC")}
RESULTS = ("subject_to", "on_a_polyhedron", "two_blocks", "complex")
STEPS = 3


def projection(name, allowed):
    special = {"Stiefel": A[:, :2], "UnitModulus": POINT + 0.5j, "Ball_by_row": A}
    return allowed.project(special.get(name, POINT))


def shrunk(penalty):
    return penalty.prox(POINT, 1.0, sets.Box(-1.0, 0.8))


def optax_steps(optimizer, x, state, count):
    for _ in range(count):
        updates, state = optimizer.update(None, state, x)
        x = optax.apply_updates(x, updates)
    return x, state


def _outcome(problem, x0):
    result = ipbc.solve(problem, x0)
    assert result.converged, result
    return {"objective": problem.objective(x0), "optimum": result.value}


def _problem(name):
    make, x0 = PROBLEMS[name]
    return make(), _outcome(make(), x0)


def _part(name):
    make, as_problem = PARTS[name]
    return make(), _outcome(as_problem(make()), START)


def _method(name):
    method = METHODS[name]()
    problem = PROBLEMS["rayleigh_quotient_k"][0]()
    return method, {"optimum": ipbc.solve(problem, START, method).value}


def _state(name):
    method, (make, x0) = METHODS[STATES[name][0]](), PROBLEMS[STATES[name][1]]
    state = method.init(make(), x0)
    for _ in range(STEPS):
        state = method.step(make(), state)
    return state, {"x": state.x, "next": method.step(make(), state).x}


def _optax_state(name):
    method, (make, x0) = METHODS[STATES[name][0]](), PROBLEMS[STATES[name][1]]
    optimizer = ipbc.as_optax(make(), method)
    x, state = optax_steps(optimizer, jnp.asarray(x0), optimizer.init(jnp.asarray(x0)), STEPS)
    return state, {"x": x, "next": optax_steps(optimizer, x, state, 1)[0]}


def _result(name):
    result = ipbc.solve(PROBLEMS[name][0](), PROBLEMS[name][1])
    return result, {"x": result.x, "value": result.value}


KINDS = {
    "problem": (PROBLEMS, _problem),
    "part": (PARTS, _part),
    "set": (SETS, lambda name: (SETS[name](), {"x": projection(name, SETS[name]())})),
    "penalty": (PENALTIES, lambda name: (PENALTIES[name](), {"x": shrunk(PENALTIES[name]())})),
    "method": (METHODS, _method),
    "state": (STATES, _state),
    "optax": (OPTAX_STATES, _optax_state),
    "result": (RESULTS, _result),
}


def main(folder):
    """Each object is pickled by itself, so that one which fails to load spoils no other."""
    stored = {kind: {} for kind in KINDS}
    for kind, (names, make) in KINDS.items():
        for name in names:
            try:
                thing, expected = make(name)
                expected = jax.tree.map(lambda array: np.asarray(array).tolist(), expected)
                stored[kind][name] = pickle.dumps(thing), expected
            except (AttributeError, TypeError, ValueError, pickle.PicklingError) as reason:
                print(f"This release cannot make or pickle the {kind} {name}: {reason}")
    (folder / "models.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    from tests.stored import models  # so that the pickles name this module, not __main__

    models.main(Path(sys.argv[1]))

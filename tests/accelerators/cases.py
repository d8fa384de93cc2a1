"""Every public solver as a function and its arguments, in the precision that JAX is set to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import ipbc_jax as ipbc
from ipbc_jax import couplings, datasets, diagnostics, penalties, problems, sets
from ipbc_jax.operators import Gram, MatVec
from tests.solve.families import FAMILIES, KEY, definite, family, hump, humps

SPARSITIES = {"k": {"k": 10}, "l0": {"l0": 0.1}, "l1": {"l1": 0.3}, "dense": {}}
CASES = {}


def case(build):
    CASES[build.__name__] = build
    return build


def _normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def _pencil(size=300):
    return tuple(definite(np.random.default_rng(0), 2, size))


def _gradient(solver):
    """Of the answer and its value, in the first argument."""

    def loss(*args):
        r = solver(*args)
        return r.value + sum(jnp.sum(leaf**3) for leaf in jax.tree.leaves(r.x))

    return jax.grad(loss)


def _solve(name, method):
    return functools.partial(ipbc.solve, method=method), family(name)


def _eig(n_matrices, size=300, **options):
    return functools.partial(ipbc.sparse_eig, **options), _pencil(size)[:n_matrices]


for name in FAMILIES:
    CASES[f"solve_{name}"] = functools.partial(_solve, name, None)
    CASES[f"solve_{name}_by_IPBC"] = functools.partial(_solve, name, ipbc.IPBC())
CASES["solve_by_TRFM"] = functools.partial(_solve, "quotient_k", ipbc.TRFM())

for name, sparsity in SPARSITIES.items():
    CASES[f"eig_{name}"] = functools.partial(_eig, 1, **sparsity)
    CASES[f"eig_{name}_with_B"] = functools.partial(_eig, 2, **sparsity)
for name in ("IPBC", "TRFM", "AdaptiveIPBC"):
    CASES[f"eig_by_{name}"] = functools.partial(_eig, 2, k=10, method=getattr(ipbc, name)())
CASES["eig_tiny"] = functools.partial(_eig, 2, size=8, k=3)


@case
def eig_of_the_papers_simulation():
    return lambda key: ipbc.sparse_eig(*datasets.sfda(key).matrices(), k=50), (KEY,)


@case
def eig_of_data_with_restarts():
    def solve(X, key):
        return ipbc.sparse_eig(Gram(X[:2]), Gram(X, 0.1), k=10, key=key, effort=2.0)

    return solve, (_normal(50, 3000), KEY)


@case
def eig_of_a_sparse_matrix_and_a_product():
    A = sparse.diags([1.0, 2.0, 1.0], [-1, 0, 1], (300, 300))

    def solve(v):
        return ipbc.sparse_eig(A, MatVec(lambda x, v: x + v * (v @ x), 300, v), k=10)

    return solve, (_normal(300),)


@case
def eig_gradient_of_a_batch():
    gradient = _gradient(lambda pencil: ipbc.sparse_eig(*pencil, k=4))
    return jax.vmap(gradient), (tuple(np.stack([matrix] * 3) for matrix in _pencil(40)),)


@case
def eig_gradient_with_a_penalty():
    return _gradient(lambda X: ipbc.sparse_eig(Gram(X), l1=0.3)), (_normal(20, 40),)


@case
def multistart_gradient():
    def solve(gains):
        return ipbc.multistart(problems.energy_efficiency(gains, 1.0, budget=1.0), np.ones(3), KEY)

    return _gradient(solve), (np.eye(3),)


@case
def multistart_on_a_polyhedron():
    polyhedron = sets.Polyhedron(_normal(4, 20), np.ones(4), np.ones((1, 20)), [1.0], lower=0.0)
    return ipbc.multistart, (humps(np.ones(20), polyhedron), np.ones(20), KEY)


@case
def solve_a_batch_with_history():
    def solve(c):
        r = ipbc.solve(humps(c), jnp.ones(3), max_steps=50, history="iterates")
        return r, diagnostics.linear_rate(r)

    return jax.vmap(solve), (1 + _normal(8, 3) ** 2,)


@case
def solve_at_a_kink_with_gradient():
    def worst_return(w, scenarios):
        return jnp.min(scenarios @ w), 1 + w @ w

    def solve(scenarios):
        return ipbc.solve(
            problems.sum_of_ratios(worst_return, sets.Simplex(), scenarios), np.ones(4)
        )

    return _gradient(solve), (_normal(6, 4),)


@case
def constrained_gradient():
    def solve(cap):
        disc = ipbc.Constraint(lambda x, _: x @ x, upper=cap)
        return ipbc.solve(humps(np.ones(40), subject_to=disc), np.ones(40))

    return _gradient(solve), (2.0,)


@case
def constrained_beside_a_penalty():
    disc = ipbc.Constraint(lambda x, _: x @ x, upper=2.0)
    return ipbc.solve, (humps(np.ones(4), penalty=penalties.L1(0.1), subject_to=disc), np.ones(4))


@case
def nonsmooth_max_min():
    def ratios(w, R):
        return w, 9 + jnp.max(jnp.abs(R @ w))

    return ipbc.solve, (problems.max_min_of_ratios(ratios, sets.Ball(), _normal(9, 4)), np.ones(4))


@case
def solve_blocks_in_forward_mode():
    ridge = couplings.Exact(lambda x, _: -(x[0] ** 2) - x[1] ** 2, lambda x, i, z, tau, _: z / 2)

    def solve(c):
        block = ipbc.Block(hump, None, c)
        return ipbc.solve(ipbc.Problem((block, block), ridge), (c, c)).x

    return jax.jacfwd(solve), (2.0,)


@case
def solve_on_stiefel_with_a_coupling():
    def traces(x, A):
        return jnp.trace(x.T @ A @ x), jnp.sum(x * x)

    block = ipbc.Block(traces, sets.Stiefel(), _pencil(4)[0])
    return ipbc.solve, (ipbc.Problem(block, couplings.Quadratic(np.eye(8))), _normal(4, 2))


@case
def optax_step():
    def step(problem, x):
        optimizer = ipbc.as_optax(problem)
        return optax.apply_updates(x, optimizer.update(x, optimizer.init(x), x)[0])

    return step, (humps(np.ones(3)), np.ones(3))


@case
def check_constants():
    return diagnostics.check_constants, (*family("sum_of_ratios"), KEY)


def _channels(*shape):
    return _normal(*shape) * np.exp(1j * np.arange(shape[-1]))


@case
def sum_rate_of_a_batch():
    def solve(H):
        return ipbc.solve(problems.sum_rate(H, 1.0, per_antenna=True), np.ones((3, 4)))

    return jax.vmap(solve), (_channels(8, 4, 3),)


@case
def surface_gradient():
    def value(direct, to, back):
        start = {"beams": np.ones((3, 2)), "phases": np.ones(5)}
        return ipbc.solve(problems.surface_sum_rate(direct, to, back, 1.0), start).value

    return jax.grad(value), (_channels(2, 3), _channels(5, 3), _channels(2, 5))


@case
def eig_of_hermitian_groups_with_two_directions():
    def value(X):
        labels = np.arange(40) // 3
        return ipbc.sparse_eig(Gram(X[:4]), Gram(X, 0.1), k=3, n_components=2, groups=labels).value

    return jax.grad(value), (_channels(20, 40),)


@case
def multistart_over_supports():
    few = ipbc.Block(hump, sets.Sparse(3, sets.Simplex(), 0.1), np.ones(8))
    problem = ipbc.Problem((few, ipbc.Block(hump, sets.Binary(1, 2), np.ones(8))))
    return ipbc.multistart, (problem, (np.ones(8), np.ones(8)), KEY)


def _with_derivative(maps):
    def total(x):
        return sum(jnp.sum(image**3) for image in maps(x))

    return jax.value_and_grad(total), (_normal(40),)


@case
def projections():
    every_set = [
        sets.Ball(),
        sets.Box(0, 1),
        sets.BudgetBox(0, 1, 2),
        sets.Polyhedron(_normal(3, 40), np.ones(3), lower=0.0),
        sets.Projection(lambda x, _: jnp.maximum(x, 0)),
        sets.Simplex(),
        sets.Sparse(4),
        sets.SparseSphere(4),
        sets.Sphere(),
        sets.Stiefel(),
        sets.UnitModulus(),
    ]
    return _with_derivative(lambda x: [each.project(x) for each in every_set])


@case
def proximal_maps():
    within = [None, sets.Box(0, 1), sets.Ball(), sets.Sphere(), sets.Simplex(), sets.Sparse(4)]
    both = [penalties.L0(0.1), penalties.L1(0.1)]
    return _with_derivative(lambda x: [p.prox(x, 1.0, each) for p in both for each in within])

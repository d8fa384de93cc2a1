"""A small instance of each family in the paper, and what the tests share."""

import jax
import numpy as np
from scipy.optimize import minimize

import ipbc_jax as ipbc
from ipbc_jax import couplings, problems, sets

KEY = jax.random.PRNGKey(0)


def hump(x, c):
    """x / (c + x^2) peaks at sqrt(c). For x >= 1/4, alpha = 2 and beta = 2."""
    return x, c + x**2


def humps(c, constraint=None, **options):
    constraint = constraint or sets.Box(0.25, 5.0)
    return problems.sum_of_ratios(hump, constraint, c, alpha=2.0, beta=2.0, **options)


def definite(rng, *shape):
    factor = rng.normal(size=(*shape, shape[-1] + 2))
    return factor @ np.swapaxes(factor, -1, -2) / shape[-1]


def symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / 2


def slsqp(objective, starts, **limits):
    """SciPy's best maximiser and maximum."""
    options = {"ftol": 1e-13, "maxiter": 500}
    runs = [
        minimize(lambda x: -objective(x), start, method="SLSQP", options=options, **limits)
        for start in starts
    ]
    best = min((run for run in runs if run.success), key=lambda run: run.fun)
    return best.x, -best.fun


def _gains(rng):
    return rng.uniform(0.1, 0.5, (3, 3)) + 3 * np.eye(3)


def _max_of_quadratics(rng):
    h = couplings.MaxOfQuadratics(-definite(rng, 2, 4), rng.normal(size=(2, 4)), rng.normal(size=2))
    polygon = sets.Polyhedron([[1.0, 2.0]], [3.0], lower=0.25)
    block = ipbc.Block(hump, polygon, rng.uniform(1, 2, (2, 2)), alpha=2.0, beta=2.0)
    return ipbc.Problem(ipbc.Stack(block), h), np.ones((2, 2))


def _penalized(rng):
    c, box = rng.uniform(1, 4, 3), sets.Box(0.25, 5.0)
    options = {"n_ratios": 3, "gamma": 0.5, "alpha": 2.0, "beta": 2.0}
    return problems.penalized_sum_of_ratios(hump, box, c, **options), np.array([4.0, 0.5, 2.0])


def _quotient(**sparsity):
    return lambda rng: (
        problems.rayleigh_quotient(definite(rng, 6), definite(rng, 6), **sparsity),
        rng.normal(size=6),
    )


FAMILIES = {
    "analytic": lambda rng: (problems.analytic(3, 10.0), rng.uniform(0, 10, 3)),
    "sum_of_ratios": lambda rng: (
        humps(rng.uniform(1, 4, 3), sets.BudgetBox(0.25, 5.0, 3.0), weights=[1.0, 2.0, 3.0]),
        np.array([2.0, 0.5, 0.5]),
    ),
    "penalized": _penalized,
    "quotient_k": _quotient(k=3),
    "quotient_l0": _quotient(l0=0.1),
    "quotient_l1": _quotient(l1=0.3),
    "rayleigh_plus_quadratic": lambda rng: (
        problems.rayleigh_plus_quadratic(definite(rng, 4), definite(rng, 4), symmetric(rng, 4)),
        rng.normal(size=4),
    ),
    "fractional_quadratic": lambda rng: (
        problems.fractional_quadratic(
            definite(rng, 2, 3), definite(rng, 2, 3), symmetric(rng, 6), rng.normal(size=6)
        ),
        rng.normal(size=(2, 3)),
    ),
    "max_of_quadratics": _max_of_quadratics,
    "energy": lambda rng: (
        problems.energy_efficiency(_gains(rng), 2.0, p_min=0.3, min_rates=0.7),
        np.ones(3),
    ),
    "global_energy": lambda rng: (
        problems.global_energy_efficiency(_gains(rng), 2.0, p_min=0.3),
        np.ones(3),
    ),
    "affine_energy": lambda rng: (
        problems.affine_energy_efficiency(_gains(rng), 2.0, p_min=0.3, budget=2.0, offsets=0.1),
        np.ones(3),
    ),
}


def family(name):
    """The problem and a start."""
    return FAMILIES[name](np.random.default_rng(0))

"""Sweeps of real solvers. `python sweeps.py FOLDER` saves the first half of each."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc

INPUTS = np.linspace(1.0, 4.0, 8)
DATA = np.cos(np.arange(200.0) ** 2).reshape(20, 10)


def _ratios(x, c):
    return x, c + x**2


def _problem(c):
    return ipbc.problems.sum_of_ratios(_ratios, ipbc.sets.Box(0, 5), c)


def _total(x, c):
    return x.sum()


def _limited(c, allowed, **options):
    """Each entry's own optimum, sqrt(c), is out of reach, so both end at 0.75."""
    return ipbc.solve(ipbc.problems.sum_of_ratios(_ratios, allowed, c, **options), jnp.ones(2))


CONSTRAINED = {
    "subject_to": lambda c: _limited(
        c, ipbc.sets.Box(0, 5), subject_to=ipbc.Constraint(_total, upper=1.5)
    ),
    "polyhedron": lambda c: _limited(
        c, ipbc.sets.Polyhedron([[1.0, 1.0], [1.0, -2.0]], [1.5, 0.0], lower=0.0)
    ),
}
TRIALS = {
    "solve": lambda c: ipbc.solve(_problem(c), jnp.ones(2)),
    "multistart": lambda c: ipbc.multistart(_problem(c), jnp.ones(2), jax.random.key(0), 3),
    "eig": lambda c: ipbc.sparse_eig(DATA[:3].T @ DATA[:3], ipbc.operators.Gram(DATA, c), k=3),
}

if __name__ == "__main__":
    for name, trial in (TRIALS | CONSTRAINED).items():
        folder = Path(sys.argv[1], name)
        ipbc.sweep(trial, INPUTS, 4, folder)
        (folder / "trials-00000004-00000007.npz").unlink()

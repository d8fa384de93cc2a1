"""Six assets, and ratios of a portfolio."""

import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from tests.solve.families import slsqp

MEAN = np.array([0.12, 0.10, 0.07, 0.03, 0.15, 0.09])
SPREAD = np.array([0.20, 0.18, 0.10, 0.04, 0.35, 0.15])
COVARIANCE = np.outer(SPREAD, SPREAD) * (0.3 + 0.7 * np.eye(6))
EQUAL = np.ones(6) / 6


def risk(w, market):
    return jnp.sqrt(w @ market[1] @ w)


def sharpe(w, market):
    return market[0] @ w, risk(w, market)


def capped(cap, within=None, dtype=float, **options):
    market = MEAN.astype(dtype), COVARIANCE.astype(dtype)
    limit = ipbc.Constraint(risk, -1e30, cap)
    within = within or ipbc.sets.Simplex()
    return ipbc.problems.sum_of_ratios(sharpe, within, market, subject_to=limit, **options)


def by_slsqp(cap):
    """The weights, then the Sharpe ratio."""
    limits = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 1 - w @ COVARIANCE @ w / cap**2},
    ]
    w, value = slsqp(
        lambda w: MEAN @ w / np.sqrt(w @ COVARIANCE @ w),
        [EQUAL],
        bounds=[(0, 1)] * 6,
        constraints=limits,
    )
    return np.append(w, value)


def slopes_by_slsqp(cap):
    return (by_slsqp(cap + 1e-4) - by_slsqp(cap - 1e-4)) / 2e-4

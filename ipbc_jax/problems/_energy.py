"""Energy efficiency in a radio network, in nats per joule and hertz."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.inputs import as_floats, as_nonnegative, is_concrete, working_dtype
from ipbc_jax._jax.labels import keeping_labels
from ipbc_jax._problem.problem import Problem
from ipbc_jax.problems._network import Network, NetworkBlock, rates_and_consumption
from ipbc_jax.sets import Box, BudgetBox, Polyhedron, Set
from ipbc_jax.sets._points import densified

_POSITIVE = ("noise", "circuit_power")
_OPTIONAL = ("budget", "min_rates")


@keeping_labels
def energy_efficiency(
    gains: Any,
    p_max: Any,
    noise: Any = 1.0,
    inefficiency: Any = 1.0,
    circuit_power: Any = 1.0,
    *,
    weights: Any = None,
    p_min: Any = 0.0,
    budget: Any = None,
    min_rates: Any = None,
    subject_to: Any = None,
) -> Problem:
    r"""Maximise the weighted sum of the links' rates for each joule, over the powers p.

    .. math:: \sum_i \frac{w_i \log(1 + \text{SINR}_i)}
        {\text{inefficiency}_i \, p_i + \text{circuit power}_i}, \qquad
        \text{SINR}_i = \frac{G_{ii} p_i}{\text{noise}_i + \sum_{j \ne i} G_{ij} p_j}

    G is `gains`. There are many local optima, so use `multistart`. `IPBC` needs rates kept above
    zero by `p_min` or `min_rates`.
    Arguments after `gains` are scalars or have an entry a user, in any consistent units.

    Args:
        gains: gains[i, j] is the gain from transmitter j to receiver i.
        p_max: The highest powers.
        noise: The noise power at each receiver.
        inefficiency: Power drawn for each unit sent. A matrix makes link i draw (matrix @ p)_i.
        circuit_power: Power drawn regardless.
        weights: Each user's weight.
        p_min: The lowest powers.
        budget: A limit on the sum of the powers.
        min_rates: The least log(1 + SINR_i), in nats.
        subject_to: A further `Constraint` on the powers, or a list of them. Its `args` is None.

    Returns:
        A `Problem` in the powers.

    Raises:
        ValueError: For shapes that do not match, negative or NaN values, or limits that cannot be
            met.

    >>> import ipbc_jax as ipbc
    >>> problem = energy_efficiency([[1e-15]], p_max=10.0, noise=1e-15)
    >>> round(float(ipbc.solve(problem, [1.0]).x[0]), 4)  # e - 1
    1.7183
    """
    return _problem("own", weights, subject_to, **_named(locals()))


@keeping_labels
def global_energy_efficiency(
    gains: Any,
    p_max: Any,
    noise: Any = 1.0,
    inefficiency: Any = 1.0,
    circuit_power: Any = 1.0,
    *,
    weights: Any = None,
    p_min: Any = 0.0,
    budget: Any = None,
    min_rates: Any = None,
    subject_to: Any = None,
) -> Problem:
    """Maximise the weighted sum of rates over sum_i inefficiency_i p_i + circuit_power.

    Args:
        gains: As in `energy_efficiency`.
        p_max: As in `energy_efficiency`.
        noise: As in `energy_efficiency`.
        inefficiency: As in `energy_efficiency`.
        circuit_power: Power drawn regardless: one number for the whole network.
        weights: As in `energy_efficiency`.
        p_min: As in `energy_efficiency`.
        budget: As in `energy_efficiency`.
        min_rates: As in `energy_efficiency`.
        subject_to: As in `energy_efficiency`.

    Returns:
        A `Problem` in the powers.

    Raises:
        ValueError: For shapes that do not match, negative or NaN values, or limits that cannot be
            met.

    >>> round(float(global_energy_efficiency(np.eye(2), 1.0).objective([1, 1])), 4)
    0.4621
    """
    if np.ndim(circuit_power):
        raise ValueError("circuit_power must be one number, the whole network's. Pass the sum.")
    return _problem("pooled", weights, subject_to, **_named(locals()))


@keeping_labels
def affine_energy_efficiency(
    gains: Any,
    p_max: Any,
    noise: Any = 1.0,
    inefficiency: Any = 1.0,
    circuit_power: Any = 1.0,
    *,
    weights: Any = None,
    p_min: Any = 0.0,
    budget: Any = None,
    min_rates: Any = None,
    offsets: Any = 0.0,
    budget_weights: Any = 1.0,
    subject_to: Any = None,
) -> Problem:
    """The paper's Example 1.1, with rates log(1 + (gains @ p)_i / noise_i + offsets_i).

    Args:
        gains: Every received power is signal. It may be rectangular if `inefficiency` has its
            shape.
        p_max: As in `energy_efficiency`.
        noise: As in `energy_efficiency`.
        inefficiency: As in `energy_efficiency`.
        circuit_power: As in `energy_efficiency`.
        weights: As in `energy_efficiency`.
        p_min: As in `energy_efficiency`.
        budget: A limit on `budget_weights @ p`.
        min_rates: As in `energy_efficiency`.
        offsets: A constant in each logarithm, at least zero.
        budget_weights: Each power's cost against the budget.
        subject_to: As in `energy_efficiency`.

    Returns:
        A `Problem` in the powers.

    Raises:
        ValueError: For shapes that do not match, negative or NaN values, or limits that cannot be
            met.

    >>> round(float(affine_energy_efficiency([[1, 1]], 1.0, 1.0, [[1, 0]]).objective([1, 1])), 4)
    0.5493
    """
    return _problem("affine", weights, subject_to, **_named(locals()))


def _named(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: densified(value, name)
        for name, value in arguments.items()
        if name not in ("weights", "subject_to") and not (value is None and name in _OPTIONAL)
    }


def _problem(model: str, weights: Any, subject_to: Any, **given: Any) -> Problem:
    given = {
        name: as_floats(as_nonnegative(value, name, strict=name in _POSITIVE), name)
        for name, value in given.items()
    }
    # NumPy keeps building cheap, and divides raw gains by raw noise before any rounding.
    xp: Any = np if is_concrete(given) else jnp
    dtype = working_dtype(given)
    values = _broadcast(model, given, xp, np.float64 if xp is np else dtype)
    # A traced noise that is out of range must reach the solver's checks as what it is.
    noise = xp.where(values["noise"] <= 0, 1.0, values["noise"])
    gains = values["gains"] / xp.where(xp.isinf(noise), np.nan, noise)[:, None]
    signal, interference = gains, None
    if model != "affine":
        is_own = np.eye(len(gains), dtype=bool)
        signal, interference = xp.where(is_own, gains, 0.0).sum(1), xp.where(is_own, 0.0, gains)
    lowest = xp.stack([xp.min(value) for value in values.values()]).min()
    is_invalid = (lowest < 0) | xp.stack([xp.min(values[name]) <= 0 for name in _POSITIVE]).any()
    fields = ("offsets", "inefficiency", "circuit_power", "p_min", "p_max", "min_rates")
    arrays = {"signal": signal, "interference": interference} | {n: values[n] for n in fields}
    arrays = jax.tree.map(lambda array: array.astype(dtype), arrays)
    network = Network(**arrays, is_invalid=is_invalid, pooled=model == "pooled")
    costs = values["budget_weights"].astype(dtype)
    constraint = _feasible_powers(network, given.get("budget"), costs, "min_rates" in given, xp)
    return Problem(
        NetworkBlock(rates_and_consumption, constraint, network, weights), subject_to=subject_to
    )


def _broadcast(model: str, given: dict[str, Any], xp: Any, dtype: Any) -> dict[str, Any]:
    """Each argument with an entry for every receiver or transmitter."""
    shape = np.shape(given["gains"])
    general = model == "affine" and np.shape(given["inefficiency"]) == shape
    if len(shape) != 2 or 0 in shape or (shape[0] != shape[1] and not general):
        raise ValueError(
            f"gains must be a square matrix, got shape {shape}. Use jax.vmap for a batch."
        )
    shapes = dict.fromkeys(("noise", "circuit_power", "offsets", "min_rates"), shape[:1])
    shapes |= dict.fromkeys(("p_min", "p_max", "budget_weights"), shape[1:])
    shapes |= {
        "gains": shape,
        "inefficiency": shape if np.ndim(given["inefficiency"]) == 2 else shape[1:],
    }
    given = {"offsets": 0.0, "min_rates": 0.0, "budget_weights": 1.0} | given
    for name, wanted in shapes.items():
        if np.shape(given[name]) not in ((), wanted):
            raise ValueError(
                f"{name} has shape {np.shape(given[name])}. "
                f"Give a scalar, or shape {wanted} to match gains."
            )
    return {
        name: xp.zeros(wanted, dtype) + xp.asarray(given[name], dtype)
        for name, wanted in shapes.items()
    }


def _feasible_powers(network: Network, budget: Any, costs: Any, has_rates: bool, xp: Any) -> Set:
    if xp is np and np.any(network.p_min > network.p_max):
        raise ValueError("p_min is above p_max, so the feasible set is empty. Lower p_min.")
    if not has_rates and budget is None:
        return Box(network.p_min, network.p_max)
    if not has_rates:
        return BudgetBox(network.p_min, network.p_max, budget, costs)
    # A least rate is a least SINR, which is linear in the powers once multiplied out.
    sinr = xp.expm1(network.min_rates)
    rows = -(xp.diag(network.signal) if network.signal.ndim == 1 else network.signal)
    if network.interference is not None:
        rows = rows + sinr[:, None] * network.interference
    limits = network.offsets - sinr
    if budget is not None:
        rows = xp.concatenate([rows, costs[None]])
        limits = xp.concatenate([limits, xp.asarray(budget, limits.dtype).reshape(1)])
    return Polyhedron(rows, limits, lower=network.p_min, upper=network.p_max)

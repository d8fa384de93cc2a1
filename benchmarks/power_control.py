"""Weighted-sum energy efficiency with 7 users and 32 starts, against SLSQP from the same starts."""

import functools
import json
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, Unavailable, data_dir, median_time, timed

USERS, INEFFICIENCY, CIRCUIT_POWER = 7, 4.0, 1.0


def simulated_cases(count: int) -> dict[str, np.ndarray]:
    """Links of 30 to 200 m in a square kilometre, with path loss and Rayleigh fading."""
    rng = np.random.default_rng(0)
    senders = 1000 * (rng.random((count, USERS)) + 1j * rng.random((count, USERS)))
    offsets = rng.uniform(30, 200, senders.shape) * np.exp(2j * np.pi * rng.random(senders.shape))
    distance = np.maximum(np.abs((senders + offsets)[:, :, None] - senders[:, None, :]), 10)
    gains = 1e3 * (distance / 100) ** -3.5 * rng.exponential(size=distance.shape)
    return {"gains": gains, "p_max": 10.0 ** rng.choice([-2, -1, 0, 2], count)}


def reference_cases() -> tuple[dict[str, np.ndarray], np.ndarray]:
    instances = json.loads((data_dir() / "wsee.json").read_text())["instances"]
    rows = [
        (instance["G"], 10 ** (case["Pmax_dBW"] / 10), case["optimum"])
        for instance in instances
        for case in instance["cases"]
        if len(instance["G"]) == USERS
    ]
    gains, p_max, optima = map(np.array, zip(*rows, strict=True))
    return {"gains": gains, "p_max": p_max}, optima


def solve(case: dict, max_steps: int | None = None, starts: int = 32) -> ipbc.Result:
    problem = ipbc.problems.energy_efficiency(
        case["gains"], case["p_max"], 1.0, INEFFICIENCY, CIRCUIT_POWER
    )
    full_power = case["p_max"] * np.ones(USERS)
    return ipbc.multistart(problem, full_power, jax.random.key(0), starts, max_steps=max_steps)


@jax.jit
def best_value(case: dict) -> jax.Array:
    return solve(case).value


def with_slsqp(gains: np.ndarray, p_max: float, starts: np.ndarray, **limits: dict) -> float:
    direct = np.diag(gains)
    cross = gains - np.diag(direct)

    def loss(p: np.ndarray) -> tuple[float, np.ndarray]:
        floor = 1 + cross @ p
        received, spent = floor + direct * p, INEFFICIENCY * p + CIRCUIT_POWER
        ratios = np.log(received / floor) / spent
        slope = 1 / (received * spent) @ gains - 1 / (floor * spent) @ cross
        return -ratios.sum(), INEFFICIENCY * ratios / spent - slope

    options = {"jac": True, "method": "SLSQP", "bounds": [(0, p_max)] * USERS}
    runs = [scipy.optimize.minimize(loss, start, **options, **limits) for start in starts]
    return -min((run.fun for run in runs if run.success), default=np.inf)


def compare(work: str, cases: dict, sample: int, goal: float, optima: np.ndarray | None) -> Report:
    def sweep() -> np.ndarray:
        return ipbc.sweep(best_value, cases, progress=False)

    ours, first = timed(sweep)
    our_time = median_time(sweep) / len(ours)
    starts = ipbc.sweep(lambda case: solve(case, 0).runs.x, cases, progress=False)
    sampled = list(zip(cases["gains"], cases["p_max"], starts, strict=True))[:sample]
    # A sweep uses every core, so SLSQP gets a process on each.
    with multiprocessing.get_context("spawn").Pool(None, threadpool_limits, (1,)) as pool:
        theirs = np.array(pool.starmap(with_slsqp, sampled, 1))
        their_time = median_time(lambda: pool.starmap(with_slsqp, sampled, 1), 3)
    best = np.maximum(ours[:sample], theirs) if optima is None else optima
    reached = [np.sum(values >= best * (1 - 1e-4)) for values in (ours[:sample], theirs)]
    measure = f"{'best known' if optima is None else 'optima'} of {sample}"
    return [
        Row(work, "multistart, swept", our_time, first, reached[0], measure, "time a case"),
        Row(work, "SciPy SLSQP", their_time / sample, None, reached[1], measure, "time a case"),
        Target(f"{work}: speed over SLSQP", their_time / sample / our_time, goal),
        Target(f"{work}: optima beyond SLSQP's", reached[0] - reached[1], 0),
    ]


def sum_rates(p: jax.Array, gains: jax.Array) -> tuple[jax.Array, float]:
    signal = jnp.diagonal(gains) * p
    return jnp.log2(1 + signal / (0.01 + gains @ p - signal)), 1.0


def published_sum_rates() -> Report:
    """Their optima are certified to 0.01. Reaching the published value itself counts here."""
    published, work = np.load(data_dir() / "mixed_monotonic_sum_rate.npz"), "Sum rates of 20 links"

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def best(gains: jax.Array, key: jax.Array) -> jax.Array:
        problem = ipbc.problems.sum_of_ratios(sum_rates, ipbc.sets.Box(0, 1), gains)
        return ipbc.multistart(problem, np.ones(20), key).value

    gains, keys = published["gains"].astype(float), [*map(jax.random.key, range(10))]
    _, first = timed(best, gains, keys[0])
    seconds = median_time(lambda: best(gains, keys[0])) / len(gains)
    reached = [int(np.sum(best(gains, key) > published["optimum"][18] - 1e-4)) for key in keys]
    note, theirs = f"time a case; by key: {reached}", float(published["runtime"][18].mean())
    return [
        Row(work, "multistart", seconds, first, np.mean(reached), "optima of 100", note),
        Row(work, "branch and bound", theirs, None, 100, "optima of 100", "as published"),
        Target(f"{work}: optima, mean over 10 keys", np.mean(reached), 98),
    ]


def run(quick: bool = False) -> Report:
    count, sample = (50, 5) if quick else (1000, 100)
    report = compare(f"{count} power-control cases", simulated_cases(count), sample, 100, None)
    try:
        cases, optima = reference_cases()
    except Unavailable:
        return report
    report += compare("Certified power-control cases", cases, len(optima), 50, optima)
    return report + published_sum_rates()

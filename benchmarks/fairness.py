"""Radio networks in which every user must be served: minimum rates, and the worst link."""

import functools
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import ipbc_jax as ipbc
from benchmarks import power_control
from benchmarks.harness import Report, Row, Target, median_time, timed
from benchmarks.power_control import CIRCUIT_POWER, INEFFICIENCY, USERS

STARTS, NOISE, POWER = 8, 1e-13, 0.2


def rates(p: jax.Array, gains: jax.Array) -> jax.Array:
    signal = jnp.diagonal(gains) * p
    return jnp.log1p(signal / (1 + gains @ p - signal))


def efficiency(case: dict, as_function: bool, max_steps: int | None = None) -> ipbc.Result:
    least = {"min_rates": case["floor"]}
    if as_function:
        floor = ipbc.Constraint(lambda p, _: rates(p, case["gains"]), lower=case["floor"])
        least = {"subject_to": floor}
    problem = ipbc.problems.energy_efficiency(
        case["gains"], case["p_max"], 1.0, INEFFICIENCY, CIRCUIT_POWER, **least
    )
    full_power = case["p_max"] * np.ones(USERS)
    return ipbc.multistart(problem, full_power, jax.random.key(0), STARTS, max_steps=max_steps)


def with_slsqp(gains: np.ndarray, p_max: float, floor: np.ndarray, starts: np.ndarray) -> float:
    """The minimum rates are given as the linear constraints that they multiply out to."""
    direct, sinr = np.diag(np.diag(gains)), np.expm1(floor)
    rows = (direct - sinr[:, None] * (gains - direct)) / np.diag(gains)[:, None]
    limits = sinr / np.diag(gains)
    least = {"type": "ineq", "fun": lambda p: rows @ p - limits, "jac": lambda p: rows}
    return power_control.with_slsqp(gains, p_max, starts, constraints=least)


def least_rates(count: int, sample: int) -> Report:
    cases = power_control.simulated_cases(count)
    # Each user is due half of the rate that it has when all send at full power.
    full_power = cases["p_max"][:, None] * np.ones(USERS)
    cases["floor"] = np.asarray(jax.vmap(rates)(full_power, cases["gains"])) / 2
    report: Report = []
    for as_function, solver in ((False, "min_rates"), (True, "subject_to")):
        work, solve = (
            f"{count} networks with minimum rates, as {solver}",
            functools.partial(efficiency, as_function=as_function),
        )
        value = jax.jit(lambda case, solve=solve: solve(case).value)
        sweep = functools.partial(ipbc.sweep, value, cases, progress=False)
        ours, first = timed(sweep)
        our_time, some = median_time(sweep) / count, jax.tree.map(lambda rows: rows[:sample], cases)
        starts = _starts(some, as_function)
        sampled = list(zip(some["gains"], some["p_max"], some["floor"], starts, strict=True))
        with multiprocessing.get_context("spawn").Pool(None, threadpool_limits, (1,)) as pool:
            theirs = np.array(pool.starmap(with_slsqp, sampled, 1))
            their_time = (
                median_time(functools.partial(pool.starmap, with_slsqp, sampled, 1), 3) / sample
            )
        best, measure = np.fmax(ours[:sample], theirs), f"best known of {sample}"
        reached = [np.sum(values >= best * (1 - 1e-4)) for values in (ours[:sample], theirs)]
        report += [
            Row(work, "multistart, swept", our_time, first, reached[0], measure, "time a case"),
            Row(work, "SciPy SLSQP", their_time, None, reached[1], measure, "time a case"),
            Target(f"{work}: speed over SLSQP", their_time / our_time, 20),
            Target(f"{work}: optima beyond SLSQP's", reached[0] - reached[1], 0),
        ]
    return report


def _starts(cases: dict, as_function: bool) -> np.ndarray:
    """Those that `multistart` draws. They depend on the set, which a `Constraint` is no part of."""
    if as_function:
        return ipbc.sweep(
            lambda case: power_control.solve(case, 0, STARTS).runs.x, cases, progress=False
        )
    return ipbc.sweep(lambda case: efficiency(case, False, 0).runs.x, cases, progress=False)


def sinr(p: jax.Array, gains: tuple) -> tuple[jax.Array, jax.Array]:
    return gains[0] * p, gains[1] @ p + NOISE


def scattered_links(links: int) -> tuple[ipbc.Problem, float]:
    """With a total power, the optimum is the reciprocal of a Perron root."""
    rng = np.random.default_rng(0)
    senders = rng.uniform(0, 200 * links**0.5, (links, 2))
    receivers = senders + rng.uniform(-40, 40, (links, 2))
    distance = 1 + np.linalg.norm(receivers[:, None] - senders[None], axis=2)
    gains = 1e-3 * distance**-3.7 * rng.exponential(size=distance.shape)
    direct, cross, total = np.diag(gains), gains - np.diag(np.diag(gains)), POWER * links
    exact = 1 / np.linalg.eigvals((cross + NOISE / total) / direct[:, None]).real.max()
    problem = ipbc.problems.max_min_of_ratios(
        sinr, ipbc.sets.BudgetBox(0, None, total), (direct, cross)
    )
    return problem, exact


def worst_link(links: int) -> Report:
    problem, exact = scattered_links(links)
    solve, work = (
        functools.partial(ipbc.solve, problem, np.full(links, POWER)),
        f"The worst of {links} links",
    )
    result, first = timed(solve)
    note = f"{result.status.name} in {result.num_steps} steps"
    return [
        Row(work, "solve", median_time(solve, 1), first, float(result.value), note=note),
        Target(f"{work}: error", abs(float(result.value) / exact - 1), 1e-6, True),
    ]


def run(quick: bool = False) -> Report:
    report = least_rates(*((50, 5) if quick else (1000, 100)))
    return report + [
        row for links in ([10] if quick else [10, 100, 500]) for row in worst_link(links)
    ]

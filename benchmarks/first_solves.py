"""What a first solve costs in a fresh float32 process, beside a first call of optax's L-BFGS.

Building the problem counts. To time one job here, run `python -m benchmarks.first_solves JOB`.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ipbc_jax as ipbc
from benchmarks import markets
from benchmarks.harness import Report, Row, Target, in_fresh_process

ASSETS, DAYS, TAIL, USERS = 36, 240, 12, 7
RETURNS = markets.returns(ASSETS, DAYS).astype(np.float32)
EQUAL = np.full(ASSETS, 1 / ASSETS, np.float32)
UNIT = "lbfgs"


def risk(w: jax.Array, R: jax.Array) -> jax.Array:
    return jnp.std(R @ w)


def sharpe(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.mean(R @ w), risk(w, R)


def over_cvar(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    gains = R @ w
    return jnp.mean(gains), jnp.mean(jax.lax.top_k(-gains, TAIL)[0])


def over_drawdown(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    gains = R @ w
    wealth = jnp.cumsum(gains)
    return jnp.mean(gains), jnp.max(jax.lax.cummax(wealth) - wealth)


@jax.jit
def lbfgs(R: jax.Array) -> jax.Array:
    """The loop of optax's own guide, with a softmax to keep the weights on the simplex."""

    def loss(z):
        return -jnp.divide(*sharpe(jax.nn.softmax(z), R))

    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        z, state = carry
        value, grad = value_and_grad(z, state=state)
        updates, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(z, updates), state

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (optax.tree.norm(grad) > 1e-5))

    z = jnp.zeros(ASSETS)
    return -loss(jax.lax.while_loop(goes_on, step, (z, optimizer.init(z)))[0])


def sector_caps() -> ipbc.sets.Set:
    return ipbc.sets.Polyhedron(markets.sectors(6, ASSETS), 0.25, np.ones(ASSETS), 1.0, lower=0.0)


def best(ratio: Callable, make_set: Callable, R: jax.Array = RETURNS, **options) -> ipbc.Result:
    return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, make_set(), R, **options), EQUAL)


def under_a_risk_cap() -> ipbc.Result:
    cap = ipbc.Constraint(risk, upper=np.std(RETURNS @ EQUAL))
    return best(sharpe, ipbc.sets.Simplex, subject_to=cap)


def with_minimum_rates() -> ipbc.Result:
    gains = np.random.default_rng(0).exponential(size=(USERS, USERS)) + 30 * np.eye(USERS)
    problem = ipbc.problems.energy_efficiency(gains, 1.0, 1.0, 4.0, 1.0, min_rates=1.2)
    return ipbc.solve(problem, np.ones(USERS))


def with_few_holdings() -> ipbc.Result:
    allowed = ipbc.sets.Sparse(5, within=ipbc.sets.Simplex(), min_magnitude=0.05)
    problem = ipbc.problems.sum_of_ratios(sharpe, allowed, RETURNS)
    return ipbc.multistart(problem, EQUAL, jax.random.key(0))


def as_a_layer(make_set: Callable) -> jax.Array:
    """The gradient of a realised return by the forecasts from which eight portfolios are chosen."""

    def loss(shifts):
        chosen = jax.vmap(lambda shift: best(sharpe, make_set, RETURNS + shift).x)(shifts)
        return -jnp.mean(chosen @ RETURNS[-1])

    shifts = 1e-4 * np.random.default_rng(0).normal(size=(8, 1, ASSETS)).astype(np.float32)
    return jax.jit(jax.grad(loss))(shifts)


# Each job, and its goal in units.
JOBS: dict[str, tuple[Callable, float]] = {
    UNIT: (functools.partial(lbfgs, RETURNS), 1),
    "simplex": (functools.partial(best, sharpe, ipbc.sets.Simplex), 1.2),
    "sector_caps": (functools.partial(best, sharpe, sector_caps), 2),
    "subject_to": (under_a_risk_cap, 2),
    "min_rates": (with_minimum_rates, 2),
    "cvar": (functools.partial(best, over_cvar, ipbc.sets.Simplex), 2.5),
    "drawdown": (functools.partial(best, over_drawdown, ipbc.sets.Simplex), 2.5),
    "few_holdings": (with_few_holdings, 3.5),
    "layer_simplex": (functools.partial(as_a_layer, ipbc.sets.Simplex), 2.5),
    "layer_caps": (functools.partial(as_a_layer, sector_caps), 4),
}


def first_call(job: str) -> tuple[float, float, str]:
    """The seconds on the clock and on the CPU, and what came of the call."""
    jax.devices()  # starting the backend is no part of any job
    wall, cpu = time.perf_counter(), time.process_time()
    outcome = jax.block_until_ready(JOBS[job][0]())
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if isinstance(outcome, ipbc.Result):
        return wall, cpu, f"{outcome.status.name} at {outcome.value:.6g}"
    return wall, cpu, f"a norm of {np.linalg.norm(outcome):.6g}"


def run(quick: bool = False) -> Report:
    jobs = [UNIT, "simplex"] if quick else list(JOBS)
    # The jobs take turns, so that a busy spell slows them alike.
    rounds = [
        {job: in_fresh_process(first_call, job, x64=False) for job in jobs}
        for _ in range(1 if quick else 3)
    ]
    seconds = {job: statistics.median(each[job][0] for each in rounds) for job in jobs}
    report: Report = [
        Row("First solves, float32", job, None, seconds[job], note=rounds[0][job][2])
        for job in jobs
    ]
    return report + [
        Target(f"First call over L-BFGS's: {job}", seconds[job] / seconds[UNIT], JOBS[job][1], True)
        for job in jobs[1:]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_solves", description=__doc__)
    parser.add_argument("job", choices=JOBS)
    job = parser.parse_args().job
    print("{}: {:.2f} s on the clock, {:.2f} s on the CPU; {}".format(job, *first_call(job)))

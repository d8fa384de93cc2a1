"""Each workload's host round trips and factorisations, as a GPU would run it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks import beamforming, power_control, sweeps
from benchmarks.baselines import papers_start
from benchmarks.harness import Report, Row, Target
from benchmarks.round_trips import round_trips

Workload = tuple[str, Callable[..., Any], tuple[Any, ...]]


def _covariance(size: int, samples: int) -> np.ndarray:
    return np.cov(np.random.default_rng(samples).normal(size=(size, samples)))


def searches(quick: bool) -> Iterator[Workload]:
    for size, k in [(300, 10)] if quick else [(300, 10), (2000, 50)]:
        solve, noise = functools.partial(ipbc.sparse_eig, k=k), _covariance(size, 100)
        simulation = ipbc.datasets.sfda(jax.random.key(0), size).matrices()
        yield f"simulation, d = {size}, k = {k}", solve, simulation
        yield f"a covariance of noise, d = {size}, k = {k}", solve, (noise,)
        yield f"two of them, d = {size}, k = {k}", solve, (noise, _covariance(size, 2 * size))


def others() -> Iterator[Workload]:
    def first(cases: dict) -> tuple[dict]:
        return ({name: rows[0] for name, rows in cases.items()},)

    def on_a_polyhedron(rows: jax.Array) -> ipbc.Result:
        polyhedron = ipbc.sets.Polyhedron(rows, np.ones(len(rows)), lower=0.0)
        problem = ipbc.problems.sum_of_ratios(lambda x, _: (x, 1 + x**2), polyhedron)
        return ipbc.solve(problem, np.ones(20))

    def with_quadratic(A: jax.Array, B: jax.Array, W: jax.Array) -> ipbc.Result:
        return ipbc.solve(ipbc.problems.rayleigh_plus_quadratic(A, B, W), np.ones(len(A)))

    printed = functools.partial(ipbc.sparse_eig, k=50, x0=papers_start(2000), method=ipbc.IPBC())
    yield "simulation by IPBC", printed, ipbc.datasets.sfda(jax.random.key(0)).matrices()
    yield "a pencil, d = 20, k = 5", sweeps.one_pencil, first(sweeps.small_pencils(1))
    network = first(power_control.simulated_cases(1))
    yield "a network of 7 users", sweeps.one_network, network
    yield "the same from 32 starts", power_control.best_value, network
    matrices = tuple(_covariance(500, samples) for samples in (500, 1000, 250))
    yield "quadratic plus quotient, d = 500", with_quadratic, matrices
    rows = np.random.default_rng(0).uniform(size=(10, 20))
    yield "a polyhedron in 20 variables", on_a_polyhedron, (rows,)


def beams() -> Iterator[Workload]:
    for users, antennas, power in ((4, 4, 10), (12, 48, 10), (12, 12, 1000)):
        solve = functools.partial(beamforming.best_beams, power=power)
        channels = beamforming.rayleigh(0, 64, users, antennas)
        yield f"sum rate, 64 channels of {users} x {antennas}", solve, (channels,)
    solve = functools.partial(beamforming.best_beams, power=250, per_antenna=True)
    yield "the same at 4 x 4, for each antenna", solve, (beamforming.rayleigh(0, 64, 4, 4),)
    solve = functools.partial(beamforming.best_surface, power=10.0)
    yield "64 surfaces of 100 elements", solve, beamforming.surfaces(64)


def run(quick: bool = False) -> Report:
    counts = {name: round_trips(solve, *args) for name, solve, args in searches(quick)}
    targets = [
        Target(f"A default search: most {name}", max(c[key] for c in counts.values()), goal, True)
        for name, key, goal in (
            ("round trips", "round_trips", 100),
            ("factorisations", "factorisations", 30),
        )
    ]
    counts |= {name: round_trips(solve, *args) for name, solve, args in others()}
    on_polyhedron = counts["a polyhedron in 20 variables"]["round_trips"]
    targets.append(Target("A polyhedron in 20 variables: round trips", on_polyhedron, 150, True))
    radio = {name: round_trips(jax.vmap(solve), *args) for name, solve, args in beams()}
    most = max(each["round_trips"] for each in radio.values())
    targets.append(Target("A batch of beamforming problems: most round trips", most, 200, True))
    counts |= radio
    return [
        *(
            Row("As on a GPU", name, None, None, c["round_trips"], "round trips", note)
            for name, c in counts.items()
            for note in [f"{c['factorisations']} factorisations"]
        ),
        *targets,
    ]

"""A quadratic plus a Rayleigh quotient on the sphere, d = 500, against pymanopt."""

import functools
import statistics

import jax.numpy as jnp
import numpy as np
import pymanopt

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed

SIZE = 500
OPTIMIZERS = ("ConjugateGradient", "TrustRegions", "SteepestDescent")


def instance(seed: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    M, X, W = (rng.normal(size=(n, SIZE)) / n**0.5 for n in (SIZE, 2 * SIZE, SIZE))
    x0 = rng.normal(size=SIZE)
    return M.T @ M, X.T @ X + 0.1 * np.eye(SIZE), W + W.T, x0 / np.linalg.norm(x0)


def with_pymanopt(name: str, A: np.ndarray, B: np.ndarray, W: np.ndarray, x0: np.ndarray) -> float:
    """With exact derivatives that share their products with the cost."""
    sphere = pymanopt.manifolds.Sphere(SIZE)

    @functools.lru_cache(4)
    def parts(point: bytes) -> tuple:
        x = np.frombuffer(point)
        Ax, Bx, Wx = A @ x, B @ x, W @ x
        g = x @ Bx
        rho = x @ Ax / g
        return Bx, Wx, g, rho, 2 * (Ax - rho * Bx) / g

    @pymanopt.function.numpy(sphere)
    def cost(x: np.ndarray) -> float:
        _, Wx, _, rho, _ = parts(x.tobytes())
        return -(x @ Wx + rho)

    @pymanopt.function.numpy(sphere)
    def gradient(x: np.ndarray) -> np.ndarray:
        _, Wx, _, _, slope = parts(x.tobytes())
        return -(2 * Wx + slope)

    @pymanopt.function.numpy(sphere)
    def hessian(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        Bx, _, g, rho, slope = parts(x.tobytes())
        return -2 * (W @ v + (A @ v - rho * (B @ v) - (slope @ v) * Bx - (Bx @ v) * slope) / g)

    problem = pymanopt.Problem(sphere, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
    optimizer = getattr(pymanopt.optimizers, name)(verbosity=0, max_iterations=10_000)
    return -optimizer.run(problem, initial_point=x0).cost


def solved(A: np.ndarray, B: np.ndarray, W: np.ndarray, x0: np.ndarray) -> ipbc.Result:
    return ipbc.solve(ipbc.problems.rayleigh_plus_quadratic(A, B, W), x0)


def with_solve(*case: np.ndarray) -> float:
    return float(solved(*case).value)


def run(quick: bool = False) -> Report:
    instances = [instance(seed) for seed in range(2 if quick else 8)]
    held = [tuple(map(jnp.asarray, each)) for each in instances]

    first = timed(with_solve, *held[0])[1]
    solvers = {"solve": [functools.partial(with_solve, *case) for case in held]}
    for name in OPTIMIZERS:
        calls = [functools.partial(with_pymanopt, name, *case) for case in instances]
        solvers[f"pymanopt {name}"] = calls
    # The solvers take turns on each case, so that a busy spell slows them alike.
    outcomes = [
        [(median_time(call), call()) for call in turn]
        for turn in zip(*solvers.values(), strict=True)
    ]
    ours, *peers = (
        Row("Quadratic plus quotient", name, seconds, None, value, "mean objective")
        for name, (seconds, value) in zip(solvers, np.mean(outcomes, axis=0).tolist(), strict=True)
    )
    ours.first_call = first
    steps = statistics.mean(int(solved(*case).num_steps) for case in held)
    ours.note = f"{steps:.0f} steps"
    best = min(peers, key=lambda row: row.seconds)
    share = round(ours.quality / best.quality, 9)
    return [
        ours,
        *peers,
        Target("Quadratic plus quotient: speed over pymanopt", best.seconds / ours.seconds, 5),
        Target("Quadratic plus quotient: objective over pymanopt", share, 1),
    ]

"""Sum rates, against WMMSE in NumPy and, with a surface, WMMSE alternating with pymanopt."""

import functools

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed

GAIN_TO_STOP = 1e-6


def rayleigh(seed: int, *shape: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def wmmse(
    H: np.ndarray, power: float, X: np.ndarray, most: int = 10**5
) -> tuple[float, np.ndarray]:
    """The rate of the beams H'X, and X. The power is folded into the noise."""
    gram, eye, last = H @ H.conj().T, np.eye(len(H)), 0.0
    for step in range(most + 1):
        heard = gram @ X
        own = heard.diagonal()
        received = (heard.real**2 + heard.imag**2).sum(axis=1) + np.vdot(X, heard).real / power
        receivers = own / received
        weights = 1 / (1 - (receivers.conj() * own).real)
        rate = np.log(weights).sum()
        if rate - last < GAIN_TO_STOP * rate or step == most:
            break
        last, prices = rate, weights * np.abs(receivers) ** 2
        system = prices[:, None] * gram + prices.sum() / power * eye
        X = np.linalg.solve(system, np.diag(weights * receivers))
    return rate, X


def matched_filter(H: jax.Array, power: float) -> jax.Array:
    return H.conj().T * (power / (abs(H) ** 2).sum()) ** 0.5


def best_beams(H: jax.Array, power: float, per_antenna: bool = False) -> ipbc.Result:
    problem = ipbc.problems.sum_rate(H, power, per_antenna=per_antenna)
    return ipbc.solve(problem, matched_filter(H, power))


def best_surface(direct: jax.Array, to: jax.Array, back: jax.Array, power: float) -> ipbc.Result:
    start = {"beams": matched_filter(direct + back @ to, power), "phases": np.ones(len(to))}
    return ipbc.solve(ipbc.problems.surface_sum_rate(direct, to, back, power), start)


def alternating(direct: np.ndarray, to: np.ndarray, back: np.ndarray, power: float) -> float:
    """Steps on the beams, then conjugate gradients on the phases, until neither gains."""
    import pymanopt

    circles, t, X, last = pymanopt.manifolds.ComplexCircle(len(to)), np.ones(len(to)) + 0j, None, 0
    optimizer = pymanopt.optimizers.ConjugateGradient(max_iterations=20, verbosity=0)
    while True:
        H = direct + (back * t) @ to
        rate, X = wmmse(H, power, np.eye(len(H)) if X is None else X, 20)
        if rate - last < GAIN_TO_STOP * rate:
            return rate
        last, W = rate, H.conj().T @ X
        W *= power**0.5 / np.linalg.norm(W)
        fixed, reflected = direct @ W, to @ W

        def levels(t: np.ndarray, fixed=fixed, reflected=reflected) -> tuple[np.ndarray, ...]:
            heard = fixed + (back * t) @ reflected
            total = 1 + (np.abs(heard) ** 2).sum(axis=1)
            return heard, total, total - np.abs(heard.diagonal()) ** 2

        @pymanopt.function.numpy(circles)
        def cost(t: np.ndarray) -> float:
            _, total, rest = levels(t)
            return np.log(rest / total).sum()

        @pymanopt.function.numpy(circles)
        def gradient(t: np.ndarray) -> np.ndarray:
            heard, total, rest = levels(t)
            slopes = heard * (1 / rest - 1 / total)[:, None] - np.diag(heard.diagonal() / rest)
            return 2 * (back.conj() * (slopes @ reflected.conj().T)).sum(axis=0)  # noqa: B023

        problem = pymanopt.Problem(circles, cost, euclidean_gradient=gradient)
        t = optimizer.run(problem, initial_point=t).point
        X = np.linalg.lstsq((direct + (back * t) @ to).conj().T, W)[0]


def _race(
    work: str, ours: tuple, peer: tuple, goals: tuple[float, float], *batches: np.ndarray
) -> Report:
    count, solve = len(batches[0]), jax.jit(jax.vmap(ours[1]))
    result, first = timed(solve, *batches)
    our_time = median_time(lambda: solve(*batches)) / count
    with threadpool_limits(1):  # at these sizes BLAS is quicker on one thread
        rates, their_time = timed(lambda: [*map(peer[1], *batches)])
        if their_time < 3:
            their_time = median_time(lambda: [*map(peer[1], *batches)], 3)
    means, measure = (float(result.value.mean()), float(np.mean(rates))), "mean rate"
    note = f"time a channel; {result.converged.sum()} of {count} converged"
    return [
        Row(work, ours[0], our_time, first, means[0], measure, note),
        Row(work, peer[0], their_time / count, None, means[1], measure, "time a channel"),
        Target(f"{work}: speed over {peer[0]}", their_time / count / our_time, goals[0]),
        Target(f"{work}: share of its rate", means[0] / means[1], goals[1]),
    ]


def downlink(users: int, antennas: int, power: float, count: int) -> Report:
    return _race(
        f"Sum rate, {users} x {antennas} at power {power}",
        ("sum_rate", functools.partial(best_beams, power=power)),
        ("WMMSE", lambda H: wmmse(H, power, np.eye(users))[0]),
        (8, 0.999),
        rayleigh(0, count, users, antennas),
    )


def surfaces(count: int, elements: int = 100) -> tuple[np.ndarray, ...]:
    """With random phases, the reflected path is as strong as the direct one."""
    to = rayleigh(2, count, elements, 4) / elements**0.5
    return rayleigh(1, count, 4, 4), to, rayleigh(3, count, 4, elements)


def with_surface(count: int) -> Report:
    return _race(
        "A surface of 100 elements, 4 x 4 at power 10",
        ("surface_sum_rate", functools.partial(best_surface, power=10.0)),
        ("WMMSE and pymanopt", functools.partial(alternating, power=10.0)),
        (10, 1),
        *surfaces(count),
    )


def run(quick: bool = False) -> Report:
    sizes = [(4, 4, 10)] if quick else [(4, 4, 10), (12, 48, 10), (12, 12, 1000), (12, 6, 1000)]
    report = [row for size in sizes for row in downlink(*size, 8 if quick else 64)]
    return report + with_surface(1 if quick else 8)

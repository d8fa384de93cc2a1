"""Log-det rates of seven cells in complex64 and physical units, against WMMSE in NumPy.

Each base station has four antennas and sends two streams to one user, who has two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed
from ipbc_jax._jax.versions import enable_x64

CELLS, SENDING, RECEIVING = 7, 4, 2
POWER, NOISE = 20.0, 4e-14  # watts; the noise is thermal, over 10 MHz
SPACING = 0.5  # kilometres between base stations
WMMSE_STEPS = 1000


def drops(count: int) -> np.ndarray:
    """H[drop, k, j] leads from station j to user k, with 3GPP's path loss and Rayleigh fading."""
    rng = np.random.default_rng(0)
    stations = SPACING * np.r_[0, np.exp(2j * np.pi * np.arange(6) / 6)]
    reach = np.sqrt(rng.uniform(0.035**2, (SPACING / 2) ** 2, (count, CELLS)))
    users = stations + reach * np.exp(2j * np.pi * rng.random((count, CELLS)))
    loss = 128.1 + 37.6 * np.log10(np.abs(users[:, :, None] - stations))
    fading = rng.normal(size=(*loss.shape, RECEIVING, SENDING, 2)) @ [1, 1j] / np.sqrt(2)
    return (10 ** (-loss / 20)[..., None, None] * fading).astype(np.complex64)


def _adjoint(M: np.ndarray) -> np.ndarray:
    return M.conj().swapaxes(-1, -2)


def _own(M: np.ndarray) -> np.ndarray:
    return M[..., np.arange(CELLS), np.arange(CELLS), :, :]


def matched_filter(H: np.ndarray) -> np.ndarray:
    V = _adjoint(_own(H))
    return V * POWER**0.5 / np.linalg.norm(V, axis=(-2, -1), keepdims=True)


def sum_rate(V: jax.Array, H: jax.Array) -> jax.Array:
    """In nats."""
    heard = jnp.einsum("kjrt,jts->kjrs", H, V)
    covariances = heard @ _adjoint(heard)
    others = ~np.eye(CELLS, dtype=bool)[:, :, None, None]
    rest = jnp.where(others, covariances, 0).sum(axis=1) + NOISE * jnp.eye(RECEIVING)
    return jnp.sum(jnp.linalg.slogdet(rest + _own(covariances))[1] - jnp.linalg.slogdet(rest)[1])


def best_precoders(H: jax.Array, V0: jax.Array) -> ipbc.Result:
    block = ipbc.Block(None, ipbc.sets.Ball(POWER**0.5, axis=(1, 2)))
    return ipbc.solve(ipbc.Problem(block, sum_rate, H), V0)


def wmmse(H: np.ndarray, V: np.ndarray, steps: int = WMMSE_STEPS) -> np.ndarray:
    """The method of Shi, Razaviyayn, Luo and He in complex128, on all drops and cells at once."""
    H, V, count = H.astype(complex) / NOISE**0.5, V.astype(complex), len(H)
    direct, eye = _own(H), np.eye(RECEIVING)
    from_station = H.swapaxes(1, 2).reshape(count, CELLS, -1, SENDING)
    to_user = H.swapaxes(2, 3).reshape(count, CELLS, RECEIVING, -1)
    for _ in range(steps):
        heard = (from_station @ V).reshape(count, CELLS, CELLS, RECEIVING, -1)
        heard, signal = heard.transpose(0, 2, 3, 1, 4).reshape(*to_user.shape[:3], -1), direct @ V
        U = np.linalg.solve(heard @ _adjoint(heard) + eye, signal)
        UW = U @ np.linalg.inv(eye - _adjoint(U) @ signal)
        weighted = (UW @ _adjoint(U) @ to_user).reshape(count, -1, CELLS, SENDING).swapaxes(1, 2)
        values, vectors = np.linalg.eigh(_adjoint(from_station) @ weighted)
        target = _adjoint(direct @ vectors) @ UW
        multiplier = _power_multiplier(values, np.sum(np.abs(target) ** 2, axis=-1))
        V = vectors @ (target / (values + multiplier)[..., None])
    return V


def _power_multiplier(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The least mu >= 0 with sum(energy / (values + mu)^2) <= POWER.

    Newton's method on the reciprocal norm rises to it from below, as in Moré and Sorensen.
    """
    mu = np.maximum(np.max(np.sqrt(energy / POWER) - values, axis=-1, keepdims=True), 0)
    for _ in range(20):
        terms = energy / (values + mu) ** 2
        power = terms.sum(axis=-1, keepdims=True)
        excess = np.maximum(np.sqrt(power / POWER) - 1, 0)
        if excess.max() < 1e-7:
            break
        slope = np.sum(terms / (values + mu), axis=-1, keepdims=True)
        mu = mu + excess * power / np.maximum(slope, np.finfo(float).tiny)
    return mu


def mean_rate(V: np.ndarray, H: np.ndarray) -> float:
    with enable_x64(True):
        return float(jax.vmap(sum_rate)(np.asarray(V, complex), H.astype(complex)).mean())


def run(quick: bool = False) -> Report:
    H = drops(2 if quick else 32)
    V0, solve = matched_filter(H), jax.jit(jax.vmap(best_precoders))
    with enable_x64(False):
        result, first = timed(solve, H, V0)
        our_time = median_time(lambda: solve(H, V0), 3) / len(H)
        converged = np.asarray(result.converged)
    with threadpool_limits(1):  # at these sizes BLAS is quicker on one thread
        their_rate = mean_rate(wmmse(H, V0), H)
        their_time = median_time(lambda: wmmse(H, V0), 1) / len(H)
    work, rate = f"Log-det rates of {CELLS} cells", mean_rate(result.x, H)
    note = f"time a drop; {converged.sum()} of {len(H)} converged"
    return [
        Row(work, "solve", our_time, first, rate, "mean rate", note),
        Row(work, f"WMMSE, {WMMSE_STEPS} steps", their_time, None, their_rate, "mean rate"),
        Target(f"{work}: share converged", converged.mean(), 0.95),
        Target(f"{work}: rate over WMMSE's", rate / their_rate, 1.02),
        Target(f"{work}: speed over WMMSE", their_time / our_time, 1),
    ]

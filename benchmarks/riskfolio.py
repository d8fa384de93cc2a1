"""Mean return over each of Riskfolio's 18 measures of risk in float32, against its weights.

Those weights are optimal to 1e-4, except the tail Gini's, which the optimum beats by 17%.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, data_dir, median_time, timed
from ipbc_jax._jax.versions import enable_x64

ALPHA = 0.05  # the share of days in a tail


def drawdowns(gains: jax.Array) -> jax.Array:
    wealth = jnp.cumsum(gains)
    return jnp.maximum(jax.lax.cummax(wealth), 0) - wealth


def cvar(losses: jax.Array) -> jax.Array:
    return jax.lax.top_k(losses, round(ALPHA * len(losses)))[0].mean()


def gini(gains: jax.Array) -> jax.Array:
    days = len(gains)
    return jnp.sort(gains) @ (2 * np.arange(days) + 1.0 - days) * 2 / (days * (days - 1))


def tail_gini(losses: jax.Array) -> jax.Array:
    """Riskfolio's quadrature: a weighted sum of the CVaRs at 100 levels up to ALPHA."""
    days, levels = len(losses), np.linspace(1e-4, ALPHA, 100)
    widths = np.r_[levels[1:], ALPHA] - np.r_[0, levels[:-1]]
    tails, count = days * levels[:, None], round(ALPHA * days)
    cvars = np.clip(tails - np.arange(count), 0, 1) / tails
    return jax.lax.top_k(losses, count)[0] @ (widths * levels / ALPHA**2 @ cvars)


def root_mean_square(values: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(values**2))


def entropic(losses: jax.Array, z: jax.Array) -> jax.Array:
    """Its least value over z > 0 is the entropic value at risk."""
    return z * (jax.nn.logsumexp(losses / z) - jnp.log(ALPHA * len(losses)))


# Each measure as a function of the daily gains, up to a constant factor.
RISKS: dict[str, Callable] = {
    "MV": jnp.std,
    "MAD": lambda r: jnp.mean(jnp.abs(r - r.mean())),
    "GMD": gini,
    "MSV": lambda r: root_mean_square(jnp.minimum(r - r.mean(), 0)),
    "FLPM": lambda r: jnp.mean(jnp.maximum(-r, 0)),
    "SLPM": lambda r: root_mean_square(jnp.minimum(r, 0)),
    "CVaR": lambda r: cvar(-r),
    "TG": lambda r: tail_gini(-r),
    "WR": lambda r: jnp.max(-r),
    "RG": lambda r: jnp.max(r) - jnp.min(r),
    "CVRG": lambda r: cvar(-r) + cvar(r),
    "TGRG": lambda r: tail_gini(-r) + tail_gini(r),
    "MDD": lambda r: jnp.max(drawdowns(r)),
    "ADD": lambda r: jnp.mean(drawdowns(r)),
    "CDaR": lambda r: cvar(drawdowns(r)),
    "UCI": lambda r: root_mean_square(drawdowns(r)),
}
# The losses of which each entropic measure is taken.
ENTROPIC: dict[str, Callable] = {"EVaR": jnp.negative, "EDaR": drawdowns}


def _ratio(name: str, x: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    gains = R @ x[: R.shape[1]]
    risk = RISKS[name](gains) if name in RISKS else entropic(ENTROPIC[name](gains), x[-1])
    return gains.mean(), risk


def stated(name: str, R: np.ndarray) -> tuple[ipbc.Problem, np.ndarray]:
    """The problem and its start. For an entropic measure, z follows the weights."""
    ones, ratio = np.ones(R.shape[1]), functools.partial(_ratio, name)
    allowed, x0 = ipbc.sets.Simplex(), ones / len(ones)
    if name in ENTROPIC:
        allowed = ipbc.sets.Polyhedron(A_eq=np.r_[ones, 0], b_eq=1.0, lower=np.r_[0 * ones, 1e-6])
        x0 = np.r_[x0, 0.01]
    return ipbc.problems.sum_of_ratios(ratio, allowed, R), x0


def ratio_at(name: str, w: np.ndarray, R: np.ndarray) -> float:
    """In float64, and with the best z for these weights."""
    with enable_x64(True):
        gains = jnp.asarray(R @ np.asarray(w, float))
        if name in RISKS:
            return float(gains.mean() / RISKS[name](gains))
        losses = ENTROPIC[name](gains)
        least = optimize.minimize_scalar(
            lambda log_z: float(entropic(losses, np.exp(log_z))), bounds=(-20, 2)
        )
        return float(gains.mean() / least.fun)


def compared(name: str, R: np.ndarray, stored: np.ndarray) -> Report:
    with enable_x64(False):
        solve = functools.partial(ipbc.solve, *stated(name, R))
        result, first = timed(solve)
        seconds = median_time(solve, 1)
    ours, theirs = (ratio_at(name, w, R) for w in (np.asarray(result.x)[: len(stored)], stored))
    work, note = f"Mean over {name}", f"{result.status.name} in {result.num_steps} steps"
    return [
        Row(work, "solve", seconds, first, ours, note=note),
        Row(work, "Riskfolio's weights", quality=theirs),
        Target(f"{work}: share of the stored weights' ratio lost", 1 - ours / theirs, 1e-4, True),
    ]


def run(quick: bool = False) -> Report:
    data = np.load(data_dir() / "riskfolio_ratios.npz")
    names = ["MV", "EVaR"] if quick else [*RISKS, *ENTROPIC]
    return [entry for name in names for entry in compared(name, data["returns"], data[name])]

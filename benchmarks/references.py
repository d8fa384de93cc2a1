"""Optima in float64 from NumPy and SciPy alone, against which `solve` is judged."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

BINDING = 1e-9  # SLSQP meets a linear constraint that binds far more closely than this


def sharpe_on_a_cone(mean: np.ndarray, cov: np.ndarray, G: np.ndarray) -> float:
    """The largest mean'y / sqrt(y' cov y) with G y >= 0, given that it is positive.

    With cov = L L', duality makes it the least norm of L^-1 (mean + G'u) over u >= 0.
    """
    L = np.linalg.cholesky(cov)
    A, b = (linalg.solve_triangular(L, M, lower=True) for M in (G.T, -mean))
    return optimize.nnls(A / np.linalg.norm(A, axis=0), b, maxiter=100 * len(G))[1]


def linear_programme(cost: np.ndarray, **constraints: object) -> optimize.OptimizeResult:
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(cost, **constraints, options=tolerances)
    if not found.success:
        raise RuntimeError(f"linprog failed: {found.message}")
    return found


def linear_fractional(c, c0, d, d0, A, b, upper) -> float:
    """The largest (c'x + c0) / (d'x + d0) with A x <= b in [0, upper], by Charnes and Cooper."""
    n = len(c)
    A_ub = np.block([[A, -b[:, None]], [np.eye(n), np.full((n, 1), -upper)]])
    scaled = {"A_ub": A_ub, "b_ub": np.zeros(len(A_ub)), "A_eq": [np.append(d, d0)], "b_eq": [1]}
    return -linear_programme(-np.append(c, c0), **scaled).fun


def mean_over_cvar(returns: np.ndarray, tail: int) -> float:
    """Long only, by the linear programme of Rockafellar and Uryasev at a mean of 1."""
    days, n = returns.shape
    found = linear_programme(
        np.r_[np.zeros(n), 1, np.full(days, 1 / tail)],
        A_ub=np.c_[-returns, -np.ones(days), -np.eye(days)],
        b_ub=np.zeros(days),
        A_eq=[np.r_[returns.mean(axis=0), np.zeros(days + 1)]],
        b_eq=[1],
        bounds=[(0, None)] * n + [(None, None)] + [(0, None)] * days,
    )
    return 1 / found.fun


def mean_over_drawdown(returns: np.ndarray) -> float:
    """Long only and uncompounded, with the first peak at the end of the first day."""
    days, n = returns.shape
    growth = np.c_[-returns[1:], np.zeros(days - 1), -np.diff(np.eye(days), axis=0)]
    deepest = np.c_[np.zeros((days, n)), -np.ones(days), np.eye(days)]
    found = linear_programme(
        np.r_[np.zeros(n), 1, np.zeros(days)],
        A_ub=np.r_[growth, deepest],
        b_ub=np.zeros(2 * days - 1),
        A_eq=[np.r_[returns.mean(axis=0), np.zeros(days + 1)]],
        b_eq=[1],
    )
    return 1 / found.fun


def mean_over_entropic_drawdown(returns: np.ndarray, tail: float) -> float:
    """By Kelley's cutting planes. The risk is convex and homogeneous, so each passes through 0."""
    days, n = returns.shape
    wealth, mean = returns.cumsum(axis=0), returns.mean(axis=0)
    y, cuts, best = np.ones(n) / mean.sum(), [], np.inf
    while True:
        path = wealth @ y
        peaks = np.maximum.accumulate(np.arange(days) * (path == np.maximum.accumulate(path)))
        rows = wealth[peaks] - wealth

        def risk(log_z: float, falls: np.ndarray = rows @ y) -> float:
            return np.exp(log_z) * (special.logsumexp(falls / np.exp(log_z)) - np.log(tail))

        least = optimize.minimize_scalar(risk, bounds=(-10, 10), options={"xatol": 1e-9})
        cuts.append(np.r_[special.softmax(rows @ y / np.exp(least.x)) @ rows, -1])
        found = linear_programme(
            np.eye(n + 1)[n], A_ub=cuts, b_ub=np.zeros(len(cuts)), A_eq=[np.r_[mean, 0]], b_eq=[1]
        )
        y, best = found.x[:n], min(best, least.fun)
        if best - found.fun < 1e-6 * best:
            return 1 / best


def roots_over_a_price(worth: np.ndarray, price: np.ndarray) -> float:
    """The largest worth'sqrt(w) / (1 + price'w) on the simplex.

    At a ratio t and a multiplier y, sqrt(w) = worth / (2 (t price + y)). The least price is taken
    out of y, so that it is positive.
    """

    def surplus(t: float) -> float:
        def root(log_y: float) -> np.ndarray:
            return worth / (2 * (t * (price - price.min()) + np.exp(log_y)))

        u = root(optimize.brentq(lambda log_y: np.sum(root(log_y) ** 2) - 1, -20, 20))
        return worth @ u - t * (1 + price @ u**2)

    return optimize.brentq(surplus, 0, worth.sum())


def nonnegative_lasso(X: np.ndarray, y: np.ndarray, weight: float) -> float:
    """The least |X b - y|^2 + weight sum(b) over b >= 0. A shift of y takes up the linear term."""
    norms = np.linalg.norm(X, axis=0)
    shift = np.linalg.lstsq((X / norms).T, weight / 2 / norms)[0]
    b = optimize.nnls(X / norms, y - shift)[0] / norms
    return np.sum((X @ b - y) ** 2) + weight * b.sum()


def slsqp(loss: Callable, x0: np.ndarray, bounds: list, constraints: list[dict]) -> np.ndarray:
    """A minimiser of `loss`, which returns its gradient too. A restart renews the Hessian."""
    settings = {"jac": True, "method": "SLSQP", "bounds": bounds, "constraints": constraints}
    for _ in range(3):
        x0 = optimize.minimize(loss, x0, **settings, options={"ftol": 1e-14, "maxiter": 500}).x
    return x0


def linear(kind: str, A: np.ndarray, b: np.ndarray | float) -> dict:
    """A x = b or A x <= b, as SLSQP takes it."""
    A = np.atleast_2d(A)
    return {"type": kind, "fun": lambda x: b - A @ x, "jac": lambda x: -A}


def sharpe_under_a_variance_cap(mean: np.ndarray, cov: np.ndarray, cap: float) -> np.ndarray:
    """The long-only weights. The ratio is pseudoconcave, so a local maximum is global."""

    def loss(w):
        risk = np.sqrt(w @ cov @ w)
        return -mean @ w / risk, (mean @ w) * (cov @ w) / risk**3 - mean / risk

    n = len(mean)
    capped = {
        "type": "ineq",
        "fun": lambda w: 1 - w @ cov @ w / cap,
        "jac": lambda w: -2 * cov @ w / cap,
    }
    return slsqp(loss, np.ones(n) / n, [(0, 1)] * n, [linear("eq", np.ones(n), 1), capped])


def rebalanced(mean, cov, held, cost, turnover=None, sectors=None, cap=None) -> np.ndarray:
    """The long-only weights with the best Sharpe ratio net of a proportional trading cost.

    Purchases and sales are separate variables, which makes the problem smooth.
    """
    n = len(mean)
    trade = np.c_[np.eye(n), -np.eye(n)]

    def loss(z):
        w = held + trade @ z
        gain, risk = mean @ w - cost * z.sum(), np.sqrt(w @ cov @ w)
        return -gain / risk, (gain * cov @ w / risk**2 - mean) @ trade / risk + cost / risk

    limits = [linear("eq", trade.sum(axis=0), 1 - held.sum())]
    if turnover is not None:
        limits.append(linear("ineq", np.ones(2 * n), turnover))
    if sectors is not None:
        limits.append(linear("ineq", sectors @ trade, cap - sectors @ held))
    bounds = [(0, 1)] * n + [(0, max(weight, 0)) for weight in held]
    return held + trade @ slsqp(loss, np.zeros(2 * n), bounds, limits)


def rebalancing_jacobian(mean, cov, held, cost, turnover=None, sectors=None, cap=None):
    """The derivative of the weights of `rebalanced` by the means, with the active set held.

    On the traded assets, mean - cost sign - theta cov w is a combination of the binding
    constraints' normals, where theta is the net gain over the variance.
    """
    w, n = rebalanced(mean, cov, held, cost, turnover, sectors, cap), len(mean)
    free, sign = (w > BINDING) & (np.abs(w - held) > BINDING), np.sign(w - held)
    normals = [np.ones(n)]
    if turnover is not None and np.abs(w - held).sum() > turnover - BINDING:
        normals.append(sign)
    if sectors is not None:
        normals.extend(sectors[sectors @ w > cap - BINDING])
    if not free.any():
        return np.zeros((n, n))
    Z = np.eye(n)[:, free] @ linalg.null_space(np.array(normals)[:, free])
    exposure, variance = cov @ w, w @ cov @ w
    theta = (mean @ w - cost * np.abs(w - held).sum()) / variance
    theta_by_w = (mean - cost * sign - 2 * theta * exposure) / variance
    by_w = theta * cov + np.outer(exposure, theta_by_w)
    by_mean = np.eye(n) - np.outer(exposure, w) / variance
    return Z @ np.linalg.solve(Z.T @ by_w @ Z, Z.T @ by_mean)


def max_min_sinr(gains: np.ndarray, noise: float, budget: float) -> float:
    """Under a total power, the optimum is the reciprocal of a Perron root."""
    direct = np.diag(gains)
    coupling = (gains - np.diag(direct) + noise / budget) / direct[:, None]
    return 1 / np.linalg.eigvals(coupling).real.max()


def _uplink_gains(channels: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Each user's SINR for a unit of its own power, with the best receivers and unit noise."""
    heard = np.einsum("k,ki,kj->kij", powers, channels.conj(), channels)
    rest = np.eye(channels.shape[1]) + np.einsum("kl,lij->kij", 1 - np.eye(len(powers)), heard)
    return np.einsum("ki,kij,kj->k", channels, np.linalg.inv(rest), channels.conj()).real


def _fixed_point(update: Callable, x: np.ndarray) -> np.ndarray:
    for _ in range(10_000):
        x, previous = (x + update(x)) / 2, x
        if np.allclose(x, previous, rtol=1e-11, atol=0):
            return x
    raise RuntimeError("The uplink powers did not settle.")


def least_beam_power(channels: np.ndarray, noise: float, sinr: float) -> float:
    """The least power that gives every user this SINR, which is that of the dual uplink."""
    scaled = channels / np.sqrt(noise)
    return _fixed_point(lambda q: sinr / _uplink_gains(scaled, q), np.zeros(len(scaled))).sum()


def max_min_beam_sinr(channels: np.ndarray, noise: float, power: float) -> float:
    """The SINR that every user can have at this total power, from the dual uplink."""
    scaled = channels / np.sqrt(noise)

    def balanced(q):
        needed = 1 / _uplink_gains(scaled, q)
        return power * needed / needed.sum()

    q = _fixed_point(balanced, np.zeros(len(scaled)))
    return np.min(q * _uplink_gains(scaled, q))


def efficiency_under_a_budget(gains: np.ndarray, circuit: float, top: float, budget: float):
    """The largest sum log(1 + gains p) / (circuit + sum p), by a search on the water level."""

    def powers(level):
        return np.clip(level - 1 / gains, 0, top)

    def ratio(level):
        return np.log1p(gains * powers(level)).sum() / (circuit + powers(level).sum())

    highest = top + 1 / gains.min()
    level = optimize.brentq(lambda level: powers(level).sum() - budget, 0, highest, xtol=1e-15)
    if level * ratio(level) > 1:  # the budget does not bind, so the level is 1 / ratio
        level = optimize.brentq(lambda level: level * ratio(level) - 1, 0, level, xtol=1e-15)
    return ratio(level)


def least_deviation(X: np.ndarray, y: np.ndarray, is_largest: bool) -> float:
    """The least possible largest entry of |X b - y|, or the least possible sum."""
    limits = np.ones((len(y), 1)) if is_largest else np.eye(len(y))
    cost = np.r_[np.zeros(X.shape[1]), np.ones(limits.shape[1])]
    rows = np.block([[X, -limits], [-X, -limits]])
    return optimize.linprog(cost, rows, np.r_[y, -y], bounds=(None, None)).fun

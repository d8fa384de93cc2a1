"""Seeded families of problems with known optima: how often is the status of `solve` wrong?

A false verdict is CONVERGED away from the optimum, or a claim that the problem is unbounded or
infeasible, which none here is. The data are rounded to float32 before the optimum is computed, so
both precisions solve the same problems. Run one family by `python -m benchmarks.families NAME`.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import ipbc_jax as ipbc
from benchmarks import references
from benchmarks.harness import Report, Row, Target
from ipbc_jax._jax.versions import enable_x64

RELATIVE_ERROR = {np.dtype("float32"): 2e-3, np.dtype("float64"): 1e-5}
CONVERGED_SHARE = 0.98
Data = dict[str, np.ndarray]
Case = tuple[Data, float]


@dataclasses.dataclass(frozen=True)
class Family:
    """`draw` gives one case's data and optimum, and `count` cases make the benchmark."""

    draw: Callable[[np.random.Generator], Case]
    solve: Callable[[Data], ipbc.Result]
    count: int = 60


class Verdicts(NamedTuple):
    """The results and optima of many cases, and masks of the false and the unsolved."""

    result: ipbc.Result
    right: np.ndarray
    false: np.ndarray
    unsolved: np.ndarray


def cast(array: np.ndarray, dtype: type) -> np.ndarray:
    """In this precision, and complex if it was."""
    return np.asarray(
        array, np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype
    )


def rounded(**data: object) -> Data:
    """Arrays in float64 whose entries float32 holds exactly."""
    return {name: cast(cast(array, np.float32), np.float64) for name, array in data.items()}


def _equal_weights(like: jax.Array) -> jax.Array:
    return jnp.full_like(like, 1 / like.size)


def _solve(ratio: Callable, allowed: object, data: Data, x0: jax.Array, **options) -> ipbc.Result:
    return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, allowed, data, **options), x0)


# Portfolios


def sharpe(w: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    return data["mean"] @ w, jnp.sqrt(w @ data["cov"] @ w)


def variance(w: jax.Array, data: Data) -> jax.Array:
    return w @ data["cov"] @ w


def turnover(w: jax.Array, data: Data) -> jax.Array:
    return jnp.abs(w - data["held"]).sum()


def net_sharpe(w: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    gain, risk = sharpe(w, data)
    return gain - data["cost"] * turnover(w, data), risk


def _long_only(data: Data) -> float:
    return references.sharpe_on_a_cone(data["mean"], data["cov"], np.eye(len(data["mean"])))


def _market(rng: np.random.Generator, n: int) -> Data:
    """Yearly and well conditioned, with positive means."""
    F = rng.normal(0.05, 0.08, (n, 3))
    cov = F @ F.T + np.diag(rng.uniform(0.05, 0.3, n) ** 2)
    return rounded(mean=rng.uniform(0.02, 0.15, n), cov=cov)


def _holdings(rng: np.random.Generator, n: int) -> np.ndarray:
    """Multiples of 1/1024, whose sum is exactly 1 in any precision."""
    return rng.multinomial(1024, rng.dirichlet(np.ones(n))) / 1024


def _factor_market(rng, n=15, factors=3, specific=4e-6, cap=1.0) -> Case:
    F = 0.15 * rng.normal(size=(n, factors))
    data = rounded(mean=rng.normal(0.05, 0.05, n), cov=F @ F.T + specific * np.eye(n), cap=cap)
    cone = np.r_[np.eye(n), data["cap"] - np.eye(n)] if cap < 1 else np.eye(n)
    return data, references.sharpe_on_a_cone(data["mean"], data["cov"], cone)


def _with_caps(data: Data) -> ipbc.Result:
    ones = jnp.ones_like(data["mean"])
    allowed = ipbc.sets.Polyhedron(A_eq=ones, b_eq=1.0, lower=0.0, upper=data["cap"])
    return _solve(sharpe, allowed, data, _equal_weights(ones))


def _on_a_simplex(data: Data, ratio: Callable = sharpe, **options) -> ipbc.Result:
    return _solve(ratio, ipbc.sets.Simplex(), data, _equal_weights(data["mean"]), **options)


def _market_with_cash(rng: np.random.Generator, n: int = 15) -> Case:
    market, scale = _market(rng, n), np.ones(n)
    scale[0] = 10 ** rng.uniform(-5, -2)
    mean = market["mean"] * scale * np.r_[rng.uniform(0.5, 3), np.ones(n - 1)]
    data = rounded(mean=mean, cov=market["cov"] * np.outer(scale, scale), cap=1.0)
    return data, _long_only(data)


def _market_in_mixed_units(rng: np.random.Generator, n: int = 10, cap: float = 0.25) -> Case:
    """The variables count shares, whose prices span six decades; so does the ratio's unit."""
    market, price = _market(rng, n), 10 ** rng.uniform(-3, 3, n)
    mean = market["mean"] * price * 10 ** rng.uniform(-3, 3)
    cov = market["cov"] * np.outer(price, price)
    data = rounded(mean=mean, cov=cov, price=price, most=cap / price)
    price = data["price"]
    cone = np.r_[np.eye(n), (data["most"] * price)[:, None] - np.eye(n)]
    in_weights = data["mean"] / price, data["cov"] / np.outer(price, price)
    return data, references.sharpe_on_a_cone(*in_weights, cone)


def _in_shares(data: Data) -> ipbc.Result:
    allowed = ipbc.sets.Polyhedron(A_eq=data["price"], b_eq=1.0, lower=0.0, upper=data["most"])
    return _solve(sharpe, allowed, data, _equal_weights(data["price"]) / data["price"])


def _market_with_a_risk_cap(rng: np.random.Generator, n: int = 10) -> Case:
    """The cap lies above the least variance, and in most cases below that of the best weights."""
    data = _market(rng, n)
    least = references.sharpe_on_a_cone(np.ones(n), data["cov"], np.eye(n)) ** -2
    free = variance(references.sharpe_under_a_variance_cap(**data, cap=1.0), data)
    data |= rounded(cap=least + rng.uniform(0.1, 1.2) * (free - least))
    w = references.sharpe_under_a_variance_cap(**data)
    return data, data["mean"] @ w / np.sqrt(variance(w, data))


def _under_a_risk_cap(data: Data) -> ipbc.Result:
    return _on_a_simplex(data, subject_to=ipbc.Constraint(variance, upper=data["cap"]))


def _plain_market(rng: np.random.Generator, n: int = 8) -> Case:
    data = _market(rng, n)
    return data, _long_only(data)


def _without_leverage(data: Data) -> ipbc.Result:
    """Signs are free, but a sum of 1 and a gross exposure of 1 leave no room for a short sale."""
    ones = jnp.ones_like(data["mean"])
    gross = ipbc.Constraint(lambda w, _: jnp.abs(w).sum(), upper=1.0)
    allowed = ipbc.sets.Polyhedron(A_eq=ones, b_eq=1.0)
    return _solve(sharpe, allowed, data, _equal_weights(ones), subject_to=gross)


def _frozen_market(rng: np.random.Generator, n: int = 8) -> Case:
    data = _market(rng, n) | rounded(held=_holdings(rng, n))
    return data, data["mean"] @ data["held"] / np.sqrt(variance(data["held"], data))


def _without_turnover(data: Data) -> ipbc.Result:
    return _on_a_simplex(data, subject_to=ipbc.Constraint(turnover, upper=0.0))


def _market_with_a_cost(rng: np.random.Generator, n: int = 12) -> Case:
    trading = {"cost": 10 ** rng.uniform(-3, -1.5), "turnover": rng.uniform(0.1, 1.0)}
    data = _market(rng, n) | rounded(held=_holdings(rng, n), **trading)
    w = references.rebalanced(**data)
    gain = data["mean"] @ w - data["cost"] * np.abs(w - data["held"]).sum()
    return data, gain / np.sqrt(variance(w, data))


def _under_a_cost(data: Data) -> ipbc.Result:
    limit = ipbc.Constraint(turnover, upper=data["turnover"])
    return _solve(net_sharpe, ipbc.sets.Simplex(), data, data["held"], subject_to=limit)


DAYS, TAIL = 120, 6


def _daily_returns(rng: np.random.Generator, optimum: Callable, n: int = 10) -> Case:
    returns = 0.01 * (rng.standard_t(5, (DAYS, n)) + rng.standard_t(5, (DAYS, 1)))
    data = rounded(returns=returns - returns.mean(axis=0) + rng.uniform(1e-4, 2e-3, n))
    return data, optimum(data["returns"])


def over_cvar(w: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    gains = data["returns"] @ w
    return gains.mean(), jax.lax.top_k(-gains, TAIL)[0].mean()


def over_drawdown(w: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    gains = data["returns"] @ w
    wealth = jnp.cumsum(gains)
    return gains.mean(), jnp.max(jax.lax.cummax(wealth) - wealth)


def _entropic(data: Data) -> ipbc.Result:
    """The entropic drawdown at risk is the least of this risk over z, which follows the weights."""

    def ratio(x, data):
        gains, z = data["returns"] @ x[:-1], x[-1]
        wealth = jnp.cumsum(gains)
        falls = jax.lax.cummax(wealth) - wealth
        return gains.mean(), z * (jax.nn.logsumexp(falls / z) - jnp.log(DAYS / 4))

    w = _equal_weights(data["returns"][0])
    ones = np.ones(w.size)
    allowed = ipbc.sets.Polyhedron(A_eq=np.r_[ones, 0], b_eq=1.0, lower=np.r_[0 * ones, 1e-6])
    return _solve(ratio, allowed, data, jnp.append(w, 0.01))


def _over_scenarios(ratio: Callable, data: Data) -> ipbc.Result:
    return _solve(ratio, ipbc.sets.Simplex(), data, _equal_weights(data["returns"][0]))


# Linear ratios

SIDE = 4.0


def linear_ratio(x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    return data["c"] @ x + data["c0"], data["d"] @ x + data["d0"]


def _integer_programme(rng: np.random.Generator, n: int, d0: float) -> Case:
    """The origin is feasible, and about half of the constraints pass through it."""
    data = rounded(
        c=rng.integers(-5, 6, n),
        c0=rng.integers(-3, 4),
        d=rng.integers(0, 4, n),
        d0=d0,
        A=rng.integers(-3, 4, (n, n)),
        b=rng.integers(0, 2, n),
    )
    return data, references.linear_fractional(**data, upper=SIDE)


def _distant_programme(rng: np.random.Generator, n: int = 90, m: int = 60) -> Case:
    """It has an interior, and the start violates nearly every constraint."""
    A, inside = rng.normal(0.5, 1.7, (m, n)), rng.random(n) * (rng.random(n) < 0.4)
    b = A @ inside + rng.uniform(0.5, 1.5, m)
    d = rng.random(n) * rng.integers(2)
    data = rounded(c=rng.normal(0.5, 1, n), c0=20.0, d=d, d0=1.0, A=A, b=b)
    return data, references.linear_fractional(**data, upper=SIDE)


def on_a_polytope(data: Data) -> ipbc.Result:
    allowed = ipbc.sets.Polyhedron(data["A"], data["b"], lower=0.0, upper=SIDE)
    return _solve(linear_ratio, allowed, data, jnp.ones_like(data["c"]))


def _ratio_on_a_ball(rng: np.random.Generator, n: int = 12) -> Case:
    """The denominator's least value is between a thousandth of its constant and a half."""
    radius, d = 10 ** rng.uniform(-2, 2), rng.normal(size=n)
    d0 = radius * np.linalg.norm(d) * (1 + 10 ** rng.uniform(-3, 0))
    data = rounded(c=rng.normal(size=n), c0=radius * rng.uniform(), d=d, d0=d0, radius=radius)

    def dinkelbach(t):
        reach = data["radius"] * np.linalg.norm(data["c"] - t * data["d"])
        return reach + data["c0"] - t * data["d0"]

    return data, optimize.brentq(dinkelbach, 0, 1e9, xtol=1e-14)


def _utilities(rng: np.random.Generator, n: int = 10) -> Case:
    """Some shares are tiny at the optimum, yet none is zero, where a root's slope is infinite."""
    data = rounded(worth=10 ** rng.uniform(-2, 2, n), price=rng.uniform(0.1, 2, n))
    return data, references.roots_over_a_price(**data)


def _roots(data: Data) -> ipbc.Result:
    def ratio(w, data):
        return data["worth"] @ jnp.sqrt(w), 1 + jnp.abs(data["price"] @ w)

    return _solve(ratio, ipbc.sets.Simplex(), data, _equal_weights(data["price"]))


def _on_a_ball(data: Data) -> ipbc.Result:
    return _solve(linear_ratio, ipbc.sets.Ball(data["radius"]), data, jnp.zeros_like(data["c"]))


def _flat_quadratic(rng: np.random.Generator, radius: float = 100.0) -> Case:
    """Two variables have no curvature, and slopes of unlike sizes, so the ball binds."""
    data = rounded(
        curvatures=np.r_[0, 0, 10 ** rng.uniform(0, 4), 1],
        slopes=rng.normal(size=4) * np.r_[1, 10 ** rng.uniform(-4, 0), 1, 1],
        radius=radius,
    )

    def x(log_multiplier: float) -> np.ndarray:
        return data["slopes"] / (data["curvatures"] + np.exp(log_multiplier))

    best = x(optimize.brentq(lambda t: np.linalg.norm(x(t)) - radius, -40, 40))
    return data, data["slopes"] @ best - data["curvatures"] @ best**2 / 2


def _quadratic_on_a_ball(data: Data) -> ipbc.Result:
    def quadratic(x, data):
        return data["slopes"] @ x - data["curvatures"] @ x**2 / 2, 1.0

    return _solve(quadratic, ipbc.sets.Ball(data["radius"]), data, jnp.zeros_like(data["slopes"]))


def _quotient_in_mixed_units(rng: np.random.Generator, n: int = 15) -> Case:
    """Fisher's discriminant, of features whose units span four decades."""
    market, unit = _market(rng, n), 10 ** rng.uniform(-2, 2, n)
    data = rounded(mean=market["mean"] * unit, cov=market["cov"] * np.outer(unit, unit))
    mean, cov = data["mean"] / unit, data["cov"] / np.outer(unit, unit)
    return data, mean @ np.linalg.solve(cov, mean)


def _on_a_sphere(data: Data) -> ipbc.Result:
    def quotient(x, data):
        return (data["mean"] @ x) ** 2, variance(x, data)

    return _solve(quotient, ipbc.sets.Sphere(), data, jnp.ones_like(data["mean"]))


# Fits, whose variables have an open side


def _observations(rng: np.random.Generator, optimum: Callable, n: int = 5) -> Case:
    X = np.c_[np.ones(30), rng.normal(size=(30, n - 1))]
    data = rounded(X=X, y=10 ** rng.uniform(-2, 2) * (rng.normal(size=30) + 2 * X[:, 1]))
    return data, optimum(**data)


def _features_in_mixed_units(rng: np.random.Generator, n: int, decades: int = 6) -> Case:
    X = rng.normal(size=(2 * n, n))
    y = X @ rng.uniform(-0.3, 1, n) + rng.normal(size=2 * n)
    data = rounded(X=X * 10 ** rng.uniform(-decades / 2, decades / 2, n), y=y)
    return data, optimize.nnls(data["X"] / np.abs(data["X"]).max(axis=0), data["y"])[1] ** 2


def _penalised_features(rng: np.random.Generator, n: int = 8) -> Case:
    data = _features_in_mixed_units(rng, n, decades=5)[0] | rounded(weight=rng.uniform(0.1, 1))
    return data, references.nonnegative_lasso(**data)


def _squares(errors: jax.Array) -> jax.Array:
    return errors @ errors


def _lasso(data: Data) -> ipbc.Result:
    return _fit(_squares, ipbc.sets.Box(0, None), data, penalty=ipbc.penalties.L1(data["weight"]))


def _fit(loss: Callable, allowed: object, data: Data, **options) -> ipbc.Result:
    def ratio(b, data):
        return loss(data["X"] @ b - data["y"]), 1.0

    return _solve(ratio, allowed, data, jnp.ones_like(data["X"][0]), minimize=True, **options)


# Radio


def link_sinr(p: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    direct = jnp.diag(data["gains"])
    return direct * p, (data["gains"] - jnp.diag(direct)) @ p + data["noise"]


def _links(rng: np.random.Generator, n: int) -> Case:
    data = rounded(gains=10.0 ** rng.integers(-6, 1, (n, n)), noise=1e-6)
    return data, references.max_min_sinr(**data, budget=1.0)


def worst_link(data: Data) -> ipbc.Result:
    problem = ipbc.problems.max_min_of_ratios(link_sinr, ipbc.sets.BudgetBox(0, None, 1.0), data)
    return ipbc.solve(problem, _equal_weights(data["gains"][0]))


def _subcarriers(rng: np.random.Generator, n: int = 16) -> Case:
    powers = {"circuit": 10 ** rng.uniform(-2, 1), "top": 0.2, "budget": rng.uniform(0.1, 1.0)}
    data = rounded(gains=10 ** rng.uniform(-1, 5, n), **powers)
    return data, references.efficiency_under_a_budget(**data)


def _efficiency(data: Data) -> ipbc.Result:
    def ratio(p, data):
        return jnp.log1p(data["gains"] * p).sum(), data["circuit"] + p.sum()

    allowed = ipbc.sets.BudgetBox(0, data["top"], data["budget"])
    return _solve(ratio, allowed, data, data["budget"] * _equal_weights(data["gains"]))


def beam_sinr(W: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    heard = jnp.abs(data["channels"] @ W) ** 2
    signal = jnp.diag(heard)
    return signal, (heard - jnp.diag(signal)).sum(axis=1) + data["noise"]


def _downlink(rng: np.random.Generator, optimum: Callable, **goal: float) -> Case:
    """Three users of four antennas, with path losses from 100 to 140 dB."""
    fading = rng.normal(size=(3, 4, 2)) @ [1, 1j] / np.sqrt(2)
    data = rounded(channels=10 ** rng.uniform(-7, -5, (3, 1)) * fading, noise=1e-13, **goal)
    return data, optimum(**data)


def _matched_filter(data: Data) -> jax.Array:
    """Beams of total power 1."""
    beams = data["channels"].conj().T
    return beams / jnp.linalg.norm(beams).astype(beams.dtype)


def worst_beam(data: Data) -> ipbc.Result:
    radius, beams = jnp.sqrt(data["power"]), _matched_filter(data)
    problem = ipbc.problems.max_min_of_ratios(beam_sinr, ipbc.sets.Ball(radius), data)
    return ipbc.solve(problem, radius.astype(beams.dtype) * beams)


def least_power(data: Data) -> ipbc.Result:
    def power(W, data):
        return jnp.sum(jnp.abs(W) ** 2), 1.0

    served = ipbc.Constraint(lambda W, data: jnp.divide(*beam_sinr(W, data)), lower=data["sinr"])
    return _solve(power, None, data, _matched_filter(data), minimize=True, subject_to=served)


_with = functools.partial
FAMILIES = {
    "sharpe_caps": Family(_with(_factor_market, cap=0.15), _with_caps),
    "sharpe_caps_40": Family(
        _with(_factor_market, n=40, factors=5, specific=1e-4, cap=0.05), _with_caps
    ),
    "sharpe_simplex": Family(_factor_market, _on_a_simplex),
    "sharpe_simplex_40": Family(
        _with(_factor_market, n=40, factors=5, specific=1e-4), _on_a_simplex
    ),
    "sharpe_cash": Family(_market_with_cash, _on_a_simplex),
    "mixed_units": Family(_market_in_mixed_units, _in_shares),
    "risk_cap": Family(_market_with_a_risk_cap, _under_a_risk_cap),
    "no_leverage": Family(_plain_market, _without_leverage),
    "no_turnover": Family(_frozen_market, _without_turnover),
    "trading_cost": Family(_market_with_a_cost, _under_a_cost),
    "cvar": Family(
        _with(_daily_returns, optimum=_with(references.mean_over_cvar, tail=TAIL)),
        _with(_over_scenarios, over_cvar),
    ),
    "drawdown": Family(
        _with(_daily_returns, optimum=references.mean_over_drawdown),
        _with(_over_scenarios, over_drawdown),
    ),
    "entropic_drawdown": Family(
        _with(
            _daily_returns,
            optimum=_with(references.mean_over_entropic_drawdown, tail=DAYS / 4),
            n=6,
        ),
        _entropic,
    ),
    "linear": Family(_with(_integer_programme, n=3, d0=1.0), on_a_polytope, 300),
    "linear_steep": Family(_with(_integer_programme, n=3, d0=1e-3), on_a_polytope, 300),
    "linear_8": Family(_with(_integer_programme, n=8, d0=1.0), on_a_polytope, 200),
    "linear_steep_8": Family(_with(_integer_programme, n=8, d0=1e-3), on_a_polytope, 200),
    "linear_distant": Family(_distant_programme, on_a_polytope),
    "minimax_fit": Family(
        _with(_observations, optimum=_with(references.least_deviation, is_largest=True)),
        _with(_fit, lambda errors: jnp.abs(errors).max(), None),
    ),
    "absolute_fit": Family(
        _with(_observations, optimum=_with(references.least_deviation, is_largest=False)),
        _with(_fit, lambda errors: jnp.abs(errors).sum(), None),
    ),
    "nonnegative_fit": Family(
        _with(_features_in_mixed_units, n=150), _with(_fit, _squares, ipbc.sets.Box(0, None))
    ),
    "nonnegative_fit_wide": Family(
        _with(_features_in_mixed_units, n=20, decades=12),
        _with(_fit, _squares, ipbc.sets.Box(0, None)),
    ),
    "lasso": Family(_penalised_features, _lasso),
    "roots": Family(_utilities, _roots),
    "ball": Family(_ratio_on_a_ball, _on_a_ball),
    "flat_in_a_ball": Family(_flat_quadratic, _quadratic_on_a_ball),
    "sphere": Family(_quotient_in_mixed_units, _on_a_sphere),
    "budget_box": Family(_subcarriers, _efficiency),
    "max_min_sinr": Family(_with(_links, n=3), worst_link, 300),
    "max_min_sinr_8": Family(_with(_links, n=8), worst_link, 100),
    "max_min_beams": Family(
        _with(_downlink, optimum=references.max_min_beam_sinr, power=10.0), worst_beam
    ),
    "least_power_beams": Family(
        _with(_downlink, optimum=references.least_beam_power, sinr=2.0), least_power
    ),
}


def draws(name: str, dtype: type, count: int, seed: int = 0) -> tuple[Data, np.ndarray]:
    """The stacked data and the optima. A smaller count gives the first cases of a larger one."""
    rng = np.random.default_rng(seed)
    cases, right = zip(*(FAMILIES[name].draw(rng) for _ in range(count)), strict=True)
    return jax.tree.map(lambda *rows: cast(np.stack(rows), dtype), *cases), np.array(right)


@functools.cache
def batched(solve: Callable) -> Callable:
    """Families with the same function and shapes share one compilation."""
    return jax.jit(jax.vmap(solve))


def verdicts(name: str, dtype: type, count: int | None = None, seed: int = 0) -> Verdicts:
    """Solve `count` cases of a family in one batch, and judge each status."""
    data, right = draws(name, dtype, count or FAMILIES[name].count, seed)
    with enable_x64(np.dtype(dtype) == np.float64):
        result = jax.device_get(batched(FAMILIES[name].solve)(data))
    # Only the programmes in small integers can have an optimum of 0, and their unit is 1.
    size = np.where(np.abs(right) < 1e-10, 1.0, np.abs(right))
    close = np.abs(result.value - right) <= RELATIVE_ERROR[np.dtype(dtype)] * size
    names = np.asarray(result.status.name)
    converged = names == "CONVERGED"
    false = (converged & ~close) | np.isin(names, ["UNBOUNDED", "INFEASIBLE", "EMPTY_SET"])
    return Verdicts(result, right, false, ~converged & ~false)


def judged(name: str, dtype: type, count: int | None = None, seed: int = 0) -> Report:
    result, right, false, unsolved = verdicts(name, dtype, count, seed)
    work, share = f"Family {name}, {np.dtype(dtype)}", np.mean(~false & ~unsolved)
    note = (
        f"{false.sum()} false and {unsolved.sum()} unsolved of {len(right)}, "
        f"in a median of {np.median(result.num_steps):.0f} steps"
    )
    return [
        Row(work, "solve", quality=share, measure="share right and converged", note=note),
        Target(f"{work}: false verdicts", int(false.sum()), 0, True),
        Target(f"{work}: share converged", share, CONVERGED_SHARE),
    ]


def run(quick: bool = False) -> Report:
    report: Report = []
    for name in ["sharpe_simplex", "linear"] if quick else FAMILIES:
        for dtype in (np.float32, np.float64):
            report += judged(name, dtype, 10 if quick else None)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.families", description=__doc__)
    parser.add_argument("names", nargs="*", default=FAMILIES, help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--dtype", nargs="+", default=["float32", "float64"])
    parser.add_argument("--count", type=int)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.names:
        for dtype in options.dtype:
            row = judged(name, np.dtype(dtype).type, options.count, options.seed)[0]
            print(f"{row.work}: {row.note}", flush=True)


if __name__ == "__main__":
    main()

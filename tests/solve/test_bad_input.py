"""Bad input raises by name, or under jit and vmap sets a status in its own trial."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ipbc_jax as ipbc
from ipbc_jax import couplings, penalties, problems, sets
from ipbc_jax.diagnostics import check_constants
from tests.solve.families import KEY, hump, humps

EYE, SKEW, ONES = np.eye(2), np.array([[1.0, 1.0], [0.0, 1.0]]), np.ones(2)
GOOD, EP = humps(np.array([1.0, 4.0])), problems.analytic(2, 1.0)


def ratios(fn, **options):
    return problems.sum_of_ratios(fn, None, **options)


def solve_block(*fields, coupling=None, **named):
    return ipbc.solve(ipbc.Problem(ipbc.Block(*fields, **named), coupling), ONES)


MISTAKES = {
    "problem must be a Problem": lambda: ipbc.solve(hump, ONES),
    "method must be an instance": lambda: ipbc.solve(GOOD, ONES, ipbc.IPBC),
    "parameters must be scalars": lambda: ipbc.IPBC(delta=[1, 2]).init(GOOD, ONES),
    "state must come from IPBC": lambda: ipbc.IPBC().step(
        GOOD, ipbc.AdaptiveIPBC().init(GOOD, ONES)
    ),
    "nu_bar must be below": lambda: ipbc.IPBC(delta=0.5),
    "eta must be finite and positive": lambda: ipbc.TRFM(0),
    "TRFM solves a single ratio": lambda: ipbc.solve(GOOD, ONES, ipbc.TRFM()),
    "needs the constant alpha": lambda: ipbc.solve(ratios(hump, args=1.0), ONES, ipbc.IPBC()),
    "exact block maximiser": lambda: ipbc.solve(humps(1.0, coupling=jnp.dot), 1.0, ipbc.IPBC()),
    "tol must be finite": lambda: ipbc.solve(GOOD, ONES, tol=-1),
    "max_steps must be an integer": lambda: ipbc.solve(GOOD, ONES, max_steps=2.5),
    "history must be": lambda: ipbc.solve(GOOD, ONES, history="all"),
    r"history .* 223,517.4 GiB": lambda: ipbc.solve(GOOD, ONES, max_steps=10**13, history=True),
    r"n_starts=.* GiB": lambda: ipbc.multistart(GOOD, ONES, KEY, 10**13),
    r"n_samples=.* GiB": lambda: check_constants(GOOD, ONES, KEY, 10**13),
    "n_starts must be at least 1": lambda: ipbc.multistart(GOOD, ONES, KEY, 0),
    "key must be": lambda: ipbc.multistart(GOOD, ONES, 0),
    "x0 is complex": lambda: ipbc.solve(GOOD, ONES + 0j),
    "x0 must hold at least one": lambda: ipbc.solve(GOOD, []),
    r"x0 must have shape \(2,\)": lambda: ipbc.solve(EP, np.ones(3)),
    "x0 must have the layout": lambda: ipbc.solve(ipbc.Problem({"a": GOOD.blocks}), ONES),
    "args has 2 rows": lambda: ipbc.solve(ipbc.Problem(ipbc.Stack(GOOD.blocks)), np.ones(3)),
    "varying must name": lambda: ipbc.Stack(GOOD.blocks, "data"),
    "blocks must be": lambda: ipbc.Problem(hump),
    "constraint must be a set": lambda: ipbc.Block(hump, (0, 1)),
    "minimize must be True or False": lambda: ratios(hump, minimize="no"),
    "numerators is complex": lambda: solve_block(lambda x, _: (jnp.fft.fft(x), 1.0)),
    "must return the pair": lambda: solve_block(lambda x, _: x),
    "one denominator for each": lambda: solve_block(lambda x, _: (x, jnp.ones(3))),
    "weights has shape": lambda: solve_block(hump, None, 1.0, np.ones(3)),
    "gradient returned shape": lambda: solve_block(hump, None, 1.0, gradient=lambda *_: 1.0),
    "coupling must return a scalar": lambda: solve_block(hump, None, 1.0, coupling=lambda x, _: x),
    "maximize_block returned shape": lambda: solve_block(
        hump, None, 1.0, coupling=couplings.Exact(lambda *_: 0.0, lambda *_: 1.0)
    ),
    "negative semidefinite": lambda: couplings.MaxOfQuadratics(EYE[None]),
    "gamma must be": lambda: problems.analytic(2, -1.0),
    "n_ratios is 3": lambda: ipbc.solve(
        problems.penalized_sum_of_ratios(hump, None, ONES, n_ratios=3, gamma=1), np.ones(3)
    ),
    "gains must be a square": lambda: problems.energy_efficiency(np.ones((2, 3)), 1),
    "gains must be finite": lambda: problems.global_energy_efficiency(np.nan * EYE, 1),
    "p_max must be finite": lambda: problems.energy_efficiency(EYE, None),
    "noise has shape": lambda: problems.affine_energy_efficiency(EYE, 1, np.ones(3)),
    "p_min is above p_max": lambda: problems.energy_efficiency(EYE, 1, p_min=2),
    "feasible set is empty": lambda: problems.energy_efficiency(EYE, 1, min_rates=5),
    "A is not symmetric": lambda: problems.rayleigh_plus_quadratic(SKEW, EYE, EYE),
    "B is not symmetric": lambda: problems.fractional_quadratic(EYE[None], SKEW[None], EYE),
    "W is not symmetric": lambda: ipbc.solve(
        problems.rayleigh_plus_quadratic(EYE, EYE, SKEW), ONES
    ),
    "W must have shape": lambda: problems.rayleigh_plus_quadratic(EYE, EYE, np.eye(3)),
    "same length": lambda: problems.fractional_quadratic([EYE], None, EYE),
    "at most one of k": lambda: problems.rayleigh_quotient(EYE, k=1, l0=0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


ENTRY_POINTS = {
    "solve": ipbc.solve,
    "solve with IPBC": lambda problem, x0: ipbc.solve(problem, x0, ipbc.IPBC()),
    "multistart": lambda problem, x0: ipbc.multistart(problem, x0, KEY, 3),
    "init": ipbc.AdaptiveIPBC().init,
    "as_optax": lambda problem, x0: ipbc.as_optax(problem).init(x0).solver,
}
FAULTS = [
    ({"x0": np.nan}, "NONFINITE_INPUT", "x0 holds NaN"),
    ({"c": np.inf}, "NONFINITE_INPUT", "args.* holds NaN or infinity"),
    ({"c": -9.0}, "NONPOSITIVE_DENOMINATOR", "Add a positive term"),
    ({"shift": -9.0}, "NONFINITE_OBJECTIVE", "where the functions are defined"),
    ({"lower": 7.0}, "EMPTY_SET", "set is empty"),
    ({"l1": -1.0}, "INVALID_PARAMETER", "weight must be finite and non-negative"),
]


def logarithm(x, args):
    return jnp.log(x + args["shift"]), args["c"] + x


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_bad_values_raise_or_mark_their_own_trial(entry, dtype):
    def call(v):
        box, l1 = sets.Box(v["lower"], 5.0), penalties.L1(v["l1"])
        args = {"c": v["c"], "shift": v["shift"]}
        problem = problems.sum_of_ratios(logarithm, box, args, penalty=l1, alpha=1.0, beta=0.0)
        return ENTRY_POINTS[entry](problem, v["x0"])

    good = {"x0": 2.0, "c": 1.0, "shift": 1.0, "lower": 1.0, "l1": 0.0}
    trials = [jax.tree.map(dtype, good | fault) for fault in [{}, *(row[0] for row in FAULTS)]]
    for trial, (_, _, message) in zip(trials[1:], FAULTS, strict=True):
        with pytest.raises(ValueError, match=message):
            call(trial)
    batch = jax.jit(jax.vmap(call))(jax.tree.map(lambda *rows: np.stack(rows), *trials))
    assert batch.status.name[1:].tolist() == [status for _, status, _ in FAULTS]
    if isinstance(batch, ipbc.Result):
        assert batch.converged.tolist() == [True] + [False] * len(FAULTS)
        np.testing.assert_allclose(batch.value, [1 / np.e] + [np.nan] * len(FAULTS), rtol=1e-5)


def test_traced_options_and_assumptions_of_ipbc(dtype):
    def status(weight, nu_bar, tol, p_min, noise):
        problem = problems.energy_efficiency(dtype(EYE), 2.0, noise, weights=weight, p_min=p_min)
        return ipbc.solve(problem, dtype(ONES), ipbc.IPBC(1.0, nu_bar), tol).status

    trials = np.tile(dtype([1, 0.1, 1e-3, 0.5, 1]), (7, 1))
    trials[range(1, 7), [0, 1, 2, 3, 4, 4]] = [-1, 0.5, -1, 0, 0, np.inf]
    assert jax.vmap(status)(*trials.T).name.tolist() == [
        *("CONVERGED", "NEGATIVE_NUMERATOR", "INVALID_PARAMETER", "INVALID_PARAMETER"),
        *("NO_CONSTANTS", "INVALID_PARAMETER", "NONFINITE_INPUT"),
    ]


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_traced_matrices(dtype):
    def status(A, B, W):
        return ipbc.solve(problems.rayleigh_plus_quadratic(A, B, W), dtype([1, 0.3])).status

    trials = np.tile(dtype(EYE), (6, 3, 1, 1))
    trials[range(6), [0, 0, 2, 2, 1, 1]] = [-EYE, SKEW, SKEW, np.nan * EYE, EYE * 0 + 1, -EYE]
    assert jax.vmap(status)(*trials.swapaxes(0, 1)).name.tolist() == [
        *("CONVERGED", "ASYMMETRIC", "ASYMMETRIC", "NONFINITE_INPUT"),
        *("UNBOUNDED", "NONPOSITIVE_DENOMINATOR"),
    ]


@pytest.mark.slow
def test_unbounded_objectives_are_named(dtype):
    def status(coefficients, lower):
        problem = problems.sum_of_ratios(
            lambda x, c: (c[0] + c[1] * x, c[2] + c[3] * x**2), sets.Box(lower, None), coefficients
        )
        return ipbc.solve(problem, 0.7).status

    # x on a half-line; 1 / x^2 with its pole on a bound, and inside the set.
    cases = dtype([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1]]), dtype([0, 0, -np.inf])
    assert jax.vmap(status)(*cases).name.tolist() == ["UNBOUNDED"] * 3


def test_untidy_arrays_give_the_clean_answer():
    gains = np.array([[9.0, 1.0], [0.0, 4.0]])
    frozen = np.asfortranarray(gains)
    frozen.flags.writeable = False
    clean = ipbc.solve(problems.energy_efficiency(gains, 2.0), ONES)
    forms = (gains.astype(int).tolist(), frozen, pd.DataFrame(gains), scipy.sparse.csr_array(gains))
    for form in forms:
        r = ipbc.solve(problems.energy_efficiency(form, 2), pd.Series([1, 1]))
        np.testing.assert_array_equal(r.x, clean.x)
    args = ipbc.Block(hump, args=([1.0, 2.0], 3.0, forms[-1])).args
    np.testing.assert_equal(args, (np.array([1.0, 2.0]), 3.0, gains))
    np.testing.assert_array_equal(sets.Polyhedron(forms[-1], ONES).A_ub, gains)

"""Certificates of sums of ratios, against enumeration, linear programming and closed forms."""

import itertools
import json
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ipbc_jax as ipbc
from benchmarks import families
from ipbc_jax import problems, sets
from ipbc_jax._certificates import boxes, branch_and_bound, ranges
from ipbc_jax._jax.versions import enable_x64


@pytest.fixture(autouse=True)
def in_float32():
    with enable_x64(False):
        yield


def linear(x, args):
    return tuple(rows[:, :-1] @ x + rows[:, -1] for rows in args)


def linear_data(seed, ratios, size):
    rng = np.random.default_rng(seed)
    return tuple(np.float32(rng.uniform(low, 5, (ratios, size + 1))) for low in (-3, 0.1))


def values_at(points, data):
    f, g = (np.c_[points, np.ones(len(points))] @ rows.T for rows in data)
    return np.sum(f / g, axis=1)


def assert_proves(c, optimum, sign=1, error=1e-9):
    """`error` is that of the optimum."""
    assert c.certified, c
    assert sign * (c.bound - optimum) >= -error * abs(optimum)
    assert -1e-5 * abs(optimum) <= sign * (optimum - c.value) <= 1e-3 * abs(c.value)


@pytest.mark.parametrize("minimize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_binary_ratios_against_enumeration(minimize):
    corners, sign = np.array([*itertools.product((0, 1), repeat=12)]), 1 - 2 * minimize
    for seed in range(12):
        data, (least, most) = linear_data(seed, 4, 12), (seed % 4, 12 - seed // 2)
        knapsack = ipbc.Constraint(lambda x, args: args[1][0, :-1] @ x, upper=14.0)
        problem = problems.sum_of_ratios(
            linear, sets.Binary(least, most), data, minimize=minimize, subject_to=knapsack
        )
        c = ipbc.certify(problem, np.ones(12))
        counts = corners.sum(axis=1)
        allowed = corners[(counts >= least) & (counts <= most) & (corners @ data[1][0, :-1] <= 14)]
        assert np.any(np.all(allowed == np.asarray(c.x), axis=1))
        assert_proves(c, sign * np.max(sign * values_at(allowed, data)), sign)


def peak(x, args):
    """A broad hill of height 1 at the origin, and a peak of height 2 that no sample would meet."""
    centre, width = args
    return jnp.array([1.0, 2.0]), 1 + jnp.stack([x @ x, jnp.sum(((x - centre) / width) ** 2)])


def with_a_peak(seed):
    centre = np.float32(np.random.default_rng(seed).uniform(2, 9, 3))
    return problems.sum_of_ratios(peak, sets.Box(-10, 10), (centre, 1e-4)), 2 + 1 / (
        1 + centre @ centre
    )


@pytest.mark.slow
def test_a_narrow_peak_is_found():
    for seed in range(6):
        problem, optimum = with_a_peak(seed)
        c = ipbc.certify(problem, np.zeros(3))
        assert_proves(c, float(optimum), error=1e-7)
        assert c.x.dtype == np.float32
    assert pickle.loads(pickle.dumps(c)).bound == c.bound


def test_the_bound_holds_when_nodes_run_out():
    problem, optimum = with_a_peak(0)
    for count in (0, 1, 7):
        c = ipbc.certify(problem, np.zeros(3), max_nodes=count)
        assert (c.num_nodes, c.certified) == (count, False)
        assert 1 <= c.value < optimum <= c.bound


def rates(p, gains):
    signal = jnp.diag(gains) * p
    return jnp.log2(1 + signal / (0.01 + gains @ p - signal)), 1.0


def network(seed=0, links=8):
    """The best corner is at most the optimum, and seldom less."""
    gains = np.float32(np.random.default_rng(seed).exponential(size=(links, links)))
    corners, direct = np.array([*itertools.product((0, 1), repeat=links)]), np.diag(gains)
    sinr = direct * corners / (0.01 + corners @ (gains - np.diag(direct)).T)
    return problems.sum_of_ratios(rates, sets.Box(0, 1), gains), np.log2(1 + sinr).sum(1).max()


@pytest.mark.slow
def test_the_bound_holds_at_ctrl_c_at_the_time_limit_and_with_a_full_queue(monkeypatch, capsys):
    (problem, reached), branched, calls = network(), boxes.Boxes.branched, itertools.count()
    proved = ipbc.certify(problem, np.ones(8))
    assert proved.certified
    assert proved.bound >= reached

    def interrupted(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return branched(*arguments)

    for owner, name, value, word in [
        (boxes.Boxes, "branched", interrupted, "interrupted"),
        (branch_and_bound, "CONSTANTS", branch_and_bound.Constants(seconds=0.0), "time"),
        (branch_and_bound, "CONSTANTS", branch_and_bound.Constants(queue_bytes=0), "memory"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            c = ipbc.certify(problem, np.ones(8), rtol=1e-6)
        assert not c.certified
        assert word in c.message
        assert c.bound >= proved.value

    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(branch_and_bound, "CONSTANTS", branch_and_bound.Constants(quiet_seconds=0))
    ipbc.certify(problem, np.ones(8))
    assert "gap 0.10%" in capsys.readouterr().err


@pytest.mark.slow
def test_linear_fractional_programmes_and_worst_links():
    for name, state in {
        "linear_steep": lambda d: problems.sum_of_ratios(
            families.linear_ratio,
            sets.Polyhedron(d["A"], d["b"], lower=0.0, upper=families.SIDE),
            d,
        ),
        "max_min_sinr": lambda d: problems.max_min_of_ratios(
            families.link_sinr, sets.BudgetBox(0, None, 1.0), d
        ),
    }.items():
        data, optima = families.draws(name, np.float32, 12)
        for i, optimum in enumerate(optima):
            c = ipbc.certify(state(jax.tree.map(lambda a, i=i: a[i], data)), np.ones(3), atol=1e-9)
            assert c.certified
            assert c.bound >= optimum - 1e-9 * abs(optimum)
            assert np.isclose(c.value, optimum, rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_a_sharpe_ratio_under_a_risk_cap():
    for seed in range(4):
        data, optimum = families._market_with_a_risk_cap(np.random.default_rng(seed), 4)
        cap = ipbc.Constraint(families.variance, upper=data["cap"])
        problem = problems.sum_of_ratios(families.sharpe, sets.Simplex(), data, subject_to=cap)
        assert_proves(ipbc.certify(problem, np.eye(4)[0]), optimum, error=1e-7)


@pytest.mark.slow
def test_blocks_with_a_coupling_and_a_penalty():
    hill = ipbc.Block(lambda x, _: (jnp.cos(3 * x), 1 + x**2), sets.Box(-3, 3))
    pair = ipbc.Stack(
        ipbc.Block(lambda x, a: (a * x, 1 + x**2), sets.Box(0, 2), np.array([1.0, 3.0]))
    )
    blocks = {"a": hill._replace(penalty=ipbc.penalties.L1(0.05)), "b": pair}
    problem = ipbc.Problem(blocks, lambda x, _: -0.1 * (x["a"] - 2 * x["b"][0]) ** 2)
    c = ipbc.certify(problem, {"a": -3.0, "b": np.zeros(2)})
    a, b = np.meshgrid(np.linspace(-3, 3, 3001), np.linspace(0, 2, 1001))
    values = np.cos(3 * a) / (1 + a**2) - 0.05 * np.abs(a) + b / (1 + b**2) - 0.1 * (a - 2 * b) ** 2
    assert_proves(c, values.max() + 1.5, error=1e-7)


@pytest.mark.slow
def test_published_networks_and_linear_ratios(data_dir):
    data = json.loads((data_dir / "wsee.json").read_text())
    for case, gains in [(c, np.array(n["G"])) for n in data["instances"][:2] for c in n["cases"]]:
        p_max = 10 ** (case["Pmax_dBW"] / 10)
        problem = problems.energy_efficiency(gains, p_max, 1.0, data["mu"], data["Pc"])
        assert_proves(ipbc.certify(problem, np.full(4, p_max)), case["optimum"], error=1e-6)
    case = json.loads((data_dir / "linear_ratios.json").read_text())["problems"][3]
    allowed = sets.Polyhedron(*(case[key] for key in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")))
    args = np.array(case["num"], float), np.array(case["den"], float)
    problem = problems.sum_of_ratios(linear, allowed, args, case["weights"])
    assert_proves(ipbc.certify(problem, case["lb"]), case["optimum"], error=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ratio", "words"),
    [
        (lambda x, _: (1.0, (x - 0.3) ** 2), "denominator"),
        (lambda x, _: (1.0, x - 0.3), "denominator is not positive"),
        (lambda x, _: (jax.scipy.special.gammaln(1 + x), 1.0), "`lgamma` has no rule"),
        (lambda x, _: (jax.pure_callback(np.sin, x, x, vmap_method="sequential"), 1.0), "callback"),
    ],
)
def test_an_infinite_bound_says_why(ratio, words):
    c = ipbc.certify(problems.sum_of_ratios(ratio, sets.Box(0, 1)), 0.9)
    assert (c.bound, c.certified) == (np.inf, False)
    assert words in c.message
    assert np.isfinite(c.value)


@pytest.mark.slow
def test_a_good_ratio_does_not_hide_anothers_denominator():
    def both(x, _):
        jax.debug.callback(lambda x: None, x)
        return jnp.stack([x, 1.0]), jnp.stack([1.0, x - 0.3])

    c = ipbc.certify(problems.max_min_of_ratios(both, sets.Box(0, 1)), 1.0)
    assert c.bound == np.inf
    assert "denominator" in c.message


@jax.custom_jvp
def with_a_wrong_slope(x):
    return x


with_a_wrong_slope.defjvp(lambda x, dx: (x[0], 1e6 * dx[0]))


@pytest.mark.parametrize(
    ("allowed", "limited", "start", "is_feasible"),
    [
        (sets.Box(0, 1), lambda x: 0.1 / x[0], [0, 0], False),
        (sets.Box(0, 1), lambda x: jnp.log(x[0]), [0, 0], True),
        (sets.Box(0, 1), lambda x: with_a_wrong_slope(x[0]), [1, 0], False),
        (sets.Box(1000, 1001), lambda x: x[0] - x[1], [1000.305, 1000], False),
        (sets.Binary(), lambda x: x @ np.float32([0.1, 0.2]), [1, 1], True),
        (sets.Binary(), lambda x: x @ np.float32([0.1, 0.2000002]), [1, 1], False),
    ],
)
def test_a_start_is_feasible_to_rounding_and_no_further(allowed, limited, start, is_feasible):
    limit = ipbc.Constraint(lambda x, _: limited(x), upper=0.3)
    problem = problems.sum_of_ratios(lambda x, _: (x[0], 1.0), allowed, subject_to=limit)
    assert np.isfinite(boxes.Boxes(problem, np.float32(start)).incumbent.value) == is_feasible


def test_the_first_box_holds_the_polyhedron_in_any_units():
    for rng in map(np.random.default_rng, range(20)):
        G = np.r_[rng.normal(size=(4, 3)), -np.eye(3), np.ones((1, 3))]
        h = rng.uniform(0.5, 2, 8) * (rng.uniform(size=8) > 0.2)
        ends = [
            [optimize.linprog(sign * e, G, h, bounds=(None, None)).x @ e for e in np.eye(3)]
            for sign in (1, -1)
        ]
        rows, columns = (10 ** rng.uniform(-15, 15, size) for size in (8, 3))
        unknown = np.outer([-np.inf, np.inf], np.ones(3))
        box = ranges.enclosing_box(rows[:, None] * G / columns, rows * h, unknown) / columns
        assert np.all((box[0] <= ends[0]) & (ends[1] <= box[1]))
        np.testing.assert_allclose(box, ends, atol=0.2)


def test_a_batch_of_nodes_is_small_where_the_data_are_large():
    X = np.ones((100_000, 10), np.float32)
    problem = problems.sum_of_ratios(lambda x, X: (jnp.tanh(X @ x).mean(), 1.0), sets.Box(0, 1), X)
    assert boxes.Boxes(problem, X[0]).batch_size * 2 * X.nbytes * 2 * 10 < 2**30


def test_random_draws_that_depend_on_the_precision_are_refused():
    def noisy(x, _):
        return jax.random.normal(jax.random.key(0), (2,)) @ x, 1.0

    with pytest.raises(ValueError, match="random numbers"):
        ipbc.certify(problems.sum_of_ratios(noisy, sets.Box(0, 1)), np.ones(2))


@pytest.mark.slow
def test_constraints_that_cannot_be_met_are_proved_so():
    far = ipbc.Constraint(lambda x, _: x[0] * x[1], lower=0.26)
    problem = problems.sum_of_ratios(lambda x, _: (x[0], 1 + x[1]), sets.Simplex(), subject_to=far)
    c = ipbc.certify(problem, [0.5, 0.5])
    assert (c.bound, c.certified) == (-np.inf, False)
    assert np.isnan(c.value)
    assert "infeasible" in c.message


@pytest.mark.parametrize(
    ("allowed", "options", "error", "words"),
    [
        (sets.Sphere(), {}, TypeError, "Sphere cannot be certified"),
        (sets.Sparse(1), {}, TypeError, "Sparse cannot be certified"),
        (None, {}, TypeError, "no set"),
        (sets.Box(0, None), {}, ValueError, "Box leaves variable 0 unbounded"),
        (sets.Polyhedron([[1, -1]], 1, lower=0), {}, ValueError, "Polyhedron leaves"),
        (sets.Box(0, 1), {"rtol": -1}, ValueError, "rtol"),
        (sets.Box(0, 1), {"max_nodes": 1.5}, TypeError, "max_nodes"),
    ],
)
def test_bad_input_is_refused_by_name(allowed, options, error, words):
    problem = problems.sum_of_ratios(lambda x, _: (x.sum(), 1 + x @ x), allowed)
    with pytest.raises(error, match=words):
        ipbc.certify(problem, np.ones(2), **options)


def test_a_call_under_jit_is_refused():
    with pytest.raises(TypeError, match="jit"):
        jax.jit(lambda x: ipbc.certify(with_a_peak(0)[0], x).bound)(np.ones(3))

"""The sum rate, against closed forms, enumeration and general solvers on the same problem."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ipbc_jax as ipbc
from benchmarks.beamforming import wmmse
from ipbc_jax.problems import sum_rate, surface_sum_rate
from tests.complex.draws import in_precision, normal

H = normal(0, 3, 3)
LIMITS = np.array([[1, 0.5j, 0.2], [0.3, 1, -0.4j]])


def rate(H, W, noise=1.0, weights=1.0):
    powers = np.abs(H @ W) ** 2
    own = np.diag(powers)
    return np.sum(weights * np.log1p(own / (noise + powers.sum(axis=1) - own)))


def water_filling(gains, power):
    def best(served):
        level = (power + np.sum(1 / served)) / len(served)
        return np.log(level * served).sum() if level * served.min() > 1 else -np.inf

    return max(best(np.sort(gains)[start:]) for start in range(len(gains)))


def by_slsqp(H, limits, noise, weights, starts=12):
    def beams(v):
        return (v[: H.size] + 1j * v[H.size :]).reshape(H.shape[::-1])

    def room(v):
        loads = np.sum(np.abs(beams(v)) ** 2, axis=1)
        return limits - (loads if np.ndim(limits) else loads.sum())

    options = {"constraints": {"type": "ineq", "fun": room}, "tol": 1e-12, "method": "SLSQP"}
    runs = [
        scipy.optimize.minimize(lambda v: -rate(H, beams(v), noise, weights), start, **options)
        for start in np.random.default_rng(0).normal(size=(starts, 2 * H.size))
    ]
    return max(-run.fun for run in runs if np.min(room(run.x)) > -1e-9)


@pytest.mark.parametrize("per_antenna", [False, True])
@pytest.mark.exhaustive("float64-True", "float32-False")
@pytest.mark.slow
def test_one_user_in_raw_units(per_antenna, dtype):
    h, limits = 1e-6 * normal(1, 1, 4), np.array([0.1, 0.2, 0.0, 0.4], dtype)
    problem = sum_rate(
        in_precision(dtype, h), limits if per_antenna else 0.7, 1e-13, None, per_antenna
    )
    r = ipbc.solve(problem, np.ones((4, 1), dtype))
    received = (np.abs(h[0]) @ limits**0.5) ** 2 if per_antenna else 0.7 * np.sum(np.abs(h) ** 2)
    assert r.converged
    assert r.x.dtype == in_precision(dtype, h).dtype
    assert np.isclose(r.value, np.log1p(received / 1e-13), rtol=1e-5)


def test_orthogonal_users_are_water_filled():
    gains = np.array([9.0, 2.0, 0.1])
    channels = gains[:, None] ** 0.5 * np.linalg.qr(H)[0]
    for power in (1e-3, 1.0, 1e4):
        r = ipbc.solve(sum_rate(channels, power), np.ones((3, 3)))
        assert np.isclose(r.value, water_filling(gains, power), rtol=1e-10)


def test_zero_forcing_is_the_limit_at_high_power_from_any_start():
    gains = 1 / np.sum(np.abs(np.linalg.inv(H)) ** 2, axis=0)
    for start in (H.conj().T, 1e-30 * normal(2, 3, 3), np.diag([1e9, 0, 0]), np.zeros((3, 3))):
        r = ipbc.solve(sum_rate(H, 1e9), start + 0j)
        assert r.converged
        assert np.isclose(r.value, water_filling(gains, 1e9), rtol=1e-8)
        assert np.isclose(r.value, rate(H, np.asarray(r.x)))


@pytest.mark.exhaustive("float64")
@pytest.mark.slow
def test_antenna_limits(dtype):
    r = ipbc.solve(
        sum_rate(in_precision(dtype, LIMITS), 1.0, 0.1, per_antenna=True), np.ones((3, 2), dtype)
    )
    assert r.converged
    assert np.isclose(r.value, 4.999690, rtol=2e-6)
    assert np.max(np.sum(np.abs(r.x) ** 2, axis=1)) <= 1 + 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("limits", [6.0, np.array([1.0, 5.0])], ids=["total", "each"])
@pytest.mark.slow
def test_more_users_than_antennas_with_weights_and_noises(limits):
    weights, noise = np.array([1.0, 2.0, 0.0, 1.5]), np.array([0.5, 1.0, 0.1, 2.0])
    for seed in range(3):
        channels = normal(seed, 4, 2)
        problem = sum_rate(channels, limits, noise, weights, np.ndim(limits) > 0)
        if np.ndim(limits):
            r = ipbc.solve(problem, channels.conj().T)
        else:  # one start ends 2.3% short on seed 0, at a local optimum
            r = ipbc.multistart(problem, channels.conj().T, jax.random.key(0))
        assert r.converged
        assert np.isclose(r.value, rate(channels, np.asarray(r.x), noise, weights))
        assert r.value >= by_slsqp(channels, limits, noise, weights) - 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6, 6), (4, 20), (20, 3)])
def test_a_batch_is_no_worse_than_wmmse_and_stationary_for_it(shape):
    channels = normal(3, 8, *shape)
    r = jax.jit(jax.vmap(lambda H: ipbc.solve(sum_rate(H, 100.0), H.conj().T)))(channels)
    assert r.converged.all()
    assert r.value.mean() >= np.mean([wmmse(H, 100.0, np.eye(len(H)))[0] for H in channels])
    for H, W, value in zip(channels, np.asarray(r.x), r.value, strict=True):
        assert np.isclose(wmmse(H, 100.0, np.linalg.lstsq(H.conj().T, W)[0])[0], value, rtol=1e-9)


@pytest.mark.slow
def test_history_is_in_the_beams():
    r = ipbc.solve(sum_rate(H, 10.0), np.eye(3), max_steps=40, history="iterates")
    rows = int(r.num_steps) + 1
    np.testing.assert_allclose(
        r.history.value[:rows], [rate(H, W) for W in np.asarray(r.history.x[:rows])]
    )
    np.testing.assert_allclose(r.history.x[:rows][:: rows - 1], [np.eye(3), r.x], atol=1e-12)
    assert np.isnan(r.history.value[rows:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("per_antenna", [False, True])
@pytest.mark.exhaustive("True")
def test_derivatives_match_differences(per_antenna):
    def loss(channels, power):
        r = ipbc.solve(sum_rate(channels, power, per_antenna=per_antenna), H.conj().T)
        return r.value + jnp.abs(r.x[0, 0]) ** 2

    change, value = normal(4, 3, 3), jax.jit(loss)
    expected = (value(H + 1e-4 * change, 5.0001) - value(H - 1e-4 * change, 4.9999)) / 2e-4
    by_channels, by_power = jax.jit(jax.grad(loss, (0, 1)))(H, 5.0)
    assert np.isclose(jnp.sum(by_channels * change).real + by_power, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_surface_aligns_its_phases_for_one_user(dtype):
    direct, to, back = (
        in_precision(dtype, each)
        for each in (1e-6 * normal(0, 1, 1), 1e-3 * normal(1, 30, 1), 1e-4 * normal(2, 1, 30))
    )
    start = {"beams": np.ones((1, 1), dtype), "phases": np.ones(30, dtype)}
    r = ipbc.solve(surface_sum_rate(direct, to, back, 2.0, 1e-13), start)
    amplitude = abs(direct[0, 0]) + np.abs(back[0]) @ np.abs(to[:, 0])
    assert r.converged
    assert np.isclose(r.value, np.log1p(2 * amplitude**2 / 1e-13), rtol=1e-5)
    np.testing.assert_allclose(np.abs(r.x["phases"]), 1, rtol=1e-6)


@pytest.mark.slow
def test_a_surface_beats_a_grid_of_phases():
    direct, to, back = 0.3 * normal(0, 3, 2), normal(1, 3, 2), normal(2, 3, 3)
    grid = np.exp(2j * np.pi / 8 * np.array([*itertools.product(range(8), repeat=3)]))
    fixed = jax.vmap(lambda H: ipbc.solve(sum_rate(H, 10.0), H.conj().T).value)
    start = {"beams": direct.conj().T, "phases": np.ones(3)}
    r = ipbc.solve(surface_sum_rate(direct, to, back, 10.0), start)
    beams, phases = (np.asarray(r.x[name]) for name in ("beams", "phases"))
    assert np.isclose(r.value, rate(direct + (back * phases) @ to, beams))
    assert r.value >= fixed(direct + (back * grid[:, None, :]) @ to).max()


@pytest.mark.slow
def test_a_constraint_beside_the_sum_rate():
    quiet = ipbc.Constraint(lambda W, _: jnp.sum(jnp.abs(W) ** 2, axis=1), upper=1.0)
    r = ipbc.solve(sum_rate(LIMITS, 3.0, 0.1, subject_to=quiet), LIMITS.conj().T)
    assert np.isclose(r.value, 4.999690, rtol=1e-6)


@pytest.mark.slow
def test_bad_trials_have_their_own_status():
    def solve(scale, power, noise):
        return ipbc.solve(sum_rate(scale.astype(complex) * H, power, noise), np.eye(3)).status

    trials = np.array([[1, 1, 1], [np.nan, 1, 1], [1, -1, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1]])
    assert jax.vmap(solve)(*trials.T).name.tolist() == [
        "CONVERGED",
        "NONFINITE_INPUT",
        *["INVALID_PARAMETER"] * 2,
        *["CONVERGED"] * 2,
    ]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sum_rate(H[0], 1.0), "channels must be a matrix"),
        (lambda: sum_rate(H * np.nan, 1.0), "channels holds NaN"),
        (lambda: sum_rate(H, np.ones(3)), "p_max has shape"),
        (lambda: sum_rate(H, 1.0, 0.0), "noise must be finite and positive"),
        (lambda: sum_rate(H, 1.0, weights=[1, -1, 1]), "weights must be"),
        (lambda: ipbc.solve(sum_rate(LIMITS, 1.0), LIMITS), "antennas x users"),
        (lambda: surface_sum_rate(H, H, LIMITS, 1.0), "users x elements"),
        (
            lambda: ipbc.solve(surface_sum_rate(H, H, H, 1.0), {"beams": H, "phases": [1.0]}),
            "one for each element",
        ),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

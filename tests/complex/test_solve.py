"""Complex variables in every solver, against closed forms and the same problem in real pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from ipbc_jax._problem.smoothness import smoothness
from tests.complex.draws import definite, in_precision, normal

H, R, START, KEY = normal(0, 4), definite(1, 4), normal(2, 4), jax.random.key(0)
BEST_SINR = (H.conj() @ np.linalg.solve(R, H)).real


def sinr(w, args):
    h, R = args
    return jnp.abs(jnp.vdot(h, w)) ** 2, jnp.vdot(w, R @ w).real


def gain(t, h):
    return jnp.abs(h @ t) ** 2, 1.0


def receiver(h=H, R=R):
    return problems.sum_of_ratios(sinr, sets.Sphere(), (h, R))


@pytest.mark.slow
def test_the_best_receiver(dtype):
    h, covariance, start = (in_precision(dtype, each) for each in (H, R, START))
    r = ipbc.solve(receiver(h, covariance), start, history="iterates")
    assert r.converged
    assert (r.x.dtype, r.history.x.dtype, r.value.dtype) == (h.dtype, h.dtype, dtype)
    assert np.isclose(r.value, BEST_SINR, rtol=1e-5)
    assert np.isclose(receiver().objective(r.x), BEST_SINR, rtol=1e-5)


def test_the_steps_are_those_of_the_same_problem_in_pairs_of_reals():
    def in_pairs(pair, args):
        return sinr(jax.lax.complex(*pair), args)

    paired = problems.sum_of_ratios(in_pairs, sets.Sphere(), (H, R))
    real, imag = ipbc.solve(paired, (START.real, START.imag), max_steps=6).x
    found = ipbc.solve(receiver(), START, max_steps=6).x
    np.testing.assert_allclose(found, np.asarray(real) + 1j * np.asarray(imag), atol=1e-12)


@pytest.mark.slow
def test_phases_align_from_a_real_start():
    r = ipbc.multistart(problems.sum_of_ratios(gain, sets.UnitModulus(), H), np.ones(4), KEY, 4)
    assert r.converged
    assert r.runs.x.shape == (4, 4)
    assert np.isclose(r.value, np.abs(H).sum() ** 2)
    np.testing.assert_allclose(np.abs(r.runs.x), 1)


@pytest.mark.slow
def test_real_and_complex_blocks_together():
    def level(p, _):
        return p, 1 + p**2

    blocks = {"p": ipbc.Block(level, sets.Box(0, 5)), "w": receiver().blocks}
    coupled = ipbc.Problem(blocks, lambda x, _: -((x["p"] - 1) ** 2) * jnp.abs(x["w"][0]) ** 2)
    r = ipbc.solve(coupled, {"p": 3.0, "w": START})
    assert r.x["p"].dtype == float
    assert np.isclose(r.value, BEST_SINR + 0.5)


def test_a_stack_of_complex_blocks():
    channels = normal(3, 5, 4)
    stack = ipbc.Stack(ipbc.Block(gain, sets.Sphere(), channels))
    r = ipbc.solve(ipbc.Problem(stack), normal(4, 5, 4))
    assert np.isclose(r.value, np.sum(np.abs(channels) ** 2))


def test_stiefel_gives_the_leading_eigenvalues():
    def trace(X, R):
        return jnp.trace(X.conj().T @ R @ X).real, 1.0

    r = ipbc.solve(problems.sum_of_ratios(trace, sets.Stiefel(), R), normal(3, 4, 2))
    assert np.isclose(r.value, np.linalg.eigvalsh(R)[-2:].sum())


def test_a_gradient_of_ones_own_follows_jax():
    slope = jax.grad(lambda w, args: jnp.divide(*sinr(w, args)))
    block = ipbc.Block(sinr, sets.Sphere(), (H, R), gradient=slope)
    assert np.isclose(ipbc.solve(ipbc.Problem(block), START).value, BEST_SINR)


@pytest.mark.slow
def test_derivatives_in_complex_data_match_the_closed_form():
    def loss(value, w):
        return value + jnp.abs(w[0]) ** 2

    def by_solver(h):
        r = ipbc.solve(receiver(h), START)
        return loss(r.value, r.x)

    def closed(h):
        w = jnp.linalg.solve(R, h)
        return loss(jnp.vdot(h, w).real, w / jnp.linalg.norm(w).astype(complex))

    np.testing.assert_allclose(jax.grad(by_solver)(H), jax.grad(closed)(H), atol=1e-5)


@pytest.mark.slow
def test_a_null_as_a_constraint_and_its_price():
    away = normal(5, 4)

    def best(leak):
        null = ipbc.Constraint(lambda w, _: jnp.abs(away @ w) ** 2, upper=leak**2)
        return ipbc.solve(
            problems.sum_of_ratios(gain, sets.Ball(), H, subject_to=null), START
        ).value

    def closed(leak):
        along, share = abs(np.vdot(away, H)) / np.linalg.norm(away), leak / np.linalg.norm(away)
        across = np.sqrt(np.linalg.norm(H) ** 2 - along**2)
        return (along * share + across * jnp.sqrt(1 - share**2)) ** 2

    found, expected = (jax.value_and_grad(each)(0.05) for each in (best, closed))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [sets.Ball(), sets.UnitModulus(), sets.Stiefel()])
@pytest.mark.exhaustive("constraint1")
def test_the_worst_of_two_users_on_their_own_antennas(constraint):
    channels = np.array([[1, 1j, 0, 0], [0, 0, -2j, 2]])
    problem = problems.max_min_of_ratios(gain, constraint, channels)
    r = ipbc.solve(problem, START)
    assert r.converged
    assert np.isclose(r.value, 4 if isinstance(constraint, sets.UnitModulus) else 1.6)


def test_ones_own_loop():
    method = ipbc.AdaptiveIPBC()
    state = method.init(receiver(), START)
    for _ in range(80):
        state = method.step(receiver(), state)
    assert state.x.dtype == state.x_prev.dtype == complex
    assert np.isclose(state.value, BEST_SINR)


def test_optax_takes_conjugate_gradients_as_its_own_optimisers_do():
    def closeness(z, target):
        return -jnp.sum(jnp.abs(z - target) ** 2), 1.0

    optimizer, z = ipbc.as_optax(problems.sum_of_ratios(closeness, None, H)), jnp.asarray(START)
    state, pull = optimizer.init(z), jax.jit(jax.grad(lambda z: -closeness(z, 1j)[0]))
    for _ in range(60):
        updates, state = optimizer.update(pull(z).conj(), state, z)
        z = optax.apply_updates(z, updates)
    np.testing.assert_allclose(z, (H + 1j) / 2, atol=1e-6)


def test_a_sweep_stores_complex_answers_and_one_bad_trial_stays_alone(tmp_path):
    channels = normal(6, 5, 4)
    channels[2, 0] = complex(0, np.nan)
    r = ipbc.sweep(lambda h: ipbc.solve(receiver(h), START), channels, 2, tmp_path, progress=False)
    assert r.status.name.tolist() == ["CONVERGED"] * 2 + ["NONFINITE_INPUT"] + ["CONVERGED"] * 2
    expected = [(h.conj() @ scipy.linalg.inv(R) @ h).real for h in channels]
    np.testing.assert_allclose(r.value, expected)
    np.testing.assert_array_equal(ipbc.load_checkpoint(tmp_path)[1].x, r.x)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda z: jnp.abs(z) ** 2, False),
        (lambda z: jnp.square(jnp.abs(z)), False),
        (jnp.abs, True),
        (lambda z: (size := jnp.abs(z)) ** 2 + size, True),
        (lambda z: jnp.abs(z) ** 3, True),
        (lambda z: jax.jit(lambda z: (size := jnp.abs(z), size**2))(z), True),
    ],
)
def test_a_squared_modulus_is_no_kink(function, expected):
    assert smoothness(lambda z: (None, function(z)), START).is_smooth != expected


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (problems.sum_of_ratios(lambda w, _: (w @ w, 1.0), None), "numerators is complex"),
        (problems.sum_of_ratios(gain, sets.Box(0, 1), H), "x0 is complex, but Box"),
        (problems.sum_of_ratios(gain, None, H, coupling=lambda w, _: w[0]), "coupling's value"),
        (problems.rayleigh_plus_quadratic(R, R, np.eye(4)), "coupling of real vectors"),
        (
            problems.sum_of_ratios(gain, None, H, subject_to=ipbc.Constraint(lambda w, _: w, 0)),
            "Constraint's function is complex",
        ),
    ],
)
def test_what_must_be_real_is_refused_by_name(problem, words):
    with pytest.raises(TypeError, match=words):
        ipbc.solve(problem, START)


def test_optax_cannot_make_real_parameters_complex():
    with pytest.raises(TypeError, match="Make params complex"):
        ipbc.as_optax(problems.sum_of_ratios(gain, sets.UnitModulus(), H)).init(np.ones(4))

"""The printed methods against transcriptions of the paper."""

import jax
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax.operators._base import Dense
from ipbc_jax.operators._spectrum import largest_eigenvalue
from tests.eig.references import (
    algorithm_3_3,
    penalty,
    random_pencil,
    ratio,
    rayleigh_flow,
    top_pair,
)

SPARSITIES = [{"k": 6}, {"l0": 0.03}, {"l1": 0.2}]
STEPS = 60


def start(size, count=6):
    return (np.arange(size) < count) / np.sqrt(count)


def run(A, B, method, **sparsity):
    options = {"tol": 0.0, "max_steps": STEPS, "history": "iterates"}
    return ipbc.sparse_eig(A, B, x0=start(len(A)), method=method, **options, **sparsity)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", SPARSITIES, ids=str)
@pytest.mark.parametrize(("delta", "nu_bar"), [(1.0, 0.4999), (0.3, 0.1), (2.0, 0.0)])
def test_ipbc_follows_the_paper_and_theorem_3_8(sparsity, delta, nu_bar):
    A, B = random_pencil(0, 30, rank=3)
    history = run(A, B, ipbc.IPBC(delta, nu_bar), **sparsity).history
    expected = algorithm_3_3(A, B, start(30), STEPS, delta, nu_bar, **sparsity)
    np.testing.assert_allclose(history.x, expected, atol=1e-11)

    values = np.array([ratio(A, B, x) - penalty(x, **sparsity) for x in expected])
    np.testing.assert_allclose(history.value, values, rtol=1e-10)
    squares = np.asarray(history.step_length) ** 2
    merit = np.asarray(history.value) - nu_bar * squares
    assert np.all(merit[:-1] <= merit[1:] - (delta - 2 * nu_bar) * squares[1:] + 1e-12)


def test_ipbc_follows_the_paper_where_beta_is_found_iteratively():
    A, B = random_pencil(1, 300, rank=2)
    iterates = run(A, B, ipbc.IPBC(), k=6).history.x
    np.testing.assert_allclose(iterates, algorithm_3_3(A, B, start(300), STEPS, k=6), atol=1e-9)


def test_trfm_follows_its_formula():
    A, B = random_pencil(2, 30, rank=3)
    iterates = run(A, B, ipbc.TRFM(), k=6).history.x
    np.testing.assert_allclose(iterates, rayleigh_flow(A, B, start(30), STEPS, 6), atol=1e-11)


def test_ipbc_stops_at_the_first_short_step():
    A, B = random_pencil(3, 30, rank=3)
    lengths = np.linalg.norm(np.diff(algorithm_3_3(A, B, start(30), 400, k=6), axis=0), axis=1)
    r = ipbc.sparse_eig(A, B, k=6, x0=start(30), method=ipbc.IPBC(), tol=1e-4)
    assert r.converged
    assert int(r.num_steps) == 1 + np.argmax(lengths < 1e-4)
    cut_short = ipbc.sparse_eig(A, B, k=6, x0=start(30), method=ipbc.IPBC(), tol=1e-4, max_steps=3)
    assert cut_short.status == ipbc.Status.MAX_STEPS


def test_adaptive_steps_alone_end_at_the_eigenvector_of_their_support(dtype):
    A, B = random_pencil(4, 30, dtype=dtype)
    r = ipbc.sparse_eig(A, B, k=6, method=ipbc.AdaptiveIPBC())
    value, x = top_pair(A, B, np.flatnonzero(r.x))
    assert r.converged
    assert r.value == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(r.x, x, atol=3e-3 if dtype is np.float32 else 1e-6)


SPECTRA = {
    "spread": np.linspace(0, 1, 200),
    "clustered": 1 - np.linspace(0, 1, 200) ** 3,
    "low rank": np.r_[1, 0.5, np.zeros(198)],
    "flat": np.ones(200),
    "tiny": 1e-12 * 0.9 ** np.arange(200),
}


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_beta_bounds_the_spectrum_tightly(spectrum, dtype):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    B = (Q * spectrum @ Q.T).astype(dtype)
    found = jax.jit(largest_eigenvalue)(Dense(B), np.diag(B)) / spectrum.max()
    assert 1 - np.finfo(dtype).eps ** 0.6 <= found <= 1.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "reference", "size"),
    [(ipbc.IPBC(), algorithm_3_3, 1030), (ipbc.TRFM(), rayleigh_flow, 200)],
    ids=["IPBC", "TRFM"],
)
def test_steps_on_a_held_support_are_the_full_steps(method, reference, size):
    """With no history, wide dense problems skip the products while the support cannot change."""
    changes = 0
    for seed in range(3):
        A, B = random_pencil(seed, size, rank=2 + seed)
        x0 = (np.arange(size) < 12) * 0.6 ** np.arange(size)
        x0 /= np.linalg.norm(x0)
        iterates = reference(A, B, x0, 300, k=12)
        changes += np.diff(iterates != 0, axis=0).any(axis=1).sum()
        for steps in (0, 1, 37, 300):
            r = ipbc.sparse_eig(A, B, k=12, x0=x0, method=method, tol=0.0, max_steps=steps)
            assert r.num_steps == steps
            np.testing.assert_allclose(
                r.x, np.sign(r.x @ iterates[steps]) * iterates[steps], atol=1e-9
            )
        lengths = np.linalg.norm(np.diff(iterates, axis=0), axis=1)
        r = ipbc.sparse_eig(A, B, k=12, x0=x0, method=method, tol=1e-4, max_steps=300)
        assert int(r.num_steps) == min([300, *(1 + np.flatnonzero(lengths < 1e-4))])
    assert changes > 0

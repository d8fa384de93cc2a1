"""`positive` and `always_select`, in float32, against enumeration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipbc_jax as ipbc
from tests.eig.references import constrained_optimum, random_pencil, ratio

BOTH = {"positive": True, "always_select": [2]}


def family(size, count):
    """A has rank 1, 3 or d in turn, and is indefinite in every fourth."""
    for seed in range(count):
        A, B = random_pencil(seed, size, [1, 3, size][seed % 3], np.float32)
        yield A - (seed % 4 == 3) * np.eye(size, dtype=np.float32), B


def assert_allowed(x, k, positive=False, always_select=(), groups=None, n_components=None):
    used = {*np.flatnonzero(np.reshape(x, (len(x), -1)).any(axis=1)), *always_select}
    assert len(used if groups is None else set(groups[list(used)])) <= k
    assert x.min() >= 0 if positive else np.all(x[list(always_select)] != 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "k", "options"),
    [
        (9, 4, {"always_select": [2, 7]}),
        (14, 4, BOTH),
        (34, 3, BOTH),
        (18, 3, BOTH | {"groups": np.arange(18) // 2}),
        (14, 4, {"always_select": [2], "n_components": 2}),
    ],
    ids=["enumerated", "exchanged", "searched", "groups", "directions"],
)
def test_the_optimum_is_reached(size, k, options):
    shortfalls = []
    for A, B in family(size, 12):
        r, best = ipbc.sparse_eig(A, B, k=k, **options), constrained_optimum(A, B, k, **options)
        assert r.converged
        assert r.x.dtype == np.float32
        assert_allowed(x := np.asarray(r.x), k, **options)
        assert_allclose(sum(ratio(A, B, each) for each in np.atleast_2d(x.T)), r.value, 1e-4, 1e-5)
        shortfalls.append((best - float(r.value)) / max(abs(best), 1))
    assert np.abs(shortfalls).max() < 1e-4


@pytest.mark.slow
def test_operators_under_jit_vmap_and_grad_with_traced_indices():
    X = np.random.default_rng(0).normal(size=(4, 12, 8)).astype(np.float32)
    kept = np.array([[0], [3], [7], [8]])

    def value(X, kept):
        r = ipbc.sparse_eig(ipbc.operators.Gram(X), k=3, positive=True, always_select=kept)
        return r.value, r

    slopes, r = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(X, kept)
    assert r.status[3] == ipbc.Status.INVALID_PARAMETER
    assert not r.converged[3]
    for i, x in enumerate(np.asarray(r.x[:3])):
        assert_allclose(
            r.value[i], constrained_optimum(X[i].T @ X[i], None, 3, True, kept[i]), 1e-5
        )
        assert_allclose(slopes[i], 2 * np.outer(X[i] @ x, x), atol=1e-4)


def test_a_frame_s_columns_are_named():
    A, B = next(family(9, 1))
    frame = functools.partial(pd.DataFrame, index=[*"abcdefghi"], columns=[*"abcdefghi"])
    named = ipbc.sparse_eig(frame(A), frame(B), k=4, always_select=["h", 2])
    assert jnp.array_equal(named.x, ipbc.sparse_eig(A, B, k=4, always_select=[2, 7]).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": True, "l0": 0.1}, "positive needs the default search"),
        ({"always_select": [1], "l1": 0.1}, "always_select needs the default search"),
        ({"positive": True, "k": 2, "method": ipbc.IPBC()}, "positive needs the default search"),
        ({"positive": True, "k": 2, "n_components": 2}, "positive does not go with n_components"),
        ({"positive": True, "k": 2, "x0": np.ones(4) * 1j}, "positive needs real"),
        ({"positive": "yes", "k": 2}, "positive must be True or False"),
        ({"always_select": [0, 1, 2], "k": 2}, "always_select holds 3 variables"),
        ({"always_select": [0, 3], "k": 1, "groups": [0, 0, 1, 1]}, "always_select holds 2 groups"),
        ({"always_select": [4], "k": 2}, "always_select has 4"),
        ({"always_select": ["age"], "k": 2}, "always_select has 'age'"),
        ({"always_select": [True, False], "k": 2}, "always_select must list indices"),
    ],
)
def test_other_mixtures_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ipbc.sparse_eig(np.eye(4), **options)

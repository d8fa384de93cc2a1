"""What holds for every pencil."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipbc_jax as ipbc
from tests.eig.references import penalty, random_pencil, ratio

SEEDS = st.integers(0, 2**31)
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["k", "l0", "l1"])
@quick
@given(seed=SEEDS, rank=st.integers(1, 9), shift=st.floats(0, 3), weight=st.floats(0, 5))
def test_results_are_feasible_honest_and_no_worse_than_the_start(kind, seed, rank, shift, weight):
    A, B = random_pencil(seed, 9, rank)
    A -= shift * np.eye(9)
    sparsity = {kind: 3 if kind == "k" else weight}
    x0 = np.random.default_rng(seed).permutation([2, -1, 2, 0, 0, 0, 0, 0, 0]) / 3
    r = ipbc.sparse_eig(A, B, x0=x0, effort=0.0, **sparsity)
    assert r.converged
    assert np.linalg.norm(r.x) == pytest.approx(1)
    assert np.count_nonzero(r.x) <= sparsity.get("k", 9)
    assert r.value == pytest.approx(ratio(A, B, r.x) - penalty(r.x, **sparsity), abs=1e-9)
    assert r.value >= ratio(A, B, x0) - penalty(x0, **sparsity) - 1e-9


@quick
@given(seed=SEEDS, order=st.permutations(range(9)), spread=st.floats(0, 9))
def test_answers_survive_permutation_and_new_units(seed, order, spread):
    A, B = random_pencil(seed, 9)
    change = np.eye(9)[:, order] * 10 ** (spread * np.linspace(-0.5, 0.5, 9))
    plain = ipbc.sparse_eig(A, B, k=3)
    changed = ipbc.sparse_eig(change.T @ A @ change, change.T @ B @ change, k=3)
    back = change @ np.asarray(changed.x)
    assert changed.value == pytest.approx(float(plain.value), rel=1e-10)
    assert abs(back @ np.asarray(plain.x)) == pytest.approx(np.linalg.norm(back), rel=1e-10)

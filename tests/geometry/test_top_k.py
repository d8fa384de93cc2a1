import jax
import numpy as np

from ipbc_jax._linalg.top_k import top_k_indices
from tests.geometry.references import jit


def test_matches_a_stable_sort(dtype):
    rng = np.random.default_rng(0)
    near_ties = 1 + np.finfo(dtype).eps * rng.integers(0, 9, (20, 30))
    specials = rng.choice([-np.inf, -1, -0.0, 0.0], (20, 30))
    extremes = [
        rng.random((5, 30)) * size
        for size in (np.finfo(dtype).max, 1e-30 ** (dtype(0).itemsize / 4))
    ]
    scores = np.vstack([rng.normal(size=(20, 30)), near_ties, specials, *extremes]).astype(dtype)
    chosen = jit(jax.vmap(lambda row: top_k_indices(row, 7)))(scores)
    assert chosen.dtype == np.int32
    expected = np.argsort(-scores, axis=1, kind="stable")[:, :7]
    np.testing.assert_array_equal(np.sort(chosen), np.sort(expected))


def test_large_k_takes_everything():
    np.testing.assert_array_equal(top_k_indices(np.array([1.0, 2.0]), 5), [0, 1])

import jax
import numpy as np
import pytest
import scipy.linalg

import ipbc_jax as ipbc


def test_the_samples_follow_the_papers_model():
    data = ipbc.datasets.sfda(jax.random.key(0), 50, 40_000)
    first, second = (np.asarray(data.X)[np.asarray(data.y) == label] for label in (0, 1))
    shift = np.zeros(50)
    shift[1:40:2] = 0.5
    covariance = scipy.linalg.block_diag(*[scipy.linalg.toeplitz(0.8 ** np.arange(10))] * 5)
    assert len(first) == len(second)
    np.testing.assert_allclose(first.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(second.mean(axis=0), shift, atol=0.03)
    np.testing.assert_allclose(np.cov(second.T), covariance, atol=0.04)


@pytest.mark.slow
def test_a_batch_of_matrices_follows_the_papers_formulas(dtype):
    def trial(key):
        data = ipbc.datasets.sfda(key, 45, 20)
        return data.X, *data.matrices()

    samples, between, within = jax.vmap(trial)(jax.random.split(jax.random.key(0), 2))
    assert within.dtype == dtype
    assert not np.allclose(*samples)
    classes = np.split(np.asarray(samples[1], float), 2)
    means = [members.mean(axis=0) for members in classes]
    np.testing.assert_allclose(between[1], sum(np.outer(m, m) for m in means) / 2, atol=1e-5)
    np.testing.assert_allclose(within[1], sum(np.cov(c.T, ddof=0) for c in classes) / 2, atol=1e-5)

"""The simulation of the paper's section 5.2."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_count, as_key
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.pytree import PyTree
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax.operators import Gram

__all__ = ["TwoClasses", "sfda"]

_BLOCKS = 5
_CORRELATION = 0.8


class TwoClasses(PyTree):
    """Labelled samples.

    Attributes:
        X: A row for each sample.
        y: The class of each, 0 or 1.
    """

    X: jax.Array
    y: jax.Array

    @full_precision
    def operators(self, ridge: Any = 0.0) -> tuple[Gram, Gram]:
        """The paper's V_b and V_w + ridge I, without forming them.

        As in the paper, V_b uses the class means uncentred; `estimators.SparseLDA` centres.

        Args:
            ridge: A number, at least zero.

        Returns:
            A pair of `operators.Gram`, for `sparse_eig`.
        """
        members = jax.nn.one_hot(self.y, 2, dtype=self.X.dtype)
        counts = members.sum(axis=0)[:, None]
        means = members.T @ self.X / counts
        total = len(self.X)
        return Gram(jnp.sqrt(counts / total) * means), Gram(
            (self.X - means[self.y]) / total**0.5, ridge
        )

    @full_precision
    def matrices(self) -> tuple[jax.Array, jax.Array]:
        """V_b and V_w as dense arrays."""
        between, within = self.operators()
        return between.X.T @ between.X, within.X.T @ within.X


def sfda(key: Any, n_features: int = 2000, n_samples: int = 1000) -> TwoClasses:
    """Two Gaussian classes of equal size for sparse Fisher discriminant analysis.

    The covariance has five diagonal blocks with entries 0.8^|i - j|. The means differ by 0.5
    in features 2, 4, ..., 40, counting from 1. Works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        n_features: The number of features.
        n_samples: The number of samples, in both classes together.

    Returns:
        A `TwoClasses`.

    Raises:
        ValueError: If a size is too small.

    >>> A, B = sfda(jax.random.key(0), n_features=50, n_samples=20).matrices()
    >>> A.shape
    (50, 50)
    """
    n_features, n_samples = as_count(n_features, "n_features"), as_count(n_samples, "n_samples", 2)
    refuse_if_too_large(8 * n_features * n_samples, "The samples", "Ask for fewer.")
    return _sfda(as_key(key), n_features, n_samples)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sfda(key: jax.Array, n_features: int, n_samples: int) -> TwoClasses:
    feature = jnp.arange(n_features)
    opens_block = feature % -(-n_features // _BLOCKS) == 0

    # That covariance is an autoregression along the features, restarted in each block.
    def next_feature(previous: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        fresh, opens = inputs
        column = jnp.where(
            opens, fresh, _CORRELATION * previous + (1 - _CORRELATION**2) ** 0.5 * fresh
        )
        return column, column

    fresh = jax.random.normal(key, (n_features, n_samples))
    _, columns = jax.lax.scan(next_feature, fresh[0], (fresh, opens_block))
    y = (jnp.arange(n_samples) >= n_samples // 2).astype(jnp.int32)
    shifted = (y == 1)[:, None] & ((feature % 2 == 1) & (feature < 40))[None, :]
    return TwoClasses(columns.T + jnp.where(shifted, 0.5, 0.0), y)

"""scikit-learn estimators built on `sparse_eig`. They need the `sklearn` extra."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "ipbc_jax.estimators needs scikit-learn. Install ipbc_jax with its `sklearn` extra: "
        "from a clone, pip install '.[sklearn]'."
    ) from error

from ipbc_jax.estimators._cca import SparseCCA
from ipbc_jax.estimators._lda import SparseLDA
from ipbc_jax.estimators._pca import SparsePCA
from ipbc_jax.estimators._selection import SparsityCV, sparsity_path
from ipbc_jax.estimators._sir import SparseSIR

__all__ = ["SparseCCA", "SparseLDA", "SparsePCA", "SparseSIR", "SparsityCV", "sparsity_path"]

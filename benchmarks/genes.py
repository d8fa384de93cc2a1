"""The gene data that several suites use: 2000 standardised columns of each set."""

import numpy as np

from benchmarks.harness import data_dir
from ipbc_jax.operators import Gram

NAMES = {"colon": "colon_alon", "leukemia": "leukemia_golub", "Khan": "khan_islp"}


def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Samples and labels from 0. Colon is logged."""
    with np.load(data_dir() / f"{NAMES[name]}.npz") as arrays:
        X, y = arrays["X"][:, :2000].astype(float), arrays["y"]
    X = np.log(X) if name == "colon" else X
    return (X - X.mean(axis=0)) / X.std(axis=0), np.unique(y, return_inverse=True)[1]


def pencils(name: str) -> dict[str, tuple[Gram, Gram | None]]:
    """The correlations; and the between-class over the within-class covariance plus 0.5 I."""
    X, y = table(name)
    means = np.stack([X[y == label].mean(axis=0) for label in range(y.max() + 1)])
    between = np.sqrt(np.bincount(y) / len(y))[:, None] * means
    return {
        "PCA": (Gram(X / len(y) ** 0.5), None),
        "LDA": (Gram(between), Gram((X - means[y]) / len(y) ** 0.5, 0.5)),
    }

"""Several orthogonal sparse components, against the shares published with msPCA."""

import numpy as np

from benchmarks.harness import Report, Row, Target, data_dir, timed
from ipbc_jax.estimators import SparsePCA

# Cory-Wright and Pauphilet's best shares for the S&P 500, and their median for pitprops.
SNP500 = {5: 0.041671, 10: 0.065967, 15: 0.083172, 20: 0.098580, 30: 0.111273}
CASES = [("pitprops", "matrix_mspca", 6, 4, 0.791)] + [
    ("snp500", "matrix", 4, k, share) for k, share in SNP500.items()
]


def table_with(covariance: np.ndarray) -> np.ndarray:
    """Data that have this sample covariance."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(min=0) * (len(values) - 0.5))).T
    return np.vstack([root, -root])


def run(quick: bool = False) -> Report:
    report: Report = []
    errors = []
    for name, key, count, k, published in CASES[: 2 if quick else None]:
        C = np.load(data_dir() / f"mspca_{name}.npz")[key]
        X, model = table_with(C), SparsePCA(k, count, orthogonal=True)
        first = timed(model.fit, X)[1]
        seconds = None if quick else timed(model.fit, X)[1]
        U = model.components_.T
        share = np.trace(U.T @ C @ U) / np.trace(C) if (U != 0).sum(axis=0).max() <= k else 0.0
        errors.append(np.abs(U.T @ U - np.eye(count)).max())
        work, measure = f"{name}, {count} orthogonal components, k = {k}", "share of variance"
        report += [
            Row(work, "SparsePCA", seconds, first, share, measure),
            Row(work, "published", None, None, published, measure),
            Target(f"Orthogonal PCA: share of {name} at k = {k}", share, published),
        ]
    return [*report, Target("Orthogonal PCA: largest entry of |U'U - I|", max(errors), 1e-6, True)]

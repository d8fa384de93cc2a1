"""Algorithm 3.3 in plain NumPy, as a user with the paper would write it."""

import numpy as np
import scipy.sparse.linalg


def papers_start(size: int, k: int = 50) -> np.ndarray:
    return (np.arange(size) < k) / np.sqrt(k)


def scatter_matrices(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's V_b and V_w."""
    means = np.stack([X[y == label].mean(axis=0) for label in (0, 1)])
    centred = X - means[y]
    shares = (np.bincount(y) / len(y)).astype(X.dtype)
    return means.T * shares @ means, centred.T @ centred / len(y)


def largest_eigenvalue(B: np.ndarray) -> float:
    return float(scipy.sparse.linalg.eigsh(B, 1, v0=np.ones(len(B)))[0][0])


def algorithm_3_3(
    A: np.ndarray, B: np.ndarray, largest: float, k: int, rows_only: bool
) -> np.ndarray:
    """The solution from the paper's start, with dense products or only the support's rows."""
    x = x_prev = papers_start(len(A), k).astype(A.dtype)
    support = np.arange(k)
    for _ in range(6000):
        Ax, Bx = (x[support] @ M[support] if rows_only else M @ x for M in (A, B))
        f, g = x @ Ax, x @ Bx
        tau = 1 + f / g**2 * largest
        point = x + 0.4999 / tau * (x - x_prev) + (Ax - f / g * Bx) / (g * tau)
        support = np.argpartition(-np.abs(point), k)[:k]
        x_prev, x = x, np.zeros_like(x)
        x[support] = point[support] / np.linalg.norm(point[support])
        if np.linalg.norm(x - x_prev) < 1e-6:
            break
    return x

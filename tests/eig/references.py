"""Answers worked out with NumPy and SciPy alone."""

import itertools

import numpy as np
import scipy.linalg


def random_pencil(seed, size, rank=None, dtype=float):
    rng = np.random.default_rng(seed)
    M, X = rng.normal(size=(rank or size, size)), rng.normal(size=(2 * size, size))
    return (M.T @ M / len(M)).astype(dtype), (X.T @ X / len(X) + 0.05 * np.eye(size)).astype(dtype)


def ratio(A, B, x):
    x = np.asarray(x, float)
    return x @ A @ x / (x @ x if B is None else x @ B @ x)


def top_pair(A, B, support=None):
    """The best ratio on a support, and its unit vector with the largest entry positive."""
    support = np.arange(len(A)) if support is None else np.asarray(support)
    block = np.ix_(support, support)
    values, vectors = scipy.linalg.eigh(A[block], None if B is None else B[block])
    x = np.zeros(len(A))
    x[support] = vectors[:, -1]
    return values[-1], x / np.linalg.norm(x) * np.sign(x[np.argmax(np.abs(x))])


def enumerated(A, B, k):
    """The best ratio over every support of size k."""
    supports = np.array(list(itertools.combinations(range(len(A)), k)))
    block = supports[:, :, None], supports[:, None, :]
    blocks = np.asarray(A, float)[block]
    if B is not None:
        whiten = np.linalg.inv(np.linalg.cholesky(np.asarray(B, float)[block]))
        blocks = whiten @ blocks @ whiten.swapaxes(1, 2)
    return np.linalg.eigvalsh(blocks)[:, -1].max()


def penalty(x, k=None, l0=0.0, l1=0.0):
    return l0 * np.count_nonzero(x) + l1 * np.abs(x).sum()


def sphere_step(a, tau, k=None, l0=None, l1=None):
    """argmax of -penalty(x) - tau ||x - a||^2 on the unit sphere, by trying every support size."""
    order = np.argsort(-np.abs(a), kind="stable")
    if l1 is not None:
        candidates = [np.sign(a) * np.maximum(np.abs(a) - l1 / (2 * tau), 0)]
        sizes = [1]
    else:
        candidates, sizes = [], range(1, len(a) + 1) if k is None else [k]
    candidates += [np.where(np.isin(np.arange(len(a)), order[:size]), a, 0) for size in sizes]
    candidates = [x / np.linalg.norm(x) for x in candidates if x.any()]
    return max(candidates, key=lambda x: 2 * tau * a @ x - penalty(x, l0=l0 or 0, l1=l1 or 0))


def algorithm_3_3(A, B, x0, steps, delta=1.0, nu_bar=0.4999, **sparsity):
    beta, iterates = 2 * np.linalg.eigvalsh(B)[-1], [x0, x0]
    for _ in range(steps):
        before, x = iterates[-2:]
        f, g = x @ A @ x, x @ B @ x
        y = np.sqrt(f) / g
        tau = delta + y**2 * beta / 2
        z = x + nu_bar / tau * (x - before)
        w = y * (2 * A @ x) / np.sqrt(f) - y**2 * (2 * B @ x)
        iterates.append(sphere_step(z + w / (2 * tau), tau, **sparsity))
    return np.array(iterates[1:])


def rayleigh_flow(A, B, x0, steps, k):
    eta, iterates = 1 / np.linalg.eigvalsh(B)[-1], [x0]
    for _ in range(steps):
        x, rho = iterates[-1], ratio(A, B, iterates[-1])
        iterates.append(sphere_step(x + eta / rho * (A - rho * B) @ x, 1.0, k=k))
    return np.array(iterates)

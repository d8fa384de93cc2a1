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


def constrained_optimum(A, B, k, positive=False, always_select=(), groups=None, n_components=1):
    """The best value over every support that is allowed.

    A non-negative maximum is the top eigenvector on its own non-zeros, so with `positive` every
    smaller support is tried too, and counts if that vector has one sign.
    """
    labels = np.arange(len(A)) if groups is None else np.asarray(groups)
    kept = set(labels[list(always_select)])
    others = sorted(set(labels) - kept)
    chosen = itertools.combinations(others, min(k - len(kept), len(others)))
    supports = {tuple(np.flatnonzero(np.isin(labels, [*kept, *each]))) for each in chosen}
    A, B, best = (
        np.asarray(A, float),
        np.eye(len(A)) if B is None else np.asarray(B, float),
        -np.inf,
    )
    for size in range(max(map(len, supports)), 0, -1):
        if alike := [each for each in supports if len(each) == size]:
            block = np.array(alike)[:, :, None], np.array(alike)[:, None, :]
            whiten = np.linalg.inv(np.linalg.cholesky(B[block]))
            values, vectors = np.linalg.eigh(whiten @ A[block] @ whiten.swapaxes(1, 2))
            x = np.einsum("si,sij->sj", vectors[:, :, -1], whiten)
            counts = (x.min(axis=1) * x.max(axis=1) > 0) | (not positive)
            values = values[:, -n_components:].sum(axis=1)
            best = max(best, values[counts].max(initial=-np.inf))
            for each in itertools.compress(alike, ~counts & (values > best)):
                supports.update(itertools.combinations(each, size - 1))
    return best


def canonical_optimum(X, Y, kx, ky, positive=False):
    """The best correlation over every pair of supports, of which most fail a bound by norms."""
    C, size, best = np.corrcoef(X.T, Y.T), X.shape[1], 0.0

    def whitened(B, k):
        supports = np.array(list(itertools.combinations(range(len(B)), k)))
        return supports, np.linalg.inv(
            np.linalg.cholesky(B[supports[..., None], supports[:, None]])
        )

    for a, b in np.ndindex(kx, ky) if positive else [(kx - 1, ky - 1)]:
        (S, Wx), (T, Wy) = whitened(C[:size, :size], a + 1), whitened(C[size:, size:], b + 1)
        cross = np.ascontiguousarray((Wx @ C[:size, size:][S]).T)
        for support, whiten in zip(T, Wy, strict=True):
            P = np.tensordot(whiten, cross[support], 1)
            hopeful = np.flatnonzero(np.einsum("ijs,ijs->s", P, P) > best**2)
            squares = np.einsum("ijs,kjs->iks", *2 * [P[..., hopeful]])
            hopeful = hopeful[np.einsum("ijs,ijs->s", squares, squares) > best**4]
            u, values, v = np.linalg.svd(P[..., hopeful].T)
            weights = np.hstack([np.einsum("si,sij->sj", u[..., 0], Wx[hopeful]), v[:, 0] @ whiten])
            counts = (weights.min(axis=1) * weights.max(axis=1) > 0) | (not positive)
            best = max(best, values[counts, 0].max(initial=0.0))
    return best

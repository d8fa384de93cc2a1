"""Several directions on one support: the leading eigenvectors there, whose ratios add up."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Fit, Support, as_fit, blocks_on, whitened
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax._linalg.leading import Spectrum
from ipbc_jax._linalg.numerics import conj, divide, real_product, squared, where
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax._linalg.top_k import top_k
from ipbc_jax._linalg.vectors import unit, with_derivative_of
from ipbc_jax._status import first_of, is_error
from ipbc_jax.operators._pencil import Pencil


def _spectrum(pencil: Pencil, support: Support, A: jax.Array, B: jax.Array) -> tuple[Any, ...]:
    """The eigenvalues in falling order, a row for each eigenvector, and the `Whitening`."""
    matrix, whitening = whitened(pencil, support.active, support.used, A, B)
    active = support.active
    matrix = where(active[:, None] & active[None, :] & whitening.is_definite, matrix, 0.0)
    matrix -= jnp.diag(where(active, 0.0, 1 + 2 * jnp.sqrt(jnp.sum(squared(matrix)))))
    values, vectors = jnp.linalg.eigh(where(jnp.isfinite(matrix), matrix, 0.0))
    rows = where(active[None, :], vectors.T[::-1], 0.0)
    return values[::-1], whitening.undone(rows), whitening


def fit_directions(pencil: Pencil, support: Support, count: int) -> Fit:
    """`fit_support` for the leading `count` eigenpairs, along a leading axis."""
    A, B, scale = blocks_on(pencil, support)
    values, rows, whitening = _spectrum(pencil, support, A, B)
    # The value is a sum, so each term need only be accurate beside the largest. That stands in for
    # the gap, as does the first eigenvalue that is left out.
    last, least = (values[jnp.clip(i, 0, support.used - 1)] for i in (count, len(values)))
    largest = jnp.maximum(jnp.abs(values[0]), jnp.abs(last))
    spectrum = Spectrum(norm=jnp.maximum(jnp.abs(least), largest), gap=largest)
    fits = jax.vmap(lambda x: as_fit(support, A, B, scale, x, spectrum, whitening))(rows[:count])
    # A support may repeat a column, and so hold too few directions. It is poor, but no fault.
    is_deficient = (values[:count] < -1) & is_error(fits.status) & whitening.is_definite
    rho = where(is_deficient, values[:count] * scale, fits.rho)
    gamma = jnp.maximum(jnp.abs(rho), CONSTANTS.least_ratio * jnp.maximum(jnp.abs(rho[0]), scale))
    return fits._replace(
        x=where(is_deficient[:, None], 0.0, fits.x),
        rho=rho,
        per_gamma=1 / where(rho > 0, gamma, jnp.maximum(gamma, scale)),
        residual=where(is_deficient, jnp.inf, fits.residual),
        status=first_of((~is_deficient, fits.status)),
    )


def deflators(pencil: Pencil, support: Support, fits: Fit) -> tuple[jax.Array, jax.Array]:
    """A row f for each direction, such that taking ff' from A puts its ratio at minus the shift."""
    shift = (
        jnp.maximum(-2 * fits.rho[-1], 0) + jnp.finfo(fits.rho.dtype).eps ** 0.5 / fits.per_gamma[0]
    )

    def deflator(x: jax.Array, rho: jax.Array) -> jax.Array:
        Ax, Bx = (M._times_sparse(support.indices, x) for M in (pencil.A, pencil.B))
        return (Ax + shift * Bx) * lax.rsqrt(rho + shift)

    return jax.vmap(deflator)(fits.x, fits.rho), shift


def differentiable_directions(
    pencil: Pencil, slots: int, x: jax.Array, value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rows x and their value, unchanged, but differentiable with the support held fixed.

    Directions with equal ratios may turn freely among themselves, and are taken not to.
    """
    is_used = jnp.any(x != 0, axis=0)
    indices = top_k(is_used.astype(jnp.float32), slots)[1]
    support, small = Support(indices, jnp.sum(is_used, dtype=jnp.int32)), pencil.restricted(indices)
    by = 1.0 if small.scale is None else small.scale
    whole = support._replace(indices=jnp.arange(indices.size, dtype=jnp.int32))
    A, B, scale = blocks_on(small.balanced(), whole)
    values, rows, _ = _spectrum(small, whole, *lax.stop_gradient((A, B)))
    tie = jnp.finfo(values.dtype).eps ** 0.5 * jnp.max(jnp.abs(values[: len(x)]))

    def ratio(z: jax.Array) -> jax.Array:
        return jnp.sum(real_product(z, A @ z)) / jnp.sum(real_product(z, B @ z))

    def refined(row: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        z, gaps = take(row, indices) / by, values - own
        inverse = jnp.sign(gaps) * divide(1.0, where(jnp.abs(gaps) > tie, jnp.abs(gaps), 0.0))
        for _ in range(2):  # each Newton step makes one more order of derivatives right
            z -= (inverse * (conj(rows) @ (A @ z - ratio(z) * (B @ z)))) @ rows
        return spread(indices, unit(by * z), row.size), scale * ratio(z)

    vectors, ratios = jax.vmap(refined)(x, values[: len(x)])
    return with_derivative_of(x, vectors), with_derivative_of(value, jnp.sum(ratios))

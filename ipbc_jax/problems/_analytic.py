"""The example (EP) of the paper's section 5.1."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_count, as_nonnegative, as_scalar
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._problem.block import SmoothBlock, Stack
from ipbc_jax._problem.problem import Problem
from ipbc_jax.couplings import Exact
from ipbc_jax.sets import Box

_UPPER = 10.0


class _Size(PyTree):
    m: int = static()


def _ratio(x: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    return gamma * (x + 1), x**2 + 2 * x + 5


def _h(x: jax.Array, size: _Size) -> jax.Array:
    if jnp.shape(x) != (size.m,):
        raise ValueError(f"x0 must have shape ({size.m},) for m = {size.m}, got {jnp.shape(x)}.")
    return (size.m + 1 - jnp.sum(x)) * jnp.prod(x)


def _maximize_block(x: jax.Array, i: Any, point: jax.Array, tau: jax.Array, size: _Size) -> Any:
    others = jnp.arange(len(x)) != i
    s, p = jnp.sum(x, where=others), jnp.prod(x, where=others)
    return jnp.clip((2 * tau * point + (size.m + 1 - s) * p) / (2 * tau + 2 * p), 0.0, _UPPER)


class _AnalyticBlock(SmoothBlock):
    def _constants(self, x: Any) -> tuple[Any, Any]:
        # The paper's alpha = 1/4 meets Assumption 3.1 only for gamma <= 1.
        return jnp.sqrt(self.args) / 4, 2.0

    def _is_invalid(self) -> Any:
        return self.args <= 0


def analytic(m: int, gamma: Any, *, subject_to: Any = None) -> Problem:
    r"""The paper's example (EP), whose answer is known.

    .. math:: \max_{x \in [0, 10]^m} \; (m + 1 - \sum_i x_i) \prod_i x_i
        + \gamma \sum_i \frac{x_i + 1}{x_i^2 + 2 x_i + 5}

    x has shape (m,), and the maximum, 1 + gamma m / 4, is at (1, ..., 1).

    Args:
        m: The number of variables.
        gamma: The weight of the ratios, above zero.
        subject_to: A `Constraint` on x, or a list of them. Its `args` is None.

    Returns:
        A `Problem`.

    Raises:
        ValueError: If m or gamma is out of range.

    >>> float(analytic(2, 10.0).objective([1, 1]))
    6.0
    """
    gamma = as_scalar(as_nonnegative(gamma, "gamma", strict=True), "gamma")
    block = _AnalyticBlock(_ratio, Box(0.0, _UPPER), gamma)
    size = _Size(as_count(m, "m"))
    return Problem(Stack(block, ()), Exact(_h, _maximize_block), size, subject_to=subject_to)

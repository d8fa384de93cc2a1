"""Symmetric matrices that are never formed. Dense and sparse matrices need no wrapper."""

from ipbc_jax.operators._gram import Gram
from ipbc_jax.operators._matvec import MatVec

__all__ = ["Gram", "MatVec"]

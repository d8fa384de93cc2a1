"""Sparsity penalties, with exact proximal maps over a feasible set."""

from ipbc_jax.penalties._norms import L0, L1, Penalty

__all__ = ["L0", "L1", "Penalty"]

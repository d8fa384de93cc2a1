"""Fractional optimisation in JAX: sums of ratios and sparse generalized eigenproblems."""

from ipbc_jax import couplings, datasets, diagnostics, operators, penalties, problems, sets
from ipbc_jax._certificates.api import certify
from ipbc_jax._driver.solve import multistart, solve
from ipbc_jax._eig.api import sparse_eig
from ipbc_jax._methods.adaptive import AdaptiveIPBC
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.ipbc import IPBC
from ipbc_jax._methods.trfm import TRFM
from ipbc_jax._optax import as_optax
from ipbc_jax._problem.block import Block, Stack
from ipbc_jax._problem.constraint import Constraint
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Certificate, History, Multipliers, Result, Runs
from ipbc_jax._status import Status
from ipbc_jax._sweep import grid, load_checkpoint, summarize, sweep, to_table

__all__ = [
    "IPBC",
    "TRFM",
    "AdaptiveIPBC",
    "Block",
    "Certificate",
    "Constraint",
    "History",
    "Method",
    "Multipliers",
    "Problem",
    "Result",
    "Runs",
    "Stack",
    "State",
    "Status",
    "as_optax",
    "certify",
    "couplings",
    "datasets",
    "diagnostics",
    "grid",
    "load_checkpoint",
    "multistart",
    "operators",
    "penalties",
    "problems",
    "sets",
    "solve",
    "sparse_eig",
    "summarize",
    "sweep",
    "to_table",
]

"""Couplings h(x_1, ..., x_m) that come with the paper's exact block step.

A smooth h needs none of these for the default method: give `Problem` the plain function.
"""

from ipbc_jax.couplings._base import Exact
from ipbc_jax.couplings._quadratic import MaxOfQuadratics, Quadratic

__all__ = ["Exact", "MaxOfQuadratics", "Quadratic"]

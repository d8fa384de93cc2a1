"""Ready problems. Where the paper's assumptions hold, they carry the constants for `IPBC`."""

from ipbc_jax.problems._analytic import analytic
from ipbc_jax.problems._beamforming import sum_rate, surface_sum_rate
from ipbc_jax.problems._energy import (
    affine_energy_efficiency,
    energy_efficiency,
    global_energy_efficiency,
)
from ipbc_jax.problems._max_min import max_min_of_ratios
from ipbc_jax.problems._rayleigh import (
    fractional_quadratic,
    rayleigh_plus_quadratic,
    rayleigh_quotient,
)
from ipbc_jax.problems._sums import disagreement, penalized_sum_of_ratios, sum_of_ratios

__all__ = [
    "affine_energy_efficiency",
    "analytic",
    "disagreement",
    "energy_efficiency",
    "fractional_quadratic",
    "global_energy_efficiency",
    "max_min_of_ratios",
    "penalized_sum_of_ratios",
    "rayleigh_plus_quadratic",
    "rayleigh_quotient",
    "sum_of_ratios",
    "sum_rate",
    "surface_sum_rate",
]

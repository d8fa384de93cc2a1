"""Nonlinear programmes whose minima are known, in their own units and in wild ones."""

import numpy as np
import pytest

import ipbc_jax as ipbc
from tests.constraints import textbook

pytestmark = pytest.mark.slow


@pytest.mark.exhaustive("float64")
def test_every_minimum_is_reached_in_any_units(dtype):
    rng, decades = np.random.default_rng(0), 12 if dtype is np.float64 else 5
    missed = []
    for name, case in textbook.CASES.items():
        for spread in (0, decades):
            units, scales = 10 ** rng.uniform(-spread, spread, (2, textbook.SIZE))
            r = ipbc.solve(*textbook.stated(name, dtype, units, scales), max_steps=500)
            error = abs(r.value / scales[0] - case.least) / max(1, abs(case.least))
            is_singular = name in ("13", "one feasible point")
            # Where no multipliers exist, a violation is worth its square or cube root.
            allowed = (1e-7 if dtype is np.float64 else 5e-4) * (300 if is_singular else 1)
            if not (r.converged and error < allowed):
                missed.append((name, spread, r.status.name, float(error)))
    assert not missed

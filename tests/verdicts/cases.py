"""Small problems on which a solver is easily wrong, as data for the families' own functions."""

import numpy as np

from benchmarks.families import rounded

_SPREAD = np.array([0.20, 0.18, 0.10, 0.04, 0.35, 0.15])
SIX_ASSETS = rounded(
    mean=[0.12, 0.10, 0.07, 0.03, 0.15, 0.09],
    cov=np.outer(_SPREAD, _SPREAD) * (0.3 + 0.7 * np.eye(6)),
)
HELD = {
    "held": np.array([0.3, 0.1, 0.1, 0.2, 0.1, 0.2])
}  # rounded to float32, they would not sum to 1 in float64
TWO_USERS = rounded(channels=[[1e-5, 0.5e-5j, 0.2e-5], [0.3e-7, 1e-7, -0.4e-7j]], noise=1e-13)
HEDGED_RETURNS = np.array([[2, -1, 3, 0], [-1, 2, 1, 3], [1, 0, -2, 2]]) / 100


def _little_specific_risk():
    rng = np.random.default_rng(0)
    F = 0.15 * rng.normal(size=(15, 3))
    return rounded(mean=rng.normal(0.05, 0.05, 15), cov=F @ F.T + 4e-6 * np.eye(15), cap=1.0)


def _programme(c, c0, d, d0, A, b):
    return rounded(c=c, c0=c0, d=d, d0=d0, A=A, b=b)


# Each case's family, data and optimum. These have the shapes of their family's own cases.
LIKE_A_FAMILY = {
    "early_stop": ("sharpe_caps", _little_specific_risk(), 151.766),  # 151.78 unrounded
    "unmoved_start": (
        "max_min_sinr",
        rounded(gains=[[1e-4, 1e-3, 1e-3], [1, 1e-5, 1e-3], [1e-6, 1e-4, 1]], noise=1e-6),
        9.9944e-4,
    ),
    "false_optimum": (
        "linear",
        _programme(
            [-3, -2, -5], 0, [0, 3, 1], 1e-4, [[-1, -2, 3], [2, 2, -3], [-3, -2, 2]], [0, 0, 1]
        ),
        0.0,
    ),
    "false_unbounded": (
        "linear",
        _programme(
            [-3, 5, -3], 2, [0, 0, 3], 1e-4, [[2, 0, -1], [0, -2, -2], [-3, 0, -1]], [1, 1, 0]
        ),
        220_000.0,
    ),
    "false_infeasible": (
        "linear",
        _programme([-4, 5, -5], -3, [1, 2, 2], 1, [[0, 3, -1], [1, 2, 3], [2, -1, -2]], [0, 0, 0]),
        -3.0,
    ),
}
KNOWN = LIKE_A_FAMILY | {
    "no_leverage": ("no_leverage", SIX_ASSETS, 0.985557),
    "no_turnover": ("no_turnover", SIX_ASSETS | HELD, 0.835487),
    "max_min_beams": ("max_min_beams", TWO_USERS | rounded(power=10.0), 1.06627),
    "least_power_beams": ("least_power_beams", TWO_USERS | rounded(sinr=2.0), 19.7083),
}


def assert_optimal(name, result):
    """Rounding in float32 moves the first case's ratio by 3e-4. The optima have five digits."""
    assert np.all(result.converged), result.status
    rtol = {"early_stop": 2e-3, "no_leverage": 1e-5, "no_turnover": 1e-5}.get(name, 2e-4)
    optimum = KNOWN[name][2]
    np.testing.assert_allclose(result.value, optimum, rtol, atol=0 if optimum else 1e-5)

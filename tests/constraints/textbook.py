"""Small nonlinear programmes with known minima.

The numbered ones are from Hock and Schittkowski, "Test examples for nonlinear programming codes"
(1981). All are padded to one shape and chosen by an index, so that they compile once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy import cos, exp, log, pi, sin, sqrt

import ipbc_jax as ipbc
from tests.constraints.jets import Jet

SIZE, ROWS, INF, R2 = 7, 6, np.inf, 2**0.5


class Case(NamedTuple):
    """`functions` gives the cost, then `equalities` values that are 0, then values at least 0."""

    functions: Any
    equalities: int
    x0: list
    least: float
    lower: Any = -INF
    upper: Any = INF


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
CASES = {
    "6": Case(lambda a, b: ((1 - a)**2, 10 * (b - a**2)), 1, [-1.2, 1], 0),
    "7": Case(lambda a, b: (log(1 + a**2) - b, (1 + a**2)**2 + b**2 - 4), 1, [2, 2], -3**0.5),
    "8": Case(lambda a, b: (0 * a - 1, a**2 + b**2 - 25, a * b - 9), 2, [2, 1], -1),
    "9": Case(lambda a, b: (sin(pi * a / 12) * cos(pi * b / 16), 4 * a - 3 * b), 1, [0, 0], -0.5),
    "10": Case(lambda a, b: (a - b, 1 - 3 * a**2 + 2 * a * b - b**2), 0, [-10, 10], -1),
    "13": Case(lambda a, b: ((a - 2)**2 + b**2, (1 - a)**3 - b), 0, [-2, -2], 1, 0),
    "14": Case(lambda a, b: ((a - 2)**2 + (b - 1)**2, a - 2 * b + 1, 1 - a**2 / 4 - b**2),
               1, [2, 2], 9 - 2.875 * 7**0.5),
    "15": Case(lambda a, b: (rosenbrock(a, b), a * b - 1, a + b**2),
               0, [-2, 1], 306.5, upper=[0.5, INF]),
    "17": Case(lambda a, b: (rosenbrock(a, b), b**2 - a, a**2 - b),
               0, [-2, 1], 1, [-0.5, -INF], [0.5, 1]),
    "18": Case(lambda a, b: (a**2 / 100 + b**2, a * b - 25, a**2 + b**2 - 25),
               0, [2, 2], 5, [2, 0], 50),
    "19": Case(lambda a, b: ((a - 10)**3 + (b - 20)**3, (a - 5)**2 + (b - 5)**2 - 100,
                             82.81 - (b - 5)**2 - (a - 6)**2),
               0, [20.1, 5.84], -6961.813876, [13, 0], 100),
    "23": Case(lambda a, b: (a**2 + b**2, a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9,
                             a**2 - b, b**2 - a), 0, [3, 1], 2, -50, 50),
    "26": Case(lambda a, b, c: ((a - b)**2 + (b - c)**4, (1 + b**2) * a + c**4 - 3),
               1, [-2.6, 2, 2], 0),
    "27": Case(lambda a, b, c: ((a - 1)**2 / 100 + (b - a**2)**2, a + c**2 + 1),
               1, [2, 2, 2], 0.04),
    "29": Case(lambda a, b, c: (-a * b * c, 48 - a**2 - 2 * b**2 - 4 * c**2),
               0, [1, 1, 1], -16 * R2),
    "32": Case(lambda a, b, c: ((a + 3 * b + c)**2 + 4 * (a - b)**2, 1 - a - b - c,
                                6 * b + 4 * c - a**3 - 3), 1, [0.1, 0.7, 0.2], 1, 0),
    "33": Case(lambda a, b, c: ((a - 1) * (a - 2) * (a - 3) + c, c**2 - a**2 - b**2,
                                a**2 + b**2 + c**2 - 4), 0, [0, 0, 3], R2 - 6, 0, [INF, INF, 5]),
    "34": Case(lambda a, b, c: (-a, b - exp(a), c - exp(b)),
               0, [0, 1.05, 2.9], -np.log(np.log(10)), 0, [100, 100, 10]),
    "39": Case(lambda a, b, c, d: (-a, b - a**3 - c**2, a**2 - b - d**2), 2, [2, 2, 2, 2], -1),
    "40": Case(lambda a, b, c, d: (-a * b * c * d, a**3 + b**2 - 1, a**2 * d - c, d**2 - b),
               3, [0.8] * 4, -0.25),
    "46": Case(lambda a, b, c, d, e: ((a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
                                      a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2),
               2, [R2 / 2, 1.75, 0.5, 2, 2], 0),
    "55": Case(lambda a, b, c, d, e, f: (a + 2 * b + 4 * e + exp(a * d), a + 2 * b + 5 * e - 6,
                                         a + b + c - 3, d + e + f - 2, a + d - 1, b + e - 2,
                                         c + f - 2),
               6, [0.1, 1, 1, 1, 1, 1], 19 / 3, 0, [1, INF, INF, 1, INF, INF]),
    "56": Case(lambda a, b, c, d, e, f, g: (-a * b * c, a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2,
                                            c - 4.2 * sin(f)**2,
                                            a + 2 * b + 2 * c - 7.2 * sin(g)**2),
               4, [1, 1, 1, 0.5097, 0.5097, 0.5097, 0.9851], -3.456),
    "61": Case(lambda a, b, c: (4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                                3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11),
               2, [0, 0, 0], -143.6461422),
    "64": Case(lambda a, b, c: (5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
                                1 - 4 / a - 32 / b - 120 / c), 0, [1, 1, 1], 6299.842428, 1e-5),
    "71": Case(lambda a, b, c, d: (a * d * (a + b + c) + c, a**2 + b**2 + c**2 + d**2 - 40,
                                   a * b * c * d - 25), 1, [1, 5, 5, 1], 17.0140173, 1, 5),
    "72": Case(lambda a, b, c, d: (1 + a + b + c + d, 0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                   0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d),
               0, [1] * 4, 727.6793578, 1e-3, [4e5, 3e5, 2e5, 1e5]),
    "73": Case(lambda a, b, c, d: (24.55 * a + 26.75 * b + 39 * c + 40.5 * d, a + b + c + d - 1,
                                   2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
                                   12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645 * sqrt(
                                       0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)),
               1, [1] * 4, 29.894378, 0),
    "74": Case(lambda a, b, c, d: (3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
                                   1e3 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                   1e3 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                   1e3 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
                                   d - c + 0.55, c - d + 0.55),
               3, [0] * 4, 5126.49811, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    "77": Case(lambda a, b, c, d, e: ((a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4
                                      + (e - 1)**6,
                                      a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2),
               2, [2] * 5, 0.24150513),
    "80": Case(lambda a, b, c, d, e: (exp(a * b * c * d * e), a**2 + b**2 + c**2 + d**2 + e**2 - 10,
                                      b * c - 5 * d * e, a**3 + b**3 + 1),
               3, [-2, 2, 2, -1, -1], 0.0539498478, -3.2, 3.2),
    "93": Case(lambda a, b, c, d, e, f: (
                   (a + b + c) * a * d * (0.0204 + 0.0607 * e**2)
                   + (a + 1.57 * b + d) * b * c * (0.0187 + 0.0437 * f**2),
                   0.001 * a * b * c * d * e * f - 2.07,
                   1 - 0.00062 * a * d * e**2 * (a + b + c)
                   - 0.00058 * b * c * f**2 * (a + 1.57 * b + d)),
               0, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075963, 0),
    "100": Case(lambda a, b, c, d, e, f, g: (
                    (a - 10)**2 + 5 * (b - 12)**2 + c**4 + 3 * (d - 11)**2 + 10 * e**6 + 7 * f**2
                    + g**4 - 4 * f * g - 10 * f - 8 * g,
                    127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                    282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                    196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                    3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g),
                0, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    "repeated equality": Case(lambda a, b: (a + b, a**2 + b**2 - 2, 3 * a**2 + 3 * b**2 - 6),
                              2, [2, 0.5], -2),
    "no interior": Case(lambda a, b: (a + b, a**2 + b**2 - 2, 2 - a**2 - b**2), 0, [2, 0.5], -2),
    "one feasible point": Case(lambda a, b: (b, a**2 + b**2 - 1, a - 1), 2, [0.3, 0.2], 0),
    "no gradient at the start": Case(lambda a, b: (a**2 + 2 * b**2, a**2 + b**2 - 1), 1, [0, 0], 1),
    "complementary": Case(lambda a, b: ((a - 1)**2 + (b - 1)**2, a * b), 1, [0.7, 0.6], 1, 0),
    "Waechter and Biegler": Case(lambda a, b, c: (a, a**2 - b - 1, a - c - 0.5),
                                 2, [-2, 3, 1], 1, [-INF, 0, 0]),
    "undefined at the start": Case(lambda a, b: (-log(a) - log(b), a - 0.1, b - 0.1, 2 - a - b),
                                   0, [-3, 5], 0),
    "large offset": Case(lambda a, b: (1e6 + (a - 2)**2 + (b - 2)**2, 2 - a**2 - b**2),
                         0, [0, 3], 1e6 + 2),
    "far start": Case(lambda a, b: (rosenbrock(a, b), 1 - a**2 - b**2),
                      0, [1e4, -3e4], 0.0456748087),
    "answer at the origin": Case(lambda a, b: (a**2 + b**2, a + b, a - b), 0, [3, 1], 0),
}
# fmt: on


def padded(values, size, filler):
    return np.concatenate([values, np.full(size - len(values), filler)])


@functools.lru_cache(4)
def expansion(index, point, dtype):
    """The cost and the rows of one case, with their first and second derivatives."""
    case, flat = list(CASES.values())[index], np.zeros((SIZE, SIZE))
    x = [
        Jet(np.float64(entry), axis, flat) for entry, axis in zip(point, np.eye(SIZE), strict=True)
    ]
    with np.errstate(all="ignore"):
        found = [*case.functions(*x[: len(case.x0)]), *[Jet(0.0, flat[0], flat)] * ROWS][: 1 + ROWS]
        return [np.array([vars(jet)[part] for jet in found], dtype) for part in vars(x[0])]


def on_host(index, x):
    return expansion(int(index), tuple(np.asarray(x).tolist()), x.dtype)


def evaluate(index, x):
    """The same two derivatives as the case's own functions, in a program that all cases share."""
    shapes = [jax.ShapeDtypeStruct((1 + ROWS,) + (SIZE,) * order, x.dtype) for order in range(3)]
    here = lax.stop_gradient(x)
    values, slopes, bends = jax.pure_callback(on_host, shapes, index, here)
    slopes, bends = (jnp.where(jnp.isfinite(each), each, 0) for each in (slopes, bends))
    return values + (slopes + bends @ (x - here) / 2) @ (x - here)


def cost(x, args):
    index, units, scales = args
    return scales[0] * evaluate(index, x / units)[0], 1.0


def rows(x, args):
    index, units, scales = args
    return scales[1:] * evaluate(index, x / units)[1:]


def stated(name, dtype, units=1.0, scales=1.0):
    """The problem and its start, with each variable and function multiplied by its own factor."""
    case, units, scales = CASES[name], units * np.ones(SIZE), scales * np.ones(1 + ROWS)
    size, count = len(case.x0), len(case.functions(*np.ones(len(case.x0)))) - 1
    x0, lower, upper = (
        (units * padded(np.broadcast_to(each, size), SIZE, 0)).astype(dtype)
        for each in (case.x0, case.lower, case.upper)
    )
    floors, ceilings = (
        padded(np.zeros(count), ROWS, -INF),
        padded(np.zeros(case.equalities), ROWS, INF),
    )
    limit = ipbc.Constraint(rows, floors.astype(dtype), ceilings.astype(dtype))
    args = (np.int32(list(CASES).index(name)), units.astype(dtype), scales.astype(dtype))
    box = ipbc.sets.Box(lower, upper)
    return ipbc.problems.sum_of_ratios(cost, box, args, minimize=True, subject_to=limit), x0

"""Affine arithmetic (Comba and Stolfi, 1993), with an interval beside each form.

On a box x = middle + radius * u with |u| <= 1, a form encloses a function twice:

    |f(u) - centre - slopes'u| <= sum(errors),    lower <= f(u) <= upper.

The error falls with the square of the box's width, and the interval is the tighter on wide boxes.
All errors share one term, as in Messine's AF1 (2002). It is kept as a share for each variable that
caused it, which tells where to branch. Every operation widens its result to cover its own rounding.
Points at which a function is NaN are not enclosed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

ROUNDING = 2.0**-46  # 64 eps: room for a few operations, or for one elementary function
# XLA flushes subnormal numbers to zero, and may divide by multiplying with a reciprocal.
HUGE = 1e290  # the largest divisor
_TINY = 1 / HUGE  # room for an underflow
_LEAST_SHARE = 1e-9  # a smaller one comes from rounding, and takes no part in an infinite error
Array = jax.Array


class Form(NamedTuple):
    """`slopes` and `errors` have a leading axis for the variables."""

    centre: Array
    slopes: Array
    errors: Array
    lower: Array
    upper: Array

    @staticmethod
    def of_box(lower: Array, upper: Array) -> "Form":
        middle, radius = middle_and_radius(lower, upper)
        return Form(middle, jnp.diag(radius), jnp.zeros((radius.size,) * 2), lower, upper)

    @staticmethod
    def constant(value: Any, size: int) -> "Form":
        value = jnp.asarray(value, float)
        zeros = jnp.zeros((size, *value.shape))
        return Form(value, zeros, zeros, value, value)

    def map(self, function: Callable[..., Any], *others: "Form") -> Any:
        """A function that only moves entries about, applied to every field."""
        return Form._make(
            (jax.vmap(function) if name in ("slopes", "errors") else function)(*fields)
            for name, *fields in zip(Form._fields, self, *others, strict=True)
        )

    @property
    def shares(self) -> Array:
        """Of each variable in the form's width."""
        sizes = jnp.abs(self.slopes) + self.errors
        total = jnp.sum(sizes, axis=0)
        sizes = jnp.where(total < HUGE, jnp.where(total > 0, sizes, 1.0), ~(sizes < 1e-9 * HUGE))
        return sizes / jnp.sum(sizes, axis=0)

    def tightened(self) -> "Form":
        """With the interval cut to the affine form's range."""
        reach = jnp.sum(jnp.abs(self.slopes) + self.errors, axis=0)
        reach += len(self.slopes) * ROUNDING * reach + ROUNDING * jnp.abs(self.centre)
        return self.within(self.centre - reach, self.centre + reach)

    def within(self, lower: Any, upper: Any) -> "Form":
        """Given another enclosure, in which NaN stands for no bound."""
        return self._replace(lower=jnp.fmax(self.lower, lower), upper=jnp.fmin(self.upper, upper))


def middle_and_radius(lower: Array, upper: Array) -> tuple[Array, Array]:
    middle = (lower + upper) / 2
    return middle, jnp.maximum(upper - middle, middle - lower) * (1 + ROUNDING)


def outward(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Widened by their relative rounding, which keeps a zero exact."""
    lower, upper = lower - ROUNDING * jnp.abs(lower), upper + ROUNDING * jnp.abs(upper)
    return jnp.where(lower < jnp.inf, lower, -jnp.inf), jnp.where(upper > -jnp.inf, upper, jnp.inf)


def _times(a: Array, b: Any) -> Array:
    """A product in which zero times infinity is zero."""
    return jnp.where((a == 0) | (b == 0), 0.0, a * b)


def _rounding(x: Form) -> Array:
    return ROUNDING * (jnp.abs(x.slopes) + x.errors + jnp.abs(x.centre) / len(x.slopes))


def negative(x: Form) -> Form:
    return Form(-x.centre, -x.slopes, x.errors, -x.upper, -x.lower)


def scaled(x: Form, factor: Array) -> Form:
    ends = _times(x.lower, factor), _times(x.upper, factor)
    errors = _times(x.errors + _rounding(x), jnp.abs(factor))
    bounds = outward(jnp.minimum(*ends), jnp.maximum(*ends))
    return Form(x.centre * factor, x.slopes * factor, errors, *bounds)


def add(x: Form, y: Form) -> Form:
    total = Form._make(map(jnp.add, x, y))
    lower, upper = outward(total.lower, total.upper)
    return Form(total.centre, total.slopes, total.errors + _rounding(total), lower, upper)


def subtract(x: Form, y: Form) -> Form:
    return add(x, negative(y))


def summed(function: Callable[..., Array], terms: int, *forms: Form) -> Form:
    """A linear function with no negative coefficient, each of whose outputs has so many terms."""
    growth = 1 + terms / 64

    def widened(x: Form) -> Form:
        lower, upper = (growth * ROUNDING * jnp.abs(each) for each in (x.lower, x.upper))
        errors = x.errors + growth * _rounding(x)
        return x._replace(errors=errors, lower=x.lower - lower, upper=x.upper + upper)

    first, *others = map(widened, forms)
    total = first.map(function, *others)
    lower, upper = outward(total.lower, total.upper)
    return total._replace(lower=lower, upper=upper)


def between(lower: Array, upper: Array, shares: Array) -> Form:
    """An interval alone, whose width the variables cause in these shares."""
    middle, radius = middle_and_radius(lower, upper)
    is_finite = radius < jnp.inf
    unbounded = jnp.where(shares > _LEAST_SHARE, jnp.inf, 0.0)
    errors = jnp.where(is_finite, radius * shares * (1 + len(shares) * ROUNDING), unbounded)
    return Form(jnp.where(is_finite, middle, 0.0), jnp.zeros_like(errors), errors, lower, upper)


def chosen(condition: Array, x: Form, y: Form) -> Form:
    return Form._make(jnp.where(condition, a, b) for a, b in zip(x, y, strict=True))


def closer(x: Form, y: Form) -> Form:
    """Of two enclosures of one function, the smaller error and the common interval."""
    is_better = (jnp.sum(x.errors - y.errors, axis=0) <= 0) & jnp.isfinite(x.centre)
    return chosen(is_better, x, y).within(x.lower, x.upper).within(y.lower, y.upper)


def _with_remainder(linear: Form, remainder: Any, bounds: Any, shares: Array) -> Form:
    """`linear` plus a remainder in a range, given bounds on the whole."""
    found = add(linear, between(remainder[0], remainder[1], shares))
    return closer(found, between(*outward(*bounds), shares)).tightened()


def product(x: Form, y: Form) -> Form:
    """x y = b x + a (y - b) + (x - a)(y - b), about the middles a and b."""
    x, y = x.tightened(), y.tightened()
    (a, r), (b, s) = middle_and_radius(x.lower, x.upper), middle_and_radius(y.lower, y.upper)
    corners = jnp.stack([_times(p, q) for p in x[3:] for q in y[3:]])
    reach = r * s + ROUNDING * (r * s + jnp.abs(a * b))
    return _with_remainder(
        add(scaled(x, b), scaled(y, a)),
        (-a * b - reach, -a * b + reach),
        (corners.min(axis=0), corners.max(axis=0)),
        (x.shares + y.shares) / 2,
    )


def curved(
    x: Form,
    function: Callable[[Array], Array],
    point_of_slope: Callable[[Array], Any],
    sign: Any,
    rounding: float = ROUNDING,
) -> Form:
    """A function that is convex (sign 1) or concave (-1) on x's interval, by its secant.

    It lies between the secant and the tangent at `point_of_slope`, which need not be exact.
    `rounding` covers the function's relative error.
    """
    ends = jnp.stack([x.lower, x.upper])
    values = function(ends)
    slope = jnp.nan_to_num((values[1] - values[0]) / (x.upper - x.lower), posinf=0, neginf=0)
    touch = jnp.fmin(jnp.fmax(point_of_slope(slope), x.lower), x.upper)
    value, tangent = jax.jvp(function, (touch,), (jnp.ones_like(touch),))
    tangent_error = _times(jnp.abs(tangent - slope), x.upper - x.lower)
    rests = jnp.concatenate(
        [values - slope * ends, (value - slope * touch - sign * tangent_error)[None]]
    )
    sizes = jnp.abs(values) + jnp.abs(slope * ends)
    room = jnp.max(rounding * sizes + _TINY * (1 + jnp.abs(ends)), axis=0)
    # Each function here is monotone, or has its extremum at zero.
    values = jnp.concatenate([values, function(jnp.clip(0.0, x.lower, x.upper))[None]])
    lower, upper = values.min(axis=0), values.max(axis=0)
    if extra := rounding - ROUNDING:
        lower, upper = lower - extra * jnp.abs(lower), upper + extra * jnp.abs(upper)
    may_underflow = (lower >= 0) & jnp.any(ends != 0, axis=0)
    return _with_remainder(
        scaled(x, slope),
        (rests.min(axis=0) - room, rests.max(axis=0) + room),
        (lower, jnp.where(may_underflow, jnp.maximum(upper, _TINY), upper)),
        x.shares,
    )


def by_mean_value(x: Form, function: Callable[[Array], Array]) -> Form:
    """A rising function whose slope is monotone on each side of zero."""
    points = jnp.stack([x.lower, x.upper, jnp.clip(0.0, x.lower, x.upper)])
    values, slopes = jax.jvp(function, (points,), (jnp.ones_like(points),))
    slope, spread = middle_and_radius(slopes.min(axis=0), slopes.max(axis=0))
    return by_slope(x, function, slope, spread, values[:2])


def by_slope(x: Form, function: Callable, slope: Array, spread: Array, bounds: Any) -> Form:
    """A function whose slope on x's interval is within `spread` of this one."""
    middle, radius = middle_and_radius(x.lower, x.upper)
    value = function(middle)
    reach = (spread + ROUNDING * (1 + jnp.abs(slope))) * radius
    reach += ROUNDING * (jnp.abs(value) + jnp.abs(slope * middle))
    rest = value - slope * middle
    return _with_remainder(scaled(x, slope), (rest - reach, rest + reach), bounds, x.shares)


def ramp(x: Form) -> Form:
    """max(x, 0)."""
    x = x.tightened()
    slope = jnp.clip(jnp.nan_to_num(x.upper / (x.upper - x.lower)), 0.0, 1.0)
    slope = jnp.where(x.lower >= 0, 1.0, jnp.where(x.upper <= 0, 0.0, slope))
    rest = jnp.maximum(_times(-slope, jnp.minimum(x.lower, 0)), _times(1 - slope, x.upper))
    bounds = jnp.maximum(x.lower, 0), jnp.maximum(x.upper, 0)
    remainder = outward(jnp.zeros_like(rest), jnp.maximum(rest, 0))
    return _with_remainder(scaled(x, slope), remainder, bounds, x.shares)


def maximum(x: Form, y: Form) -> Form:
    x, y = x.tightened(), y.tightened()
    bounds = jnp.maximum(x.lower, y.lower), jnp.maximum(x.upper, y.upper)
    # Where one piece is the larger throughout, the other's error must not count.
    gap = subtract(x, y).tightened()
    mixed = closer(add(y, ramp(gap)), between(*bounds, gap.shares))
    is_first, is_second = (gap.lower >= 0) | (x.lower >= y.upper), y.lower >= x.upper
    return chosen(is_first, x, chosen(is_second | (gap.upper <= 0), y, mixed)).within(*bounds)


def non_negative(x: Form) -> Form:
    """x where a root or a logarithm of it is defined. No zero is left with a minus sign."""
    x = x.tightened()
    lower, upper = (jnp.where(each > 0, each, 0.0) for each in x[3:])
    return x._replace(lower=lower, upper=upper)


def positive_power(x: Form, exponent: float) -> Form:
    """x^exponent, where x >= 0."""
    function = {0.5: jnp.sqrt, -1: jnp.reciprocal}.get(exponent, lambda v: v**exponent)
    return curved(
        non_negative(x),
        function,
        lambda slope: (slope / exponent) ** (1 / (exponent - 1)),
        -1 if 0 < exponent < 1 else 1,
    )


def reciprocal(x: Form) -> Form:
    x = x.tightened()
    is_negative = x.upper < 0
    found = curved(chosen(is_negative, negative(x), x), jnp.reciprocal, lambda s: (-s) ** -0.5, 1)
    # Even a zero at the end of the interval may have either sign.
    unbounded = between(jnp.full_like(x.lower, -jnp.inf), jnp.full_like(x.lower, jnp.inf), x.shares)
    return chosen(x.lower > 0, found, chosen(is_negative, negative(found), unbounded))


def quotient(x: Form, y: Form) -> Form:
    """x / y = q + (x - q y) / y, which keeps what x and y have in common."""
    x, inverse = x.tightened(), reciprocal(y)
    q = jnp.nan_to_num(x.centre / y.centre, posinf=0, neginf=0)
    rest = product(subtract(x, scaled(y, q)), inverse)
    corners = jnp.stack([_times(p, r) for p in x[3:] for r in inverse[3:]])
    bounds = corners.min(axis=0), corners.max(axis=0)
    found = add(rest, Form.constant(q, len(x.slopes)))
    return closer(found, between(*outward(*bounds), rest.shares))


def logarithm(x: Form) -> Form:
    return curved(non_negative(x), jnp.log, jnp.reciprocal, -1)

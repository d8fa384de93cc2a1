"""An affine form for a traced function, by a rule for each of its operations.

Only values are read. A custom derivative or a `stop_gradient` cannot make a bound false.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._certificates import affine
from ipbc_jax._certificates.affine import Form
from ipbc_jax._jax.interpreter import run
from ipbc_jax._jax.versions import bind, custom_rule, inner_programs


class NoRuleError(Exception):
    """An output depends on x through the operation of this name, which cannot be enclosed."""


class _Value(NamedTuple):
    """What depends on x. Truth values and integers are held as floats.

    Attributes:
        is_number: Whether it is nowhere NaN on the box. If it may be, comparisons are undecided.
        quotient: A numerator and a denominator, if it is known as one.
    """

    form: Form
    is_number: Any = True
    quotient: tuple[Form, Form] | None = None


_CALLS = ("jit", "closed_call", "remat2")
_IDENTITIES = ("copy", "device_put", "stop_gradient", "name", "sharding_constraint", "real", "conj")
_RESHAPES = """
    broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
# Each with the places of its operands that are indices.
_MOVES = dict.fromkeys(_RESHAPES, slice(0)) | {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_SUMS = {"reduce_sum": slice(0), "cumsum": slice(0), "scatter-add": slice(1, 2)}
_RISING = ("sort", "top_k", "cummax", "cummin", "floor", "ceil", "round", "sign")
_SIGMOIDS = {"tanh": jnp.tanh, "logistic": lax.logistic, "erf": lax.erf, "atan": jnp.arctan}
_ON_INTEGERS = ("add", "sub", "neg", "mul", "max", "min", "reduce_sum", "cumsum", "select_n")
_LEAST_OPERAND = {"log": 0, "log1p": -1, "sqrt": 0, "rsqrt": 0, "pow": 0}


def enclosed(function: Callable[[jax.Array], Any], box: Form) -> Any:
    """The function's outputs as forms. It takes one vector."""
    program, shape = jax.make_jaxpr(function, return_shape=True)(box.centre)
    size = len(box.slopes)
    # The forms broadcast along their leading axis.
    with jax.numpy_rank_promotion("allow"):
        outputs = run(program, [_Value(box)], functools.partial(_apply, size))
        for each in outputs:
            if isinstance(each, NoRuleError):
                raise each
        forms = [_form(each, size).tightened() for each in outputs]
    return jax.tree.unflatten(jax.tree.structure(shape), forms)


def _form(value: Any, size: int) -> Form:
    return value.form if isinstance(value, _Value) else Form.constant(value, size)


def _apply(size: int, equation: Any, *operands: Any) -> Sequence[Any]:
    """An operation with no rule matters only if its result is used."""
    name, count = equation.primitive.name, len(equation.outvars)
    if not count:  # a callback, which only reports
        return []
    if failures := [each for each in operands if isinstance(each, NoRuleError)]:
        return failures[:1] * count
    if not any(isinstance(each, _Value) for each in operands):
        return bind(equation, *operands)
    if name in _CALLS or custom_rule(equation):
        return run(inner_programs(equation)[0], operands, functools.partial(_apply, size))
    if name == "cond":
        return _branches(equation, operands, size)
    if name in _IDENTITIES:
        return operands
    is_number = _are_numbers(operands)
    forms = _forms(equation, operands, size, is_number)
    if name in _LEAST_OPERAND and not any(map(jnp.iscomplexobj, _constants(operands))):
        is_number &= jnp.all(_form(operands[0], size).tightened().lower >= _LEAST_OPERAND[name])
    quotient = _as_quotient(name, operands, size) if forms else None
    values = [
        _Value(each, is_number & jnp.all(each.upper - each.lower < jnp.inf), quotient)
        for each in forms
    ]
    return values + [NoRuleError(name)] * (count - len(values))


def _branches(equation: Any, operands: Sequence[Any], size: int) -> list[Any]:
    """Every branch is enclosed, and then selected."""

    def selected(*cases: Any) -> Any:
        if failures := [each for each in cases if isinstance(each, NoRuleError)]:
            return failures[0]
        values = operands[0], *cases
        form = _selected(*_broadcast([_form(each, size) for each in values]))
        return _Value(form, _are_numbers(values))

    apply = functools.partial(_apply, size)
    return [
        *map(selected, *(run(each, operands[1:], apply) for each in equation.params["branches"]))
    ]


def _are_numbers(values: Sequence[Any]) -> jax.Array:
    return jnp.array([each.is_number for each in values if isinstance(each, _Value)], bool).all()


def _constants(operands: Sequence[Any]) -> list[Any]:
    return [each for each in operands if not isinstance(each, _Value)]


def _forms(equation: Any, operands: Sequence[Any], size: int, is_number: Any) -> list[Form]:
    """Those of the outputs that have a rule, which come first."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if not all(_is_real(each.aval.dtype) for each in (*equation.invars, *equation.outvars)):
        return []
    if name in _MOVES or name in _SUMS:
        return _rearranged(equation, operands, size)
    forms = [_form(each, size) for each in operands]
    is_float = jnp.issubdtype(result.dtype, jnp.floating)
    if name == "convert_element_type":
        is_exact = result.dtype.itemsize == 8 or equation.invars[0].aval.dtype == bool
        return (
            forms if is_exact and (is_float or equation.invars[0].aval.dtype.kind in "bi") else []
        )
    if result.dtype == bool and name != "select_n":
        return _truth(name, params, operands, _broadcast(forms), is_number)
    if not is_float and name not in _ON_INTEGERS:
        return []
    if name == "dot_general":
        return [_contracted(operands, params["dimension_numbers"], size)]
    if name in ("reduce_max", "reduce_min", "reduce_prod"):
        return [_folded(_BINARY[name.replace("reduce_", "")], forms[0], params["axes"])]
    if name in _RISING and len(operands) == 1:
        return [_rising(equation, forms[0].tightened(), is_number)]
    if name in ("mul", "div", "pow", "log", "log1p") and (found := _special(name, operands, size)):
        return [found]
    rule = _entrywise_rule(name, params)
    return [rule(*_broadcast(forms))] if rule else []


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _broadcast(forms: Sequence[Form]) -> list[Form]:
    shape = jnp.broadcast_shapes(*(each.centre.shape for each in forms))
    return [each.map(lambda field: jnp.broadcast_to(field, shape)) for each in forms]


def _rearranged(equation: Any, operands: Sequence[Any], size: int) -> list[Form]:
    name, places = equation.primitive.name, range(len(operands))
    indices = places[(_MOVES | _SUMS)[name]]
    data = [place for place in places if place not in indices]
    if any(isinstance(operands[place], _Value) for place in indices):
        return []
    if name == "scatter-add" and equation.outvars[0].aval.dtype != float:
        return []
    if name == "scatter" and equation.params["update_jaxpr"] is not None:  # as in .at[].apply
        return []

    def output(equation: Any, number: int, *fields: jax.Array) -> jax.Array:
        given = dict(zip(data, fields, strict=True))
        return bind(equation, *(given.get(place, operands[place]) for place in places))[number]

    first, *others = forms = [_form(operands[place], size) for place in data]
    if name in _SUMS:
        terms = sum(each.centre.size for each in forms)
        return [affine.summed(functools.partial(output, equation, 0), terms, *forms)]
    numbers = range(len(equation.outvars))
    moved = [first.map(functools.partial(output, equation, i), *others) for i in numbers]
    if name != "gather":
        return moved
    # What fills a place that is out of range is a constant.
    unfilled = equation.replace(params={**equation.params, "fill_value": 0})
    linear = first.map(functools.partial(output, unfilled, 0))
    return [moved[0]._replace(slopes=linear.slopes, errors=linear.errors)]


def _rising(equation: Any, x: Form, is_number: Any) -> Form:
    """An operation none of whose outputs falls as an input rises."""
    if equation.primitive.name in ("sort", "top_k"):  # a NaN can push an entry to any place
        x = x._replace(
            lower=jnp.where(is_number, x.lower, jnp.nanmin(x.lower)),
            upper=jnp.where(is_number, x.upper, jnp.nanmax(x.upper)),
        )
    lower, upper = (bind(equation, each)[0] for each in (x.lower, x.upper))
    shares = x.shares.reshape(len(x.slopes), -1).mean(axis=1)
    return affine.between(lower, upper, jnp.multiply.outer(shares, jnp.ones_like(lower)))


def _contracted(operands: Sequence[Any], dimensions: Any, size: int) -> Form:
    """Both operands get the axes (batch, a's own, b's own, contracted), and are multiplied."""
    (a, b), (contracting, batch) = operands, dimensions
    shapes = [jnp.shape(each.form.centre if isinstance(each, _Value) else each) for each in (a, b)]
    own = [
        [axis for axis in range(len(shape)) if axis not in (*contracting[i], *batch[i])]
        for i, shape in enumerate(shapes)
    ]

    def arranged(i: int, value: Any) -> Any:
        first = len(batch[0]) + len(own[0]) * (1 - i)

        def arrange(field: Any) -> jax.Array:
            moved = jnp.transpose(field, (*batch[i], *own[i], *contracting[i]))
            return jnp.expand_dims(moved, range(first, first + len(own[1 - i])))

        return _Value(value.form.map(arrange)) if isinstance(value, _Value) else arrange(value)

    pair = [arranged(0, a), arranged(1, b)]
    terms = _special("mul", pair, size) or affine.product(*_broadcast([each.form for each in pair]))
    axes = tuple(range(-len(contracting[0]), 0))
    count = math.prod(shapes[0][axis] for axis in contracting[0])
    return affine.summed(lambda field: jnp.sum(field, axes), count, terms)


def _folded(pairwise: Callable[[Form, Form], Form], x: Form, axes: Sequence[int]) -> Form:
    def flat(field: jax.Array) -> jax.Array:
        moved = jnp.moveaxis(field, axes, range(len(axes)))
        return moved.reshape(-1, *moved.shape[len(axes) :])

    def part(x: Form, index: Any) -> Form:
        return x.map(lambda field: field[index])

    x = x.map(flat)
    while half := len(x.centre) // 2:
        pairs = pairwise(part(x, slice(half)), part(x, slice(half, 2 * half)))
        x = pairs.map(lambda *fields: jnp.concatenate(fields), part(x, slice(2 * half, None)))
    return part(x, 0)


def _special(name: str, operands: Sequence[Any], size: int) -> Form | None:
    """A tighter rule for a constant or repeated operand, or for the logarithm of a quotient."""
    first, last = operands[0], operands[-1]
    forms = _broadcast([_form(each, size) for each in operands])
    if name == "mul" and first is last:
        return _integer_power(forms[0], 2)
    if name == "mul" and _constants(operands):
        x, factor = forms if isinstance(first, _Value) else forms[::-1]
        return affine.scaled(x, factor.centre)
    if name == "div" and not isinstance(last, _Value):
        return affine.scaled(forms[0], 1 / forms[1].centre)
    if name == "pow":
        return _power(*forms)
    if name not in ("log", "log1p") or first.quotient is None:
        return None
    # log(a / b) = log a - log b has no error from the division, as in a rate log(1 + SINR).
    a, b = first.quotient
    a = affine.add(a, b) if name == "log1p" else a
    apart = affine.subtract(affine.logarithm(a), affine.logarithm(b))
    whole = _UNARY[name](forms[0])
    return affine.chosen(b.tightened().lower > 0, affine.closer(apart, whole), whole)


def _as_quotient(name: str, operands: Sequence[Any], size: int) -> tuple[Form, Form] | None:
    if name == "div" and isinstance(operands[1], _Value):
        a, b = _broadcast([_form(each, size) for each in operands])
        return a, b
    if name not in ("add", "mul", "div") or not (constants := _constants(operands)):
        return None
    (value,) = (each for each in operands if isinstance(each, _Value))
    if value.quotient is None:
        return None
    a, b, c = _broadcast([*value.quotient, Form.constant(constants[0], size)])
    if name == "add":
        return affine.add(a, affine.scaled(b, c.centre)), b
    return affine.scaled(a, c.centre if name == "mul" else 1 / c.centre), b


def _integer_power(x: Form, exponent: int) -> Form:
    if exponent < 0:
        return affine.reciprocal(_integer_power(x, -exponent))
    if exponent < 2:
        return x if exponent else Form.constant(jnp.ones_like(x.centre), len(x.slopes))
    if exponent % 2:
        return affine.by_mean_value(x.tightened(), lambda v: v**exponent)

    def point_of_slope(slope: jax.Array) -> jax.Array:
        return jnp.sign(slope) * jnp.abs(slope / exponent) ** (1 / (exponent - 1))

    return affine.curved(x.tightened(), lambda v: v**exponent, point_of_slope, 1)


def _power(x: Form, y: Form) -> Form:
    """A negative base has a power only for a whole exponent, and then of either sign."""
    x, p, size = x.tightened(), y.centre, _absolute(x)
    is_fixed = y.lower == y.upper
    general = _UNARY["exp"](affine.product(y, affine.logarithm(size)))
    fixed = affine.curved(
        affine.non_negative(size),
        lambda v: v**p,
        lambda slope: (slope / p) ** (1 / (p - 1)),
        jnp.where((p > 0) & (p < 1), -1, 1),
    )
    found = affine.chosen(is_fixed, fixed, general)
    is_even, is_odd = (is_fixed & (p % 2 == rest) for rest in (0, 1))
    either = affine.between(-found.upper, found.upper, found.shares)
    signed = affine.chosen(is_odd & (x.upper <= 0), affine.negative(found), either)
    return affine.chosen((x.lower >= 0) | is_even | (is_fixed & ~is_odd), found, signed)


def _absolute(x: Form) -> Form:
    x = x.tightened()
    found = affine.maximum(x, affine.negative(x)).within(0.0, jnp.inf)
    # Through the ramp alone, x's own error counts once.
    return affine.closer(found, affine.curved(x, jnp.abs, jnp.zeros_like, 1))


def _wave(function: Callable[[jax.Array], jax.Array], x: Form) -> Form:
    """A sine or a cosine, whose second derivative is at most 1."""
    x = x.tightened()
    middle, radius = affine.middle_and_radius(x.lower, x.upper)
    slope, one = jax.jvp(function, (middle,), (jnp.ones_like(middle),))[1], jnp.ones_like(middle)
    return affine.by_slope(x, function, slope, radius / 2, (-one, one))


def _selected(which: Form, *cases: Form) -> Form:
    """The case that is chosen throughout the box, or else the hull of those that may be."""
    cases = tuple(each.tightened() for each in cases)
    may = jnp.stack([(which.lower <= i) & (i <= which.upper) for i in range(len(cases))])
    lower = jnp.where(may, jnp.stack([each.lower for each in cases]), jnp.inf).min(axis=0)
    upper = jnp.where(may, jnp.stack([each.upper for each in cases]), -jnp.inf).max(axis=0)
    shares = sum((each.shares for each in cases), which.shares) / (len(cases) + 1)
    found = affine.between(*affine.outward(lower, upper), shares)
    for i, case in enumerate(cases):
        found = affine.chosen((which.lower > i - 1) & (which.upper < i + 1), case, found)
    return found


def _truth(
    name: str, params: Any, operands: Sequence[Any], forms: list[Form], is_number: Any
) -> list[Form]:
    """From whether it must hold on the box, and whether it may."""
    x, y = forms[0], forms[-1]
    shares = (x.shares + y.shares) / 2
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        high, low = (x, y) if name in ("gt", "ge") else (y, x)
        gap = affine.subtract(high, low).tightened()
        gap = gap.within(high.lower - low.upper, high.upper - low.lower)
        if operands[0] is operands[1]:
            gap = gap.within(0.0, 0.0)
        holds = jnp.greater if name in ("lt", "gt") else jnp.greater_equal
        must, may = holds(gap.lower, 0), holds(gap.upper, 0)
        if name in ("eq", "ne"):
            must, may = must & (gap.upper <= 0), may & (gap.lower <= 0)
        must, may = (~may, ~must) if name == "ne" else (must, may)
        must, may = must & is_number, may | ~is_number
    elif name == "is_finite":
        must, may = jnp.broadcast_to(is_number, x.lower.shape), jnp.ones(x.lower.shape, bool)
    elif name == "not":
        must, may = x.upper < 1, x.lower <= 0
    elif name in ("and", "or"):
        join = jnp.logical_and if name == "and" else jnp.logical_or
        must, may = join(x.lower > 0, y.lower > 0), join(x.upper >= 1, y.upper >= 1)
    else:
        return []
    return [affine.between(must.astype(float), may.astype(float), shares)]


def _convex(function: Callable[[jax.Array], jax.Array], point_of_slope: Any) -> Any:
    return lambda x: affine.curved(x.tightened(), function, point_of_slope, 1)


def _log1p(x: Form) -> Form:
    x = x.tightened()
    x = x._replace(lower=jnp.maximum(x.lower, -1), upper=jnp.maximum(x.upper, -1))
    # On a CPU, XLA's log1p is out by up to 120 eps.
    return affine.curved(x, jnp.log1p, lambda slope: 1 / slope - 1, -1, 4 * affine.ROUNDING)


def _minimum(x: Form, y: Form) -> Form:
    return affine.negative(affine.maximum(affine.negative(x), affine.negative(y)))


_UNARY: dict[str, Callable[[Form], Form]] = {
    "neg": affine.negative,
    "abs": _absolute,
    "square": lambda x: _integer_power(x, 2),
    "sqrt": lambda x: affine.positive_power(x, 0.5),
    "rsqrt": lambda x: affine.reciprocal(affine.positive_power(x, 0.5)),
    "exp": _convex(jnp.exp, jnp.log),
    "expm1": _convex(jnp.expm1, jnp.log),
    "exp2": _convex(lambda v: 2.0**v, lambda slope: jnp.log2(slope / math.log(2))),
    "log": affine.logarithm,
    "log1p": _log1p,
    "sin": functools.partial(_wave, jnp.sin),
    "cos": functools.partial(_wave, jnp.cos),
}
_BINARY: dict[str, Callable[[Form, Form], Form]] = {
    "add": affine.add,
    "add_any": affine.add,
    "sub": affine.subtract,
    "mul": affine.product,
    "prod": affine.product,
    "div": affine.quotient,
    "max": affine.maximum,
    "min": _minimum,
}


def _entrywise_rule(name: str, params: dict[str, Any]) -> Callable[..., Form] | None:
    if name == "integer_pow":
        return lambda x: _integer_power(x, params["y"])
    if name in _SIGMOIDS:
        return lambda x: affine.by_mean_value(x.tightened(), _SIGMOIDS[name])
    if name == "clamp":
        return lambda low, x, high: _minimum(affine.maximum(x, low), high)
    return _selected if name == "select_n" else _UNARY.get(name) or _BINARY.get(name)

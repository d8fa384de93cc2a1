"""Each call takes the user's functions as they are now, and compiles once for each program."""

import contextlib
import dataclasses
import functools
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import ipbc_jax as ipbc
from ipbc_jax import couplings, operators, problems, sets
from ipbc_jax._jax.programs import equations
from ipbc_jax._problem import smoothness
from ipbc_jax._problem.tracing import traced
from ipbc_jax._sweep.devices import Runner

BOX = sets.Box(0, 9)
LEVEL = 1.0


def peak(level, args=None):
    """x / (level + x^2), whose maximum is at the root of the level."""
    return problems.sum_of_ratios(lambda x, args: (x, level(args) + x**2), BOX, args)


def of(function, x=1.5):
    """A function of x as the traced objective of a problem."""
    return traced(problems.sum_of_ratios(lambda x, _: (function(x), 1.0), None), x)


def key(function):
    """What `jit` compares, apart from the types of the leaves."""
    return jax.tree.structure(of(function))


@pytest.fixture
def compilations():
    def listen(event, *_, **__):
        if is_listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    seen, is_listening = [], True
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    is_listening = False


def test_an_edited_global_gives_todays_answer(dtype, monkeypatch):
    problem = peak(lambda _: LEVEL)
    np.testing.assert_allclose(ipbc.solve(problem, 2.0).x, 1, rtol=1e-3)
    monkeypatch.setitem(globals(), "LEVEL", 16.0)
    np.testing.assert_allclose(ipbc.solve(problem, 2.0).x, 4, rtol=1e-3)


@pytest.mark.slow
def test_every_entry_point_sees_an_array_edited_in_place():
    levels = np.array([0.5, 0.5])
    problem = problems.sum_of_ratios(lambda x, _: (x, jnp.sum(levels) + x**2), BOX, alpha=9, beta=2)
    method, optimizer, x = ipbc.AdaptiveIPBC(), ipbc.as_optax(problem), jnp.array(2.0)
    state, optax_state = method.init(problem, x), optimizer.init(x)
    for level in (1.0, 16.0):
        levels[:] = level / 2
        found = ipbc.multistart(problem, x, jax.random.key(0), 2)
        np.testing.assert_allclose(found.x, level**0.5, rtol=1e-6)
        np.testing.assert_allclose(method.init(problem, x).value, 2 / (level + 4))
        assert np.sign(method.step(problem, state).x - 2) == np.sign(level - 4)
        assert np.sign(optimizer.update(None, optax_state, x)[0]) == np.sign(level - 4)


def test_check_constants_sees_an_edited_number():
    block = ipbc.Block(lambda x, _: (x, 1 + bend * x**2), sets.Box(1, 5), alpha=1, beta=1)
    for bend in (1.0, 3.0):
        check = ipbc.diagnostics.check_constants(ipbc.Problem(block), 1.0, jax.random.key(0), 8)
        np.testing.assert_allclose(check.beta, 2 * bend, rtol=1e-4)


@pytest.mark.slow
def test_fresh_functions_compile_once_and_are_not_kept(dtype, compilations):
    def solve(level):
        halves = np.full(2, level / 4, dtype)
        problem = peak(lambda root: root(level**2) / 2 + jnp.sum(halves), lambda v: jnp.sqrt(v))
        kept.append(weakref.ref(halves))
        return float(ipbc.solve(problem, 2.0).x)

    kept, levels = [], np.linspace(1, 16, 200).tolist()
    solve(3.0)
    assert compilations
    compilations.clear()
    np.testing.assert_allclose([*map(solve, levels)], np.sqrt(levels), rtol=1e-3)
    assert not compilations
    gc.collect()
    assert sum(array() is not None for array in kept) <= 2


def test_each_function_runs_once_a_call():
    def counted(name, function):
        return lambda *values: (calls.append(name), function(*values))[1]

    block = ipbc.Block(
        counted("ratios", lambda x, _: (x, 4 + x**2)),
        sets.Projection(counted("projection", lambda x, _: jnp.clip(x, 0, 9))),
        gradient=counted("gradient", lambda x, _: (4 - x**2) / (4 + x**2) ** 2),
    )
    coupling = counted("coupling", lambda x, _: -((x[0] - x[1]) ** 2))
    cap = ipbc.Constraint(counted("cap", lambda x, _: x[0] + x[1]), upper=2.0)
    calls = []
    r = ipbc.solve(ipbc.Problem((block, block), coupling, subject_to=cap), (0.5, 3.0))
    np.testing.assert_allclose(r.x, 1, rtol=1e-6)
    assert sorted(calls) == ["cap", "coupling", "gradient", "projection", "ratios"]


def test_a_ready_problem_is_left_as_it_is():
    problem = problems.energy_efficiency(np.eye(2), 1.0, budget=1.0)
    assert traced(problem, np.ones(2)).blocks.ratios.func is problem.blocks.ratios.func


def _exact(c):
    def step(x, i, point, tau, _):
        return point * tau / (tau + (c if isinstance(i, int) and i == 0 else 2 * c))

    def ridge(x, _):
        return -c * (x[0] ** 2 + 2 * jnp.sum(x[1] ** 2))

    block = ipbc.Block(lambda x, _: (x, 1.0))
    return ipbc.Problem((block, ipbc.Stack(block)), couplings.Exact(ridge, step))


def _stacked_projections(c):
    caps = sets.Projection(lambda x, cap: jnp.clip(x, 0, cap * jnp.ones(3) @ c), [1.0, 2.0])
    return ipbc.Problem(ipbc.Stack(ipbc.Block(lambda x, _: (x, 1.0), caps), "constraint"))


def _worst(c):
    return problems.max_min_of_ratios(lambda x, _: (x, jnp.array([1.0, c])), sets.Simplex())


def _copies(c):
    return problems.penalized_sum_of_ratios(
        lambda x, _: (x * jnp.ones(2), c + x**2), BOX, n_ratios=2, gamma=1.0
    )


PLACES = {
    "exact step": (_exact, (1.0, np.ones(2)), lambda c: [0.5 / c, 0.25 / c, 0.25 / c]),
    "stacked sets": (
        lambda c: _stacked_projections(np.full(3, c / 3)),
        np.zeros(2),
        lambda c: [c, 2 * c],
    ),
    "worst": (_worst, np.full(2, 0.5), lambda c: [1 / (1 + c), c / (1 + c)]),
    "copies": (_copies, np.ones(2), lambda c: [c**0.5] * 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
def test_nested_functions_take_new_numbers_without_compiling(place, compilations):
    make, x0, expected = PLACES[place]
    for c in (2.0, 3.0):
        problem = make(c)
        compilations.clear()
        x = np.hstack(jax.tree.leaves(ipbc.solve(problem, x0).x))
        np.testing.assert_allclose(x, expected(c), rtol=1e-5)
    assert not compilations


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_product_function_is_taken_as_it_is_now(dtype, compilations):
    diagonal = np.array([3.0, 2.0, 1.0], dtype)
    matrix = operators.MatVec(lambda x, scale: scale(diagonal * x), 3, lambda v: 2 * v)
    assert ipbc.sparse_eig(matrix, k=1).value == pytest.approx(6)
    problem = problems.rayleigh_quotient(matrix)
    assert ipbc.solve(problem, np.ones(3, dtype)).value == pytest.approx(6, rel=1e-4)
    diagonal[2] = 5
    compilations.clear()
    fresh = operators.MatVec(lambda x, _: 2 * (diagonal * x), 3)
    values = [ipbc.sparse_eig(each, k=1).value for each in (fresh, matrix)]
    values.append(ipbc.solve(problem, np.ones(3, dtype)).value)
    np.testing.assert_allclose(values, 10, rtol=1e-4)
    assert not compilations
    with pytest.raises(ValueError, match="NaN"):
        problems.rayleigh_quotient(operators.MatVec(lambda x, _: x * np.nan, 3))


def test_closed_over_values_are_not_checked_and_do_not_set_the_precision():
    holes = np.array([4.0, np.nan, np.inf])
    problem = peak(lambda _: jnp.nanmin(holes).astype(jnp.float32))
    r = ipbc.solve(problem, np.float32(1))
    assert r.x.dtype == np.float32
    np.testing.assert_allclose(r.x, 2, rtol=1e-3)
    with pytest.raises(ValueError, match=r"args\['level'\] holds NaN"):
        ipbc.solve(peak(lambda args: args["level"], {"level": np.float32("nan")}), np.float32(1))


def test_a_python_number_among_the_results_stays_weakly_typed():
    problem = problems.sum_of_ratios(lambda x, _: ([x, 2.0], 1.0), BOX)
    assert traced(problem, np.float32(1)).objective(np.float32(1)) == 3


def _with_slope(slope, curvature=0.0):
    @jax.custom_jvp
    def inner(x):
        return 0 * x + slope

    @jax.custom_jvp
    def outer(x):
        return x

    inner.defjvps(lambda t, *_: curvature * t)
    outer.defjvps(lambda t, _, x: inner(x) * t)
    return outer


def _with_pullback(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return function


def _in_a_loop(c):
    data = np.full(2, c)
    step = jax.jit(lambda x: x * jnp.sum(data * x))
    return lambda x: lax.fori_loop(0, 2, lambda _, x: step(x), x)


DIFFERENCES = {
    "exponent": lambda c: lambda x: x**c,
    "number in a jitted call": lambda c: jax.jit(lambda x: c * x),
    "array in a loop": _in_a_loop,
    "jvp rule": _with_slope,
    "array in a rule": lambda c: _with_pullback(jnp.full((), c)),
    "rule within a rule": lambda c: _with_slope(1.0, c),
    "rule in a loop": lambda c: lambda x: lax.map(_with_slope(c), x[None])[0],
    "vjp rule": _with_pullback,
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_the_cache_tells_programs_apart(name):
    make = DIFFERENCES[name]
    assert key(make(2.5)) == key(make(2.5))
    assert key(make(2.5)) != key(make(3.5))


def test_the_cache_tells_callbacks_apart():
    def adding(c):
        return lambda x: jax.pure_callback(lambda v: v + c, x, x)

    def inline(x):
        return jax.pure_callback(lambda v: v + 1, x, x)

    assert key(adding(1)) != key(adding(2))
    assert key(inline) == key(inline)


def test_the_cache_knows_a_program_made_anew():
    def make(c):
        data = jnp.full(2, c)
        return lambda x: jax.nn.relu(x - c) + jax.nn.softplus(x) + jax.jit(lambda: data)()[0] * 1.0

    assert key(make(1.0)) == key(make(0.5))
    np.testing.assert_allclose(of(make(0.5)).objective(1.5), make(0.5)(1.5))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_rule_may_read_the_functions_own_variables(mode, compilations):
    def ratio(x, c):
        if mode == "jvp":
            scaled = jax.custom_jvp(lambda x: c * x)
            scaled.defjvps(lambda t, *_: c * t)
        else:
            scaled = jax.custom_vjp(lambda x: c * x)
            scaled.defvjp(lambda x: (c * x, None), lambda _, g: (c * g,))
        return scaled(x), factor * c + x**2

    for factor, c, compiles in [(1.0, 4.0, True), (1.0, 9.0, False), (4.0, 9.0, True)]:
        compilations.clear()
        x = ipbc.solve(problems.sum_of_ratios(ratio, BOX, c), 1.0).x
        np.testing.assert_allclose(x, (factor * c) ** 0.5, rtol=1e-6)
        assert bool(compilations) == compiles


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_no_tracer_stays_closed_over(wrap):
    @jax.custom_jvp
    def value(problem):
        return problem.objective(2.0)

    value.defjvp(lambda primals, tangents: jax.jvp(value.fun, primals, tangents))

    def loss(c):
        return value(of(wrap(lambda x: c**2 * x)))

    with jax.checking_leaks():
        np.testing.assert_allclose(
            jax.vmap(jax.grad(jax.jit(loss)))(jnp.array([1.0, 3.0])), [4, 12]
        )


def test_operations_stay_in_sight():
    problem = of(lambda x: jnp.abs(x) + jax.nn.relu(x) + jnp.sort(jnp.stack([x, root(x)]))[0])
    names = {
        each.primitive.name for each in equations(jax.make_jaxpr(problem.objective)(1.5).jaxpr)
    }
    assert {"abs", "max", "sort"} <= names
    maxima = smoothness.traced(lambda x: (None, problem.objective(x)), 1.5).maxima
    assert {"abs", "max", "sort"} == {each.name for each in maxima}


def _square(x):
    return x**2


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    """Like an equinox module, it has leaves that are not arrays."""

    weight: object
    activation: object = _square
    mode: str = "scaled"
    is_doubled: bool = True

    def __call__(self, x, args=None):
        scale = {"scaled": self.weight}[self.mode] * (2 if self.is_doubled else 1)
        return x, scale + self.activation(x)


def _with_model(weight):
    def ratio(x, args):
        model, root, name, nothing, random_key = args
        assert (name, nothing) == ("level", None)
        f, g = model(x)
        return f, g + root(0.0) * jax.random.uniform(random_key, dtype=x.dtype)

    return ratio, (Layer(weight), lambda v: v, "level", None, jax.random.key(0))


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_args_may_hold_models_functions_strings_and_keys(dtype, compilations):
    def make(weight):
        ratio, args = _with_model(weight)
        return problems.sum_of_ratios(ratio, BOX, args)

    def solve(problem):
        return ipbc.solve(problem, 1.0).x

    for weight in (2.0, 8.0):
        compilations.clear()
        np.testing.assert_allclose(solve(make(weight)), (2 * weight) ** 0.5, rtol=1e-3)
    assert not compilations
    np.testing.assert_allclose(make(2.0).objective(2.0), 0.25)
    batch = jax.vmap(make)(np.array([2.0, 8.0], dtype))
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(batch), [2, 4], rtol=1e-3)


def test_a_stack_may_hold_models():
    ratio, args = _with_model(np.array([2.0, 8.0]))
    shared = ipbc.Stack(ipbc.Block(ratio, BOX, args))
    own = ipbc.Stack(ipbc.Block(Layer(np.array([0.5, 4.5])), BOX), "ratios")
    r = jax.jit(ipbc.solve)(ipbc.Problem((shared, own)), (np.ones(2), np.ones(2)))
    np.testing.assert_allclose(r.x, [[2, 4], [1, 3]], rtol=1e-6)


def test_a_problem_with_a_model_can_be_pickled():
    problem = problems.sum_of_ratios(Layer(2.0), BOX, {"name": "level", "root": np.sqrt})
    loaded = pickle.loads(pickle.dumps(problem))
    assert jax.tree.structure(loaded) == jax.tree.structure(problem)
    assert loaded.objective(2.0) == 0.25


def _root_with(pull):
    function = jax.custom_vjp(jnp.sqrt)
    function.defvjp(lambda x: (function(x), x), lambda x, g: (pull(g, 0.5 / function(x)),))
    return function


def _repeated(g, slope):
    return lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + g * slope / 2), (0, 0 * g)
    )[1]


root = _root_with(jnp.multiply)
ROOTS = {
    "plain": root,
    "jitted": jax.jit(root),
    "in a loop": lambda x: lax.scan(lambda c, _: (root(c), None), x, length=1)[0],
    "in a while loop": lambda x: lax.while_loop(lambda c: c > 3, root, x),
    "in a branch": lambda x: lax.cond(x > 0, root, jnp.negative, x),
    "iterating pullback": _root_with(_repeated),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.exhaustive("float64")
def test_a_reverse_rule_serves_every_mode(name, dtype):
    function, x = of(ROOTS[name]).objective, dtype(4)
    fwd, rev = jax.jacfwd, jax.grad
    orders = [[fwd], [fwd, fwd], [rev], [rev, fwd], [rev, fwd, fwd], [rev, rev], [rev, fwd, rev]]
    # JAX cannot reverse a while loop.
    orders = orders[: {"in a while loop": 2, "iterating pullback": 5}.get(name)]
    for modes in orders:
        derivative = functools.reduce(lambda f, mode: mode(f), modes, function)
        expected = [1 / 4, -1 / 32, 3 / 256][len(modes) - 1]
        np.testing.assert_allclose(jax.jit(derivative)(x), expected, rtol=1e-5)


@pytest.mark.parametrize("size", [2, 100])
def test_a_pullback_on_the_host_still_gives_gradients(size):
    on_host = _root_with(lambda g, slope: jax.pure_callback(np.multiply, g, g, slope))
    x = np.full(size, 4.0)
    np.testing.assert_allclose(jax.grad(of(on_host, x).objective)(x), 0.25)


MEANS = np.array([0.12, 0.10, 0.07, 0.03, 0.15, 0.09])
RISKS = np.array([0.20, 0.18, 0.10, 0.04, 0.35, 0.15])
COVARIANCE = np.outer(RISKS, RISKS) * (0.3 + 0.7 * np.eye(6))


def _best_sharpe(means, root, cap=None):
    covariance = COVARIANCE.astype(means.dtype)

    def risk(w, _):
        return root(w @ covariance @ w)

    limit = cap and ipbc.Constraint(risk, upper=cap)
    problem = problems.sum_of_ratios(
        lambda w, _: (means @ w, risk(w, _)), sets.Simplex(), subject_to=limit
    )
    return ipbc.solve(problem, np.full(6, 1 / 6, means.dtype))


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_reverse_rule_under_a_risk_cap(dtype):
    r = _best_sharpe(MEANS.astype(dtype), root, 0.045)
    assert r.converged
    np.testing.assert_allclose(r.value, 0.960229, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_solve_with_a_reverse_rule_has_derivatives(dtype):
    def outputs(means):
        r = _best_sharpe(means, root)
        return r.value, r.x[0]

    def exact(means):
        held = np.array([0, 1, 2, 3, 5])
        w = jnp.linalg.solve(COVARIANCE[np.ix_(held, held)], means[held])
        return jnp.sqrt(means[held] @ w), w[0] / w.sum()

    found, expected = (jax.jit(jax.jacrev(f))(MEANS.astype(dtype)) for f in (outputs, exact))
    np.testing.assert_allclose(
        found, expected, rtol=1e-2 if dtype is np.float32 else 1e-6, atol=1e-6
    )


def test_a_repeated_sweep_traces_the_solver_once_and_trusts_its_checkpoint(tmp_path, monkeypatch):
    def trial(level):
        return ipbc.solve(peak(lambda _: 2.0 * level), 1.0).x

    levels = np.array([0.5, 2.0])
    ipbc.sweep(trial, levels, checkpoint=tmp_path)
    monkeypatch.delattr(ipbc.Block, "_terms")
    monkeypatch.delattr(Runner, "_prepared")
    np.testing.assert_allclose(ipbc.sweep(trial, levels, checkpoint=tmp_path), [1, 2], rtol=1e-6)


def _on_two_devices(function, *specs):
    mesh = Mesh(jax.devices()[:2], ["trials"])
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=OWN))


OWN, SHARED = PartitionSpec("trials"), PartitionSpec()


def test_only_the_key_differs_between_devices():
    def solve(keys):
        return ipbc.multistart(peak(lambda _: 4.0), 1.0, keys[0], 2).x[None]

    found = _on_two_devices(solve, OWN)(jax.random.split(jax.random.key(0)))
    np.testing.assert_allclose(found, 2, rtol=1e-6)


def test_a_shared_value_may_come_to_differ_between_devices():
    def slopes(own, shared):
        def function(x):
            total = lax.scan(lambda c, s: (c + s * x, None), 0 * x, shared)[0]
            bent = jax.nn.relu(shared) + root(shared) + jnp.where(shared > 0, shared, 0.0)
            return own[0] * total + x * jnp.sum(bent)

        scaled = jax.tree.map(lambda leaf: jnp.where(own[0] > 0, leaf, 0), of(function))
        return scaled.objective(2.0)[None]

    total = _on_two_devices(slopes, OWN, SHARED)
    own, shared = np.array([1.0, 3.0]), np.array([1.0, 4.0])
    np.testing.assert_allclose(total(own, shared), 10 * own + 26)
    found = jax.grad(lambda shared: total(own, shared).sum())(shared)
    np.testing.assert_allclose(found, 8 + 4 * (2 + 0.5 / shared**0.5))


@pytest.mark.slow
@pytest.mark.usefixtures("several_devices")
@pytest.mark.parametrize("is_current", [False, True])
def test_data_on_an_explicit_mesh(is_current):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    data = jax.device_put(np.ones(8), jax.NamedSharding(mesh, PartitionSpec("rows")))
    problem = peak(lambda data: data @ jnp.where(data > 0, data, 0.0) / 2, data)
    with jax.set_mesh(mesh) if is_current else contextlib.nullcontext():
        x = ipbc.solve(problem, 1.0).x
    np.testing.assert_allclose(x, 2, rtol=1e-6)

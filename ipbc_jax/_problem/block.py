"""One block of variables with its ratios, and stacks of like blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.complex_parts import shapes, split_like
from ipbc_jax._jax.describing import described
from ipbc_jax._jax.inputs import as_complex, as_nonnegative, as_numbers_tree, as_real
from ipbc_jax._jax.pytree import PyTree, as_pytree_function, static
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._problem.constraint import Constraint
from ipbc_jax.penalties import Penalty
from ipbc_jax.sets._base import Set, Unconstrained
from ipbc_jax.sets._points import as_args

_ONE_SET = (
    "constraint must be a set, and only one; a Constraint goes in subject_to. For an "
    "intersection of linear sets, put all their constraints in one sets.Polyhedron. "
    "Otherwise keep one set and state the others as functions: for a Box and a Ball, "
    "constraint=Box(0, 1), subject_to=ipbc_jax.Constraint(lambda x, args: x @ x, upper=radius**2)."
)


def no_ratios(x: Any, args: Any) -> tuple[float, float]:
    return 0.0, 1.0


class Block(PyTree):
    r"""A variable, its set and its weighted ratios.

    .. math:: \sum_r w_r \frac{f_r(x_i)}{g_r(x_i)}, \qquad x_i \in S_i

    Attributes:
        ratios: `ratios(x_i, args) -> (f, g)`: scalars, or arrays with an entry a ratio.
            None for a block that appears only in the coupling or the constraints.
        constraint: A set from `ipbc_jax.sets`; None for the whole space.
        args: Data for `ratios`. Pass arrays here, so that new numbers do not recompile.
        weights: One weight a ratio, of either sign.
        penalty: A penalty from `ipbc_jax.penalties`. It always counts against the objective.
        alpha: For `IPBC` only: the weak convexity of each sqrt(f), Assumption 3.1(a).
        beta: For `IPBC` and `TRFM` only: the curvature bound of each g, Assumption 3.1(b).
        gradient: `gradient(x_i, args)` of the weighted sum, which replaces autodiff in x_i. For a
            complex x_i it is what `jax.grad` gives.

    Raises:
        TypeError: For an argument of the wrong kind, or a penalty that does not suit the set.
        ValueError: If `alpha` or `beta` is negative.

    >>> import ipbc_jax as ipbc
    >>> block = ipbc.Block(lambda x, args: (x, 1 + x**2), ipbc.sets.Box(0, 5))
    >>> round(float(ipbc.solve(ipbc.Problem(block), 3.0).x), 4)
    1.0
    """

    ratios: Callable[[Any, Any], tuple[Any, Any]] | None
    constraint: Any = None
    args: Any = None
    weights: Any = None
    penalty: Penalty | None = None
    alpha: Any = None
    beta: Any = None
    gradient: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        constraint = Unconstrained() if self.constraint is None else self.constraint
        if isinstance(constraint, list | tuple | Constraint):
            raise TypeError(_ONE_SET)
        if not isinstance(constraint, Set):
            raise TypeError(
                f"constraint must be a set from ipbc_jax.sets or None, got {constraint!r}. "
                "Wrap a projection of your own in sets.Projection."
            )
        if self.penalty is not None:
            if not isinstance(self.penalty, Penalty):
                raise TypeError(f"penalty must come from ipbc_jax.penalties, got {self.penalty!r}.")
            self.penalty._check_supported(constraint)
        self._set(
            ratios=as_pytree_function(no_ratios if self.ratios is None else self.ratios, "ratios"),
            constraint=constraint,
            args=as_args(self.args),
        )
        if self.gradient is not None:
            self._set(gradient=as_pytree_function(self.gradient, "gradient"))
        if self.weights is not None:
            self._set(weights=as_real(self.weights, "weights"))
        for name in ("alpha", "beta"):
            if getattr(self, name) is not None:
                self._set(**{name: as_nonnegative(getattr(self, name), name)})

    def __repr__(self) -> str:
        return described("Block", self._shown)

    @property
    def _shown(self) -> dict[str, Any]:
        # A ready problem's block holds working data, which its user never saw.
        names = ["ratios", "constraint", "weights", "penalty"] + ["args"] * (type(self) is Block)
        return {name: getattr(self, name) for name in names}

    def _as_point(self, x: Any, name: str) -> Any:
        """What a user gave for x_i, as arrays of the numbers that the block is made of."""
        x = as_numbers_tree(x, name)
        self.constraint._check_numbers(x, name)
        return jax.tree.map(as_complex, x) if self._is_complex() else x

    def _is_complex(self) -> bool:
        """Whether x_i is complex even if its start is real."""
        return self.constraint._numbers == "complex"

    def _terms(self, x: Any) -> tuple[jax.Array, jax.Array]:
        """The numerators and denominators, in one shape and the precision of x."""
        ratios: Any = self.ratios
        pair = call(ratios, "function of the ratios", x=x, args=self.args)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("ratios must return the pair (numerators, denominators).")
        dtype = jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype
        f = jnp.asarray(as_real(pair[0], "the numerators"), dtype)
        g = jnp.asarray(as_real(pair[1], "the denominators"), dtype)
        if f.ndim and g.ndim and f.shape != g.shape:
            raise ValueError(
                f"The numerators have shape {f.shape} and the denominators {g.shape}. "
                "Return one denominator for each numerator, or a scalar."
            )
        return varying_like(tuple(jnp.broadcast_arrays(f, g)), lambda: (f, g, x))

    def _linearize(self, x: Any) -> tuple[tuple[jax.Array, jax.Array], Callable[[Any], Any]]:
        """`_terms` at a feasible point, and its pullback."""
        return jax.vjp(self._terms, x)

    def _curvature(self, x: Any) -> Any:
        """A positive estimate of each entry's curvature. None leaves a method to learn it."""
        return None

    def _dense_pencil(self) -> Any:
        """A and B, if the block is just x'Ax / x'Bx on a sphere and they are held in full."""
        return None

    def _constants(self, x: Any) -> tuple[Any, Any]:
        """alpha and beta. A ready problem works them out here, only if a method asks."""
        return self.alpha, self.beta

    def _is_invalid(self) -> Any:
        """Whether a traced number breaks a rule that a concrete one raises for."""
        negative = [jnp.any(jnp.less(c, 0)) for c in (self.alpha, self.beta) if c is not None]
        return jnp.asarray(negative, bool).any()


def per_ratio(value: Any, name: str, f: jax.Array) -> jax.Array:
    """Weights or constants, with one entry for each numerator."""
    value = jnp.asarray(value, f.dtype)
    if value.size != 1 and value.shape != f.shape:
        raise ValueError(
            f"{name} has shape {value.shape}, but the ratios have shape {f.shape}. "
            "Give one for each ratio, or a scalar."
        )
    return jnp.broadcast_to(value.reshape(()) if value.size == 1 else value, f.shape)


def shaped_like(x: Any, returned: Any, name: str) -> Any:
    """What a user's function returned for the block x, in its precision."""
    returned = as_numbers_tree(returned, f"The result of {name}")
    found, wanted = shapes(returned), shapes(x)
    if found != wanted:
        raise ValueError(f"{name} returned shape {found}. Return the block's shape, {wanted}.")
    return split_like(x, returned, f"The result of {name}")


class SmoothBlock(Block):
    """A block known to be differentiable, whatever operations it uses."""


class Stack(PyTree):
    """Like blocks along the leading axis of x. They compile once, however many there are.

    Attributes:
        block: What the blocks have in common.
        varying: The fields of `block` whose arrays carry that leading axis too.

    Raises:
        TypeError: If `block` is not a `Block`.
        ValueError: If `varying` names no field of it.

    >>> import ipbc_jax as ipbc
    >>> block = ipbc.Block(lambda x, c: (x, c + x**2), ipbc.sets.Box(0, 5), args=[1.0, 4.0, 9.0])
    >>> np.round(ipbc.solve(ipbc.Problem(ipbc.Stack(block)), np.ones(3)).x, 4).tolist()
    [1.0, 2.0, 3.0]
    """

    block: Block
    varying: tuple[str, ...] = static(default=("args",))

    def __post_init__(self) -> None:
        if not isinstance(self.block, Block):
            raise TypeError(f"block must be a Block, got {type(self.block).__name__}.")
        names = (self.varying,) if isinstance(self.varying, str) else tuple(self.varying)
        known = [field.name for field in dataclasses.fields(Block)]
        if not set(names) <= set(known):
            raise ValueError(f"varying must name fields of Block, from {known}; got {names}.")
        self._set(varying=names)

    def _own_fields(self, x: Any) -> tuple[int, dict[str, Any]]:
        """The number of blocks, and the varying fields with scalars repeated along the stack."""
        counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x)}
        if len(counts) != 1 or counts == {()}:
            raise ValueError(
                "x0 must give a Stack arrays with one leading axis, one row per block."
            )
        ((count,),) = counts

        def along_stack(path: Any, leaf: Any) -> Any:
            if np.ndim(leaf) == 0:
                return jnp.broadcast_to(leaf, (count,))
            if len(leaf) != count:
                raise ValueError(
                    f"{path[0].key} has {len(leaf)} rows, but x0 has {count} blocks. "
                    "Give it one row per block, or leave it out of Stack's `varying`."
                )
            return leaf

        fields = {name: getattr(self.block, name) for name in self.varying}
        return count, jax.tree_util.tree_map_with_path(along_stack, fields)

"""The problem (P) of the paper."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.complex_parts import has_complex, split
from ipbc_jax._jax.describing import described
from ipbc_jax._jax.inputs import as_real, cast, cast_floats, working_dtype
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import divide, full_precision, irregular
from ipbc_jax._problem.block import Block, Stack
from ipbc_jax._problem.constraint import as_constraints
from ipbc_jax._problem.smoothness import Smoothness, smoothness
from ipbc_jax._problem.view import BlockView, Tilt
from ipbc_jax.couplings._base import Coupling, Smooth
from ipbc_jax.sets._base import ConstraintValues
from ipbc_jax.sets._points import as_args

Visit = Callable[[BlockView, Any, Any], Any]


def _is_group(node: Any) -> bool:
    return isinstance(node, Block | Stack)


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


class Problem(PyTree):
    r"""Blocks of variables, each with its own ratios and set, and a coupling between them.

    .. math:: \max_{x_i \in S_i} \; F(x) = h(x_1, \dots, x_m) + \sum_i \frac{f_i(x_i)}{g_i(x_i)}

    Attributes:
        blocks: A `Block` or a `Stack`, or a tuple, list or dict of them; x has the same
            layout. Blocks are updated in that order, a dict's by sorted key.
        coupling: h, as a smooth function `h(x, args)` or from `ipbc_jax.couplings`.
        args: Data for the coupling and the constraints.
        minimize: Minimise instead. Penalties are then added.
        subject_to: A `Constraint` or a list of them. Each sees the whole x, and `args`.

    Raises:
        TypeError: For an argument of the wrong kind.

    >>> import ipbc_jax as ipbc
    >>> block = ipbc.Block(lambda x, args: (x, 1 + x**2), ipbc.sets.Box(0, 5))
    >>> problem = ipbc.Problem({"a": block, "b": block}, lambda x, args: -((x["a"] - x["b"]) ** 2))
    >>> round(float(ipbc.solve(problem, {"a": 0.0, "b": 4.0}).value), 6)
    1.0
    """

    blocks: Any
    coupling: Any = None
    args: Any = None
    minimize: bool = static(default=False)
    subject_to: Any = None
    _tilt: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        groups = self._groups
        if not groups or not all(map(_is_group, groups)):
            raise TypeError("blocks must be a Block, a Stack, or a tuple, list or dict of them.")
        if self.coupling is not None and not isinstance(self.coupling, Coupling):
            self._set(coupling=Smooth(self.coupling))
        if not isinstance(self.minimize, bool | np.bool_):
            raise TypeError(f"minimize must be True or False, got {self.minimize!r}.")
        self._set(args=as_args(self.args), minimize=bool(self.minimize), _tilt=None)
        self._set(subject_to=as_constraints(self.subject_to))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._set(**{"subject_to": ()} | fields)  # an earlier release's pickle has none

    def __repr__(self) -> str:
        is_lone = isinstance(self.blocks, Block)
        shown = self.blocks._shown if is_lone else {"blocks": self.blocks}
        shown |= {"coupling": self.coupling, "minimize": self.minimize or None}
        return described("Problem", shown | {"subject_to": self.subject_to or None})

    @full_precision
    def objective(self, x: Any) -> jax.Array:
        """F(x), penalties included. It does not check that x is feasible.

        Args:
            x: A point, with the layout of the blocks.

        Returns:
            A scalar.

        Raises:
            ValueError: If x has another layout.
        """
        x = self._as_point(x, "x")
        dtype = working_dtype((self, x))
        return cast_floats(self, dtype)._objective(split(cast(x, dtype)))

    @property
    def _groups(self) -> list[Any]:
        return jax.tree.leaves(self.blocks, is_leaf=_is_group)

    @property
    def _blocks(self) -> list[Block]:
        """A stack counts once."""
        return [getattr(group, "block", group) for group in self._groups]

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.blocks, is_leaf=_is_group)

    @property
    def _sign(self) -> int:
        return -1 if self.minimize else 1

    def _split(self, x: Any, name: str = "x0") -> list[Any]:
        try:
            return self._structure.flatten_up_to(x)
        except (TypeError, ValueError):
            layout = self._join([...] * len(self._groups))
            raise ValueError(
                f"{name} must have the layout of the problem's blocks, with an entry for each: "
                + repr(layout).replace("Ellipsis", "...")
            ) from None

    def _join(self, parts: list[Any]) -> Any:
        return self._structure.unflatten(parts)

    def _as_point(self, x: Any, name: str = "x0") -> Any:
        if checked_labels(**{name: x}):
            checked_labels(problem=self, **{name: x})
        pairs = zip(self._blocks, self._split(x, name), strict=True)
        parts = [block._as_point(part, name) for block, part in pairs]
        if self.coupling is not None and self.coupling._flat and has_complex(parts):
            raise TypeError(
                f"{name} or the problem is complex, but {type(self.coupling).__name__} is a "
                "coupling of real vectors. Give the coupling as a function h(x, args)."
            )
        if any(sum(map(jnp.size, jax.tree.leaves(part))) == 0 for part in parts):
            raise ValueError(f"{name} must hold at least one number for each block.")
        return self._join(parts)

    def _layout(self, x: Any) -> list[tuple[int, int]]:
        """For each group, how many blocks it holds and how many numbers a block has."""
        pairs = list(zip(self._groups, self._split(x), strict=True))
        counts = [g._own_fields(part)[0] if isinstance(g, Stack) else 1 for g, part in pairs]
        return [(n, _size(part) // n) for n, (_, part) in zip(counts, pairs, strict=True)]

    def _for_coupling(self, x: Any) -> Any:
        if not self.coupling._flat:
            return x
        return jnp.concatenate(
            [
                jax.vmap(lambda row: ravel_pytree(row)[0])(part).ravel()
                if isinstance(group, Stack)
                else ravel_pytree(part)[0]
                for group, part in zip(self._groups, self._split(x), strict=True)
            ]
        )

    def _h(self, x: Any) -> jax.Array:
        """The coupling, signed for maximising."""
        dtype = jax.tree.leaves(x)[0].dtype
        if self.coupling is None:
            return jnp.zeros((), dtype)
        value = self.coupling._value(self._for_coupling(x), self.args)
        value = jnp.asarray(as_real(value, "the coupling's value"), dtype)
        if value.size != 1:
            raise ValueError(f"coupling must return a scalar, got shape {value.shape}.")
        return self._sign * value.reshape(())

    def _total(self, x: Any, own_values: list[jax.Array], h: Any = None) -> jax.Array:
        """F(x) in the user's sign, from the blocks' own values and `_h(x)` if that is known."""
        return self._sign * sum(map(jnp.sum, own_values), self._h(x) if h is None else h)

    def _objective(self, x: Any) -> jax.Array:
        return self._total(x, self._map(lambda view, part, _: view.own_value(part), x))

    def _differentiable_objective(self, x: Any) -> jax.Array:
        """`_objective`, for autodiff: a block's own gradient gives its derivative in x."""

        def own(view: BlockView, part: Any, _: None) -> jax.Array:
            return view.differentiable_ratios(part) - view.penalty(part)

        return self._total(x, self._map(own, x))

    def _magnitude(self, x: Any) -> jax.Array:
        """The absolute sum of the objective's terms."""

        def own(view: BlockView, part: Any, _: None) -> jax.Array:
            f, g = view.block._terms(part)
            return jnp.sum(jnp.abs(view.weights(f) * (f / g))) + view.penalty(part)

        return sum(map(jnp.sum, self._map(own, x)), jnp.abs(self._h(x)))

    def _constraints(self, x: Any) -> ConstraintValues:
        """The constraints of `subject_to`, end to end."""
        parts = [constraint._constraints(x, self.args) for constraint in self.subject_to]
        return ConstraintValues.joined(parts, jax.tree.leaves(x)[0].dtype)

    @property
    def _is_worst_of_ratios(self) -> bool:
        """Whether the objective is just that. Its ratios' function then lists `candidates`."""
        block, *others = self._groups
        is_alone = not others and isinstance(block, Block) and self.coupling is None
        return is_alone and getattr(block.ratios, "sign_of_worst", None) == self._sign

    def _set_constraints(self, x: Any) -> list[Any]:
        """Those that each group's set states, beside its bounds."""
        return self._map(lambda view, part, _: view.block.constraint._constraints(part), x)

    def _violation(self, x: Any) -> jax.Array:
        """How far `subject_to` is broken, beyond rounding and as a share of its terms' size."""
        constraints, (flat, unravel) = self._constraints(x), ravel_pytree(x)
        # Terms that cancel, as in cost - budget, show their size when x shrinks a little.
        shrunk = self._constraints(
            unravel(flat * (0.875 + irregular(flat.size, flat.dtype) / 8))
        ).values
        terms, eps = (
            8 * jnp.nan_to_num(jnp.abs(shrunk - constraints.values), posinf=0),
            jnp.finfo(flat.dtype).eps,
        )
        # So does the M of M * (1 - x), which is exact. Without a cap it would excuse a real excess.
        rounding = 4 * eps * jnp.abs(constraints.values) + jnp.minimum(4 * eps * terms, eps**0.5)
        excess = jnp.abs(constraints.excess())
        shares = jnp.maximum(divide(excess, jnp.abs(constraints.values) + terms + excess), eps)
        shares = jnp.where(excess > rounding, shares, 0.0)
        return jnp.sum(jnp.where(jnp.isfinite(constraints.values), shares, 1.0))

    def _merit(self, x: Any) -> jax.Array:
        """F(x) signed for maximising, or far below any value and falling with the violation."""
        value = self._sign * self._objective(x)
        if not self.subject_to:
            return value
        violation = self._violation(x)
        return jnp.where(violation > 0, -(jnp.finfo(value.dtype).max ** 0.8) * violation, value)

    @property
    def _has_restrictions(self) -> bool:
        return any(block.constraint._has_restrictions for block in self._blocks)

    @property
    def _may_have_rays(self) -> bool:
        return any(block.constraint._may_have_rays for block in self._blocks)

    @property
    def _is_discrete(self) -> bool:
        return all(block.constraint._is_discrete for block in self._blocks)

    def _restricted(self, x: Any) -> "Problem":
        """With each set of subsets restricted to the support nearest x."""

        def restriction(view: BlockView, part: Any, _: None) -> Any:
            constraint = view.block.constraint
            if not constraint._has_restrictions:
                return None
            return constraint._restriction(part)._replace(_may_have_rays=constraint._may_have_rays)

        return self._with_sets(self._map(restriction, x))

    def _with_sets(self, sets: list[Any]) -> "Problem":
        """With each group's set replaced, unless by None. A stack's has a row for each block."""

        def replaced(group: Any, new: Any) -> Any:
            if new is None or isinstance(group, Block):
                return group if new is None else group._replace(constraint=new)
            varying = tuple(dict.fromkeys((*group.varying, "constraint")))
            return group._replace(block=replaced(group.block, new), varying=varying)

        return self._replace(blocks=self._join([*map(replaced, self._groups, sets)]))

    def _smoothness(self, x: Any) -> Smoothness:
        def terms(point: Any) -> Any:
            f, g = zip(
                *self._map(lambda view, part, _: view.doubtful_terms(part), point), strict=True
            )
            return g, (f, self._h(point), self._constraints(point).values)

        return smoothness(terms, x)

    def _project(self, x: Any) -> Any:
        return self._join(self._map(lambda view, part, _: view.block.constraint.project(part), x))

    def _factorize(self, x: Any) -> Any:
        if self.coupling is None:
            return None
        return self.coupling._factorize(self._layout(x), self._sign, working_dtype(x))

    def _split_tilt(self, x: Any) -> list[Any]:
        slope, center, curvature = self._tilt
        curvatures = [
            jnp.broadcast_to(curvature, (count,) if isinstance(group, Stack) else ())
            for group, (count, _) in zip(self._groups, self._layout(x), strict=True)
        ]
        return list(map(Tilt, self._split(slope), self._split(center), curvatures))

    def _with_companions(self, x: Any, carried: list[Any] | None) -> list[tuple[Any, ...]]:
        nothing = [None] * len(self._groups)
        tilts = nothing if self._tilt is None else self._split_tilt(x)
        return list(zip(self._groups, self._split(x), carried or nothing, tilts, strict=True))

    def _map(self, visit: Visit, x: Any, carried: list[Any] | None = None) -> list[Any]:
        """`visit(view, x_i, carried_i)` for every block at once, without the coupling."""

        def visit_group(group: Any, part: Any, extra: Any, tilt: Any) -> Any:
            if isinstance(group, Block):
                return visit(BlockView(group, self._sign, tilt), part, extra)
            return jax.vmap(lambda own, *row: visit_group(group.block._replace(**own), *row))(
                group._own_fields(part)[1], part, extra, tilt
            )

        return [visit_group(*entry) for entry in self._with_companions(x, carried)]

"""One pass over the blocks, each seeing the updates of those before it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import divide, largest_magnitude, length
from ipbc_jax._problem.block import Block, shaped_like
from ipbc_jax._problem.problem import Problem, Visit
from ipbc_jax._problem.view import BlockView
from ipbc_jax.couplings._base import Place
from ipbc_jax.sets._polyhedral import PolyhedralSet


def gauss_seidel(
    problem: Problem,
    update: Visit,
    x: Any,
    carried: list[Any] | None = None,
    *,
    exact: bool = False,
    factors: Any = None,
) -> tuple[Any, list[Any]]:
    """Apply `x_i, output_i = update(view, x_i, carried_i)` to each block in turn.

    With `exact`, the views' proximal maps hold the coupling; otherwise their gradients do.
    """
    if problem.coupling is None:  # the order cannot matter
        moved, found = zip(*problem._map(update, x, carried), strict=True)
        return problem._join(list(moved)), list(found)

    exact = exact or problem.coupling._always_exact
    parts, layout = problem._split(x), problem._layout(x)

    def update_block(
        number: int, row: Any, embed: Callable[[Any], Any], block: Block, *inputs: Any
    ) -> tuple[Any, Any]:
        old, extra, tilt = inputs
        index = sum(count for count, _ in layout[:number]) + row
        offset = sum(count * size for count, size in layout[:number]) + row * layout[number][1]
        place = Place(number, row, index, offset, block.constraint, ravel_pytree(old)[1])

        def whole(new: Any) -> Any:
            return problem._join([*parts[:number], embed(new), *parts[number + 1 :]])

        maximize = _exact_step(problem, block, whole(old), place, factors) if exact else None
        view = BlockView(block, problem._sign, tilt, lambda new: problem._h(whole(new)), maximize)
        new, output = update(view, old, extra)
        return embed(new), output

    def update_group(number: int, group: Any, *inputs: Any) -> tuple[Any, Any]:
        if isinstance(group, Block):
            return update_block(number, 0, lambda new: new, group, *inputs)

        def update_row(stack: Any, sliced: Any) -> tuple[Any, Any]:
            row, own_fields, row_inputs = sliced

            def embed(new: Any) -> Any:
                put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
                return jax.tree.map(put, stack, new)

            return update_block(number, row, embed, group.block._replace(**own_fields), *row_inputs)

        count, own_fields = group._own_fields(parts[number])
        return scan(update_row, parts[number], (jnp.arange(count), own_fields, inputs))

    outputs = []
    for number, entry in enumerate(problem._with_companions(x, carried)):
        parts[number], output = update_group(number, *entry)
        outputs.append(output)
    return problem._join(parts), outputs


def slopes(problem: Problem, x: Any) -> list[Any]:
    """The gradient in each group of blocks, signed for maximising."""
    own = problem._map(lambda view, part, _: view.differentiate(part).w, x)
    if problem.coupling is None or problem.coupling._always_exact:
        return own
    return tree.add(own, problem._split(jax.grad(problem._h)(x)))


def proximal_map(
    problem: Problem, center: Any, x: Any, taus: list[jax.Array], scaling: Any = None
) -> Any:
    """A differentiable step of all blocks from `center`, along their gradients at x.

    With x as its center too, its fixed points are the stationary points. On a polyhedron, `scaling`
    multiplies tau entry by entry: the plain projection would add large curvatures to small ones.
    """

    def step(view: BlockView, x_i: Any, own: Any) -> tuple[Any, Any]:
        (start, tau, factors), w, allowed = own, view.differentiate(x_i).w, view.block.constraint

        def limited(tau: jax.Array, slope: jax.Array) -> jax.Array:
            # A far point would cost the projection its accuracy.
            return lax.stop_gradient(jnp.maximum(tau, divide(jnp.abs(slope), length(x_i))))

        if factors is not None and isinstance(allowed, PolyhedralSet):
            taus = jax.tree.map(limited, tree.scale(tau, factors), w)
            target = tree.add_scale(start, 0.5, tree.div(w, taus))
            return x_i, allowed._project_scaled(target, jax.tree.map(jnp.sqrt, taus))
        # A long step would also magnify the rounding of the part that is normal to the set.
        rounding, w = jnp.finfo(tau.dtype).eps ** 0.5 * largest_magnitude(w), view.tangent(x_i, w)
        tau = limited(tau, jnp.maximum(largest_magnitude(w), rounding))
        return x_i, view.prox(tree.add_scale(start, 1 / (2 * tau), w), tau)

    factors = [None] * len(taus) if scaling is None else problem._split(scaling)
    carried = [*zip(problem._split(center), taus, factors, strict=True)]
    return problem._join(gauss_seidel(problem, step, x, carried)[1])


def _exact_step(
    problem: Problem, block: Block, x: Any, place: Place, factors: Any
) -> Callable[[Any, jax.Array], Any]:
    if block.penalty is not None:
        raise TypeError(
            "A block cannot have a penalty beside the coupling's exact step. "
            "Make the penalty part of the coupling, or give the coupling as a plain function."
        )

    def maximize(point: Any, tau: jax.Array) -> Any:
        flat = problem.coupling._flat
        target = ravel_pytree(point)[0] if flat else point
        new = problem.coupling._maximize(
            problem._for_coupling(x), place, target, tau, problem.args, problem._sign, factors
        )
        return place.unravel(new) if flat else shaped_like(point, new, "maximize_block")

    return maximize

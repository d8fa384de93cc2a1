"""Linear equalities and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random

from ipbc_jax._jax.inputs import as_real, is_concrete, working_dtype
from ipbc_jax._jax.programs import eagerly
from ipbc_jax._linalg.feasibility import finds_feasible_point
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._box import Box, as_bounds
from ipbc_jax.sets._points import as_parameter, densified, flatten
from ipbc_jax.sets._polyhedral import FlatPolyhedron, PolyhedralSet
from ipbc_jax.sets._sampling import draw, sample_box, to_log_spread, to_normal


def _as_system(matrix: Any, limits: Any, kind: str) -> tuple[Any, Any]:
    """A checked matrix and right-hand side, or two Nones if there are no constraints."""
    a, b = f"A_{kind}", f"b_{kind}"
    if (matrix is None) != (limits is None):
        raise ValueError(f"{a} and {b} go together. Pass both or neither.")
    if matrix is None:
        return None, None
    matrix = as_parameter(as_real(densified(matrix, a), a), a)
    limits = as_parameter(as_real(limits, b), b, allow_infinite=kind == "ub")
    if np.size(matrix) == 0 and np.size(limits) == 0:
        return None, None
    if np.ndim(matrix) not in (1, 2):
        raise ValueError(
            f"{a} has shape {np.shape(matrix)}. Pass a matrix with one row for each constraint."
        )
    matrix = matrix.reshape(-1, matrix.shape[-1])
    if np.shape(limits) not in ((), matrix.shape[:1]):
        raise ValueError(
            f"{b} has shape {np.shape(limits)} but {a} has {len(matrix)} rows. "
            "Pass one number for each row."
        )
    return matrix, limits


class Polyhedron(PolyhedralSet):
    """The set {x : A_ub x <= b_ub, A_eq x = b_eq, lower <= x <= upper}.

    Constraints may be redundant and in any units.

    Attributes:
        A_ub: A row for each inequality, and a column for each entry of the flattened x.
        b_ub: The right-hand side of each, or one for all.
        A_eq: Likewise for the equalities.
        b_eq: Their right-hand sides.
        lower: As in `Box`.
        upper: As in `Box`.

    Raises:
        ValueError: For NaN, shapes that do not match, or an empty set.

    >>> print(Polyhedron(A_ub=[[1, 1]], b_ub=[1], lower=0).project([2, 2]).round(6))
    [0.5 0.5]
    """

    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    lower: Any = None
    upper: Any = None

    _scaling_range = 0.375
    _may_cancel = True

    def __post_init__(self) -> None:
        A_ub, b_ub = _as_system(self.A_ub, self.b_ub, "ub")
        A_eq, b_eq = _as_system(self.A_eq, self.b_eq, "eq")
        lower, upper = as_bounds(self.lower, self.upper)
        self._set(A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
        if A_ub is not None and A_eq is not None and A_ub.shape[1] != A_eq.shape[1]:
            raise ValueError(
                f"A_ub has {A_ub.shape[1]} columns but A_eq has {A_eq.shape[1]}. "
                "Give both one column for each entry of x."
            )
        if is_concrete(self) and not self._is_box:
            self._refuse_if_empty()

    def _refuse_if_empty(self) -> None:
        size = (self.A_eq if self.A_ub is None else self.A_ub).shape[1]

        def flat(bound: Any, missing: float) -> Any:
            values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(bound)])
            # Other layouts depend on the shape of x, which is not known yet.
            return values if values.size in (1, size) else missing

        lower, upper = flat(self.lower, -np.inf), flat(self.upper, np.inf)
        A, b, count = self._system(origin := np.zeros(size), np)
        if finds_feasible_point(A, b, np.arange(b.size) < count, lower + origin, upper + origin):
            return
        # Only the projection can tell whether the set is empty at the working precision.
        relaxed = self._replace(lower=lower, upper=upper)
        with eagerly():
            is_empty = bool(
                jax.jit(Polyhedron._is_empty)(relaxed, np.zeros(size, working_dtype(self)))
            )
        if is_empty:
            raise ValueError(
                "The feasible set is empty: no point meets A_ub, b_ub, A_eq, b_eq and the bounds "
                "together. Loosen or remove a constraint."
            )

    @property
    def _is_box(self) -> bool:
        return self.A_ub is None and self.A_eq is None

    @property
    def _box(self) -> Box:
        return Box(None, None)._replace(lower=self.lower, upper=self.upper)

    def _system(self, vector: Any, xp: Any) -> tuple[Any, Any, int]:
        """A and b for points like this vector, and the number of equalities, which come first."""
        matrices, sides = [], []
        for kind, A, b in (("eq", self.A_eq, self.b_eq), ("ub", self.A_ub, self.b_ub)):
            if A is None:
                continue
            if A.shape[1] != vector.size:
                raise ValueError(
                    f"A_{kind} has {A.shape[1]} columns but x has {vector.size} entries. "
                    "Give it one column for each entry of x."
                )
            matrices.append(xp.asarray(A, vector.dtype))
            sides.append(xp.broadcast_to(xp.asarray(b, vector.dtype), A.shape[:1]))
        count = 0 if self.A_eq is None else len(self.A_eq)
        return xp.concatenate(matrices), xp.concatenate(sides), count

    def _flat(self, like: Any) -> FlatPolyhedron:
        lower, upper = self._box._flat_bounds(like)
        if self._is_box:
            return FlatPolyhedron.box(lower, upper)
        A, b, num_equalities = self._system(lower, jnp)
        return FlatPolyhedron(lower, upper, A, b, num_equalities)

    def _sample(self, key: jax.Array, like: Any) -> Any:
        if self._is_box:
            return self._box._sample(key, like)
        (vector, restore), flat = flatten(like), self._flat(like)
        box_key, chord_key = random.split(key)
        (kind, share, distance), (direction,) = draw(chord_key, vector, 3, 1)
        bounds = flat.lower, flat.upper
        corners = [jnp.where(jnp.isinf(bound), 0.0, bound) for bound in bounds]
        scale = scale_of(jnp.concatenate([vector, flat.system.normalized().b, *corners]))
        # Distant points project onto vertices, and chords between faces cross the interior.
        far = vector + scale * 100.0**distance * to_normal(direction)
        face, vertex = jax.vmap(flat.project)(jnp.stack([sample_box(box_key, *bounds, scale), far]))
        along = jnp.where(kind < 0.6, to_log_spread(share), share)
        along = jnp.where(kind < 0.35, 0.0, jnp.where(kind < 0.8, along, 1.0))
        return restore(clip((1 - along) * face + along * vertex, *bounds))

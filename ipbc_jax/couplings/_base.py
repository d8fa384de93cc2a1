"""What every coupling offers, and couplings made from a user's functions."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.pytree import PyTree, as_pytree_function
from ipbc_jax._status import Status


class Place(NamedTuple):
    """Where a block sits in x. In a stack, `row`, `index` and `offset` are traced."""

    group: int  # which Block or Stack
    row: Any  # which block of that Stack
    index: Any  # which block, counting through the stacks
    offset: Any  # its first entry in x, flattened block by block
    constraint: Any
    unravel: Callable[[jax.Array], Any]  # from a vector to the block's structure


class Coupling(PyTree):
    """The term h(x_1, ..., x_m) of the objective."""

    # Whether the default method takes the exact step too, rather than linearising h.
    _always_exact: ClassVar[bool] = False
    # Whether h sees x as one vector, block after block.
    _flat: ClassVar[bool] = False

    def _value(self, x: Any, args: Any) -> jax.Array:
        raise NotImplementedError

    def _status(self, dtype: Any) -> Status:
        """What is wrong with the coupling's own numbers."""
        return Status.RUNNING

    def _factorize(self, layout: list[tuple[int, int]], sign: int, dtype: Any) -> Any:
        """Work that every exact step shares, given each group's (blocks, size of a block)."""
        return None

    def _maximize(
        self, x: Any, place: Place, point: Any, tau: jax.Array, args: Any, sign: int, factors: Any
    ) -> Any:
        """The argmax over one block of sign * h - tau ||x_i - point||^2."""
        raise TypeError(
            "IPBC needs the coupling's exact block maximiser. Wrap the coupling in "
            "couplings.Exact, or use the default method, which linearises it."
        )


class Smooth(Coupling):
    """A plain function `h(x, args)`."""

    fn: Callable[[Any, Any], Any]

    def __post_init__(self) -> None:
        self._set(fn=as_pytree_function(self.fn, "coupling"))

    def _value(self, x: Any, args: Any) -> jax.Array:
        return call(self.fn, "coupling", x=x, args=args)


class Exact(Coupling):
    """Any h, smooth or not, with the exact block step of Algorithm 3.3.

    Attributes:
        fn: `fn(x, args)`, the value of h.
        maximize_block: `maximize_block(x, i, point, tau, args)` returns the x_i in S_i that
            maximises h(x) - tau ||x_i - point||^2, with the other blocks as they are in `x`.
            The block's number `i` is traced within a `Stack`. With `minimize=True` it
            maximises -h(x) - tau ||x_i - point||^2.

    Raises:
        TypeError: If an argument is not a function.

    >>> import ipbc_jax as ipbc
    >>> ridge = Exact(lambda x, args: -(x**2), lambda x, i, point, tau, args: point / (1 + 1 / tau))
    >>> block = ipbc.Block(lambda x, args: (x, 1.0))
    >>> round(float(ipbc.solve(ipbc.Problem(block, ridge), 3.0).x), 4)
    0.5
    """

    fn: Callable[[Any, Any], Any]
    maximize_block: Callable[[Any, Any, Any, Any, Any], Any]

    _always_exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(
            fn=as_pytree_function(self.fn, "fn"),
            maximize_block=as_pytree_function(self.maximize_block, "maximize_block"),
        )

    def _value(self, x: Any, args: Any) -> jax.Array:
        return call(self.fn, "coupling", x=x, args=args)

    def _maximize(
        self, x: Any, place: Place, point: Any, tau: jax.Array, args: Any, sign: int, factors: Any
    ) -> Any:
        arguments = {"x": x, "i": place.index, "point": point, "tau": tau, "args": args}
        return call(self.maximize_block, "function maximize_block", **arguments)

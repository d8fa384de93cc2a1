"""The sum rate of a downlink with several antennas, in nats per second and hertz."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.complex_parts import joined, mixing_with_reals, split
from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.describing import described
from ipbc_jax._jax.inputs import as_complex, as_floats, as_nonnegative, as_numbers, is_concrete
from ipbc_jax._jax.labels import keeping_labels
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.cholesky import product
from ipbc_jax._linalg.numerics import divide, irregular, squared
from ipbc_jax._problem.block import SmoothBlock
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.reducible import Reducible, Reduction
from ipbc_jax.problems._scheduling import scheduled, widened
from ipbc_jax.problems._uplink import Uplink, signal_and_rest
from ipbc_jax.sets import Ball, Box, UnitModulus
from ipbc_jax.sets._points import as_parameter


@keeping_labels
def sum_rate(
    channels: Any,
    p_max: Any,
    noise: Any = 1.0,
    weights: Any = None,
    per_antenna: bool = False,
    *,
    subject_to: Any = None,
) -> Problem:
    r"""Maximise the users' weighted sum rate over the beams W, which are antennas x users.

    .. math:: \max_W \; \sum_i w_i \log \Big( 1 +
        \frac{|(HW)_{ii}|^2}{\text{noise}_i + \sum_{j \ne i} |(HW)_{ij}|^2} \Big)

    User i hears (channels @ W)[i, j] of stream j, and wants stream i. The default method also
    chooses which users to serve, and gives the others a zero beam. Any consistent units will do.

    Args:
        channels: A complex matrix, users x antennas.
        p_max: The limit on the total power of W. With `per_antenna`, the limit for each row of W:
            one number, or one for each antenna.
        noise: The noise power: one number, or one for each user.
        weights: Each user's weight, at least zero.
        per_antenna: Limit each antenna's power rather than the total.
        subject_to: A further `Constraint` on W, or a list of them. Its `args` is None.

    Returns:
        A `Problem`. A solver makes a real start complex.

    Raises:
        ValueError: For shapes that do not match, NaN, or a negative power, noise or weight.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.solve(sum_rate([[3.0, 4j]], p_max=2.0), np.ones((2, 1)))
    >>> round(float(r.value), 4)  # log(1 + 2 * 25)
    3.9318
    """
    if not isinstance(per_antenna, bool | np.bool_):
        raise TypeError(f"per_antenna must be True or False, got {per_antenna!r}.")
    cell = _cell(_as_channels(channels, "channels"), None, p_max, noise, weights, bool(per_antenna))
    return _Downlink(_beams(_rates, cell), subject_to=subject_to)


@keeping_labels
def surface_sum_rate(
    direct: Any,
    to_surface: Any,
    from_surface: Any,
    p_max: Any,
    noise: Any = 1.0,
    weights: Any = None,
    *,
    subject_to: Any = None,
) -> Problem:
    """`sum_rate` with a reflecting surface. x is {"beams": W, "phases": t}, with t on unit circles.

    The channels are direct + (from_surface * t) @ to_surface.

    Args:
        direct: The channels that miss the surface, users x antennas. Zeros if they are blocked.
        to_surface: Elements x antennas.
        from_surface: Users x elements.
        p_max: The limit on the total power of W.
        noise: The noise power: one number, or one for each user.
        weights: Each user's weight, at least zero.
        subject_to: A further `Constraint` on x, or a list of them. Its `args` is None.

    Returns:
        A `Problem`. A solver makes a real start complex.

    Raises:
        ValueError: For shapes that do not match, NaN, or a negative power, noise or weight.

    >>> import ipbc_jax as ipbc
    >>> problem = surface_sum_rate([[1.0]], [[1j], [1.0]], [[1.0, 2j]], p_max=1.0)
    >>> r = ipbc.solve(problem, {"beams": [[1.0]], "phases": [1.0, 1.0]})
    >>> round(float(r.value), 4)  # log(1 + (1 + 1 + 2) ** 2)
    2.8332
    """
    direct = _as_channels(direct, "direct")
    to, back = _as_channels(to_surface, "to_surface"), _as_channels(from_surface, "from_surface")
    if (back.shape[0], to.shape[1]) != direct.shape or back.shape[1] != to.shape[0]:
        raise ValueError(
            f"direct has shape {direct.shape}, to_surface {to.shape} and from_surface "
            f"{back.shape}. They must be users x antennas, elements x antennas and "
            "users x elements."
        )
    cell = _cell(direct, (to, back), p_max, noise, weights, False)
    blocks = {"beams": _beams(_nothing, cell), "phases": SmoothBlock(_nothing, UnitModulus())}
    return _Downlink(blocks, _SurfaceRate(cell), subject_to=subject_to)


class _Cell(PyTree):
    """One transmitter and its users."""

    channels: Any
    surface: Any  # the channels to it and from it, or None
    p_max: Any
    noise: Any
    weights: Any
    per_antenna: bool = static()

    def over_noise(self, phases: Any = None) -> jax.Array:
        channels = self.channels
        if self.surface is not None:
            to, back = self.surface
            _check_shape(phases, to.shape[:1], "The phases", "one for each element")
            channels += product(back * phases[None, :], to)
        with mixing_with_reals(True):
            return channels * lax.rsqrt(jnp.reshape(self.noise, (-1, 1)))

    def rates(self, beams: jax.Array, phases: Any = None) -> jax.Array:
        _check_shape(beams, self.channels.shape[::-1], "The beams", "antennas x users")
        return jnp.log1p(jnp.divide(*signal_and_rest(product(self.over_noise(phases), beams))))

    @property
    def amplitudes(self) -> jax.Array:
        return jnp.sqrt(jnp.reshape(self.p_max, (-1, 1))).astype(self.channels.dtype)

    def uplink(self, phases: Any = None) -> Uplink:
        return Uplink.of(
            self.over_noise(phases) * self.amplitudes.T, self.weights, self.per_antenna
        )


def _check_shape(array: jax.Array, shape: tuple[int, ...], name: str, meaning: str) -> None:
    if jnp.shape(array) != shape:
        raise ValueError(
            f"{name} in x0 must have shape {shape}, {meaning}; got {jnp.shape(array)}."
        )


def _as_channels(matrix: Any, name: str) -> Any:
    matrix = as_parameter(as_complex(as_numbers(matrix, name)), name, allow_complex=True)
    if np.ndim(matrix) != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{name} must be a matrix, got shape {np.shape(matrix)}. Use jax.vmap for a batch."
        )
    return matrix


def _cell(
    channels: Any, surface: Any, p_max: Any, noise: Any, weights: Any, per_antenna: bool
) -> _Cell:
    def checked(value: Any, name: str, count: int | None, each: str) -> Any:
        value = as_floats(as_nonnegative(value, name, strict=name == "noise"), name)
        if np.shape(value) not in ((), (count,)):
            more = f", or {count}: one for each {each}" if count else ""
            raise ValueError(f"{name} has shape {np.shape(value)}. Give one number{more}.")
        return value

    users, antennas = channels.shape
    weights = checked(1.0 if weights is None else weights, "weights", users, "user")
    return _Cell(
        channels,
        surface,
        checked(p_max, "p_max", antennas if per_antenna else None, "antenna"),
        checked(noise, "noise", users, "user"),
        jnp.broadcast_to(weights, (users,)) if np.ndim(weights) == 0 else weights,
        per_antenna,
    )


def _rates(beams: jax.Array, cell: _Cell) -> tuple[jax.Array, float]:
    return cell.weights * cell.rates(beams), 1.0


def _nothing(x: Any, args: Any) -> tuple[float, float]:
    return 0.0, 1.0


class _SurfaceRate(PyTree):
    cell: _Cell

    def __call__(self, x: dict[str, jax.Array], args: None) -> jax.Array:
        return self.cell.weights @ self.cell.rates(x["beams"], x["phases"])


class _Beams(SmoothBlock):
    def _is_complex(self) -> bool:
        return True

    def _is_invalid(self) -> Any:
        cell = self.args
        return jnp.any(cell.noise <= 0) | jnp.any(cell.p_max < 0) | jnp.any(cell.weights < 0)


def _beams(ratios: Any, cell: _Cell) -> _Beams:
    radius = cell.p_max**0.5 if is_concrete(cell.p_max) else jnp.sqrt(jnp.abs(cell.p_max))
    return _Beams(ratios, Ball(radius, axis=1 if cell.per_antenna else None))._replace(args=cell)


class _Downlink(Reducible):
    """The default method solves it in the uplink's powers, and the angles of any phases."""

    def __repr__(self) -> str:
        cell = self._blocks[0].args
        if not isinstance(cell, _Cell):
            return super().__repr__()
        shown = {
            name: getattr(cell, name)
            for name in ("channels", "surface", "p_max", "noise", "weights")
        }
        shown |= {"per_antenna": cell.per_antenna or None, "subject_to": self.subject_to or None}
        return described("sum_rate" if cell.surface is None else "surface_sum_rate", shown)

    def _reduction(self, x: Any) -> Reduction:
        cell, x = self._blocks[0].args, joined(x)
        beams, first = (x, None) if cell.surface is None else (x["beams"], x["phases"])
        uplink = cell.uplink(first)
        with mixing_with_reals(True):
            q = uplink.powers(divide(beams, cell.amplitudes.real))
        chosen = as_one_kernel(lambda: scheduled(uplink, q))

        def unpack(point: Any) -> tuple[Uplink, jax.Array, Any]:
            shares, angles = point
            phases = (
                None if first is None else first * lax.complex(jnp.cos(angles), jnp.sin(angles))
            )
            return (
                uplink if first is None else cell.uplink(phases),
                shares / jnp.sum(shares),
                phases,
            )

        def rates(point: Any, args: None) -> tuple[jax.Array, float]:
            uplink, q, _ = unpack(point)
            return cell.weights * uplink.receive(q).rates, 1.0

        def restore(point: Any) -> Any:
            uplink, q, phases = unpack(point)
            beams = cell.amplitudes * uplink.beams(q)
            return split(beams if first is None else {"beams": beams, "phases": phases})

        # The search holds the others' powers as it adds a user, which understates the gain.
        is_crowded = 2 * beams.shape[1] > beams.shape[0]
        starts = (
            [(chosen, None), (widened(uplink, chosen), None)] if is_crowded else [(chosen, None)]
        )
        starts = starts if first is None else _surface_starts(q, chosen, first.size)
        bounds = Box(None, None)._replace(lower=(0.0, None if first is None else -np.inf))
        conditioning = 1 + chosen @ jnp.sum(squared(uplink.channels), axis=1)
        small = Problem(SmoothBlock(rates, bounds))
        return Reduction(small, starts, restore, conditioning, 8 if first is None else 64)


def _surface_starts(own: jax.Array, chosen: jax.Array, elements: int) -> list[Any]:
    """Other phases may serve users whom these do not, so some starts keep every user."""
    still, equal = jnp.zeros(elements, own.dtype), jnp.full_like(own, 1 / own.size)
    turned = [(equal, np.pi * irregular(elements, own.dtype, stream)) for stream in (1, 2)]
    return [(own, still), (chosen, still), *turned]

"""Decide whether stored trials belong to the sweep that is being asked for."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.arrays import to_host
from ipbc_jax._jax.fingerprint import digest_of, toolchain
from ipbc_jax._jax.versions import is_x64
from ipbc_jax._result import Result
from ipbc_jax._sweep.program import Program
from ipbc_jax._sweep.storage import Header, refusal
from ipbc_jax._sweep.structure import encode

_SKETCH_CHUNK = 2**16


def inputs_digest(program: Program, rows: Sequence[np.ndarray]) -> str:
    """A hash of the inputs. It is part of the checkpoint format, so it must never change."""
    return digest_of([(leaf.path, leaf.key_impl) for leaf in program.inputs], rows)


def describe_sweep(program: Program, rows: Sequence[np.ndarray]) -> Header:
    """The header of this sweep's files, as it reads back from JSON."""
    constants = [to_host(array) for array in program.fingerprint.constants]
    header = {
        "num_trials": len(rows[0]),
        "inputs": inputs_digest(program, rows),
        "leaves": [leaf._asdict() for leaf in program.outputs],
        "structure": encode(program.structure),
        "program": program.digest,
        "data": digest_of("", constants),
        "sketches": list(map(_sketch, constants)),
        "x64": is_x64(),
        "environment": _environment(),
    }
    return json.loads(json.dumps(header))


def check_header(stored: Header, current: Header, directory: Path) -> bool:
    """Refuse a file of another sweep. False if only recomputing its trials can settle it."""
    if stored["x64"] != current["x64"]:
        raise refusal(directory, f"was made in another precision, jax_enable_x64={stored['x64']}")
    if stored["inputs"] != current["inputs"]:
        raise refusal(directory, f"was made from other inputs ({stored['num_trials']} trials)")
    if stored["leaves"] != current["leaves"]:
        raise refusal(directory, "holds another computation, whose outputs differ in layout")
    same_data = stored["data"] == current["data"]
    if same_data and stored["program"] == current["program"]:
        return True
    upgraded = stored["environment"] != current["environment"]
    if not same_data and (not upgraded or _data_changed(stored["sketches"], current["sketches"])):
        raise refusal(directory, "holds another computation: fn closes over other data")
    if not upgraded:
        raise refusal(directory, "holds another computation: fn's operations or constants differ")
    return False


def first_disagreement(
    program: Program, stored: Sequence[np.ndarray], fresh: Sequence[np.ndarray]
) -> str | None:
    """The path of the first output on which two runs of the same trials differ."""
    positions = program.structure.unflatten(range(len(stored)))
    checks: list[tuple[int, Any]] = []
    for node in jax.tree.leaves(positions, is_leaf=lambda node: isinstance(node, Result)):
        # Rounding changes the route that a solver takes, so only where it ends is compared.
        x, rest = (node.x, (node.value, node.status)) if isinstance(node, Result) else (None, node)
        checks += [(position, _agree_as_optima) for position in jax.tree.leaves(x)]
        checks += [(position, _agree) for position in jax.tree.leaves(rest)]
    for position, agree in checks:
        if not all(map(agree, stored[position], fresh[position])):
            return "output" + program.outputs[position].path
    return None


def _agree_as_optima(stored: np.ndarray, fresh: np.ndarray) -> bool:
    """Solvers stop well short of the working precision in x, and on a sphere -x is as good."""
    return _agree(stored, fresh, 0.25) or _agree(stored, -fresh, 0.25)


def _agree(stored: np.ndarray, fresh: np.ndarray, share_of_digits: float = 0.5) -> bool:
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return np.array_equal(stored, fresh)
    tolerance = max(1e-6, float(jnp.finfo(stored.dtype).eps) ** share_of_digits)
    wide = complex if np.iscomplexobj(stored) else float
    stored, fresh = np.asarray(stored, wide), np.asarray(fresh, wide)
    scale = np.max(np.abs(stored), where=np.isfinite(stored), initial=0)
    return np.allclose(stored, fresh, rtol=0, atol=tolerance * scale, equal_nan=True)


def _sketch(array: np.ndarray) -> dict[str, Any]:
    """A weighted sum that an edit to the array moves by more than `slack`, and rounding by less."""
    flat, total, squares = array.reshape(-1), 0.0, 0.0
    for start in range(0, flat.size, _SKETCH_CHUNK):
        chunk = flat[start : start + _SKETCH_CHUNK]
        values = (chunk.real + np.pi * chunk.imag if np.iscomplexobj(chunk) else chunk).astype(
            float
        )
        values = np.clip(np.nan_to_num(values, nan=1, posinf=2, neginf=3), -1e140, 1e140)
        total += float(values @ np.cos(np.arange(start, start + values.size)))
        squares += float(values @ values)
    is_inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    eps = max(1e-14, float(jnp.finfo(array.dtype).eps) if is_inexact else 0)
    kind = f"{array.dtype.name}{list(array.shape)}"
    return {"type": kind, "sum": total, "slack": 32 * eps * squares**0.5}


def _data_changed(stored: list[dict[str, Any]], current: list[dict[str, Any]]) -> bool:
    """Whether an array gave way to another of its type. An upgrade may add or drop some."""

    def unmatched(these: list[dict[str, Any]], those: list[dict[str, Any]]) -> set[str]:
        return {
            a["type"]
            for a in these
            if not any(
                a["type"] == b["type"] and abs(a["sum"] - b["sum"]) <= a["slack"] for b in those
            )
        }

    return bool(unmatched(stored, current) & unmatched(current, stored))


@functools.cache
def _environment() -> dict[str, str]:
    """What can change the traced program of an unchanged call."""
    # The source stands for the library's version, which installs from git do not advance.
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return {
        "ipbc_jax": digest_of([path.read_bytes() for path in sources]),
        **toolchain(),
    }

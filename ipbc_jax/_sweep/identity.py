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
from ipbc_jax._sweep.sketch import Sketch, is_round, is_rounding_of, rounding_of, sketch
from ipbc_jax._sweep.storage import Header, refusal
from ipbc_jax._sweep.structure import encode


def inputs_digest(program: Program, rows: Sequence[np.ndarray]) -> str:
    """A hash of the inputs. It is part of the checkpoint format, so it must never change."""
    return digest_of([(leaf.path, leaf.key_impl) for leaf in program.inputs], rows)


def describe_sweep(program: Program, rows: Sequence[np.ndarray]) -> Header:
    """The header of this sweep's files, as it reads back from JSON."""
    constants = [to_host(array) for array in program.fingerprint.constants]
    operations, numbers = program.without_numbers()
    header = {
        "num_trials": len(rows[0]),
        "inputs": inputs_digest(program, rows),
        "leaves": [leaf._asdict() for leaf in program.outputs],
        "structure": encode(program.structure),
        "program": program.digest,
        "data": digest_of("", constants),
        "sketches": list(map(sketch, constants)),
        "operations": operations,
        "numbers": list(map(_with_slack, numbers)),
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
    sketches = stored["sketches"], current["sketches"]
    if stored["environment"] != current["environment"]:
        is_edited = not same_data and _data_changed(*sketches)
    elif stored["operations"] == current["operations"] and _numbers_agree(
        stored["numbers"], current["numbers"]
    ):  # Another machine rounds what was computed before the sweep in another way.
        is_edited = not all(map(is_rounding_of, *sketches))
    else:
        raise refusal(directory, "holds another computation: fn's operations or constants differ")
    if is_edited:
        raise refusal(directory, "holds another computation: fn closes over other data")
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


def _data_changed(stored: list[Sketch], current: list[Sketch]) -> bool:
    """Whether an array gave way to another of its type. An upgrade may add or drop some."""

    def unmatched(these: list[Sketch], those: list[Sketch]) -> set[str]:
        return {a["type"] for a in these if not any(is_rounding_of(a, b) for b in those)}

    return bool(unmatched(stored, current) & unmatched(current, stored))


def _numbers_agree(stored: list[Any], current: list[Any]) -> bool:
    pairs = zip(stored, current, strict=True)
    return all(a == b or abs(complex(a) - complex(b)) < max(s, t) for (a, s), (b, t) in pairs)


def _with_slack(number: np.ndarray) -> tuple[str, float]:
    """As text, since JSON has no complex numbers and no NaN."""
    value = complex(number) if np.iscomplexobj(number) else float(number)
    is_exact = not np.isfinite(value) or is_round(number)
    return repr(value), 0.0 if is_exact else rounding_of(number.dtype) * abs(value)


@functools.cache
def _environment() -> dict[str, str]:
    """What can change the traced program of an unchanged call."""
    # The source stands for the library's version, which installs from git do not advance.
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return {
        "ipbc_jax": digest_of([path.read_bytes() for path in sources]),
        **toolchain(),
    }

"""Many trials of any function: batching, devices, progress, checkpoints and tables."""

from ipbc_jax._sweep.product import grid
from ipbc_jax._sweep.run import sweep
from ipbc_jax._sweep.storage import load_checkpoint
from ipbc_jax._sweep.summary import summarize
from ipbc_jax._sweep.table import to_table

__all__ = ["grid", "load_checkpoint", "summarize", "sweep", "to_table"]

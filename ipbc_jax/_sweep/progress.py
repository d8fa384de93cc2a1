"""A progress bar where someone is watching."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ipbc_jax._jax import hosts


@contextlib.contextmanager
def progress_bar(show: bool | None, done: int, total: int) -> Iterator[Callable[[int], Any]]:
    """Yield a function to call with the number of trials just finished."""
    if not (hosts.is_first() and (_is_watched() if show is None else show)):
        yield lambda count: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(initial=done, total=total, desc="sweep", unit="trial") as bar:
        yield bar.update


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())

"""A progress bar where someone is watching."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ipbc_jax._jax import hosts


@contextlib.contextmanager
def watched_bar(show: bool | None, **options: Any) -> Iterator[Any]:
    """Yield a tqdm bar with these options, or None if none is to be shown."""
    if not (hosts.is_first() and (_is_watched() if show is None else show)):
        yield None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(**options) as bar:
        yield bar


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())

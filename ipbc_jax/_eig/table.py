"""What the solvers on the host need of a table of data."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Table(Protocol):
    """A centred matrix Z with a row for each sample, which need not be held in full."""

    @property
    def stored(self) -> Any:
        """An array, dense or sparse, whose size is the cost of a product."""

    @property
    def dtype(self) -> np.dtype:
        """The precision of the sparse eigenproblems."""

    @property
    def rounding(self) -> float:
        """The relative size of what counts as rounding error."""

    @property
    def squares(self) -> np.ndarray:
        """The diagonal of Z'Z."""

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """Z[:, indices]."""

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Z @ weights."""

    def back(self, scores: np.ndarray) -> np.ndarray:
        """scores' Z."""

    def covariance_on(self, indices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product of rows with Z'Z on these columns."""

    def penalised_gram(self, off: np.ndarray, directions: np.ndarray) -> Any:
        """A multiple of PZ'ZP - D'D, where P projects off the rows of `off`."""

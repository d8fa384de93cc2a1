"""Sample weights. One above 1 repeats its row; one below 1 is one sample that counts for less."""

from typing import Any, NamedTuple

import numpy as np

from ipbc_jax._jax.inputs import as_real

_LEAST_FREEDOM = 1e-9  # below this, too many of its digits have cancelled


class Weights(NamedTuple):
    """The positive weights, scaled so that they add up to the effective number of samples."""

    rows: np.ndarray  # those of the table that have a positive weight
    counts: np.ndarray
    each: np.ndarray  # the weight of each of the samples that a row stands for

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    @property
    def relative(self) -> np.ndarray:
        """With a mean of 1, so that huge weights make no data overflow."""
        return self.counts / self.counts.mean()

    def deviations(self, scores: np.ndarray) -> np.ndarray:
        """Scores of `rows` less their mean, times the roots of the weights. Constants give 0."""
        relative, scores = self.relative, scores - scores[self.counts.argmax()]
        return np.sqrt(relative)[:, None] * (scores - relative @ scores / len(scores))

    def freedom(self, groups: np.ndarray | None = None) -> float:
        """Samples less groups, in the form that keeps a weighted variance unbiased."""
        groups = np.zeros(len(self.counts), int) if groups is None else groups
        spent = np.bincount(groups, self.counts * self.each) / np.bincount(groups, self.counts)
        freedom = self.total - float(spent.sum())
        if freedom < _LEAST_FREEDOM:
            raise ValueError(
                "sample_weight leaves in effect one sample"
                + (" in each class or slice" if groups.any() else "")
                + ", so the variance is unknown. Give more samples a weight well above zero."
            )
        return freedom

    def divisor(self, groups: np.ndarray | None = None) -> float:
        """What turns squares, summed with the `relative` weights, into a variance."""
        return self.freedom(groups) / float(self.counts.mean())


def checked_weights(sample_weight: Any, n_samples: int) -> np.ndarray:
    """A float64 weight for each sample. None is ones, and one number serves for all."""
    given = as_real(1.0 if sample_weight is None else sample_weight, "sample_weight")
    if np.shape(given) not in ((), (n_samples,)):
        raise ValueError(
            f"sample_weight has shape {np.shape(given)}, but X has {n_samples} samples. "
            "Give one weight a sample."
        )
    weights = np.full(n_samples, np.asarray(given, float))
    if not np.isfinite(weights).all():
        raise ValueError("sample_weight holds NaN or infinity. To leave a sample out, give it 0.")
    if (weights < 0).any():
        raise ValueError("sample_weight has a negative entry. To leave a sample out, give it 0.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample. Give some a positive weight.")
    if weights.max() > np.finfo(float).max / (2 * n_samples):
        raise ValueError("sample_weight is so large that its sum overflows. Rescale it.")
    return weights


def as_weights(sample_weight: Any, n_samples: int) -> Weights:
    """The weights of the rows that have any."""
    weights = checked_weights(sample_weight, n_samples)
    weights /= min(weights.max(), 1.0)  # no effect but to keep their squares from underflowing
    rows = np.flatnonzero(weights)
    weights = weights[rows]
    each = np.minimum(weights, 1.0)
    scale = weights.sum() / (weights * each).sum()  # exactly 1 for whole numbers
    return Weights(rows, scale * weights, scale * each)

"""95% bootstrap intervals."""

from collections.abc import Iterator

import numpy as np

from alphanet_pl.system.buffers import Array

RESAMPLES = 10_000
_VALUES_AT_ONCE = 2**21


def resample_counts(size: int, resamples: int = RESAMPLES) -> Iterator[Array]:
    """How often each of `size` items is drawn, for a few resamples at a time."""
    generator = np.random.default_rng(0)
    step = max(1, _VALUES_AT_ONCE // size)
    for start in range(0, resamples, step):
        count = min(step, resamples - start)
        drawn = generator.integers(size, size=(count, size)) + size * np.arange(count)[:, None]
        yield (
            np.bincount(drawn.ravel(), minlength=count * size).reshape(count, size).astype(np.int32)
        )


def interval(resampled: Array) -> Array:
    """The lower and upper ends, along the first axis."""
    return np.percentile(resampled, [2.5, 97.5], axis=0)


def mean_interval(values: Array) -> Array:
    """The interval of the mean over the first axis."""
    means = [counts @ values / len(values) for counts in resample_counts(len(values))]
    return interval(np.concatenate(means))

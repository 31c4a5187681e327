"""Splitting validation samples off long-tailed training data."""

import numpy as np

from alphanet_pl.system.buffers import Array


def held_out(labels: Array, share: float, generator: np.random.RandomState) -> Array:
    """Return a mask of about `share` of every class, leaving each class at least one sample.

    Rounding remainders carry over from class to class, smallest first. With a share of 0.2, two of
    every five classes with two samples give up one. The rarest classes are thus validated as a
    group, and the validation data is as skewed as the rest.
    """
    _, classes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    by_size = np.lexsort((generator.permutation(len(counts)), counts))
    owed = np.cumsum(np.where(counts > 1, share * counts, 0)[by_size])
    taken = np.empty_like(counts)
    taken[by_size] = np.diff(np.floor(owed + 0.5), prepend=0)
    taken = np.minimum(taken, counts - 1)

    order = np.lexsort((generator.permutation(len(labels)), classes))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks < taken[classes]

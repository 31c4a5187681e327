"""Choosing validation samples from a long tail."""

import numpy as np

from alphanet_pl.system.buffers import Array


def held_out(labels: Array, share: float, generator: np.random.RandomState) -> Array:
    """A mask of about that share of every class, which leaves each at least one sample.

    Fractions carry over from class to class, the smallest first: at a fifth, two in five of the
    classes with two samples give one. So the rarest classes are validated as a group, and the
    validation data is as skewed as the rest.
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

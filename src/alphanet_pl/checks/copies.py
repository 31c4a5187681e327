"""Finding rows that are copies of each other, and telling them from rows that repeat naturally.

Each row is read once, for a hash of its values and a short random projection, its sketch. Equal
hashes are exact copies. Equal sketches are copies up to rounding, as when a network has seen one
input in two batches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import xxhash

from alphanet_pl.core.samples import Features
from alphanet_pl.system.buffers import Array

_SKETCH_WIDTH = 32
_ROWS_SAMPLED = 2000
_COLUMNS_AT_ONCE = 1024
# Rows agree up to rounding if they share a cell of this size, in units of the data's spread.
_CELL = 2e-4
_CELL_DIMENSIONS = 8
# Narrower features, such as a few scores, come that close by chance.
_LEAST_WIDTH_FOR_ROUNDING = 16


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The rows of several splits, one after another. The first split sets the columns' scales."""

    splits: Sequence[Features]

    @cached_property
    def spans(self) -> list[slice]:
        """The range of each split's rows."""
        ends = np.cumsum([len(split) for split in self.splits]).tolist()
        return list(map(slice, [0, *ends], ends))

    @property
    def sketches(self) -> Array:
        """A short vector for each row, with about the distances of the standardised rows."""
        return self._scan[1]

    @cached_property
    def originals(self) -> Array:
        """For each row, the first row that it is a copy of, or itself."""
        exact = first_with_same(self._scan[0])
        if self.splits[0].width < _LEAST_WIDTH_FOR_ROUNDING:
            return exact
        rounded = self._within(_CELL, exact)
        if found := int((rounded != exact).sum()):
            # Copies are the same at any tolerance. Rows that merely lie densely are not.
            wider = int((self._within(10 * _CELL, exact) != exact).sum())
            return rounded if wider < 3 * found else exact
        return exact

    def values(self, rows: Array) -> Array:
        """Read the features of these rows, which must be in ascending order."""
        pieces = [
            split.rows(torch.from_numpy(rows[(rows >= at.start) & (rows < at.stop)] - at.start))
            for split, at in zip(self.splits, self.spans, strict=True)
        ]
        return torch.cat(pieces).numpy()

    @cached_property
    def _scan(self) -> tuple[Array, Array]:
        first = self.splits[0]
        sample = first.rows(torch.from_numpy(_evenly(len(first)))).double()
        centre, spread = sample.mean(dim=0).float(), sample.std(dim=0, correction=0)
        usual = float(spread[spread > 0].median()) if spread.any() else 1.0
        spread = torch.where(spread > 1e-3 * usual, spread, usual)
        shape = (first.width, _SKETCH_WIDTH)
        directions = torch.from_numpy(np.random.default_rng(0).standard_normal(shape))
        directions = (directions / spread[:, None] / math.sqrt(first.width)).float()
        hashes = np.empty(self.spans[-1].stop, np.uint64)
        sketches = np.empty((len(hashes), _SKETCH_WIDTH), np.float32)
        for split, at in zip(self.splits, self.spans, strict=True):
            for span, chunk in split.chunks():
                # Adding zero turns -0.0 into 0.0.
                hashes[at][span] = [*map(xxhash.xxh3_64_intdigest, chunk.add_(0.0).numpy())]
                sketches[at][span] = (chunk.sub_(centre) @ directions).numpy()
        return hashes, sketches

    def _within(self, cell: float, exact: Array) -> Array:
        """Find each row's original, where rows count as copies if they share a cell of a grid.

        Three shifted grids are used, since two copies can fall on either side of one's border.
        """
        points = self.sketches[:, :_CELL_DIMENSIONS].astype(np.float64) / cell
        factors = np.random.default_rng(0).integers(2**62, size=_CELL_DIMENSIONS) * 2 + 1
        with np.errstate(invalid="ignore"):
            cells = [np.floor(points + third / 3).astype(np.int64) @ factors for third in range(3)]
        return join_groups(exact, *cells)


def first_with_same(keys: Array) -> Array:
    """Return, for each row, the first row with the same key."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def join_groups(*keys: Array) -> Array:
    """Link rows that share any of these keys, and return the first row of each row's component."""
    links = [first_with_same(each) for each in keys]
    first = np.arange(len(keys[0]))
    while True:
        before = first.copy()
        for link in links:
            ends = first, first[link]
            np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
            while not np.array_equal(shorter := first[first], first):
                first = shorter
        if np.array_equal(first, before):
            return first


def number_joined_groups(keys: Sequence[Array]) -> torch.Tensor | None:
    """Number the groups that these keys join from 0, or return None if every row stands alone."""
    if not keys or not len(keys[0]):
        return None
    distinct, numbers = np.unique(join_groups(*keys), return_inverse=True)
    return torch.from_numpy(numbers) if len(distinct) < len(numbers) else None


def is_repeated(originals: Array) -> Array:
    """Return whether each row has a copy."""
    return np.bincount(originals)[originals] > 1


def repeat_naturally(
    index: RowIndex, labels: Array, rows: int, *, are_scores: bool = False
) -> bool:
    """Decide whether equal rows among the first `rows` are different samples that look alike.

    They are if they often differ in their labels, if even the most varied class consists of a
    few rows many times over, or if the columns take too few values to tell the samples apart.
    """
    originals, labels = index.originals[:rows], labels[:rows]
    sizes = np.bincount(originals, minlength=rows)
    distinct = np.flatnonzero(sizes)
    if len(distinct) >= 20 and np.gcd.reduce(sizes[distinct]) > 1:
        return False
    if are_scores or index.splits[0].width == 1:
        return True
    is_disputed = np.bincount(originals, labels != labels[originals], minlength=rows) > 0
    disputed, repeated = sizes[is_disputed].sum(), sizes[sizes > 1].sum()
    if disputed > 0.25 * repeated and repeated > 0.1 * rows:
        return True
    varied = sizes[distinct[labels[distinct] == np.bincount(labels[distinct]).argmax()]]
    if varied.mean() > 4 and (len(varied) == 1 or varied.std() > 0.3 * varied.mean()):
        return True
    return _are_few_values(index.values(distinct[_evenly(len(distinct))]), rows)


def _are_few_values(distinct: Array, rows: int) -> bool:
    """Return whether the columns' entropies are too low to tell so many rows apart."""
    entropy, count = 0.0, len(distinct)
    for left in range(0, distinct.shape[1], _COLUMNS_AT_ONCE):
        columns = np.sort(distinct[:, left : left + _COLUMNS_AT_ONCE].T)
        is_new = np.ones(columns.shape, bool)
        is_new[:, 1:] = columns[:, 1:] != columns[:, :-1]
        shares = np.diff(np.flatnonzero(is_new), append=is_new.size) / count
        entropy -= float((shares * np.log(shares)).sum())
        is_continuous = is_new.sum(axis=1).max() > 0.9 * count
        if is_continuous or entropy > 2 * math.log(rows) + 10:
            return False
    return True


def share_near_copies(
    known: Array, known_labels: Array, new: Array, new_labels: Array
) -> tuple[float, float]:
    """The shares of new sketches that lie near a known one of their class, and almost on it.

    Among n points that spread over d dimensions, the nearest is at about n^(-1/d) of the usual
    distance. Near is under a third of that, and almost on it under a twentieth. Rows that are
    about as near to another class's only lie in a cluster, such as texts with one first word.
    """
    counts = np.bincount(known_labels, minlength=new_labels.max() + 1)
    by_class = np.split(known_labels.argsort(kind="stable"), counts.cumsum()[:-1])
    rows = np.flatnonzero(counts[new_labels] > 0)
    rows = rows[_evenly(len(rows), 500)]
    nearest, usual, foreign = np.empty((3, len(rows)))
    probe = _evenly(len(known))
    scatter = np.zeros((known.shape[1],) * 2)
    for label in np.unique(new_labels[rows]):
        points = torch.from_numpy(known[by_class[label]]).double()
        some = points[_evenly(len(points))]
        offsets = torch.nn.functional.normalize(some - some.mean(dim=0))
        scatter += (offsets.T @ offsets).numpy()
        others = torch.from_numpy(known[probe[known_labels[probe] != label]]).double()
        own = np.flatnonzero(new_labels[rows] == label)
        for piece in np.array_split(own, min(len(own), 1 + len(own) * len(points) // 2**22)):
            sketches = torch.from_numpy(new[rows[piece]]).double()
            usual[piece] = torch.cdist(sketches, some).median(dim=1).values.numpy()
            nearest[piece] = torch.cdist(sketches, points).amin(dim=1).numpy()
            foreign[piece] = torch.cdist(sketches, others).numpy().min(axis=1, initial=np.inf)
    nearest[nearest > foreign / 2] = np.inf
    sizes = counts[new_labels[rows]]
    # A small class has no usual distance of its own.
    is_large = sizes >= 8
    if is_large.sum() < 10 or not scatter.any():
        return 0.0, 0.0
    usual[~is_large] = np.median(usual[is_large])
    dimensions = np.trace(scatter) ** 2 / (scatter**2).sum()
    by_chance = usual * sizes ** (-1 / dimensions)
    # In few dimensions, some points lie almost on others by chance.
    almost_on = float(np.mean(nearest < by_chance / 20)) if dimensions > 3 else 0.0
    return float(np.mean((nearest < by_chance / 3)[is_large])), almost_on


def _evenly(count: int, most: int = _ROWS_SAMPLED) -> Array:
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)

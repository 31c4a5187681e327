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

# `measure_near_copies` looks at this many of the new rows at most.
ROWS_MEASURED = 500
_SKETCH_WIDTH = 32
_ROWS_SAMPLED = 2000
_COLUMNS_AT_ONCE = 1024
# Rows agree up to rounding if they share a cell of this size, in units of the data's spread.
_CELL = 2e-4
_CELL_DIMENSIONS = 8
# Narrower features, such as a few scores, come that close by chance.
_LEAST_WIDTH_FOR_ROUNDING = 16
# A column with at most this many distinct values is a category or a small count.
_FEW_VALUES = 16
# This many equal rows with different labels are the features of an empty input.
_EMPTY_INPUT_ROWS = 5
# Rows with more entropy (in nats) and more nonzero values than these repeat naturally only if
# others differ from them in very few columns.
_MODERATE_ENTROPY = 100
_FEW_WORDS = 60
_NEIGHBOURS = 15
# The cosine of two directions that are opposite, up to rounding.
_OPPOSITE = -1 + 1e-7
_LARGEST_CLUSTER = 1000


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The rows of several splits, one after another.

    Attributes:
        hashes: a hash of each row's values.
        sketches: a short vector for each row, with about the distances of the standardised rows.
    """

    splits: Sequence[Features]
    hashes: Array
    sketches: Array

    @classmethod
    def scan(cls, splits: Sequence[Features]) -> "RowIndex":
        """Read every row once. The first split sets the columns' scales."""
        first = splits[0]
        sample = first.rows(torch.from_numpy(_evenly(len(first)))).double()
        centre, spread = sample.mean(dim=0).float(), sample.std(dim=0, correction=0)
        usual = float(spread[spread > 0].median()) if spread.any() else 1.0
        spread = torch.where(spread > 1e-3 * usual, spread, usual)
        shape = (first.width, _SKETCH_WIDTH)
        directions = torch.from_numpy(np.random.default_rng(0).standard_normal(shape))
        directions = (directions / spread[:, None] / math.sqrt(first.width)).float()
        n_rows = sum(map(len, splits))
        hashes = np.empty(n_rows, np.uint64)
        sketches = np.empty((n_rows, _SKETCH_WIDTH), np.float32)
        index = cls(splits, hashes, sketches)
        for split, at in zip(splits, index.spans, strict=True):
            for span, chunk in split.chunks():
                # Adding zero turns -0.0 into 0.0.
                hashes[at][span] = [*map(xxhash.xxh3_64_intdigest, chunk.add_(0.0).numpy())]
                sketches[at][span] = (chunk.sub_(centre) @ directions).numpy()
        return index

    def without_last_split(self) -> "RowIndex":
        """Return the index that a scan of only the earlier splits would give."""
        end = self.spans[-1].start
        return RowIndex(self.splits[:-1], self.hashes[:end], self.sketches[:end])

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def spans(self) -> list[slice]:
        """The range of each split's rows."""
        ends = np.cumsum([len(split) for split in self.splits]).tolist()
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def originals(self) -> Array:
        """For each row, the first row that it is a copy of, or itself."""
        exact = first_with_same(self.hashes)
        if self.splits[0].width < _LEAST_WIDTH_FOR_ROUNDING:
            return exact
        rounded = self._within(_CELL, exact)
        n_rounded = (rounded != exact).sum()
        if not n_rounded:
            return exact
        # Copies are the same at any tolerance. Rows that merely lie densely are not.
        n_wider = (self._within(10 * _CELL, exact) != exact).sum()
        return rounded if n_wider < 3 * n_rounded else exact

    @property
    def has_repeats(self) -> bool:
        """Whether any row has a copy."""
        return bool(is_repeated(self.originals).any())

    def values(self, rows: Array) -> Array:
        """Read the features of these rows, which must be in ascending order."""
        pieces = [
            split.rows(torch.from_numpy(rows[(rows >= at.start) & (rows < at.stop)] - at.start))
            for split, at in zip(self.splits, self.spans, strict=True)
        ]
        return torch.cat(pieces).numpy()

    def find_empty_inputs(self, labels: Array) -> Array:
        """Mark the rows that stand for no sample: all zeros, or many copies with several labels."""
        zeros = np.zeros(self.splits[0].width, np.float32)
        is_zero = self.hashes == xxhash.xxh3_64_intdigest(zeros.data)
        is_common = np.bincount(self.originals, minlength=len(self)) >= _EMPTY_INPUT_ROWS
        return is_zero | (is_common & _has_several_labels(self.originals, labels))[self.originals]

    @cached_property
    def is_mostly_discrete(self) -> bool:
        """Whether most columns that vary are categories or small counts."""
        first = self.splits[0]
        sample = first.rows(torch.from_numpy(_evenly(len(first), 256))).numpy()
        columns = np.sort(sample[:, _evenly(first.width, 512)], axis=0)
        n_values = 1 + (columns[1:] != columns[:-1]).sum(axis=0)
        return bool(3 * (n_values > _FEW_VALUES).sum() < (n_values > 1).sum())

    def _within(self, cell: float, exact: Array) -> Array:
        """Find each row's original, where rows count as copies if they share a cell of a grid.

        Three shifted grids are used, since two copies can fall on either side of one's border.
        """
        points = self.sketches[:, :_CELL_DIMENSIONS].astype(np.float64) / cell
        factors = np.random.default_rng(0).integers(2**62, size=_CELL_DIMENSIONS) * 2 + 1
        with np.errstate(invalid="ignore"):
            cells = [np.floor(points + third / 3).astype(np.int64) @ factors for third in range(3)]
        return join_groups(exact, *cells)


def _has_several_labels(originals: Array, labels: Array) -> Array:
    """Mark each original that has a copy with another label."""
    return np.bincount(originals, labels != labels[originals], len(originals)) > 0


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


def repeat_naturally(index: RowIndex, labels: Array, *, are_scores: bool = False) -> bool:
    """Decide whether equal rows are different samples that look alike.

    They are if they often differ in their labels, if even the most varied class consists of a few
    rows many times over, if the columns take too few values to tell the samples apart, or if the
    rows that repeat are the likeliest combinations of discrete values.
    """
    sizes = np.bincount(index.originals, minlength=len(index))
    distinct = np.flatnonzero(sizes)
    # If every row's count is a multiple of one number, the whole data set was given several times.
    if len(distinct) >= 20 and np.gcd.reduce(sizes[distinct]) > 1:
        return False
    if are_scores or index.splits[0].width == 1:
        return True
    n_disputed = sizes[_has_several_labels(index.originals, labels)].sum()
    n_repeated = sizes[sizes > 1].sum()
    if n_disputed > 0.25 * n_repeated and n_repeated > 0.1 * len(index):
        return True
    varied = sizes[distinct[labels[distinct] == np.bincount(labels[distinct]).argmax()]]
    if varied.mean() > 4 and (len(varied) == 1 or varied.std() > 0.3 * varied.mean()):
        return True
    values = index.values(distinct[_evenly(len(distinct))])
    entropy = _entropy(values)
    if entropy <= 2 * math.log(len(index)) + 10:
        return True
    repeats = distinct[(sizes[distinct] > 1) & ~index.find_empty_inputs(labels)[distinct]]
    if not math.isfinite(entropy) or not index.is_mostly_discrete or not len(repeats):
        return False
    is_simple = entropy <= _MODERATE_ENTROPY or np.count_nonzero(values) <= _FEW_WORDS * len(values)
    if not is_simple and not _have_close_variants(index, repeats, values):
        return False
    singles = distinct[sizes[distinct] == 1]
    return sizes[repeats].sum() < 8 or _are_likely_rows(index, repeats, singles)


def _entropy(rows: Array) -> float:
    """Add up the columns' entropies. The sum is infinite if a column is continuous."""
    entropy = 0.0
    for left in range(0, rows.shape[1], _COLUMNS_AT_ONCE):
        columns = np.sort(rows[:, left : left + _COLUMNS_AT_ONCE].T)
        is_new = np.ones(columns.shape, bool)
        is_new[:, 1:] = columns[:, 1:] != columns[:, :-1]
        if is_new.sum(axis=1).max() > 0.9 * len(rows):
            return math.inf
        shares = np.diff(np.flatnonzero(is_new), append=is_new.size) / len(rows)
        entropy -= float((shares * np.log(shares)).sum())
    return entropy


def _have_close_variants(index: RowIndex, repeats: Array, others: Array) -> bool:
    """Return whether most repeated rows differ from some other row in at most two categories."""
    differences = [
        (others != row).sum(axis=1) for row in index.values(repeats[_evenly(len(repeats), 15)])
    ]
    return bool(
        np.median([each[each > 0].min(initial=others.shape[1]) for each in differences]) <= 4
    )


def _are_likely_rows(index: RowIndex, repeats: Array, singles: Array) -> bool:
    """Return whether repeated rows are likelier than others, as randomly copied rows would not be.

    A likely row has near neighbours or, like a short text, few values other than zero.
    """
    if len(singles) < 10:
        return False
    everything = np.union1d(repeats, singles)
    known = index.sketches[everything[_evenly(len(everything))]]

    def measure_rarity(rows: Array) -> Array:
        rows = rows[_evenly(len(rows), 200)]
        # The nearest is the row itself, if it is among the known ones.
        distances = np.sort(_distances(index.sketches[rows], known))[:, 1:6].mean(axis=1)
        return np.stack([distances, np.count_nonzero(index.values(rows), axis=1)], axis=1)

    ours, theirs = measure_rarity(repeats), measure_rarity(singles)
    share_rarer = 0.5 + np.sign(ours[:, None] - theirs).mean(axis=(0, 1)) / 2
    spread = ((len(ours) + len(theirs) + 1) / (12 * len(ours) * len(theirs))) ** 0.5
    return bool(share_rarer.min() < max(0.3, 0.5 - 3 * spread))


def measure_near_copies(
    known: Array, known_labels: Array, new: Array, new_labels: Array
) -> tuple[float, float]:
    """Return the shares of new sketches that lie near a known one of their class, and almost on it.

    Among n points that spread over d dimensions, the nearest is at about n^(-1/d) of the usual
    distance. Near is under a third of that, and almost on it under a twentieth. A trained network
    packs most of a class very tightly, so the usual distance is measured among a row's own
    neighbours, unless an empty gap separates those from the rest of the class. Rows that are about
    as near to another class's only lie in a cluster, such as texts with one first word.
    """
    counts = np.bincount(known_labels, minlength=new_labels.max() + 1)
    by_class = np.split(known_labels.argsort(kind="stable"), counts.cumsum()[:-1])
    rows = np.flatnonzero(counts[new_labels] > 0)
    rows = rows[_evenly(len(rows), ROWS_MEASURED)]
    nearest, usual, n_points = np.empty((3, len(rows)))
    sketches, labels = new[rows].astype(np.float64), new_labels[rows]
    scatter = np.zeros((known.shape[1],) * 2)
    for label in np.unique(labels):
        points, own = known[by_class[label]].astype(np.float64), np.flatnonzero(labels == label)
        offsets = points if len(points) <= _ROWS_SAMPLED else points[_evenly(len(points))]
        offsets = offsets - offsets.mean(axis=0)
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True).clip(min=1e-12)
        scatter += offsets.T @ offsets
        size = max(1, 2**22 // len(points))
        for piece in (own[start : start + size] for start in range(0, len(own), size)):
            measured = _measure_neighbourhoods(_distances(sketches[piece], points))
            nearest[piece], usual[piece], n_points[piece] = measured
    probe = _evenly(len(known))
    is_foreign = labels[:, None] != known_labels[probe]
    foreign = _distances(sketches, known[probe].astype(np.float64)).min(
        axis=1, initial=np.inf, where=is_foreign
    )
    nearest[nearest > foreign / 2] = np.inf
    # A small class has no usual distance of its own.
    is_large = counts[new_labels[rows]] >= 8
    if is_large.sum() < 10 or not scatter.any():
        return 0.0, 0.0
    usual[~is_large] = np.median(usual[is_large])
    dimensions = np.trace(scatter) ** 2 / (scatter**2).sum()
    by_chance = usual * n_points ** (-1 / dimensions)
    # In few dimensions, some points lie almost on others by chance.
    almost_on = float(np.mean(nearest < by_chance / 20)) if dimensions > 3 else 0.0
    return float(np.mean((nearest < by_chance / 3)[is_large])), almost_on


def share_interpolated(known: Array, known_labels: Array, new: Array, new_labels: Array) -> float:
    """Return the share of new sketches that lie on a line between two known ones of their class.

    SMOTE makes such rows, and independent rows hardly ever are. Sketches keep lines straight.
    """
    rows, n_found = _evenly(len(new), ROWS_MEASURED), 0
    for sketch, label in zip(new[rows].astype(np.float64), new_labels[rows], strict=True):
        offsets = known[known_labels == label] - sketch
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        directions = (offsets / lengths.clip(min=1e-30))[lengths[:, 0].argsort()[:_NEIGHBOURS]]
        n_found += (directions @ directions.T).min(initial=0) < _OPPOSITE
    return n_found / len(rows)


def _distances(some: Array, others: Array) -> Array:
    return torch.cdist(torch.from_numpy(some), torch.from_numpy(others)).numpy()


def _measure_neighbourhoods(distances: Array) -> tuple[Array, Array, Array]:
    """Return each row's nearest and usual distance, and how many points the usual one is among."""
    n_points = distances.shape[1]
    half = min((n_points + 1) // 2, _LARGEST_CLUSTER)
    closest = np.sort(np.partition(distances, half - 1, axis=1)[:, :half], axis=1)
    if half <= _NEIGHBOURS:
        return closest[:, 0], closest[:, -1], np.full(len(closest), n_points)
    outer = closest[:, _NEIGHBOURS // 2 :]
    ranks = np.where((outer[:, 1:] > 2 * outer[:, :-1]).any(axis=1), half, _NEIGHBOURS)
    return closest[:, 0], closest[np.arange(len(closest)), ranks - 1], 2 * ranks


def _evenly(count: int, most: int = _ROWS_SAMPLED) -> Array:
    """Return up to `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)

"""Features and their labels. Features are not copied, and are read in chunks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
import xxhash
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.system.buffers import Array, copy_as_single, is_real, release_pages
from alphanet_pl.system.cache import Cache, digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES, MAX_WIDTH, check_limit


class BalancedDraw:
    """Draws rows with replacement, so that the given classes are equally likely.

    Classes without samples are skipped.
    """

    def __init__(self, labels: Int[Tensor, " samples"], classes: Int[Tensor, " classes"]) -> None:
        counts = labels.bincount(minlength=int(classes.max()) + 1)
        classes = classes[counts[classes] > 0]
        # NumPy sorts small integers in linear time.
        self._by_class = (
            labels.numpy().astype(np.min_scalar_type(len(counts))).argsort(kind="stable")
        )
        self._starts = (counts.cumsum(0) - counts)[classes].numpy()
        self._counts = counts[classes].numpy()

    def __call__(self, size: int, generator: np.random.Generator) -> Int[Tensor, " size"]:
        chosen = generator.integers(len(self._counts), size=size)
        within = generator.integers(self._counts[chosen])
        return torch.from_numpy(self._by_class[self._starts[chosen] + within])


def ranks_in_class(labels: Int[Tensor, " samples"], seed: int = 0) -> Int[Tensor, " samples"]:
    """Shuffle each class, and return each sample's index within its class."""
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(len(labels)))
    order = shuffled[labels[shuffled].argsort(stable=True)]
    counts, ranks = labels.bincount(), torch.empty_like(order)
    ranks[order] = torch.arange(len(labels)) - (counts.cumsum(0) - counts)[labels[order]]
    return ranks


CHUNK_VALUES = 2**21


def without_single_axes(array: Array, axes: int) -> Array:
    """Drop trailing axes of length one, such as pooling leaves, until `axes` remain."""
    single = [axis for axis, length in enumerate(array.shape) if length == 1]
    extra = array.ndim - axes
    return array.squeeze(tuple(single[-extra:])) if 0 < extra <= len(single) else array


@dataclass(frozen=True, eq=False)
class Shard:
    """One array of features in its stored precision, with any column names.

    `row_numbers` has each row's index in the user's file, if other rows lie between them there.
    """

    array: Array
    source: str
    names: Sequence[str] | None = None
    row_numbers: Array | None = None

    def __post_init__(self) -> None:
        if self.array.ndim != 2 or not is_real(self.array) or 0 in self.array.shape:
            raise InputError(
                f"{self.source}: the features have shape {self.array.shape} and type "
                f"{self.array.dtype}. Give a samples × width array of numbers, with one row "
                "or more.",
                self.source,
            )
        check_limit(self.source, "samples", len(self.array), MAX_SAMPLES)
        check_limit(self.source, "features a sample", self.array.shape[1], MAX_WIDTH)


@dataclass(frozen=True, eq=False)
class Features:
    """A feature matrix that is spread over shards, and is always read in single precision.

    `selection` holds the indices of the shards' rows to use. If it is None, all are used.
    """

    shards: Sequence[Shard]
    selection: Tensor | None = None

    def __post_init__(self) -> None:
        for shard in self.shards:
            if shard.array.shape[1] != self.width:
                raise InputError(
                    f"{shard.source} has features of width {shard.array.shape[1]}, but "
                    f"{self.source} has width {self.width}. Use shards from one model.",
                    shard.source,
                    self.source,
                )
        check_limit(self.source, "samples in all its shards", len(self), MAX_SAMPLES)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.shards[0].array.shape[1]

    @property
    def source(self) -> str:
        """The file or argument to name in messages."""
        return self.shards[0].source

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(len(shard.array) for shard in self.shards)]).tolist()

    def __len__(self) -> int:
        return self._starts[-1] if self.selection is None else len(self.selection)

    def rows(self, rows: Int[Tensor, " n"]) -> Float[Tensor, "n width"]:
        """Return a copy of these rows."""
        wanted = (rows if self.selection is None else self.selection[rows]).numpy()
        out = torch.empty(len(wanted), self.width, dtype=torch.float32)
        for shard, start in zip(self.shards, self._starts, strict=False):
            inside = np.flatnonzero((wanted >= start) & (wanted < start + len(shard.array)))
            if len(inside) == 0:
                continue
            local = wanted[inside] - start
            is_run = bool((np.diff(local) == 1).all())
            found = shard.array[local[0] : local[-1] + 1] if is_run else shard.array[local]
            if len(inside) == len(wanted):
                copy_as_single(found, out)
            else:
                out[inside] = copy_as_single(found, torch.empty_like(out[: len(inside)]))
            release_pages(shard.array)
        return out

    def chunks(self, outputs: int = 0) -> Iterator[tuple[slice, Float[Tensor, "_ width"]]]:
        """Yield all rows in chunks, small enough to compute `outputs` scores for each row."""
        size = max(256, CHUNK_VALUES // max(self.width, outputs))
        for start in range(0, len(self), size):
            stop = min(start + size, len(self))
            yield slice(start, stop), self.rows(torch.arange(start, stop))

    @cached_property
    def digest(self) -> str:
        """A hash of the values, whatever their file format. Computing it refuses NaN and inf."""
        digest = xxhash.xxh3_128(seed=self.width)
        for span, chunk in self.chunks():
            if not chunk.sum().isfinite() and not chunk.isfinite().all():
                row, column = (~chunk.isfinite()).nonzero()[0].tolist()
                self._refuse(span.start + row, column, float(chunk[row, column]))
            digest.update(chunk.numpy().data)
        return digest.hexdigest()

    def require_finite(self) -> None:
        """Refuse NaN and infinity. This shares its pass over the values with `digest`."""
        _ = self.digest

    def _refuse(self, row: int, column: int, value: float) -> None:
        row = row if self.selection is None else int(self.selection[row])
        index = int(np.searchsorted(self._starts, row, side="right")) - 1
        shard = self.shards[index]
        name = repr(shard.names[column]) if shard.names else column
        row -= self._starts[index]
        row = row if shard.row_numbers is None else int(shard.row_numbers[row])
        raise InputError(
            f"{shard.source}: the feature in row {row}, column {name} is "
            f"{'missing or nan' if np.isnan(value) else f'{value} in single precision'}. "
            "Remove that sample or extract it again.",
            shard.source,
        )


@dataclass(frozen=True, eq=False)
class Samples:
    """Features with their labels.

    Attributes:
        labels: each sample's class as a row index of the head, whatever the user's labels are.
            With `label_sets` it is only the sample's rarest label, to stratify folds by.
        groups: rows with the same id are not independent, because they are copies or the user
            grouped them. It is None if all rows are independent.
        label_sets: every sample's labels, for a multilabel problem.
    """

    features: Features
    labels: Int[Tensor, " samples"]
    groups: Int[Tensor, " samples"] | None = None
    label_sets: LabelSets | None = None

    @classmethod
    def multilabel(
        cls, features: Features, label_sets: LabelSets, groups: Tensor | None = None
    ) -> "Samples":
        """Make samples that each have any number of labels."""
        return cls(features, label_sets.rarest(), groups, label_sets)

    @classmethod
    def empty(cls, n_features: int, source: str) -> "Samples":
        """Make a split that has no samples. `source` names it in messages."""
        no_rows = torch.empty(0, dtype=torch.long)
        shard = Shard(np.zeros((1, n_features), np.float32), source)
        return cls(Features([shard], selection=no_rows), no_rows)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def task(self) -> Task:
        """The kind of problem that these labels pose."""
        return SINGLE_LABEL if self.label_sets is None else MULTILABEL

    @property
    def sets(self) -> LabelSets:
        """`label_sets`, for code that only runs on multilabel problems."""
        assert self.label_sets is not None
        return self.label_sets

    def class_counts(self, n_classes: int) -> Int[Tensor, " classes"]:
        """Count the samples of each class."""
        return self.task.count(self, n_classes)

    def has_any(self, mask: Bool[Tensor, " classes"]) -> Bool[Tensor, " samples"]:
        """Return whether each sample belongs to any of the classes in the mask."""
        return self.task.has_any(self, mask)

    def targets(self, rows: Int[Tensor, " n"]) -> Tensor:
        """Return the labels of some rows, in the form that the task's loss takes."""
        return self.task.targets(self, rows)

    @cached_property
    def digest(self) -> str:
        """A hash of the features, the labels and any groups."""
        groups = () if self.groups is None else (self.groups,)
        return digest_of(self.features.digest, self.labels_key, *groups)

    @property
    def labels_key(self) -> object:
        """What stands for the labels in a hash."""
        return self.labels if self.label_sets is None else self.label_sets.digest

    def subset(self, rows: Int[Tensor, " n"]) -> "Samples":
        """Return these rows, without copying their features."""
        chosen = self.features.selection
        features = replace(self.features, selection=rows if chosen is None else chosen[rows])
        groups = None if self.groups is None else self.groups[rows]
        label_sets = None if self.label_sets is None else self.label_sets.subset(rows)
        return Samples(features, self.labels[rows], groups, label_sets)

    def a_few_of_each_class(self, most: int, most_a_class: int | None = None) -> "Samples":
        """Return a fixed subsample of at most `most` rows, spread evenly over the classes."""
        ranks = ranks_in_class(self.labels)
        rows = ranks.argsort(stable=True)[:most]
        rows = rows if most_a_class is None else rows[ranks[rows] < most_a_class]
        return self.subset(rows.sort().values)

    def stratified_ranks(self) -> tuple[Int[Tensor, " samples"], Int[Tensor, " samples"]]:
        """Return each sample's index in a fixed shuffle of its class, and the size of that class.

        A group counts as one sample of its first row's class, and its rows share one index.
        """
        if self.groups is None:
            return ranks_in_class(self.labels), self.labels.bincount()[self.labels]
        _, firsts, groups = np.unique(self.groups.numpy(), return_index=True, return_inverse=True)
        labels = self.labels[firsts]
        return ranks_in_class(labels)[groups], labels.bincount()[labels][groups]


_DISTANCES_AT_ONCE = 2**23


def class_means(samples: Samples, classes: int, cache: Cache) -> Float[Tensor, "classes width"]:
    """Compute each class's mean features in double precision, or zeros if it has no samples."""

    def compute() -> dict[str, Tensor]:
        sums = torch.zeros(classes, samples.features.width, dtype=torch.float64)
        for span, chunk in samples.features.chunks():
            if samples.label_sets is None:
                sums.index_add_(0, samples.labels[span], chunk.double())
            else:
                pairs = samples.label_sets.subset(torch.arange(span.start, span.stop))
                sums.index_add_(0, pairs.labels, chunk[pairs.rows].double())
        return {"means": sums / samples.class_counts(classes).clamp(min=1)[:, None]}

    return cache.stored(("means", samples.digest, classes), compute)["means"]


def nearest_classes(
    means: Float[Tensor, "classes width"],
    classes: Int[Tensor, " some"],
    pool: Int[Tensor, " pool"],
    k: int,
    metric: Literal["euclidean", "cosine"] = "euclidean",
) -> tuple[Int[Tensor, "some k"], Float[Tensor, "some k"]]:
    """Find each class's k nearest other classes in the pool, and their distances."""
    points = functional.normalize(means) if metric == "cosine" else means - means.mean(dim=0)
    candidates = points[pool]
    found = []
    for group in classes.split(max(1, _DISTANCES_AT_ONCE // len(pool))):
        if metric == "cosine":
            distances = 1 - points[group] @ candidates.T
        else:
            distances = torch.cdist(points[group], candidates)
        distances[group[:, None] == pool] = torch.inf
        ordered, order = distances.sort(dim=1, stable=True)
        found.append((pool[order[:, :k]], ordered[:, :k].clone()))
    neighbours, lengths = zip(*found, strict=True)
    return torch.cat(neighbours), torch.cat(lengths)

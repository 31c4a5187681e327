"""Samples' labels as users give them, before they are matched to a head."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alphanet_pl.bundle.classes import Label, plain_labels
from alphanet_pl.bundle.samples import Shard, without_single_axes
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

# By name, so that pandas need not be imported to recognise its values.
_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}


@dataclass(frozen=True, eq=False)
class Labels:
    """Row i has the label `distinct[codes[i]]`, and a missing label is None."""

    distinct: Sequence[Label | None]
    codes: Array
    source: str

    @classmethod
    def of(cls, values: Array, source: str) -> "Labels":
        values = without_single_axes(values, 1)
        missing = np.ma.getmaskarray(values) if values.dtype.names is None else np.False_
        values = np.ma.getdata(values)
        if values.ndim == 1 and len(values):
            missing = missing | _missing(values)
            if missing.all():
                return cls([None], np.zeros(len(values), np.int64), source)
            if missing.any():
                values = values.copy()
                values[missing] = values[np.argmin(missing)]
            values = _of_one_type(values)
        distinct, codes = np.unique(plain_labels(values, source), return_inverse=True)
        check_limit(source, "classes", len(distinct), MAX_CLASSES)
        codes[missing] = len(distinct)
        return cls([*distinct.tolist(), *[None] * bool(missing.any())], codes, source)

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def counts(self) -> Counter[Label | None]:
        counts = np.bincount(self.codes, minlength=len(self.distinct)).tolist()
        return +Counter(dict(zip(self.distinct, counts, strict=True)))

    def only(self, rows: Array | slice) -> "Labels":
        return Labels(self.distinct, self.codes[rows], self.source)

    def first_row(self, label: Label) -> int:
        return int(np.argmax(self.codes == self.distinct.index(label)))


@dataclass(frozen=True, eq=False)
class LabelledShard:
    """`guesses` are sentences for any error that could follow from how a file was read."""

    shard: Shard
    labels: Labels
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()

    def __post_init__(self) -> None:
        if len(self.labels) != len(self.shard.array):
            raise InputError(
                f"{self.labels.source} has {len(self.labels):,} labels for the "
                f"{len(self.shard.array):,} rows of {self.shard.source}. Give one label a row."
            )


Parts = Mapping[str, Sequence[LabelledShard]]


def label_counts(shards: Sequence[LabelledShard]) -> Counter[Label | None]:
    counts: Counter[Label | None] = Counter()
    for each in shards:
        counts.update(each.labels.counts)
    return counts


def _missing(values: Array) -> Array:
    if values.dtype.hasobject:
        return np.array(
            [
                type(value).__name__ in _MISSING_TYPES
                or (isinstance(value, float | np.floating) and bool(np.isnan(value)))
                for value in values
            ]
        )
    if values.dtype == np.uint64:
        return values == np.iinfo(np.uint64).max
    return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)


def _of_one_type(values: Array) -> Array:
    """Numbers among strings become text: scikit-learn marks unlabelled rows among them by -1."""
    if not values.dtype.hasobject:
        return values
    kinds = set(map(type, values))
    if kinds == {bytes}:
        return np.array(values.tolist())
    is_plain = all(issubclass(kind, str | int | float | np.number) for kind in kinds)
    if is_plain and len({issubclass(kind, str) for kind in kinds}) == 2:
        return np.array([str(value) for value in values])
    return values

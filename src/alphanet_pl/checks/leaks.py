"""Keeping held-out samples held out: the one place that deals with copies and with groups.

Copies of one row, and rows that the user has put in one group, are not independent. Validation
rows that training data has in either way are left out, and the rest carry their group, so that
folds and intervals keep it whole. Test data is only ever warned of, and never changes a result.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor

from alphanet_pl.adapters.labels.reading import number_groups, read_groups
from alphanet_pl.adapters.objects.projection import is_sparse
from alphanet_pl.checks.copies import (
    RowIndex,
    first_with_same,
    is_repeated,
    join_groups,
    repeat_by_nature,
    share_near_copies,
)
from alphanet_pl.core.bundle import SPLIT_NAMES, SPLITS, Bundle
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, Note, Option

GROUPS = Option("data.groups_key", "COLUMN", python="groups=[...]")

# Copies that could not move a figure by a tenth of a point are left as they are.
_VISIBLE = 0.001
_MANY_COPIES = 0.2
_FEW_GROUPS = 3
# The shares of rows that must lie near a training row, or almost on one, to be suspicious.
_SUSPICIOUS_SHARES = (0.4, 0.03)
_LARGEST_DENSE_COPY = 2**25


def keep_held_out(bundle: Bundle, *, are_scores: bool = False) -> Bundle:
    """The bundle without the validation rows that training data has, and with each row's group.

    With `are_scores`, the training part holds no samples and is left alone.
    """
    parts = {k: v for k, v in bundle.parts.items() if k != "train" or not are_scores}
    index = RowIndex([samples.features for samples in parts.values()])
    spans = dict(zip(parts, index.spans, strict=True))
    labels = torch.cat([samples.labels for samples in parts.values()]).numpy()
    # Different sentences start with the same words. Copies of a whole one share a group.
    is_natural = bundle.is_per_position or _are_repeats_natural(index, labels, spans, are_scores)
    copies = np.arange(len(labels)) if is_natural else index.originals
    stated = bundle.stated_groups or {}
    rows = {k: _Rows(k, v, copies[spans[k]], stated.get(k)) for k, v in parts.items()}
    train, val, test = map(rows.get, SPLITS)
    notes, in_training = [], None

    if train and val and (found := val.also_in(train)).any():
        rest = " That leaves no validation data." if found.all() else ""
        effect = (
            f"they were left out of validation.{rest} Split the data before any oversampling or "
            "augmentation."
        )
        notes.append(val.overlap_warning(train, found, effect))
        rows["val"] = val.without(found)
    for other in filter(None, (train, val)):
        if test and (found := test.also_in(other)).any():
            in_training = torch.from_numpy(found) if other is train else in_training
            # Test data that is the validation data as a whole has a warning of its own.
            if other is train or other.samples.digest != test.samples.digest:
                notes.append(test.overlap_warning(other, found, "the test figures are optimistic."))
    if train and not is_natural and train.stated is None:
        notes += _near_copies(index, labels, spans, copies)

    left = {name: each for name, each in rows.items() if len(each.samples)}
    grouped: dict[str, Any] = {k: left[k].grouped() if k in left else None for k in rows}
    groups = {name: each.stated for name, each in left.items() if each.stated is not None}
    changed = replace(bundle, **grouped, stated_groups=groups or None, test_in_training=in_training)
    return changed.with_notes(*notes, *(note for each in left.values() for note in each.notes()))


@dataclass(frozen=True, eq=False)
class _Rows:
    """One part, with each row's original among all parts' rows, and the user's groups."""

    name: str
    samples: Samples
    originals: Array
    stated: Tensor | None

    @cached_property
    def twins(self) -> Array:
        """The rows that are copies of an earlier row of this part."""
        return first_with_same(self.originals) != np.arange(len(self.originals))

    def share(self, found: Array) -> float:
        """The weight of these rows in the accuracy or in the balanced accuracy, if that is more."""
        labels = self.samples.labels.numpy()
        sizes = np.bincount(labels)
        return float(max(found.mean(), (1 / sizes[labels[found]]).sum() / np.count_nonzero(sizes)))

    def also_in(self, other: "_Rows") -> Array:
        """The rows that another part has, as a copy or by their group."""
        found = np.isin(self.originals, other.originals)
        found &= self.share(found) >= _VISIBLE
        if self.stated is not None and other.stated is not None:
            found |= np.isin(self.stated.numpy(), other.stated.numpy())
        return found

    def overlap_warning(self, other: "_Rows", found: Array, effect: str) -> Note:
        """Say how many rows the other part has, and what follows."""
        is_by_group = self.stated is not None and other.stated is not None
        text = (
            f"{found.sum():,} of {len(found):,} {SPLIT_NAMES[self.name]} rows are also "
            f"{SPLIT_NAMES[other.name]} rows{', or share a group with some' * is_by_group}, so "
        )
        return Note(text + effect, "warning", source=self.samples.features.source)

    def without(self, found: Array) -> "_Rows":
        """The other rows."""
        kept = torch.from_numpy(np.flatnonzero(~found))
        stated = None if self.stated is None else self.stated[kept]
        return _Rows(self.name, self.samples.subset(kept), self.originals[~found], stated)

    def grouped(self) -> Samples:
        """The samples, with copies and the user's groups as their groups."""
        keys = [self.originals] if self.share(self.twins) >= _VISIBLE else []
        keys += [] if self.stated is None else [self.stated.numpy()]
        return replace(self.samples, groups=_numbered(keys))

    def notes(self) -> Iterator[Note]:
        """What the copies and groups within this part mean for the result."""
        source, share = self.samples.features.source, self.share(self.twins)
        count = f"{self.twins.sum():,} of {len(self.twins):,} {SPLIT_NAMES[self.name]} rows"
        if self.name == "val" and share >= _VISIBLE:
            yield Note(f"{count} are copies of others. Copies are kept in one fold.", source=source)
        if self.name == "train" and share >= _MANY_COPIES:
            text = (
                f"{count} are copies of others, as after oversampling. They count toward their "
                "classes' sizes, so rare classes may not look rare. Give each sample once."
            )
            yield Note(text, "warning", source=source)
        groups = None if self.stated is None else len(self.stated.unique())
        if self.name == "val" and groups is not None and groups < min(_FEW_GROUPS, len(self.twins)):
            text = (
                f"The validation rows are in only {groups} group{'s' * (groups > 1)}, too few to "
                f"hold some out, so the figures on them are not reliable. Check {GROUPS}."
            )
            yield Note(text, "warning", source=source, option=GROUPS)


def _numbered(keys: list[Array]) -> Tensor | None:
    """Groups from 0 upwards, or None if every row stands alone."""
    if not keys or not len(keys[0]):
        return None
    distinct, numbers = np.unique(join_groups(*keys), return_inverse=True)
    return torch.from_numpy(numbers) if len(distinct) < len(numbers) else None


def _are_repeats_natural(
    index: RowIndex, labels: Array, spans: Mapping[str, slice], are_scores: bool
) -> bool:
    """Judged without the test data, unless only that has repeats."""
    originals = index.originals
    rows = spans["test"].start if "test" in spans else len(labels)
    rows = rows if is_repeated(originals[:rows]).any() else len(labels)
    if not is_repeated(originals[:rows]).any():
        return False
    if not repeat_by_nature(index, labels, rows, are_scores=are_scores):
        return False
    if not {"train", "val"} <= {*spans}:
        return True
    # Even so, a new row meets a training row only as often as a training row meets another.
    train, val = spans["train"], spans["val"]
    sizes = np.bincount(labels[train], minlength=labels.max() + 1)
    rates = np.bincount(labels[train], is_repeated(originals[train]), len(sizes))
    expected = (rates / sizes.clip(min=1))[labels[val]].mean()
    expected = max(expected, is_repeated(originals[val]).mean())
    met = originals[val] < train.stop
    return bool(met.mean() - expected < 0.1 + 2 / np.sqrt(len(met)))


def _near_copies(
    index: RowIndex, labels: Array, spans: Mapping[str, slice], copies: Array
) -> Iterator[Note]:
    part = next((part for part in spans if part != "train"), None)
    if part is None:
        return
    train = spans["train"]
    known = np.flatnonzero(copies[train] == np.arange(train.stop))
    new = spans[part].start + np.flatnonzero(copies[spans[part]] >= train.stop)
    if not len(new):
        return
    sketches = index.sketches
    shares = share_near_copies(sketches[known], labels[known], sketches[new], labels[new])
    if suspicious := [s for s, least in zip(shares, _SUSPICIOUS_SHARES, strict=True) if s >= least]:
        yield Note(
            f"About {max(suspicious):.0%} of the {SPLIT_NAMES[part]} rows lie suspiciously near a "
            "training row. If they are the same samples or subjects, or were made by augmentation "
            "or SMOTE, the figures on them are optimistic. Split the data first, and by subject, "
            f"or name the subjects with {GROUPS}.",
            "warning",
            option=GROUPS,
        )


def find_groups(samples: Any, labels: Array, groups: Any = None) -> Array | None:
    """A number for each row, shared by copies and by the rows of one of the user's `groups`.

    `samples` is whatever an estimator takes: an array, a sparse matrix, a table or a list of
    texts. Returns None if every row stands alone.
    """
    keys = [] if groups is None else [number_groups(read_groups(groups, "groups"))]
    if keys and len(keys[0]) != len(labels):
        raise InputError(
            f"groups has {len(keys[0]):,} ids for {len(labels):,} rows. Give one id a row."
        )
    numbers = _as_numbers(samples)
    if len(numbers) == len(labels) and numbers.size:
        index = RowIndex([Features([Shard(numbers, "X")])])
        codes = np.unique(labels, return_inverse=True)[1]
        if is_repeated(index.originals).any() and not repeat_by_nature(index, codes, len(codes)):
            keys.append(index.originals)
    found = _numbered(keys)
    return None if found is None else found.numpy()


def _as_numbers(samples: Any) -> Array:
    """Finite numbers that are equal where the samples are, and about as varied."""
    if is_sparse(samples):
        if np.prod(samples.shape, dtype=np.int64) <= _LARGEST_DENSE_COPY:
            return _as_numbers(samples.toarray())
        directions = np.random.default_rng(0).standard_normal((samples.shape[1], 8))
        return _as_numbers(samples @ directions)
    is_list = isinstance(samples, list | tuple)
    values = np.fromiter(samples, object, len(samples)) if is_list else np.asarray(samples)
    if is_list and len(values) and isinstance(values[0], list | tuple | np.ndarray):
        is_table = len({len(row) for row in values}) == 1
        values = np.array(samples, dtype=object) if is_table else values
    if not values.size or not values.ndim:
        return np.zeros((0, 0))
    values = values.reshape(len(values), -1)
    if is_real(values):
        single = values.dtype.itemsize <= 4 or abs(np.nan_to_num(values)).max() < 2**24
        if single:
            return values if np.isfinite(values).all() else np.nan_to_num(values, nan=-(2.0**24))
    codes = np.stack([first_with_same(_hashes(column)) for column in values.T], axis=1)
    # A second column, as a single one counts as repeating by nature.
    return np.pad(codes, ((0, 0), (0, 1)))


def _hashes(column: Array) -> Array:
    texts = (
        cell.tobytes() if isinstance(cell, np.ndarray) else repr(cell).encode(errors="replace")
        for cell in column
    )
    return np.fromiter(map(xxhash.xxh3_64_intdigest, texts), np.uint64, len(column))

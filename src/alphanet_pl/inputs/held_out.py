"""Keeping held-out samples held out: the one place that deals with copies and with groups.

Copies of one row, and rows that the user has put in one group, are not independent. Validation
rows that training data has in either way are left out, and the rest carry their group, so that
folds and intervals keep it whole. Test data is only ever warned of, and never changes a result.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor

from alphanet_pl.bundle.bundle import PART_NAMES, Bundle
from alphanet_pl.bundle.samples import Features, Shard
from alphanet_pl.inputs.copies import (
    RowIndex,
    first_with_same,
    is_repeated,
    join_groups,
    repeat_by_nature,
    share_near_copies,
)
from alphanet_pl.inputs.labels import number_groups, read_groups
from alphanet_pl.inputs.projection import is_sparse
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, Note, Option

GROUPS = Option("data.groups_key", "COLUMN", python="groups=")

# Copies that could not move a figure by a tenth of a point are left as they are.
_VISIBLE = 0.001
_SUSPICIOUS_SHARE = 0.4
_LARGEST_DENSE_COPY = 2**25


def keep_held_out(bundle: Bundle, *, are_scores: bool = False) -> Bundle:
    """The bundle without the validation rows that training data has, and with each row's group.

    With `are_scores`, the training part holds no samples and is left alone.
    """
    parts = {k: v for k, v in bundle.parts.items() if k != "train" or not are_scores}
    index = RowIndex([samples.features for samples in parts.values()])
    spans = dict(zip(parts, index.spans, strict=True))
    labels = torch.cat([samples.labels for samples in parts.values()]).numpy()
    is_natural = _are_repeats_natural(index, labels, spans, are_scores)
    copies = np.arange(len(labels)) if is_natural else index.originals
    stated = bundle.stated_groups or {}
    notes: list[str] = []

    def shared(part: str, other: str) -> Array:
        """Which rows of a part the other has, as a copy or by their group."""
        found = np.isin(copies[spans[part]], copies[spans[other]])
        found &= _is_visible(found, labels[spans[part]])
        if part in stated and other in stated:
            found |= np.isin(stated[part].numpy(), stated[other].numpy())
        return found

    def seen(part: str, other: str, found: Array) -> str:
        """Such as "3 of 90 test rows are also training rows"."""
        how = ", or share a group with some" if part in stated and other in stated else ""
        rows = f"{found.sum():,} of {len(found):,} {PART_NAMES[part]} rows"
        return f"{rows} are also {PART_NAMES[other]} rows{how}"

    kept = {part: np.ones(len(samples), bool) for part, samples in parts.items()}
    if {"train", "val"} <= {*parts} and (found := shared("val", "train")).any():
        kept["val"] = ~found
        rest = "" if kept["val"].any() else " That leaves no validation data."
        text = (
            f"{seen('val', 'train', found)}, so they were left out of validation.{rest} Split "
            "the data before any oversampling or augmentation."
        )
        notes.append(Note(text, "warning", source=parts["val"].features.source))
    in_training = None
    for other in ("train", "val") if "test" in parts else ():
        if other in parts and (found := shared("test", other)).any():
            in_training = torch.from_numpy(found) if other == "train" else in_training
            if other == "train" or parts["val"].digest != parts["test"].digest:
                text = f"{seen('test', other, found)}, so the test figures are optimistic."
                notes.append(Note(text, "warning", source=parts["test"].features.source))
    if "train" in parts and not is_natural and "train" not in stated:
        notes += _near_copies(index, labels, spans, copies)

    grouped: dict[str, Any] = {}
    for part, samples in parts.items():
        rows = np.flatnonzero(kept[part])
        own = copies[spans[part]][rows]
        twins = first_with_same(own) != np.arange(len(rows))
        has_copies = _is_visible(twins, labels[spans[part]][rows])
        keys = [own] * has_copies + ([stated[part].numpy()[rows]] if part in stated else [])
        whole = samples if len(rows) == len(samples) else samples.subset(torch.from_numpy(rows))
        grouped[part] = replace(whole, groups=_numbered(keys)) if len(rows) else None
        if has_copies and part == "val":
            notes.append(
                f"{twins.sum():,} of {len(rows):,} validation rows are copies of others. Copies "
                "are kept in one fold."
            )
    left = {part: ids[kept[part]] for part, ids in stated.items() if kept[part].any()}
    changed = replace(bundle, **grouped, stated_groups=left or None, test_in_training=in_training)
    return changed.with_notes(*notes)


def _is_visible(found: Array, labels: Array) -> bool:
    """Whether these rows could show in the accuracy, or in the balanced accuracy."""
    if not found.any():
        return False
    sizes = np.bincount(labels)
    balanced = (1 / sizes[labels[found]]).sum() / np.count_nonzero(sizes)
    return bool(max(found.mean(), balanced) >= _VISIBLE)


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
    share = share_near_copies(sketches[known], labels[known], sketches[new], labels[new])
    if share >= _SUSPICIOUS_SHARE:
        yield Note(
            f"About {share:.0%} of the {PART_NAMES[part]} rows lie suspiciously near a training "
            "row. If they come from the same subject, or were made by augmentation, the figures "
            f"on them are optimistic. Split the data by subject, and name the subjects with "
            f"{GROUPS}.",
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

"""Groups of rows that are not independent, such as copies or the samples of one patient."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor

from alphanet_pl.adapters.labels.reading import Parts, as_label_array, find_missing
from alphanet_pl.adapters.objects.projection import is_sparse
from alphanet_pl.checks.copies import (
    RowIndex,
    first_with_same,
    number_joined_groups,
    repeat_naturally,
)
from alphanet_pl.core.bundle import SPLIT_NAMES, SPLITS
from alphanet_pl.core.samples import Features, Samples, Shard, without_single_axes
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, listed

_LARGEST_DENSE_COPY = 2**25


def read_groups(values: Any, source: str) -> Array:
    """Read an id for each row as text, with "" where a row belongs to no group."""
    ids = without_single_axes(as_label_array(values, source), 1)
    if ids.ndim != 1:
        raise InputError(f"{source} has shape {ids.shape}. Give one id a row.", source)
    missing = np.ma.getmaskarray(ids) | find_missing(np.ma.getdata(ids))
    texts = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in ids.tolist()]
    return np.where(missing, "", np.array(texts, dtype=str))


def number_groups(ids: Array) -> Array:
    """Number the ids from `read_groups`. A row of no group gets a number of its own."""
    distinct, numbers = np.unique(ids, return_inverse=True)
    return np.where(ids == "", len(distinct) + np.arange(len(ids)), numbers)


def read_stated_groups(
    groups: Any, parts: Parts, samples: Mapping[str, Samples]
) -> tuple[dict[str, Tensor] | None, list[str]]:
    """Number the user's groups alike in all splits, for the rows that `samples` has kept.

    `groups` is the argument of that name. It overrules any ids that were read with the data.
    """
    if groups is not None and not isinstance(groups, Mapping):
        groups = {"val" if "val" in parts else list(parts)[-1]: groups}
    ids = {
        split: np.concatenate([read_groups(each.groups, each.shard.source) for each in shards])
        for split, shards in parts.items()
        if all(each.groups is not None for each in shards)
    }
    for split, values in (groups or {}).items():
        if split not in parts:
            raise InputError(f"groups has ids for {split!r}, but the splits are {listed(parts)}.")
        ids[split] = read_groups(values, "groups")
        n_rows = sum(len(each.labels) for each in parts[split])
        if len(ids[split]) != n_rows:
            raise InputError(
                f"groups has {len(ids[split]):,} ids for the {n_rows:,} rows of {split}. Give one "
                'id a row; for several splits, as {"train": ids, "val": ids}.'
            )
    kept = {}
    for split in (split for split in SPLITS if split in ids and split in samples):
        selection = samples[split].features.selection
        kept[split] = ids[split] if selection is None else ids[split][selection.numpy()]
    if not kept:
        return None, []
    notes = [
        f"{count:,} {SPLIT_NAMES[split]} rows have no group id, and each counts as its own group."
        for split, each in kept.items()
        if (count := int((each == "").sum()))
    ]
    numbers = torch.from_numpy(number_groups(np.concatenate(list(kept.values()))))
    return dict(zip(kept, numbers.split([len(each) for each in kept.values()]), strict=True)), notes


def find_groups(samples: Any, labels: Array, groups: Any = None) -> Array | None:
    """Give each row a number that it shares with its copies and with its group in `groups`.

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
        index = RowIndex.scan([Features([Shard(numbers, "X")])])
        codes = np.unique(labels, return_inverse=True)[1]
        if index.has_repeats and not repeat_naturally(index, codes):
            is_empty = index.find_empty_inputs(codes)
            keys.append(np.where(is_empty, np.arange(len(codes)), index.originals))
    found = number_joined_groups(keys)
    return None if found is None else found.numpy()


def _as_numbers(samples: Any) -> Array:
    """Encode samples as finite numbers that are equal exactly where the samples are."""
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
    # Add a second column, since the values of a single one are taken to repeat naturally.
    return np.pad(codes, ((0, 0), (0, 1)))


def _hashes(column: Array) -> Array:
    texts = (
        cell.tobytes() if isinstance(cell, np.ndarray) else repr(cell).encode(errors="replace")
        for cell in column
    )
    return np.fromiter(map(xxhash.xxh3_64_intdigest, texts), np.uint64, len(column))

"""The class names of a model, and those of a data set inside any wrappers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import nn
from torch.utils import data

from alphanet_pl.adapters.models.calls import label_key
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Names = dict[int, str]
_MAX_WRAPPER_DEPTH = 8


def model_class_names(model: nn.Module, classes: int) -> list[str] | None:
    """Return the name of each row of the head, or None if the model has only placeholders."""
    table = getattr(getattr(model, "config", None), "id2label", None)
    if isinstance(table, Mapping):
        table = {str(row): str(name) for row, name in table.items()}
        names = [table.get(str(row)) for row in range(len(table))]
    else:
        # timm keeps those of a model from the hub here.
        names = getattr(model, "pretrained_cfg", {}).get("label_names") or []
    if len(names) != classes or None in names or names[0] == "LABEL_0":
        return None
    return [str(name) for name in names]


@dataclass(frozen=True)
class _Numbering:
    """A data set's names for its label numbers.

    Attributes:
        tables: the names. There are several tables if data sets that differ were concatenated.
        by_row: in that case, the index of each sample's table.
        own_labels: the labels of the data set that has the names, if it lists them.
    """

    tables: list[Names | None]
    by_row: Array | None = None
    own_labels: Sequence[Any] | None = None


def name_labels(
    dataset: Any,
    rows: Sequence[Any] | None,
    column: str | None,
    labels: Array,
    split: str,
    groups: Array | None = None,
) -> tuple[Array, Names | None]:
    """Return a split's labels and their names, if its data set has any.

    Args:
        dataset: the data set that the samples came from.
        rows: the indices that were read, in order; None for all.
        column: the column that holds the labels, if it need not have a usual name.
        labels: the labels as they were read: a flat array, an array of lists or a 0/1 matrix.
        split: the split's name, for messages.
        groups: for labels of tokens or pixels, the index of each one's input among those read.
    """
    features = getattr(dataset, "features", None)
    if isinstance(features, Mapping) and column in features:
        dataset = SimpleNamespace(features={"labels": features[column]})
    numbering = _numbering(dataset, split, _MAX_WRAPPER_DEPTH)
    if numbering is None or labels.dtype.kind not in "iufO":
        return labels, None
    if labels.ndim > 1 or labels.dtype.hasobject:
        if numbering.by_row is not None:
            raise _numbered_differently(split)
        table = numbering.tables[0] or {}
        if labels.ndim > 1:
            return labels, table if len(table) == labels.shape[1] else None
        lists = (cell if isinstance(cell, list | tuple | set) else [cell] for cell in labels)
        return labels, table if all(each in table for cell in lists for each in cell) else None
    if numbering.by_row is None:
        names = numbering.tables[0]
        is_relabelled = groups is None and _was_relabelled(labels, numbering)
        return labels, None if is_relabelled else names
    by_row = numbering.by_row if rows is None else numbering.by_row[np.asarray(rows)]
    by_row = by_row if groups is None else by_row[groups]
    if len(by_row) != len(labels) or None in numbering.tables:
        raise _numbered_differently(split)
    numbers: dict[str, int] = {}
    renumbered = labels.astype(np.int64)
    for index, own in enumerate(numbering.tables):
        for label, name in (own or {}).items():
            renumbered[(by_row == index) & (labels == label)] = numbers.setdefault(
                name, len(numbers)
            )
    return renumbered, {number: name for name, number in numbers.items()}


def _was_relabelled(labels: Array, numbering: _Numbering) -> bool:
    """Return whether a wrapper changed the labels, so that the inner names no longer apply."""
    found, counts = np.unique(labels[labels >= 0], return_counts=True)
    if not {*found.tolist()} <= {*(numbering.tables[0] or ())}:
        return True
    if numbering.own_labels is None or len(labels) > len(numbering.own_labels):
        return False
    own = np.asarray(numbering.own_labels)
    if len(own) == len(labels):
        return not np.array_equal(np.sort(own), np.sort(labels))
    return not np.isin(found, own).all() or bool(
        (counts > np.bincount(own[own >= 0].astype(int))[found.astype(int)]).any()
    )


def _numbering(dataset: Any, split: str, depth: int) -> _Numbering | None:
    if depth == 0 or getattr(dataset, "__dict__", {}).get("target_transform") is not None:
        return None
    if isinstance(dataset, data.Subset):
        inner = _numbering(dataset.dataset, split, depth - 1)
        if inner is None:
            return None
        rows = np.asarray(dataset.indices, np.int64)
        by_row = None if inner.by_row is None else inner.by_row[rows]
        own = None if inner.own_labels is None else np.asarray(inner.own_labels)[rows].tolist()
        return _Numbering(inner.tables, by_row, own)
    if isinstance(dataset, data.ConcatDataset):
        return _joined(dataset, [_numbering(each, split, depth - 1) for each in dataset.datasets])
    if names := _own_names(dataset):
        return _Numbering([names])
    found = [
        (each, numbering)
        for each in _wrapped(dataset)
        if (numbering := _numbering(each, split, depth - 1))
    ]
    if not found:
        return None
    inner, first = found[0]
    if any(other.tables != first.tables for _, other in found):
        raise _numbered_differently(split)
    if first.by_row is not None:
        raise _numbered_differently(split)
    own = first.own_labels or _own_labels(inner) if len(found) == 1 else None
    return _Numbering(first.tables, first.by_row, own)


def _joined(
    dataset: data.ConcatDataset[Any], members: list[_Numbering | None]
) -> _Numbering | None:
    tables = [table for each in members for table in (each.tables if each else [None])]
    named = [table for table in tables if table]
    if all(table == named[0] for table in named):
        return _Numbering([named[0]]) if named else None
    by_row, start = [], 0
    for member, size in zip(members, np.diff([0, *dataset.cumulative_sizes]), strict=True):
        own = member.by_row if member else None
        by_row.append(start + (np.zeros(size, int) if own is None else own))
        start += len(member.tables) if member else 1
    return _Numbering(tables, np.concatenate(by_row))


def _own_names(dataset: Any) -> Names | None:
    """Read names from `class_to_idx` or the like, a `ClassLabel`, or fastai's vocab."""
    library = type(dataset).__module__.partition(".")[0]
    if library == "fastai":
        vocab = getattr(dataset, "vocab", None)
        is_nested = vocab is not None and len(vocab) and not np.isscalar(vocab[-1])
        names = vocab[-1] if vocab is not None and is_nested else vocab
    elif numbers := _numbers_by_name(dataset):
        table = {int(number): str(name) for name, number in numbers.items()}
        return table if len(table) == len(numbers) else None
    else:
        features = getattr(dataset, "features", None)
        if isinstance(features, Mapping):
            features = features.get(label_key(features) or "")
        # Tags are a list of ClassLabel.
        feature: Any = getattr(features, "feature", features)
        names = feature.names if type(feature).__name__ == "ClassLabel" else None
    return None if names is None else dict(enumerate(map(str, names)))


def _numbers_by_name(dataset: Any) -> Mapping[Any, Any] | None:
    for attribute in ("class_to_idx", "label2id", "classes"):
        found: Any = getattr(dataset, attribute, None)
        if isinstance(found, Mapping) and all(isinstance(n, Integral) for n in found.values()):
            return found
        is_list = isinstance(found, list | tuple | np.ndarray) and len(found) > 1
        # Some data sets list each sample's class under this name.
        if is_list and all(isinstance(each, str) for each in found) and len({*found}) == len(found):
            return {name: number for number, name in enumerate(found)}
    return None


def _own_labels(dataset: Any) -> Sequence[Any] | None:
    labels = getattr(dataset, "targets", None)
    if labels is None and hasattr(dataset, "with_format") and hasattr(dataset, "num_rows"):
        key = label_key(dataset.features)
        is_flat = hasattr(dataset.features.get(key), "names")
        labels = dataset.with_format(None)[key][:] if is_flat else None
    return None if labels is None or None in list(labels[:]) else np.asarray(labels).tolist()


def _wrapped(wrapper: Any) -> Iterator[Any]:
    """Yield the data sets and loaders that a user's own wrapper holds."""
    for value in getattr(wrapper, "__dict__", {}).values():
        for each in value[:64] if isinstance(value, list | tuple) else [value]:
            is_indexed = hasattr(each, "__getitem__") and hasattr(each, "__len__")
            is_values = hasattr(each, "shape") and not hasattr(each, "num_rows")
            is_own = is_indexed and not is_values and not isinstance(each, Mapping | nn.Module)
            if isinstance(each, data.Dataset | data.DataLoader) or (
                is_own and hasattr(each, "__dict__")
            ):
                yield each


def _numbered_differently(split: str) -> InputError:
    return InputError(
        f"{split} joins data sets that number their classes differently, and it is not known which "
        "sample is from which. Give them all the same class_to_idx or ClassLabel, or join them "
        "with a plain ConcatDataset."
    )

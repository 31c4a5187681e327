"""Training counts as users give them: in the classes' order, or by label."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from alphanet_pl.bundle.classes import Classes, Label, label_from_text, plain_labels
from alphanet_pl.bundle.labels import Labels
from alphanet_pl.bundle.markers import could_be_marker
from alphanet_pl.files.objects import as_array, label_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES


def labels_and_counts(
    counts: Any, classes: Iterable[Any] | None, val: Sequence[Any], size: int
) -> tuple[list[Label], Array]:
    """The label and the count of each of `size` classes, which `val`'s columns may name."""
    by_label = dict(counts.items()) if hasattr(counts, "items") else None
    keys = [] if by_label is None else _labels(by_label, "counts")
    values = _whole_numbers(counts if by_label is None else list(by_label.values()))
    labels = _stated(classes, size) if classes is not None else _from_columns(val, keys, size)
    if by_label is None:
        if len(values) != size:
            raise InputError(
                f"counts has {len(values):,} numbers, but the scores are of {size:,} classes. Give "
                "one count a class, as from np.bincount(train_labels), or a dict by label."
            )
        return labels, values
    rows = Classes.of(labels, "classes").encode(np.array(keys), "counts", "classes=[...]")
    ordered = np.zeros(size, np.int64)
    np.add.at(ordered, rows.numpy(), values)
    return labels, ordered


def _stated(classes: Iterable[Any], size: int) -> list[Label]:
    labels = _labels(classes, "classes")
    if len(labels) != size:
        raise InputError(
            f"classes lists {len(labels):,} labels, but the scores are of {size:,} classes. "
            "List the label of each column, in order."
        )
    return labels


def _from_columns(val: Sequence[Any], keys: list[Label], size: int) -> list[Label]:
    """A table's column names if every label is among them, and else the columns' numbers."""
    scores, labels = val
    names = [str(name) for name in getattr(scores, "columns", ())]
    seen = Labels.of(label_array(labels, "val"), "val").distinct
    used = keys or [label for label in seen if label is not None and not could_be_marker(label)]
    if used and len(names) == size and {*map(str, used)} <= {*names}:
        return [label_from_text(name) if isinstance(used[0], int) else name for name in names]
    return list(range(size))


def _labels(values: Iterable[Any], source: str) -> list[Label]:
    return plain_labels(as_array(list(values), source), source).tolist()


def _whole_numbers(counts: Any) -> Array:
    values = as_array(counts, "counts")
    is_whole = values.dtype.kind in "iuf" and bool(np.all(np.isfinite(values)))
    if values.ndim != 1 or not is_whole or (values < 0).any() or (values % 1).any():
        raise InputError(
            "counts must be each class's number of training samples: whole numbers, and not "
            "shares or labels. Give np.bincount(train_labels) or a dict by label."
        )
    total = values.sum(dtype=np.float64)
    if not 0 < total <= MAX_SAMPLES:
        mend = "Divide them all, and few_below, by one factor." if total else "Give the true ones."
        raise InputError(f"counts add up to {total:,.0f}, not 1 to {MAX_SAMPLES:,}. {mend}")
    return values.astype(np.int64)

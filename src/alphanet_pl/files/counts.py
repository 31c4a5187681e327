"""Training counts as users give them: in the classes' order, or by label."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from alphanet_pl.bundle.classes import Classes, Label, label_from_text, plain_labels
from alphanet_pl.files.in_memory import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES


def labels_and_counts(
    counts: Any, classes: Iterable[Any] | None, columns: Sequence[str] | None, size: int
) -> tuple[list[Label], Array]:
    """The label and the count of each of `size` classes, which `columns` may name."""
    by_label = dict(counts.items()) if hasattr(counts, "items") else None
    keys = [] if by_label is None else _labels(by_label, "counts")
    values = _whole_numbers(counts if by_label is None else list(by_label.values()))
    labels = _class_labels(classes, columns, keys, size)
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


def _class_labels(
    classes: Iterable[Any] | None, columns: Sequence[str] | None, keys: list[Label], size: int
) -> list[Label]:
    if classes is not None:
        labels = _labels(classes, "classes")
        if len(labels) != size:
            raise InputError(
                f"classes lists {len(labels):,} labels, but the scores are of {size:,} classes. "
                "List the label of each column, in order."
            )
        return labels
    if keys and len(columns or ()) == size and {*map(str, keys)} <= {*(columns or ())}:
        are_numbers = isinstance(keys[0], int)
        return [label_from_text(name) if are_numbers else name for name in columns or ()]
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

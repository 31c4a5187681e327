"""Reading the argument `counts`: each class's number of training samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from alphanet_pl.adapters.labels.reading import read_labels
from alphanet_pl.core.classes import Label
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES


def read_counts(counts: Any, n_classes: int | None) -> Array | Mapping[Label, int] | None:
    """Read counts in the order of the head's classes, or by label. None stays None."""
    if counts is None:
        return None
    if pairs := _pairs_by_label(counts):
        labels = read_labels([label for label, _ in pairs], "counts")
        amounts = _whole_numbers([amount for _, amount in pairs])
        totals = np.bincount(labels.codes, amounts).astype(np.int64).tolist()
        return {k: n for k, n in zip(labels.distinct, totals, strict=True) if k is not None}
    values = _whole_numbers(counts)
    if n_classes not in (None, len(values)):
        raise InputError(
            f"counts has {len(values):,} numbers, but the model has {n_classes:,} classes. Give "
            "one count for each class, as from np.bincount(train_labels), or a dict by label."
        )
    return values


def _pairs_by_label(counts: Any) -> list[tuple[Any, Any]] | None:
    """Return the (label, count) pairs of a dict, or of pandas', Polars' or Arrow's value_counts."""
    if hasattr(counts, "columns") and counts.shape[1] == 2:
        names = getattr(counts, "column_names", counts.columns)
        columns = [counts[name] for name in names]
        lists = (c.to_pylist() if hasattr(c, "to_pylist") else c.to_list() for c in columns)
        return list(zip(*lists, strict=True))
    if getattr(getattr(counts, "type", None), "num_fields", 0) == 2:
        return [tuple(row.values()) for row in counts.to_pylist()]
    return list(counts.items()) if hasattr(counts, "items") else None


def _whole_numbers(counts: Any) -> Array:
    values = as_array(counts, "counts")
    is_finite = values.dtype.kind in "iuf" and bool(np.all(np.isfinite(values)))
    if values.ndim != 1 or not is_finite or (values < 0).any() or (values % 1).any():
        raise InputError(
            "counts must be each class's number of training samples: whole numbers, and not "
            "shares or labels. Give np.bincount(train_labels) or a dict by label."
        )
    total = values.sum(dtype=np.float64)
    if not 0 < total <= MAX_SAMPLES:
        fix = "Divide them all, and few_below, by one factor." if total else "Give the true ones."
        raise InputError(f"counts add up to {total:,.0f}, not 1 to {MAX_SAMPLES:,}. {fix}")
    return values.astype(np.int64)

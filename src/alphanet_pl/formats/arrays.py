"""Converting tensors, lists and other Python objects to NumPy arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from alphanet_pl.system.buffers import Array, from_tensor
from alphanet_pl.system.errors import InputError


def as_array(values: Any, source: str) -> Array:
    """Convert a tensor, a sparse matrix or a sequence to a dense NumPy array."""
    if isinstance(values, torch.Tensor):
        return from_tensor(values.to_dense())
    if np.ma.is_masked(values) and values.dtype.kind in "fiub":
        return values.astype(np.float64).filled(np.nan)
    try:
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source} is not an array ({error}). Give an array or a tensor."
        ) from error


def take_rows(samples: Any, rows: Array) -> Any:
    """Select rows of a list, an array, a sparse matrix or a table, keeping its type."""
    if hasattr(samples, "iloc") or hasattr(samples, "to_pylist"):
        return samples.take(rows)
    if hasattr(samples, "tocsr"):
        return samples.tocsr()[rows]
    return samples[rows] if hasattr(samples, "shape") else [samples[row] for row in rows.tolist()]


def label_array(labels: Any, source: str) -> Array:
    """Convert labels to an array in which a missing label can still be recognised."""
    if isinstance(labels, np.ma.MaskedArray):
        return labels
    if hasattr(labels, "shape") or not isinstance(labels, Iterable):
        has_gaps = hasattr(labels, "isna") and np.any(np.asarray(labels.isna()))
        return as_array(labels.astype(object) if has_gaps else labels, source)
    items = list(labels)
    kinds = set(map(type, items))
    if len(kinds) > 1 and any(issubclass(kind, str | np.ma.MaskedArray) for kind in kinds):
        return np.fromiter(items, object, len(items))
    return as_array(items, source)

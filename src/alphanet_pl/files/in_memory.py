"""From the objects in a notebook to a checked bundle."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.classes import Classes, Label, plain_labels
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.labels import LabelledShard, Labels
from alphanet_pl.bundle.markers import likely_classes
from alphanet_pl.bundle.samples import Features, Shard, without_single_axes
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.files.assembly import FitHead, assemble
from alphanet_pl.files.head_files import two_rows_if_binary
from alphanet_pl.files.matching import Target
from alphanet_pl.system.buffers import Array, from_tensor
from alphanet_pl.system.errors import InputError, listed

_CLASSES_OPTION = "classes=[...]"


def as_array(values: Any, source: str) -> Array:
    if isinstance(values, torch.Tensor):
        return from_tensor(values.to_dense())
    try:
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source} is not an array ({error}). Give an array or a tensor."
        ) from error


def features_from(values: Any, names: Sequence[str] | None = None) -> Features:
    """New samples for a head whose features had these `names`."""
    return Features([_shard(values, "features")])


def bundle_from_objects(
    head: Any,
    parts: Mapping[str, Any],
    classes: Iterable[Any] | None,
    few: Iterable[Any] | None,
    thresholds: Thresholds,
    fit_head: FitHead,
) -> Bundle:
    linear = None if head is None else _head(head)
    shards = {
        part: [_pair(pair, part)]
        for part, pair in parts.items()
        if pair is not None or part == "train"
    }
    stated = _stated_classes(head, linear, classes)
    labels = stated or (range(linear.classes) if linear else likely_classes(shards))
    target = Target(
        linear, Classes.of(labels, "classes"), "the head", _CLASSES_OPTION, is_assumed=not stated
    )

    def stated_splits(known: Classes, by_count: Splits) -> Splits | None:
        if few is None:
            return None
        rows = known.encode(_class_labels(few, "few"), "few", _CLASSES_OPTION)
        return by_count.with_few({*rows.tolist()})

    return assemble(shards, target, thresholds, stated_splits, fit_head)


def _label_array(labels: Any, source: str) -> Array:
    """Keeps what marks a label as missing, which a plain conversion would turn into a value."""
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


def _class_labels(labels: Any, source: str) -> Array:
    return plain_labels(_label_array(labels, source), source)


def _shard(values: Any, source: str) -> Shard:
    return Shard(without_single_axes(as_array(values, source), 2), source)


def _pair(pair: Any, part: str) -> LabelledShard:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{part} is a {type(pair).__name__}. Give a (features, labels) pair.")
    return LabelledShard(_shard(pair[0], part), Labels.of(_label_array(pair[1], part), part))


def _head(head: Any) -> Head:
    weight: Any
    bias: Any
    if isinstance(head, torch.nn.Linear):
        weight, bias = head.weight, head.bias
    elif isinstance(head, tuple | list) and len(head) == 2:
        weight, bias = head
    elif hasattr(head, "coef_") and hasattr(head, "classes_"):
        if hasattr(head, "support_vectors_") and len(head.classes_) > 2:
            raise InputError(
                f"The head, a {type(head).__name__}, has a row for each pair of classes and not "
                "for each class. Use LinearSVC or LogisticRegression."
            )
        weight = np.atleast_2d(as_array(head.coef_, "the head"))
        bias = np.broadcast_to(head.intercept_, len(weight))
    else:
        raise InputError(
            f"The head is a {type(head).__name__}. Give an nn.Linear, a (weight, bias) pair, a "
            "fitted scikit-learn linear classifier (of a pipeline, its last step, with transformed "
            "features), or None to have one fitted."
        )
    arrays = as_array(weight, "the head"), None if bias is None else as_array(bias, "the head")
    return two_rows_if_binary(Head.from_arrays(*arrays, "the head"))


def _stated_classes(
    head: Any, linear: Head | None, stated: Iterable[Any] | None
) -> list[Label] | None:
    own = _class_labels(head.classes_, "classes_").tolist() if hasattr(head, "classes_") else None
    labels = own if stated is None else _class_labels(stated, "classes").tolist()
    if own is not None and labels != own:
        raise InputError(
            f"classes differs from the model's classes_ ({listed(own)}). Leave it out."
        )
    if linear is not None and labels is not None and len(labels) != linear.classes:
        raise InputError(
            f"classes lists {len(labels)} labels, but the head has {linear.classes} rows. "
            "List the label of each row, in order."
        )
    return labels

"""From the objects in a notebook to a checked bundle."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from alphanet_pl.bundle.bundle import Bundle, check_one_label_a_row, check_width, training_counts
from alphanet_pl.bundle.classes import Classes, plain_labels
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples, Shard
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.files.head_files import two_rows_if_binary
from alphanet_pl.system.buffers import Array, from_tensor
from alphanet_pl.system.errors import InputError, listed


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
    return Features([Shard(as_array(values, "features"), "features")])


def bundle_from_objects(
    head: Any,
    parts: Mapping[str, Any],
    classes: Iterable[Any] | None,
    few: Iterable[Any] | None,
    thresholds: Thresholds,
    fit_head: Callable[[Samples, int], Head],
) -> Bundle:
    pairs = {
        part: _pair(pair, part)
        for part, pair in parts.items()
        if pair is not None or part == "train"
    }
    linear = None if head is None else _head(head)
    known = _classes(head, linear, classes, pairs["train"][1])
    samples = {}
    for part, (features, labels) in pairs.items():
        check_width(features, linear or pairs["train"][0], "the head" if linear else "train")
        samples[part] = Samples(features, known.encode(labels, part, "classes=[...]"))
        features.require_finite()
    train = samples["train"]
    splits = Splits.from_counts(training_counts(train.labels, known, "train"), thresholds)
    if few is not None:
        splits = splits.with_few(
            {*known.encode(_labels(few, "few"), "few", "classes=[...]").tolist()}
        )
    linear = linear or fit_head(train, len(known))
    return Bundle(train, samples.get("val"), samples.get("test"), linear, known, splits)


def _labels(labels: Any, source: str) -> Array:
    is_array = hasattr(labels, "shape") or not isinstance(labels, Iterable)
    return plain_labels(as_array(labels if is_array else list(labels), source), source)


def _pair(pair: Any, part: str) -> tuple[Features, Array]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{part} is a {type(pair).__name__}. Give a (features, labels) pair.")
    shard, labels = Shard(as_array(pair[0], part), part), _labels(pair[1], part)
    check_one_label_a_row(shard, labels, part)
    return Features([shard]), labels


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


def _classes(head: Any, linear: Head | None, stated: Iterable[Any] | None, seen: Array) -> Classes:
    own = _labels(head.classes_, "classes_").tolist() if hasattr(head, "classes_") else None
    labels = own if stated is None else _labels(stated, "classes").tolist()
    if own is not None and labels != own:
        raise InputError(
            f"classes differs from the model's classes_ ({listed(own)}). Leave it out."
        )
    if labels is None:
        labels = np.unique(seen).tolist() if linear is None else range(linear.classes)
    if linear is not None and len(labels) != linear.classes:
        raise InputError(
            f"classes lists {len(labels)} labels, but the head has {linear.classes} rows. "
            "List the label of each row, in order."
        )
    return Classes.of(labels, "classes")

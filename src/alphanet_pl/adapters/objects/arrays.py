"""The adapter for the objects in a notebook: arrays, tensors, tables and estimators."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from alphanet_pl.adapters.feature_names import in_order
from alphanet_pl.adapters.given import Given, GivenHead, stated_classes
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    Parts,
    could_be_marker,
    label_counts,
    labels_seen,
    read_label_list,
    read_labels,
)
from alphanet_pl.adapters.objects.estimators import read_head
from alphanet_pl.adapters.objects.projection import Projection, is_sparse
from alphanet_pl.adapters.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.core.samples import Features, Shard, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.errors import InputError, listed

_HEAD = "the head"


class SplitOff(tuple[Any, Any]):
    """Samples and labels that were cut from the training data, so their numbers cannot slip."""


def given_objects(
    head: Any,
    pairs: Mapping[str, tuple[Any, Any]],
    classes: Any = None,
    few: Any = None,
    projection: Projection | None = None,
    *,
    groups: Any = None,
    description_features: Any = None,
) -> Given:
    """Read a head, or None, and `(features, labels)` for each part."""
    own = None if head is None else _given_head(head, projection)
    names = own.feature_names if own else None
    wanted = FeatureSpec(names=names, width=own.head.width if own else None, option="")
    parts = {}
    for part, (features, labels) in pairs.items():
        values = projection.features(features, part) if projection else features
        shard, chosen = _features(values, part, wanted)
        notes, guesses = (chosen.notes, [chosen.guess]) if chosen else ((), [])
        parts[part] = [LabelledShard(shard, read_labels(labels, part), notes, guesses)]
        if part == "train":
            wanted = FeatureSpec(names=names or shard.names, width=shard.array.shape[1], option="")
    stated = stated_classes(classes)
    if stated and own and own.labels is not None and stated.values != own.labels:
        raise InputError(
            f"classes differs from the model's classes_ ({listed(own.labels)}). Leave it out."
        )
    if projection and description_features is not None:
        description_features = _projected(description_features, projection)
    return Given(
        parts,
        own,
        stated,
        few=few,
        groups=groups,
        description_features=description_features,
        notes=[*([projection.note] if projection else []), *_note_markers(own, parts)],
    )


def _note_markers(head: GivenHead | None, parts: Parts) -> list[str]:
    """scikit-learn's classifiers take a label such as -1 for a class like any other."""
    counts = label_counts(parts["train"]) if head and head.labels else {}
    own = [label for label in (head and head.labels) or () if label in counts]
    if not any(map(could_be_marker, own)):
        return []
    classes = labels_seen(parts)
    return [
        f"The label {label!r} is one of the classifier's classes, and can be predicted. If it "
        f"means unlabelled, remove its {counts[label]:,} training rows and fit again."
        for label in own
        if could_be_marker(label) and label not in classes
    ]


def _projected(descriptions: Any, projection: Projection) -> Any:
    source = "description_features"
    if isinstance(descriptions, Mapping):
        rows = {k: v if is_sparse(v) else as_array(v, source) for k, v in descriptions.items()}
        return {k: projection.features(v.reshape(1, -1), source) for k, v in rows.items()}
    if not is_sparse(descriptions):
        descriptions = as_array(descriptions, source)
        is_absent = np.isnan(descriptions).all(axis=-1, keepdims=True)
        descriptions = np.where(is_absent, 0, descriptions)
    return projection.features(descriptions, source)


def as_pair(pair: Any, part: str, first: str = "features") -> tuple[Any, Any]:
    """The argument for one part, which must be a pair."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{part} is a {type(pair).__name__}. Give a ({first}, labels) pair.")
    return pair[0], pair[1]


def features_from(
    values: Any, names: Sequence[str] | None = None, width: int | None = None
) -> Features:
    """Read new samples for a head whose features had these `names`."""
    shard, _ = _features(values, "features", FeatureSpec(names=names, width=width, option=""))
    return Features([in_order(shard, names)])


def _given_head(head: Any, projection: Projection | None) -> GivenHead:
    linear = projection.projected_head() if projection else read_head(head)
    labels = read_label_list(head.classes_, "classes_") if hasattr(head, "classes_") else None
    columns = None if projection else getattr(head, "feature_names_in_", None)
    names = None if columns is None else [str(name) for name in columns]
    return GivenHead(linear, _HEAD, labels, feature_names=names)


def _features(values: Any, source: str, wanted: FeatureSpec) -> tuple[Shard, Selection | None]:
    frame = _as_frame(values)
    if frame is None:
        return Shard(without_single_axes(as_array(values, source), 2), source), None
    from alphanet_pl.adapters.tables.frames import FrameTable

    table = FrameTable(frame, source)
    chosen = select_features(table, wanted)
    return Shard(table.read(chosen.columns, [])[0], source, chosen.names), chosen


def _as_frame(values: Any) -> Any:
    """pandas' DataFrame for itself, for those of Polars and Arrow, and for a column of lists."""
    if hasattr(values, "to_pandas") and hasattr(values, "schema"):
        values = values.to_pandas()
    if not hasattr(values, "iloc") or 0 in values.shape:
        return None
    if values.ndim == 1:
        return values.to_frame() if values.dtype.kind == "O" else None
    return values

"""From the objects in a notebook to a checked bundle."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.classes import Classes, Label, plain_labels
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Shard, without_single_axes
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.formats.arrays import as_array, label_array
from alphanet_pl.heads.estimators import read_head, require_same_scores
from alphanet_pl.inputs.assembly import FitHead, assemble
from alphanet_pl.inputs.feature_names import in_order
from alphanet_pl.inputs.labels import LabelledShard, Labels, likely_classes
from alphanet_pl.inputs.matching import Target
from alphanet_pl.inputs.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

_CLASSES_OPTION = "classes=[...]"


def features_from(
    values: Any, names: Sequence[str] | None = None, width: int | None = None
) -> Features:
    """New samples for a head whose features had these `names`."""
    shard, _ = _features(values, "features", FeatureSpec(names=names, width=width, option=""))
    return Features([in_order(shard, names)])


def bundle_from_objects(
    head: Any,
    parts: Mapping[str, Any],
    classes: Iterable[Any] | None,
    few: Iterable[Any] | None,
    thresholds: Thresholds,
    fit_head: FitHead,
) -> Bundle:
    linear = None if head is None else read_head(head)
    own_names = getattr(head, "feature_names_in_", None)
    names = None if own_names is None else [str(name) for name in own_names]
    wanted = FeatureSpec(names=names, width=linear.width if linear else None, option="")
    train = _pair(parts["train"], "train", wanted)
    wanted = FeatureSpec(
        names=names or train.shard.names, width=train.shard.array.shape[1], option=""
    )
    shards = {"train": [train]} | {
        part: [_pair(pair, part, wanted)]
        for part, pair in parts.items()
        if pair is not None and part != "train"
    }
    stated = _stated_classes(head, linear, classes)
    labels = stated or (range(linear.classes) if linear else likely_classes(shards))
    target = Target(
        linear,
        Classes.of(labels, "classes"),
        "the head",
        _CLASSES_OPTION,
        is_assumed=not stated,
        feature_names=names,
    )

    def stated_splits(known: Classes, by_count: Splits) -> Splits | None:
        if few is None:
            return None
        rows = known.encode(_class_labels(few, "few"), "few", _CLASSES_OPTION)
        return by_count.with_few({*rows.tolist()})

    bundle = assemble(shards, target, thresholds, stated_splits, fit_head)
    require_same_scores(head, bundle.head, bundle.train.features)
    return bundle


def _class_labels(labels: Any, source: str) -> Array:
    return plain_labels(label_array(labels, source), source)


def _features(values: Any, source: str, wanted: FeatureSpec) -> tuple[Shard, Selection | None]:
    frame = _as_frame(values)
    if frame is None:
        return Shard(without_single_axes(as_array(values, source), 2), source), None
    from alphanet_pl.inputs.tables.frames import FrameTable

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


def _pair(pair: Any, part: str, wanted: FeatureSpec) -> LabelledShard:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{part} is a {type(pair).__name__}. Give a (features, labels) pair.")
    shard, chosen = _features(pair[0], part, wanted)
    labels = Labels.of(label_array(pair[1], part), part)
    if chosen is None:
        return LabelledShard(shard, labels)
    return LabelledShard(shard, labels, chosen.notes, [chosen.guess])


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

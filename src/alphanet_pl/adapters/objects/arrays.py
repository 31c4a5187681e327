"""Reading the Python API's arguments: arrays, tensors, data frames, estimators and Pipelines."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alphanet_pl.adapters.feature_names import in_order
from alphanet_pl.adapters.given import Given, GivenHead, stated_classes
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    Parts,
    could_mean_unlabelled,
    count_labels,
    infer_classes,
    labels_of,
    read_label_list,
    read_labels,
)
from alphanet_pl.adapters.labels.tasks import resolve_task
from alphanet_pl.adapters.objects import agreement
from alphanet_pl.adapters.objects.estimators import (
    LinearClassifier,
    apply_steps,
    read_head,
    split_pipeline,
)
from alphanet_pl.adapters.objects.pipelines import cross_fit_encoders, describe_classes
from alphanet_pl.adapters.objects.projection import Projection, is_sparse
from alphanet_pl.adapters.tables.columns import FeatureSpec, Selection, select_features
from alphanet_pl.core.bundle import SPLITS
from alphanet_pl.core.samples import Features, Shard, without_single_axes
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.arrays import as_array, take_rows
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

_HEAD = "the head"


class SplitOff(tuple[Any, Any]):
    """Samples and labels that were split off the training data, so their labels match its own."""


@dataclass(frozen=True, eq=False)
class ObjectInputs:
    """What was read from the user's objects, and how their samples became its features.

    Attributes:
        steps: copies of a Pipeline's transformers. Fitting it again would change the originals.
        projection: set if wide sparse features were projected.
    """

    given: Given
    steps: tuple[Any, ...]
    projection: Projection | None


def read_model_and_data(
    model: Any,
    pairs: Sequence[Any],
    classes: Any = None,
    few: Any = None,
    *,
    project: bool = True,
    groups: Any = None,
    descriptions: Any = None,
    description_features: Any = None,
) -> ObjectInputs:
    """Read a head or a Pipeline, and a `(samples, labels)` pair or None for each split.

    With `project`, sparse features that are too wide to fit on are projected first.
    """
    if descriptions is not None and description_features is not None:
        raise InputError("Give descriptions or description_features, and not both.")
    steps, head = split_pipeline(model)
    stated = dict(zip(SPLITS, pairs, strict=True))
    raw = {split: as_pair(pair, split) for split, pair in stated.items() if pair is not None}
    if not raw:
        raise InputError("There is no data. Give train, val or both, as (features, labels) pairs.")
    first = next(iter(raw))
    splits = {k: (apply_steps(steps, samples, k), labels) for k, (samples, labels) in raw.items()}
    _check_predictions(model, head, bool(steps), raw, splits)
    encoded, notes = cross_fit_encoders(steps, *raw["train"]) if "train" in raw else (None, [])
    if encoded is not None:
        splits["train"] = encoded, raw["train"][1]
    if description_features is None:
        described = describe_classes(steps, head, raw[first][0], descriptions)
        head, description_features = described.classifier, described.features
        notes += described.notes
    projection = Projection.needed_for(head, splits[first][0], description_features, project)
    given = given_objects(
        head,
        splits,
        classes,
        few,
        projection,
        groups=groups,
        description_features=description_features,
    )
    split_off = [split for split, pair in stated.items() if type(pair) is SplitOff]
    given = replace(given, notes=[*given.notes, *notes], split_off=split_off)
    return ObjectInputs(given, copy.deepcopy(steps), projection)


def _check_predictions(
    model: Any,
    head: Any,
    has_steps: bool,
    raw: Mapping[str, tuple[Any, Any]],
    transformed: Mapping[str, tuple[Any, Any]],
) -> None:
    """Check on a sample of each split that an estimator's head predicts what the estimator does."""
    if not isinstance(head, LinearClassifier):
        return
    single = replace(head, weight=head.weight.astype(np.float32), bias=head.bias.astype(np.float32))
    scored = []
    for split, (samples, _) in raw.items():
        features, rows = sample_features(head, samples, transformed[split][0], has_steps)
        if not len(rows):
            continue
        served = head.decide(head.scores(features))
        # A bare estimator's samples may be in a form that only we read, such as a table with ids.
        with suppress(ValueError, TypeError, KeyError, IndexError, AttributeError, RuntimeError):
            served = agreement.predict_as_served(model, samples, rows, has_steps)
        measured = single.decide(single.scores(features.astype(np.float32)))
        scored.append(agreement.ScoredSample(features, served, measured))
    if scored:
        agreement.require_agreement(head, scored, f"The {type(model).__name__}")


def sample_features(
    head: LinearClassifier, samples: Any, features: Any, has_steps: bool
) -> tuple[Any, Array]:
    """Return some rows of a classifier's features in double precision, and their indices.

    Malformed and non-finite features give no rows here, and are reported when the data is read.
    """
    n_features = head.weight.shape[1]
    try:
        n_rows = features.shape[0] if hasattr(features, "shape") else len(features)
        rows = agreement.choose_rows(samples, n_rows, has_steps)
        values = take_rows(features, rows)
        if (frame := _as_frame(values)) is not None:
            names = None if head.feature_names is None else [*map(str, head.feature_names)]
            shard, _ = _read_features(frame, "", FeatureSpec(None, names, n_features, ""))
            shard = in_order(shard, names)
            values = frame.rename(columns=str)[list(shard.names)] if shard.names else shard.array
        values = (values if is_sparse(values) else as_array(values, "")).astype(np.float64)
        is_finite = np.abs(values @ np.ones(n_features)) < np.finfo(np.float32).max
        return values[is_finite], rows[is_finite]
    except (ValueError, TypeError, KeyError, IndexError):
        return None, np.empty(0, int)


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
    """Read a head, or None, and `(features, labels)` for each split."""
    own = None if head is None else _read_given_head(head, projection)
    names = own.feature_names if own else None
    wanted = FeatureSpec(names=names, width=own.head.width if own else None, option="")
    splits = {}
    for split, (features, labels) in pairs.items():
        values = projection.features(features, split) if projection else features
        shard, chosen = _read_features(values, split, wanted)
        notes, guesses = (chosen.notes, [chosen.guess]) if chosen else ((), [])
        found = read_labels(labels, split)
        if getattr(head, "is_multilabel", False):
            # The classifier decides the task, even if no row has two labels.
            found = resolve_task({"val": [found]}, MULTILABEL.name).labels["val"][0]
        splits[split] = [LabelledShard(shard, found, notes, guesses)]
        if len(splits) == 1:
            wanted = FeatureSpec(names=names or shard.names, width=shard.array.shape[1], option="")
    stated = stated_classes(classes)
    if stated and own and getattr(head, "is_multilabel", False):
        # Such a classifier's classes_ are only the indices of the label matrix's columns.
        own = replace(own, labels=None)
    if stated and own and own.labels is not None and stated.values != own.labels:
        raise InputError(
            f"classes differs from the model's classes_ ({listed(own.labels)}). Leave it out."
        )
    if projection and description_features is not None:
        description_features = _project_descriptions(description_features, projection)
    return Given(
        splits,
        own,
        stated,
        few=few,
        groups=groups,
        description_features=description_features,
        notes=[*([projection.note] if projection else []), *_note_unlabelled_classes(own, splits)],
    )


def _note_unlabelled_classes(head: GivenHead | None, splits: Parts) -> list[str]:
    """Note classes such as -1, which often mean unlabelled but are classes to scikit-learn."""
    train = splits.get("train", ()) if head and head.labels else ()
    counts = count_labels(each.labels for each in train)
    own = [label for label in (head and head.labels) or () if label in counts]
    if not any(map(could_mean_unlabelled, own)):
        return []
    classes = infer_classes(labels_of(splits))
    return [
        f"The label {label!r} is one of the classifier's classes, and can be predicted. If it "
        f"means unlabelled, remove its {counts[label]:,} training rows and fit again."
        for label in own
        if could_mean_unlabelled(label) and label not in classes
    ]


def _project_descriptions(descriptions: Any, projection: Projection) -> Any:
    source = "description_features"
    if isinstance(descriptions, Mapping):
        rows = {k: v if is_sparse(v) else as_array(v, source) for k, v in descriptions.items()}
        return {k: projection.features(v.reshape(1, -1), source) for k, v in rows.items()}
    if not is_sparse(descriptions):
        descriptions = as_array(descriptions, source)
        is_absent = np.isnan(descriptions).all(axis=-1, keepdims=True)
        descriptions = np.where(is_absent, 0, descriptions)
    return projection.features(descriptions, source)


def as_pair(pair: Any, split: str, first: str = "features") -> tuple[Any, Any]:
    """Check that a split's argument is a pair, and return it."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{split} is a {type(pair).__name__}. Give a ({first}, labels) pair.")
    return pair[0], pair[1]


def features_from(
    values: Any, names: Sequence[str] | None = None, width: int | None = None
) -> Features:
    """Read new samples for a head whose features had these `names`."""
    shard, _ = _read_features(values, "features", FeatureSpec(names=names, width=width, option=""))
    return Features([in_order(shard, names)])


def _read_given_head(head: Any, projection: Projection | None) -> GivenHead:
    linear = projection.projected_head if projection else read_head(head)
    head = split_pipeline(head)[1]
    if not isinstance(head, LinearClassifier):
        return GivenHead(linear, _HEAD)
    columns = None if projection else head.feature_names
    names = None if columns is None else [str(name) for name in columns]
    return GivenHead(linear, _HEAD, read_label_list(head.classes, "classes_"), feature_names=names)


def _read_features(values: Any, source: str, wanted: FeatureSpec) -> tuple[Shard, Selection | None]:
    frame = _as_frame(values)
    if frame is None:
        return Shard(without_single_axes(as_array(values, source), 2), source), None
    from alphanet_pl.adapters.tables.frames import FrameTable

    table = FrameTable(frame, source)
    chosen = select_features(table, wanted)
    return Shard(table.read(chosen.columns, []).features, source, chosen.names), chosen


def _as_frame(values: Any) -> Any:
    """Convert a pandas, Polars or Arrow table, or a column of lists, to a pandas DataFrame.

    Anything else gives None.
    """
    if hasattr(values, "to_pandas") and hasattr(values, "schema"):
        values = values.to_pandas()
    if not hasattr(values, "iloc") or 0 in values.shape:
        return None
    if values.ndim == 1:
        return values.to_frame() if values.dtype.kind == "O" else None
    return values

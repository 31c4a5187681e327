"""From data settings to a checked bundle."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from alphanet_pl.bundle.bundle import PARTS, Bundle, check_width, training_counts
from alphanet_pl.bundle.classes import Classes, Label, label_from_text, plain_labels
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.bundle.splits import GROUPS, Splits
from alphanet_pl.files import bundle_folder
from alphanet_pl.files.feature_files import LabelledShard, feature_files, read_parts
from alphanet_pl.files.formats.text import read_column
from alphanet_pl.files.head_files import StoredHead, head_source_files, open_head
from alphanet_pl.files.locations import Locations
from alphanet_pl.files.settings import FIT_A_HEAD, DataSettings
from alphanet_pl.files.split_files import read_splits
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

log = logging.getLogger(__name__)


def load_bundle(settings: DataSettings, fit_head: Callable[[Samples, int], Head]) -> Bundle:
    """Read and check a bundle. `fit_head` serves `classifier=fit`."""
    where = Locations.of(settings)
    manifest = bundle_folder.read_manifest(where.manifest) if where.manifest else None
    shards = read_parts(_with_own_file_names(settings, manifest), where.features)
    if not settings.use_val:
        shards.pop("val", None)
    features = {part: Features([s.shard for s in found]) for part, found in shards.items()}
    seen = _distinct_labels(shards["train"])

    head = stored = None
    if where.classifier is not None:
        stored = open_head(
            where.classifier, settings.head_key, width=features["train"].width, classes=len(seen)
        )
        head = stored.head()
    elif settings.classifier != FIT_A_HEAD:
        raise InputError(
            f"There is no head for the features in {where.features}. Give one with "
            f"data.classifier=FILE, or have one fitted with data.classifier={FIT_A_HEAD}."
        )
    for part_features in features.values():
        reference = str(where.classifier) if head else features["train"].source
        check_width(part_features, head or features["train"], reference)

    classes = _classes(where, manifest, stored, seen)
    # Our own format stores rows of the head, and other files the user's labels.
    coding = Classes.of(range(len(classes)), "") if manifest else classes
    samples = {
        part: Samples(
            features[part],
            torch.cat(
                [coding.encode(s.labels, s.labels_source, "data.classes=FILE") for s in found]
            ),
        )
        for part, found in shards.items()
    }
    train = samples["train"]
    counts = training_counts(train.labels, classes, train.features.source)
    splits = _splits(settings, where, manifest, classes, counts)
    for part_features in features.values():
        part_features.require_finite()
    if stored is not None and stored.layers[0].is_cosine:
        _check_normalised(train.features, len(stored.layers))
    if head is None:
        head = fit_head(train, len(classes))
    bundle = Bundle(train, samples.get("val"), samples.get("test"), head, classes, splits)
    return bundle.with_val_from_test(settings.val_from_test) if settings.val_from_test else bundle


def input_files(settings: DataSettings) -> list[Path]:
    """Every file that `load_bundle` would read."""
    where = Locations.of(settings)
    manifest = bundle_folder.read_manifest(where.manifest) if where.manifest else None
    files = list(feature_files(_with_own_file_names(settings, manifest), where.features))
    files += [where.splits / f"{group}.txt" for group in GROUPS] if where.splits else []
    files += [path for path in (where.manifest, where.names, where.classes) if path]
    if where.classifier is not None:
        files += head_source_files(where.classifier)
    return files


def _with_own_file_names(
    settings: DataSettings, manifest: bundle_folder.Manifest | None
) -> DataSettings:
    if manifest is None:
        return settings
    patterns = {part: f"{part}_*.npy" if part in manifest.parts else None for part in PARTS}
    return settings.model_copy(update=patterns | {"features_key": None, "labels_key": None})


def _distinct_labels(shards: list[LabelledShard]) -> list[Label]:
    labels: list[Label] = np.unique(np.concatenate([shard.labels for shard in shards])).tolist()
    check_limit(shards[0].labels_source, "classes", len(labels), MAX_CLASSES)
    return labels


def _classes(
    where: Locations,
    manifest: bundle_folder.Manifest | None,
    stored: StoredHead | None,
    seen: list[Label],
) -> Classes:
    names = read_column(where.names) if where.names else None
    source: object
    if manifest is not None and where.classes is not None:
        raise InputError(f"{where.manifest} states its own classes. Leave data.classes out.")
    if manifest is not None:
        classes, source = manifest.classes, where.manifest
    else:
        labels: Sequence[Label]
        if where.classes is not None:
            labels, source = read_column(where.classes), where.classes
            if isinstance(seen[0], int):
                labels = [label_from_text(str(label)) for label in labels]
        elif stored is None:
            # A head that we fit follows the order of the names, or else the sorted labels.
            is_named = names is not None and isinstance(seen[0], str) and seen[0] in names
            labels, source = names if names and is_named else seen, where.features
        elif stored.class_labels is not None:
            source = f"{where.classifier}[classes]"
            labels = plain_labels(stored.class_labels, source).tolist()
        else:
            labels, source = range(stored.shape[0]), where.classifier
        if not labels:
            raise InputError(f"{source} is empty. List one class a line, in the head's order.")
        classes = Classes.of(labels, str(source))
    count = stored.shape[0] if stored else len(classes)
    for length, origin in (
        (len(classes), source),
        (count if names is None else len(names), where.names),
    ):
        if length != count:
            raise InputError(
                f"{origin} lists {length} classes, but the head has {count}. "
                "List one class a line, in the head's order, with no header."
            )
    return replace(classes, names=names) if names else classes


def _splits(
    settings: DataSettings,
    where: Locations,
    manifest: bundle_folder.Manifest | None,
    classes: Classes,
    counts: torch.Tensor,
) -> Splits:
    by_count = Splits.from_counts(counts, settings)
    if not settings.are_default:
        if where.splits is not None:
            log.warning(f"The split thresholds were changed, so {where.splits} is not used.")
        return by_count
    if where.splits is not None:
        return read_splits(where.splits, classes, by_count)
    return manifest.splits if manifest else by_count


def _check_normalised(features: Features, experts: int) -> None:
    first = features.rows(torch.arange(min(len(features), 256)))
    largest = max(float(part.norm(dim=1).max()) for part in first.chunk(experts, dim=1))
    if abs(largest - 1) > 0.02:
        raise InputError(
            f"{features.source}: an expert's features have length {largest:.3g}, but RIDE's cosine "
            "head needs length 1. Normalise each expert's features, as `extract` does."
        )

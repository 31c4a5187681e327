"""Applying a finished run to new samples in a file."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.feature_names import in_order
from alphanet_pl.adapters.files.feature_files import read_unlabelled, shard_of
from alphanet_pl.adapters.objects.estimators import PIPELINE
from alphanet_pl.adapters.scores import KINDS, stream_logits
from alphanet_pl.adapters.tables.columns import FeatureSpec
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features
from alphanet_pl.runs.folder import CLASSIFIER, METRICS, Run
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, explained_by

log = logging.getLogger(__name__)


def read_input_kind(run: Run, warn: Callable[[str], None] = log.warning) -> str | None:
    """Return what the run's head takes: a kind of scores, a Pipeline's output, or None."""
    kind = run.metrics.get("inputs")
    if kind not in (None, PIPELINE, *KINDS):
        raise InputError(
            f"{run.folder / METRICS} has inputs={kind!r}, from a later alphanet_pl. Upgrade it."
        )
    if kind == PIPELINE:
        warn(
            f"{run.folder} holds a Pipeline's last step alone. Give it features that went through "
            "the earlier steps, as from pipeline[:-1].transform(samples)."
        )
    return kind


def read_new_samples(run: Run, head: Head, path: Path, key: str | None) -> Features:
    """Read unlabelled samples, and check them against the run's head. `key` picks the columns."""
    names = run.manifest.feature_names
    entry = read_unlabelled(path, FeatureSpec(key, names, head.width, "--features-key"))
    with explained_by(entry.guesses):
        features, kind = Features([in_order(shard_of(entry), names)]), read_input_kind(run)
        if kind in KINDS:
            features = stream_logits(features, kind)
        check_width(features, head, str(run.folder / CLASSIFIER))
        features.require_finite()
    for note in entry.notes:
        log.warning(note)
    return features


def file_rows(features: Features) -> Array:
    """Return each sample's row number in the user's file, where empty rows count too."""
    numbers = features.shards[0].row_numbers
    return np.arange(len(features)) if numbers is None else numbers


def predict_top_classes(
    head: Head, classes: Classes, features: Features, top_k: int
) -> Iterator[Iterator[tuple[object, ...]]]:
    """Yield rows of (sample, rank, label, name, probability), one batch of samples at a time."""
    rows = file_rows(features)
    for span, chunk in features.chunks(head.classes):
        scores = head.scores(chunk)
        best = scores.topk(min(top_k, head.classes)).indices
        probabilities = scores.double().softmax(dim=1).gather(1, best).round(decimals=6)
        samples = zip(rows[span].tolist(), best.tolist(), probabilities.tolist(), strict=True)
        yield (
            (row, rank, classes.labels[index], classes.names[index], probability)
            for row, *sample in samples
            for rank, (index, probability) in enumerate(zip(*sample, strict=True), 1)
        )

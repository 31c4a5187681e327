"""Applying a finished run to new samples in a file."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from alphanet_pl.adapters.feature_names import in_order
from alphanet_pl.adapters.files.feature_files import read_unlabelled, shard_of
from alphanet_pl.adapters.objects.estimators import PIPELINE
from alphanet_pl.adapters.scores import KINDS, stream_logits
from alphanet_pl.adapters.tables.columns import FeatureSpec
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features
from alphanet_pl.decisions.rules import Abstention, Rule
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


def predict_lines(
    head: Head, classes: Classes, features: Features, top_k: int, rule: Rule | None = None
) -> Iterator[Iterable[tuple[object, ...]]]:
    """Yield lines of (row, rank, label, name, probability), one batch of samples at a time.

    A sample gets its `top_k` classes, or else what the rule gives. Under abstention that is one
    line, which ends with whether the answer is accepted.
    """
    rows, blank = file_rows(features), (None, None, None, None)
    for span, chunk in features.chunks(head.classes):
        lines: list[tuple[object, ...]] = []
        for row, answers in zip(
            rows[span].tolist(), _answers(head.scores(chunk), top_k, rule), strict=True
        ):
            lines += [
                (row, rank, classes.labels[index], classes.names[index], round(chance, 6), *more)
                for rank, (index, chance, *more) in enumerate(answers, 1)
            ] or [(row, *blank)]
        yield lines


def _answers(scores: Tensor, top_k: int, rule: Rule | None) -> Iterable[Iterable[Sequence[Any]]]:
    """List each sample's (class, probability) pairs, the likeliest first."""
    if isinstance(rule, Abstention):
        best, accepted, chances = (each.tolist() for each in rule.apply(scores))
        return ([answer] for answer in zip(best, chances, accepted, strict=True))
    if rule is None:
        probabilities, sizes = scores.double().softmax(dim=1), [top_k] * len(scores)
    else:
        is_listed, probabilities = rule.apply(scores)
        scores, sizes = probabilities.where(is_listed, -1), is_listed.sum(dim=1).tolist()
    ranked = scores.topk(min(max(sizes), scores.shape[1])).indices
    samples = zip(ranked.tolist(), probabilities.gather(1, ranked).tolist(), sizes, strict=True)
    return (zip(indices[:size], chances, strict=False) for indices, chances, size in samples)

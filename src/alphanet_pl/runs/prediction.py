"""Applying a finished run to new samples in a file."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.adapters.feature_names import in_order
from alphanet_pl.adapters.files.feature_files import read_unlabelled, shard_of
from alphanet_pl.adapters.objects.estimators import PIPELINE
from alphanet_pl.adapters.scores import KINDS, stream_logits
from alphanet_pl.adapters.tables.columns import FeatureSpec
from alphanet_pl.core.bundle import check_width
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.decisions.calibration import Calibration
from alphanet_pl.decisions.rules import Abstention, PredictionSets, Rule
from alphanet_pl.runs.folder import CLASSIFIER, METRICS, Run, is_multilabel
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


def read_probabilities(
    task: Task, details: Mapping[str, Any], n_classes: int
) -> Callable[[Tensor], Tensor]:
    """Return the function that turns a run's scores into probabilities, in double precision."""
    if task is not MULTILABEL:
        return lambda scores: scores.double().softmax(dim=1)
    thresholds = torch.as_tensor(details["thresholds"]) if "thresholds" in details else None
    calibration = Calibration.from_thresholds(thresholds, n_classes)
    return lambda scores: calibration.probabilities(scores.double())


def file_rows(features: Features) -> Array:
    """Return each sample's row number in the user's file, where empty rows count too."""
    numbers = features.shards[0].row_numbers
    return np.arange(len(features)) if numbers is None else numbers


def predict_lines(
    run: Run, head: Head, features: Features, top_k: int, rule: Rule | None
) -> Iterator[Iterable[tuple[object, ...]]]:
    """Yield lines of (row, rank, label, name, probability), one batch of samples at a time.

    A sample gets a line for each of its `top_k` classes, its predicted tags or the classes that
    the rule gives, or a blank line if there are none. Under abstention, each line ends with
    whether that answer is accepted.
    """
    classes, rows, has_tags = run.manifest.classes, file_rows(features), is_multilabel(run.metrics)
    task, details = (MULTILABEL, run.details) if has_tags else (SINGLE_LABEL, {})
    as_probabilities = read_probabilities(task, details, len(classes))
    blank = (None,) * (5 if isinstance(rule, Abstention) else 4)

    def answer(scores: Tensor) -> Iterable[Iterable[Sequence[Any]]]:
        if isinstance(rule, PredictionSets):
            return _list_classes(*rule.apply(scores))
        if isinstance(rule, Abstention):
            best, accepted, chances = rule.apply(scores)
            if has_tags:
                return _list_classes(best, chances, accepted)
        elif has_tags:
            return _list_classes(MULTILABEL.decide(scores), as_probabilities(scores))
        else:
            best = scores.topk(min(top_k, len(classes))).indices
            return map(zip, best.tolist(), as_probabilities(scores).gather(1, best).tolist())
        return (
            [each] for each in zip(best.tolist(), chances.tolist(), accepted.tolist(), strict=True)
        )

    for span, chunk in features.chunks(head.classes):
        lines: list[tuple[object, ...]] = []
        for row, answers in zip(rows[span].tolist(), answer(head.scores(chunk)), strict=True):
            lines += [
                (row, rank, classes.labels[index], classes.names[index], round(chance, 6), *more)
                for rank, (index, chance, *more) in enumerate(answers, 1)
            ] or [(row, *blank)]
        yield lines


def _list_classes(
    is_listed: Tensor, probabilities: Tensor, *more: Tensor
) -> Iterator[Iterable[Sequence[Any]]]:
    """Yield each sample's listed classes, the likeliest first, with their value in each array."""
    sizes = is_listed.sum(dim=1).tolist()
    ranked = probabilities.where(is_listed, -1).topk(max(sizes)).indices
    columns = [ranked.numpy(), *(each.gather(1, ranked).numpy() for each in (probabilities, *more))]
    for row, size in enumerate(sizes):
        yield zip(*(column[row, :size].tolist() for column in columns), strict=True)

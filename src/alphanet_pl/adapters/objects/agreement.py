"""Checking that a head predicts what the scikit-learn model that it stands for predicts.

Heads are evaluated in single precision, on features that were transformed in one batch. The user's
model may compute in double precision, override `predict`, or have a step that depends on the batch.
A small sample is therefore scored both ways, and a difference is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alphanet_pl.adapters.objects.estimators import LinearClassifier
from alphanet_pl.formats.arrays import as_array, take_rows
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import ignoring_warnings

MOST_ROWS = 1000
_LEAST_ROWS = 100
# Running a Pipeline's steps can be costly, so only this share of the rows goes through them again.
_PIPELINE_SHARE = 0.03
_ROWS_ALONE = 6
_TOLERATED_SHARE = 0.002
# Scores closer than this share of their usual range are a tie, which rounding may break either way.
_TIE = 1e-5
# Above this ratio of a column's mean to its deviation, single precision keeps under three digits.
_LARGE_OFFSET = 1e4


@dataclass(frozen=True, eq=False)
class ScoredSample:
    """A sample of rows, scored both ways.

    Attributes:
        features: the classifier's inputs, in double precision.
        served: the labels that the user's model predicts, or a 0/1 matrix of them.
        measured: the labels that the head predicts when it is evaluated.
    """

    features: Any
    served: Array
    measured: Array


def choose_rows(samples: Any, n_rows: int, has_steps: bool) -> Array:
    """Choose rows to check, spread over the data. Of texts, the longest and shortest come first."""
    count = int(np.clip(_PIPELINE_SHARE * n_rows, _LEAST_ROWS, MOST_ROWS))
    rows = np.linspace(0, n_rows - 1, min(n_rows, count if has_steps else MOST_ROWS)).astype(int)
    if has_steps and (isinstance(samples, Sequence) or getattr(samples, "ndim", 0) == 1):
        lengths = [len(each) if isinstance(each, str) else 0 for each in samples]
        rows = np.r_[np.argmax(lengths), np.argmin(lengths), rows]
    return np.array(list(dict.fromkeys(rows.tolist())))


def predict_as_served(model: Any, samples: Any, rows: Array, has_steps: bool) -> Array:
    """Call the model's own `predict`. A Pipeline gets the first few rows one at a time."""
    batches = np.split(rows, range(1, min(_ROWS_ALONE + 1, len(rows)))) if has_steps else [rows]
    with ignoring_warnings():
        return np.concatenate(
            [as_array(model.predict(take_rows(samples, b)), "predict") for b in batches]
        )


def require_agreement(
    classifier: LinearClassifier, samples: Sequence[ScoredSample], name: str
) -> None:
    """Refuse if the served and the measured predictions differ by more than ties can explain."""
    scores = np.concatenate([classifier.scores(sample.features) for sample in samples])
    served = np.concatenate([sample.served for sample in samples])
    measured = np.concatenate([sample.measured for sample in samples])
    n_different = _count_differences(classifier, scores, served, measured)
    if n_different <= max(1, _TOLERATED_SHARE * len(scores)):
        return
    found = f"{name} and its linear head differ on {n_different:,} of {len(scores):,} sampled rows"
    exact = classifier.decide(scores)
    offsets = find_large_offsets(classifier, samples[0].features)
    if (
        not offsets.any()
        and 2 * _count_differences(classifier, scores, served, exact) > n_different
    ):
        raise InputError(
            f"{found}, so the results would not be those of your model. Its predict must choose "
            "the highest linear score, and each step must transform a sample in the same way "
            "whatever its batch. Otherwise, give the model's predict_proba to correct_scores."
        )
    column, names = int(np.abs(offsets).argmax()), classifier.feature_names
    cause = (
        f" Feature {column if names is None else repr(names[column])} varies little around "
        f"{offsets[column]:.3g}."
    )
    raise InputError(
        f"{found}, because a corrected head is stored and evaluated in single precision."
        f"{cause * bool(offsets.any())} Scale the features, as StandardScaler does, or use "
        "LongTailClassifier(FrozenEstimator(model)), which serves in double precision."
    )


def find_large_offsets(classifier: LinearClassifier, features: Any) -> Array:
    """Return the mean of each column that single precision would blur, and 0 for the others.

    A timestamp in seconds is such a column: it varies little compared with its size.
    """
    is_sparse = hasattr(features, "tocsr")
    # Only a column without zeros can have a large offset.
    columns = np.flatnonzero(np.asarray((features != 0).sum(axis=0)).ravel() == features.shape[0])
    values = features.tocsr()[:, columns].toarray() if is_sparse else features[:, columns]
    means, deviations = values.mean(axis=0, dtype=float), values.std(axis=0, dtype=float)
    is_large = np.where(
        values.min(axis=0) < values.max(axis=0),
        np.abs(means) > _LARGE_OFFSET * deviations,
        np.abs(means * classifier.weight[:, columns]).max(axis=0) > _LARGE_OFFSET,
    )
    offsets = np.zeros(features.shape[1])
    offsets[columns[is_large]] = means[is_large]
    return offsets


def _count_differences(
    classifier: LinearClassifier, scores: Array, first: Array, second: Array
) -> int:
    """Count the rows on which two sets of predictions differ, and the exact scores are no tie."""
    if classifier.is_multilabel:
        is_clear = np.abs(scores) > _TIE * np.median(np.abs(scores))
        return int(((first != second) & is_clear).any(axis=1).sum())
    index = {label: column for column, label in enumerate(classifier.classes.tolist())}
    columns = np.array(
        [[index.get(label, -1) for label in each.tolist()] for each in (first, second)]
    )
    margins = np.ptp(np.take_along_axis(scores, columns.T, axis=1), axis=1)
    is_clear = margins > _TIE * np.median(np.ptp(scores, axis=1))
    return int((is_clear | (columns < 0).any(axis=0)).sum())

"""What the report and `explain` say about classes that were added, merged, renamed or retired."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from alphanet_pl.adapters.labels.class_plan import RETIRED
from alphanet_pl.core.classes import Classes
from alphanet_pl.report.predictions import Predictions
from alphanet_pl.report.study import Study
from alphanet_pl.system.errors import InputError, explained_by, listed


def _original_classes(changes: Mapping[str, Any]) -> Classes:
    """Return the classes before the changes. Some runs store only their labels."""
    labels = changes["original_classes"]
    return Classes(labels, changes.get("original_names") or [str(label) for label in labels])


def _find_origins(study: Study) -> dict[int, list[str]]:
    """Return the original names behind each new class. It is empty if no class was changed."""
    origins = defaultdict(list)
    if changes := study.first.metrics.get("class_changes"):
        for name, target in zip(_original_classes(changes).names, changes["target"], strict=True):
            origins[target].append(name)
    return dict(origins)


def describe_class_changes(predictions: Predictions) -> str | None:
    """Say which classes changed, and how the added ones do apart from the others."""
    study = predictions.study
    if not (origins := _find_origins(study)):
        return None
    names = study.classes.names
    is_added = ~np.isin(np.arange(len(names)), list(origins))
    merged = (
        f"{' + '.join(old)} → {names[new]}"
        for new, old in origins.items()
        if new != RETIRED and len(old) > 1
    )
    changes = {
        "Added": listed(names[index] for index in np.flatnonzero(is_added).tolist()),
        "Merged": listed(merged),
        "Retired": listed(origins.get(RETIRED, ())),
    }
    sentences = [f"{verb}: {which}." for verb, which in changes.items() if which]
    sentences.append(f"The baseline is the present model, mapped to the new {study.nouns}.")
    before, after = predictions.scores
    added, others = (mask & ~np.isnan(before) for mask in (is_added, ~is_added))
    if added.any() and others.any():
        sentences.append(
            f"It cannot predict the added {study.nouns}, whose mean {predictions.quantity} is now "
            f"{after[:, added].mean():.1f}%. That of the others went from "
            f"{before[others].mean():.1f}% to {after[:, others].mean():.1f}%."
        )
    return " ".join(sentences)


def describe_origin(study: Study, index: int) -> str | None:
    """Say if a class was added, merged or renamed."""
    if not (origins := _find_origins(study)):
        return None
    if index not in origins:
        return f"This {study.noun} was added, so the baseline never predicts it."
    if origins[index] in ([study.classes.names[index]], [str(study.classes.labels[index])]):
        return None
    return f"It replaces the present model's {listed(origins[index])}."


def find_class(study: Study, text: str, source: str) -> int:
    """Find the class that a user named. A merged or renamed one stands for its successor."""
    changes = study.first.metrics.get("class_changes")
    if changes and study.classes.row_of(text) is None:
        row = _original_classes(changes).row_of(text)
        if row is not None:
            if changes["target"][row] == RETIRED:
                raise InputError(
                    f"{text} was retired in {source}, and is never predicted. Name another class."
                )
            return changes["target"][row]
    hints = ["For a class that was merged or renamed, give its new name or its old label."]
    with explained_by(hints if changes else ()):
        return study.classes.find(text, source)

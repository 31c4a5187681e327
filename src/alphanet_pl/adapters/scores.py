"""Reading a model's scores. As logits, they are the features of a head that only adds biases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.adapters.counts import read_counts
from alphanet_pl.adapters.given import CLASSES, Given, GivenHead, stated_classes
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    Labels,
    could_mean_unlabelled,
    read_labels,
)
from alphanet_pl.adapters.labels.tasks import resolve_task
from alphanet_pl.adapters.objects.arrays import as_pair, features_from
from alphanet_pl.core.classes import Label, label_from_text
from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.core.samples import Features, Shard
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

Kind = Literal["logits", "probabilities", "log_probabilities"]
STATED_KINDS: tuple[Kind, ...] = get_args(Kind)
# The kind of a multilabel model's scores has this prefix: each column is then a sigmoid's.
_PER_LABEL = "per_label_"
KINDS = (*STATED_KINDS, *(_PER_LABEL + kind for kind in STATED_KINDS))

# This replaces log(0). It is about the log of the smallest number in single precision.
_FLOOR = -87.0
# Probabilities are often rounded, or stored in half precision.
_SUM_WITHIN = 0.02
_ROUNDING = 1e-6
# Fewer logits than this could look like probabilities by chance.
_ENOUGH = 12


def given_scores(
    pairs: Mapping[str, Any],
    counts: Any,
    kind: Kind | Literal["auto"],
    classes: Any,
    few: Any,
    groups: Any = None,
    task: str | None = None,
) -> tuple[Given, str]:
    """Read `(scores, labels)` for "val" and perhaps "test". Also returns the scores' kind."""
    val = _scores(pairs["val"], "val", None)
    columns, stated = val.shards[0].names, stated_classes(classes)
    by_split = {
        split: [read_labels(as_pair(p, split, "scores")[1], split)] for split, p in pairs.items()
    }
    known = [*(columns or ()), *(stated.values if stated else ())]
    resolved = resolve_task(by_split, task, known)
    is_multilabel, val_labels = resolved.task is MULTILABEL, resolved.labels["val"][0]
    plain_kind = kind_of(val, is_multilabel) if kind == "auto" else kind
    found = _PER_LABEL * is_multilabel + plain_kind
    check_limit("the scores", "classes", val.width, MAX_CLASSES)
    head: Head = BiasHead(torch.zeros(val.width))
    if val.width == 1 and not is_multilabel:
        head = Head(torch.tensor([[0.0], [1.0]]), torch.zeros(2))
    amounts = read_counts(counts, head.classes)
    parts = {}
    for split, pair in pairs.items():
        logits = as_logits(val if split == "val" else _scores(pair, split, columns), found)
        parts[split] = [LabelledShard(logits.shards[0], by_split[split][0])]
    if stated and len(stated.values) != head.classes:
        raise InputError(
            f"classes lists {len(stated.values):,} labels, but the scores are of "
            f"{head.classes:,} classes. List the label of each column, in order."
        )
    labels = _column_labels(pairs["val"][0], amounts, val_labels, head.classes)
    notes = [f"The scores were read as {plain_kind.replace('_', '-')}."] if kind == "auto" else []
    is_guessed = labels is None and stated is None
    if is_guessed and (labels := _sorted_labels(amounts, val_labels, head.classes)):
        notes.append(
            f"The columns of the scores were taken to be the sorted labels, {labels[0]!r} to "
            f"{labels[-1]!r}, as in scikit-learn. If they are not, list them with {CLASSES}."
        )
    is_guessed = is_guessed and labels is not None
    own = GivenHead(head, "the head", labels, feature_names=columns, labels_are_guessed=is_guessed)
    given = Given(parts, own, stated, few=few, counts=amounts, groups=groups, notes=notes)
    return replace(given, are_scores=True), found


def _scores(pair: Any, split: str, names: Sequence[str] | None) -> Features:
    scores, _ = as_pair(pair, split, "scores")
    # A column of floats holds a class's scores, even if the class's name looks like an id column.
    types = scores.dtypes if hasattr(scores, "iloc") and scores.ndim == 2 else ()
    width = sum(each.kind == "f" for each in types) or None
    features = features_from(as_columns(scores), names, width)
    return Features([replace(shard, source=split) for shard in features.shards])


def _column_labels(scores: Any, counts: Any, val: Labels, size: int) -> list[Label] | None:
    """Return a table's column names as labels, if they include every label that is in use."""
    names = [str(name) for name in getattr(scores, "columns", ())]
    seen = [
        label for label in val.distinct if label is not None and not could_mean_unlabelled(label)
    ]
    used = list(counts) if isinstance(counts, Mapping) else seen
    if not used or len(names) != size or not {*map(str, used)} <= {*names}:
        return None
    labels = [label_from_text(name) if isinstance(used[0], int) else name for name in names]
    return None if labels == list(range(size)) else labels


def _sorted_labels(counts: Any, val: Labels, size: int) -> list[Label] | None:
    """Sort the labels, if all classes are known and their labels are not the columns' indices."""
    seen = [label for label in val.distinct if label is not None] if counts is None else ()
    labels = list(counts) if isinstance(counts, Mapping) else seen
    is_text = all(isinstance(label, str) for label in labels)
    if len(labels) != size or {*labels} == {*range(size)} or (counts is None and not is_text):
        return None
    return sorted(labels)


def as_columns(scores: Any) -> Any:
    """Give the scores two axes. A table is left as it is, to keep its column names."""
    if hasattr(scores, "columns"):
        return scores
    array = as_array(scores, "the scores")
    return array[:, None] if array.ndim == 1 else array


def kind_of(scores: Features, is_multilabel: bool = False) -> Kind:
    """Infer the kind of the scores, and refuse them if more than one kind is plausible."""
    least, most = _extremes(scores)
    in_unit_range = least >= 0 and most <= 1 + _ROUNDING
    is_softmax = scores.width > 1 and not is_multilabel
    if in_unit_range and (not is_softmax or _add_up_to_one(scores)):
        return "probabilities"
    if is_softmax and most <= _ROUNDING and _add_up_to_one(scores, are_logs=True):
        return "log_probabilities"
    if least < 0 and (is_softmax or most > 0):
        return "logits"
    rows = " and their rows do not add up to 1" if is_softmax else ""
    raise InputError(
        f"{scores.source}: the scores run from {least:.3g} to {most:.3g}{rows}, so their kind is "
        'not clear. State kind="logits", "log_probabilities" or "probabilities" (from 0 to 1: '
        "divide percentages or votes first)."
    )


def as_logits(scores: Features, kind: str) -> Features:
    """Convert scores to logits, in memory. A single column scores the second of two classes."""
    logits = torch.empty(len(scores), scores.width)
    for span, chunk in stream_logits(scores, kind).chunks():
        logits[span] = chunk
    return Features([Shard(logits.numpy(), scores.source)])


@dataclass(frozen=True, eq=False)
class _Logits(Features):
    kind: str = "logits"
    is_sigmoid: bool = False

    def rows(self, rows: Int[Tensor, " n"]) -> Float[Tensor, "n width"]:
        return _logits(super().rows(rows), self.kind, self.is_sigmoid)


def stream_logits(scores: Features, kind: str) -> Features:
    """Check that scores are of this kind, and turn them into logits only as they are read."""
    least, most = _extremes(scores)
    is_sigmoid = scores.width == 1 or kind.startswith(_PER_LABEL)
    kind, found = kind.removeprefix(_PER_LABEL), None
    if kind == "probabilities" and not (least >= 0 and most <= 1 + _ROUNDING):
        found = f"run from {least:.3g} to {most:.3g}"
    elif kind == "log_probabilities" and most > _SUM_WITHIN:
        found = f"reach {most:.3g}"
    elif kind == "logits" and least >= 0 and most <= 1 and _are_probabilities(scores, is_sigmoid):
        found = "look like probabilities"
    if found:
        raise InputError(
            f"{scores.source}: the scores {found}, but this correction takes "
            f"{kind.replace('_', '-')}. Give those, or make the correction with another kind=."
        )
    return _Logits(scores.shards, scores.selection, kind=kind, is_sigmoid=is_sigmoid)


def _logits(
    scores: Float[Tensor, "n width"], kind: str, is_sigmoid: bool
) -> Float[Tensor, "n width"]:
    if kind == "logits" and is_sigmoid:
        return scores.nan_to_num(posinf=-_FLOOR, neginf=_FLOOR)
    if kind == "logits":
        return torch.where(scores.isneginf(), scores.amax(dim=1, keepdim=True) + _FLOOR, scores)
    logs = (scores.double().log() if kind == "probabilities" else scores.double()).clamp(max=0)
    others = (-logs.expm1()).log().clamp(min=_FLOOR) if is_sigmoid else 0
    return (logs.nan_to_num(neginf=_FLOOR) - others).float()


def _are_probabilities(scores: Features, is_sigmoid: bool) -> bool:
    """Return whether scores from 0 to 1 are too many, or add up too well, to be logits."""
    if not is_sigmoid:
        return len(scores) * (scores.width - 1) >= _ENOUGH and _add_up_to_one(scores)
    # Sigmoids have no row sums to check, so require many distinct values between 0 and 1.
    return len(torch.cat([*_chunks(scores)]).unique()) >= 2 * _ENOUGH


def _add_up_to_one(scores: Features, *, are_logs: bool = False) -> bool:
    sums = ((chunk.exp() if are_logs else chunk).sum(dim=1) for chunk in _chunks(scores))
    return all(bool(((each - 1).abs() <= _SUM_WITHIN).all()) for each in sums)


def _extremes(scores: Features) -> tuple[float, float]:
    least, most = np.inf, -np.inf
    for span, chunk in scores.chunks():
        if chunk.isnan().any():
            row = span.start + int(chunk.isnan().nonzero()[0, 0])
            raise InputError(f"{scores.source}: a score in row {row} is nan. Remove that sample.")
        least, most = min(least, float(chunk.min())), max(most, float(chunk.max()))
    return least, most


def _chunks(scores: Features) -> Iterator[Tensor]:
    return (chunk for _, chunk in scores.chunks())

"""A model's scores as features: telling their kind, and turning them into logits."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.bundle.classes import Classes, Label, label_from_text, plain_labels
from alphanet_pl.bundle.samples import Features, Shard
from alphanet_pl.formats.arrays import as_array, label_array
from alphanet_pl.inputs.labels import Labels, could_be_marker
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES


def labels_and_counts(
    counts: Any, classes: Iterable[Any] | None, val: Sequence[Any], size: int
) -> tuple[list[Label], Array]:
    """The label and the count of each of `size` classes, which `val`'s columns may name."""
    by_label = dict(counts.items()) if hasattr(counts, "items") else None
    keys = [] if by_label is None else _labels(by_label, "counts")
    values = _whole_numbers(counts if by_label is None else list(by_label.values()))
    labels = _stated(classes, size) if classes is not None else _from_columns(val, keys, size)
    if by_label is None:
        if len(values) != size:
            raise InputError(
                f"counts has {len(values):,} numbers, but the scores are of {size:,} classes. Give "
                "one count a class, as from np.bincount(train_labels), or a dict by label."
            )
        return labels, values
    rows = Classes.of(labels, "classes").encode(np.array(keys), "counts", "classes=[...]")
    ordered = np.zeros(size, np.int64)
    np.add.at(ordered, rows.numpy(), values)
    return labels, ordered


def _stated(classes: Iterable[Any], size: int) -> list[Label]:
    labels = _labels(classes, "classes")
    if len(labels) != size:
        raise InputError(
            f"classes lists {len(labels):,} labels, but the scores are of {size:,} classes. "
            "List the label of each column, in order."
        )
    return labels


def _from_columns(val: Sequence[Any], keys: list[Label], size: int) -> list[Label]:
    """A table's column names if every label is among them, and else the columns' numbers."""
    scores, labels = val
    names = [str(name) for name in getattr(scores, "columns", ())]
    seen = Labels.of(label_array(labels, "val"), "val").distinct
    used = keys or [label for label in seen if label is not None and not could_be_marker(label)]
    if used and len(names) == size and {*map(str, used)} <= {*names}:
        return [label_from_text(name) if isinstance(used[0], int) else name for name in names]
    return list(range(size))


def _labels(values: Iterable[Any], source: str) -> list[Label]:
    return plain_labels(as_array(list(values), source), source).tolist()


def _whole_numbers(counts: Any) -> Array:
    values = as_array(counts, "counts")
    is_whole = values.dtype.kind in "iuf" and bool(np.all(np.isfinite(values)))
    if values.ndim != 1 or not is_whole or (values < 0).any() or (values % 1).any():
        raise InputError(
            "counts must be each class's number of training samples: whole numbers, and not "
            "shares or labels. Give np.bincount(train_labels) or a dict by label."
        )
    total = values.sum(dtype=np.float64)
    if not 0 < total <= MAX_SAMPLES:
        mend = "Divide them all, and few_below, by one factor." if total else "Give the true ones."
        raise InputError(f"counts add up to {total:,.0f}, not 1 to {MAX_SAMPLES:,}. {mend}")
    return values.astype(np.int64)


Kind = Literal["logits", "probabilities", "log_probabilities"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# What stands for log 0: about the log of the smallest number in single precision.
_FLOOR = -87.0
# Probabilities are often rounded, or stored in half precision.
_SUM_WITHIN = 0.02
_ROUNDING = 1e-6
# Fewer logits than this could look like probabilities by chance.
_ENOUGH = 12


def as_columns(scores: Any) -> Any:
    """One score a sample becomes a column. A table stays one, as its columns have names."""
    if hasattr(scores, "columns"):
        return scores
    array = as_array(scores, "the scores")
    return array[:, None] if array.ndim == 1 else array


def kind_of(scores: Features) -> Kind:
    """The kind that the scores must be. Where more than one is plausible, the user has to say."""
    least, most = _extremes(scores)
    in_unit_range = least >= 0 and most <= 1 + _ROUNDING
    if in_unit_range and (scores.width == 1 or _add_up_to_one(scores)):
        return "probabilities"
    if scores.width > 1 and most <= _ROUNDING and _add_up_to_one(scores, are_logs=True):
        return "log_probabilities"
    if least < 0 and (scores.width > 1 or most > 0):
        return "logits"
    rows = " and their rows do not add up to 1" if scores.width > 1 else ""
    raise InputError(
        f"{scores.source}: the scores run from {least:.3g} to {most:.3g}{rows}, so their kind is "
        'not clear. State kind="logits", "log_probabilities" or "probabilities" (from 0 to 1: '
        "divide percentages or votes first)."
    )


def as_logits(scores: Features, kind: str) -> Features:
    """One column scores the second of two classes, and stays one column."""
    least, most = _extremes(scores)
    found = None
    if kind == "probabilities" and not (least >= 0 and most <= 1 + _ROUNDING):
        found = f"run from {least:.3g} to {most:.3g}"
    elif kind == "log_probabilities" and most > _SUM_WITHIN:
        found = f"reach {most:.3g}"
    elif kind == "logits" and least >= 0 and most <= 1 and _are_surely_probabilities(scores):
        found = "look like probabilities"
    if found:
        raise InputError(
            f"{scores.source}: the scores {found}, but this correction takes "
            f"{kind.replace('_', '-')}. Give those, or make the correction with another kind=."
        )
    logits = torch.empty(len(scores), scores.width)
    for span, chunk in scores.chunks():
        logits[span] = _logits(chunk, kind)
    return Features([Shard(logits.numpy(), scores.source)])


def _logits(scores: Float[Tensor, "n width"], kind: str) -> Float[Tensor, "n width"]:
    is_binary = scores.shape[1] == 1
    if kind == "logits" and is_binary:
        return scores.nan_to_num(posinf=-_FLOOR, neginf=_FLOOR)
    if kind == "logits":
        return torch.where(scores.isneginf(), scores.amax(dim=1, keepdim=True) + _FLOOR, scores)
    logs = (scores.double().log() if kind == "probabilities" else scores.double()).clamp(max=0)
    others = (-logs.expm1()).log().clamp(min=_FLOOR) if is_binary else 0
    return (logs.nan_to_num(neginf=_FLOOR) - others).float()


def _are_surely_probabilities(scores: Features) -> bool:
    if scores.width > 1:
        return len(scores) * (scores.width - 1) >= _ENOUGH and _add_up_to_one(scores)
    # A single column has no sum to go by, and one logit may well be given many times.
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

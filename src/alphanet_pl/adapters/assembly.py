"""From what any adapter has read to a checked bundle."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.adapters.feature_names import in_numeric_order, in_order, places_of
from alphanet_pl.adapters.given import CLASSES, Given
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_classes
from alphanet_pl.adapters.labels.descriptions import read_description_features
from alphanet_pl.adapters.labels.matching import check_against_fitted_head, match_labels
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    number_groups,
    read_groups,
    read_label_list,
)
from alphanet_pl.checks.leaks import keep_held_out
from alphanet_pl.checks.mismatches import balanced_accuracy
from alphanet_pl.core.bundle import SPLIT_NAMES, SPLITS, Bundle, check_width
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.thresholds import Thresholds
from alphanet_pl.system.errors import InputError, Note, explained_by, listed
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

# Fits a first head on training samples of so many classes.
FitHead = Callable[[Samples, int], Head]


def assemble(given: Given, thresholds: Thresholds, fit_head: FitHead) -> Bundle:
    """Settle the classes, match each part's columns and labels to the head, and check them."""
    shards = _shards(given)
    with explained_by(given.guesses), explained_by([*_guesses_by_source(shards)]):
        names = given.feature_names or (given.head.feature_names if given.head else None)
        with explained_by(given.head.guesses if given.head else ()):
            order = resolve_classes(given)
        classes, given = order.classes, replace(given, parts=order.parts)
        check_limit(shards[0].labels.source, "classes", len(classes), MAX_CLASSES)
        stated_counts = _stated_counts(given, classes)
        samples, label_notes = _matched(given, order, names, stated_counts)
        column_notes = []
        if given.head and not names and (names := _numeric_order(samples, given.head.head)):
            samples, label_notes = _matched(given, order, names, stated_counts)
            column_notes.append(
                f"The columns were put in the order of their numbers, {names[0]!r} to "
                f"{names[-1]!r}, as the head fits the training data better so."
            )
        train = samples.get("train") or _in_place_of_training(given, samples, stated_counts)
        held = train.labels.bincount(minlength=len(classes))
        counts = held if stated_counts is None else stated_counts
        _require_true_counts(counts, held, classes, train.features.source)
        descriptions = _descriptions(given, classes, train)
        stated_groups, group_notes = _stated_groups(given, samples)
        head = given.head.head if given.head else _fitted(train, held, classes, fit_head)
        if given.head is None:
            label_notes += check_against_fitted_head(order, head, int(held.nonzero().max()) + 1)
        splits, split_notes = _splits(given, classes, counts, thresholds)
    # The head's columns are in the order of the training features, whatever other parts say.
    names = names or shards[0].shard.names
    read_notes = (note for each in shards for note in each.notes)
    bundle = Bundle(
        train,
        samples.get("val"),
        samples.get("test"),
        head,
        classes,
        splits,
        notes=[*dict.fromkeys(read_notes), *order.notes, *label_notes, *group_notes, *split_notes],
        feature_names=names,
        descriptions=descriptions,
        true_counts=None if torch.equal(counts, held) else counts,
        stated_groups=stated_groups,
        is_per_position=given.is_per_position,
    )
    bundle = keep_held_out(bundle, are_scores="train" not in samples)
    return bundle.with_notes(
        *bundle.training_notes(),
        *bundle.validation_notes(),
        *column_notes,
        *(given.head.notes if given.head else ()),
        *given.notes,
    )


def _shards(given: Given) -> list[LabelledShard]:
    """Every shard, those of the training data first."""
    parts = sorted(given.parts, key=lambda part: part != "train")
    return [each for part in parts for each in given.parts[part]]


def _guesses_by_source(shards: Sequence[LabelledShard]) -> Iterator[Note]:
    for each in shards:
        for source in (each.shard.source, each.labels.source):
            yield from (Note(text, "guess", source=source) for text in each.guesses)


def _matched(
    given: Given, order: ClassOrder, names: Sequence[str] | None, counts: Tensor | None
) -> tuple[dict[str, Samples], list[str]]:
    """Each part's samples with their columns in this order, and notes on their labels."""
    names = names or next((each.shard.names for each in _shards(given) if each.shard.names), None)
    parts = {
        part: [replace(each, shard=in_order(each.shard, names)) for each in shards]
        for part, shards in given.parts.items()
    }
    head = given.head
    with explained_by(head.guesses if head else ()):
        features = {part: Features([each.shard for each in parts[part]]) for part in parts}
        for each in features.values():
            if head is None:
                check_width(each, features["train"], features["train"].source)
            else:
                check_width(each, head.head, head.source)
        counted = [] if counts is None else counts.nonzero()[:, 0].tolist()
        samples, notes = match_labels(replace(given, parts=parts), order, counted)
    for labelled in samples.values():
        labelled.features.require_finite()
    return samples, notes


def _numeric_order(samples: Mapping[str, Samples], head: Head) -> list[str] | None:
    """A head has no names. Where numbered columns are out of order, its accuracy must decide."""
    train = samples.get("train")
    names = (train.features.shards[0].names if train else None) or []
    ordered = in_numeric_order(names)
    if train is None or not ordered or ordered == list(names):
        return None
    turned = Head(head.weight[:, places_of(names, ordered)], head.bias)
    is_better = balanced_accuracy(turned, train) > balanced_accuracy(head, train) + 0.05
    return ordered if is_better else None


def _stated_counts(given: Given, classes: Classes) -> Int[Tensor, " classes"] | None:
    if not isinstance(given.counts, Mapping):
        return None if given.counts is None else torch.as_tensor(given.counts).long()
    rows = classes.encode(np.array(list(given.counts)), "counts", CLASSES)
    amounts = torch.tensor(list(given.counts.values()))
    return torch.zeros(len(classes), dtype=torch.int64).index_add_(0, rows, amounts)


def _require_true_counts(counts: Tensor, held: Tensor, classes: Classes, source: str) -> None:
    if (counts < held).any():
        raise InputError(
            f"The counts of {classes.shown(counts < held)} are lower than their numbers of "
            f"training rows in {source}. Give the true counts."
        )


def _descriptions(given: Given, classes: Classes, train: Samples) -> Samples | None:
    if given.description_features is None:
        return None
    values, source = given.description_features, given.description_source
    return read_description_features(values, classes, train.features.width, source)


def _stated_groups(
    given: Given, samples: Mapping[str, Samples]
) -> tuple[dict[str, Tensor] | None, list[str]]:
    """The user's groups for the rows that were kept, in one numbering for all parts."""
    passed = given.groups
    if passed is not None and not isinstance(passed, Mapping):
        passed = {"val" if "val" in given.parts else list(given.parts)[-1]: passed}
    ids = {
        part: np.concatenate([read_groups(each.groups, each.shard.source) for each in shards])
        for part, shards in given.parts.items()
        if all(each.groups is not None for each in shards)
    }
    for part, values in (passed or {}).items():
        if part not in given.parts:
            raise InputError(
                f"groups has ids for {part!r}, but the parts are {listed(given.parts)}."
            )
        ids[part], rows = (
            read_groups(values, "groups"),
            sum(len(s.labels) for s in given.parts[part]),
        )
        if len(ids[part]) != rows:
            raise InputError(
                f"groups has {len(ids[part]):,} ids for the {rows:,} rows of {part}. Give one id a "
                'row; for several parts, as {"train": ids, "val": ids}.'
            )
    kept = {}
    for part in (part for part in SPLITS if part in ids and part in samples):
        selection = samples[part].features.selection
        kept[part] = ids[part] if selection is None else ids[part][selection.numpy()]
    if not kept:
        return None, []
    notes = [
        f"{count:,} {SPLIT_NAMES[part]} rows have no group id, and each counts as its own group."
        for part, each in kept.items()
        if (count := int((each == "").sum()))
    ]
    numbers = torch.from_numpy(number_groups(np.concatenate(list(kept.values()))))
    return dict(zip(kept, numbers.split([len(each) for each in kept.values()]), strict=True)), notes


def _in_place_of_training(
    given: Given, samples: Mapping[str, Samples], counts: Tensor | None
) -> Samples:
    """With only scores, a row of mean probabilities for each class, to find its neighbours by."""
    if given.head is None or counts is None or "val" not in samples:
        raise InputError("val has no labelled sample. Give labelled validation scores.")
    head, val = given.head.head, samples["val"]
    seen = val.labels.bincount(minlength=head.classes)
    sums = torch.diag((seen == 0).float())
    for span, chunk in val.features.chunks(head.classes):
        sums.index_add_(0, val.labels[span], head.scores(chunk).softmax(dim=1))
    means = sums.div_(seen.clamp(min=1)[:, None]).numpy()
    labels = counts.nonzero()[:, 0]
    return Samples(Features([Shard(means, "counts")], selection=labels), labels)


def _splits(
    given: Given, classes: Classes, counts: Int[Tensor, " classes"], thresholds: Thresholds
) -> tuple[ClassGroups, list[str]]:
    by_count = ClassGroups.from_counts(counts, thresholds)
    splits = given.splits(classes, by_count) if given.splits else None
    if given.few is not None:
        rows = classes.encode(np.array(read_label_list(given.few, "few")), "few", CLASSES)
        splits = by_count.with_few({*rows.tolist()})
    if splits is None:
        return ClassGroups.chosen(counts, thresholds)
    rare = splits.masks["few"] | (counts == 0)
    return splits.with_few({*rare.nonzero()[:, 0].tolist()}), []


def _fitted(
    train: Samples, counts: Int[Tensor, " classes"], classes: Classes, fit_head: FitHead
) -> Head:
    """A new head. A class without samples scores under the others' mean, and never highest."""
    present = counts > 0
    if present.sum() < 2:
        raise InputError(
            f"{train.features.source} has labelled samples of only {classes.shown(present)}. "
            "A head needs two classes or more.",
            train.features.source,
        )
    if present.all():
        return fit_head(train, len(counts))
    places = present.cumsum(0) - 1
    fitted = fit_head(Samples(train.features, places[train.labels]), int(present.sum()))
    weight = torch.where(present[:, None], fitted.weight[places], fitted.weight.mean(dim=0))
    return Head(weight, torch.where(present, fitted.bias[places], fitted.bias.mean() - 1))

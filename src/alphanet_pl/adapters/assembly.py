"""Building a checked bundle from what an adapter has read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.feature_names import in_numeric_order, in_order, places_of
from alphanet_pl.adapters.given import CLASSES, Given
from alphanet_pl.adapters.imbalance import IMBALANCE, draw_long_tail
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_class_order
from alphanet_pl.adapters.labels.descriptions import read_description_features
from alphanet_pl.adapters.labels.groups import read_stated_groups
from alphanet_pl.adapters.labels.matching import (
    LabelMatch,
    check_against_fitted_head,
    match_to_classes,
)
from alphanet_pl.adapters.labels.reading import LabelledShard, labels_of, read_label_list
from alphanet_pl.checks.head_fit import balanced_accuracy
from alphanet_pl.checks.leaks import remove_leaks
from alphanet_pl.core.bundle import Bundle, check_width
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.errors import InputError, Note, explained_by
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

# Fits a plain head on training samples, given the number of classes.
FitHead = Callable[[Samples, int], Head]


def assemble(given: Given, settings: DataSettings, fit_head: FitHead) -> Bundle:
    """Match each split's columns and labels to the head, check them, and return the bundle."""
    if type(settings) is not DataSettings:
        settings = DataSettings(**settings.model_dump())
    shards = _all_shards(given)
    with explained_by(given.guesses), explained_by([*_guesses_by_source(shards)]):
        with explained_by(given.head.guesses if given.head else ()):
            order = resolve_class_order(
                labels_of(given.parts), given.head, given.classes, given.names
            )
            check_limit(shards[0].labels.source, "classes", len(order.classes), MAX_CLASSES)
            stated_counts = _read_counts(given, order.classes)
            match, feature_names = _match(given, order, stated_counts)
        classes, notes = order.classes, list(match.notes)
        samples = {name: split.samples(split.rows) for name, split in match.splits.items()}
        for each in samples.values():
            each.features.require_finite()
        if settings.imbalance is not None:
            _require_whole_training_split(given, stated_counts)
            samples["train"], drawn = draw_long_tail(
                samples["train"], len(classes), settings.imbalance, has_head=given.head is not None
            )
            notes += drawn
        train = samples.get("train") or _empty_training_split(samples)
        present = train.class_counts(len(classes))
        counts = _true_counts(given, match, stated_counts, present)
        descriptions = _read_descriptions(given, classes, train)
        groups, group_notes = read_stated_groups(given.groups, given.parts, samples)
        head = given.head.head if given.head else _fit_head(train, classes, fit_head)
        if given.head is None:
            notes += check_against_fitted_head(match, order, head, int(present.nonzero().max()) + 1)
        class_groups, class_notes = _group_classes(given, classes, counts, settings)
    reading_notes = dict.fromkeys(note for each in shards for note in each.notes)
    bundle = Bundle(
        train,
        samples.get("val"),
        samples.get("test"),
        head,
        classes,
        class_groups,
        notes=[*reading_notes, *notes, *group_notes, *class_notes],
        feature_names=feature_names,
        descriptions=descriptions,
        true_counts=None if torch.equal(counts, present) else counts,
        stated_groups=groups,
        is_per_position=given.is_per_position,
    )
    bundle = remove_leaks(bundle, are_scores=given.are_scores or not len(train))
    return bundle.with_notes(
        *bundle.training_notes(),
        *bundle.validation_notes(),
        *(given.head.notes if given.head else ()),
        *given.notes,
    )


def _all_shards(given: Given) -> list[LabelledShard]:
    """List every shard, those of the training data first."""
    splits = sorted(given.parts, key=lambda split: split != "train")
    return [each for split in splits for each in given.parts[split]]


def _guesses_by_source(shards: Sequence[LabelledShard]) -> Iterator[Note]:
    for each in shards:
        for source in (each.shard.source, each.labels.source):
            yield from (Note(text, "guess", source=source) for text in each.guesses)


def _match(
    given: Given, order: ClassOrder, counts: Tensor | None
) -> tuple[LabelMatch, Sequence[str] | None]:
    """Match the columns and the labels to the head. Also return the names of the head's columns."""
    if given.labels_are_rows:
        order = replace(order, classes=Classes.of(range(len(order.classes)), ""))
    counted = [] if counts is None else counts.nonzero()[:, 0].tolist()

    def match_with(names: Sequence[str] | None) -> LabelMatch:
        features = _align_columns(given, names)
        return match_to_classes(
            order, given.head, features, counted=counted, unchecked=given.split_off
        )

    names = given.feature_names or (given.head.feature_names if given.head else None)
    match = match_with(names)
    if given.head and not names and (names := _find_numeric_order(match, given.head.head)):
        note = (
            f"The columns were put in the order of their numbers, {names[0]!r} to {names[-1]!r}, "
            "because the head fits the training data better that way."
        )
        match = match_with(names)
        match = replace(match, notes=[*match.notes, note])
    return match, names or _all_shards(given)[0].shard.names


def _align_columns(given: Given, names: Sequence[str] | None) -> dict[str, Features]:
    """Return each split's features, with named columns in this order or the training data's."""
    names = names or next((s.shard.names for s in _all_shards(given) if s.shard.names), None)
    features = {
        split: Features([in_order(each.shard, names) for each in shards])
        for split, shards in given.parts.items()
    }
    for each in features.values():
        if given.head is None:
            check_width(each, features["train"], features["train"].source)
        else:
            check_width(each, given.head.head, given.head.source)
    return features


def _find_numeric_order(match: LabelMatch, head: Head) -> list[str] | None:
    """Sort columns such as f0, f1, f10, f2 by their numbers, if the head fits better that way."""
    split = match.splits.get("train")
    if split is None or split.features is None:
        return None
    names = split.features.shards[0].names or []
    ordered = in_numeric_order(names)
    if not ordered or ordered == list(names):
        return None
    train = split.samples(split.rows)
    reordered = Head(head.weight[:, places_of(names, ordered)], head.bias)
    is_better = balanced_accuracy(reordered, train) > balanced_accuracy(head, train) + 0.05
    return ordered if is_better else None


def _require_whole_training_split(given: Given, stated_counts: Tensor | None) -> None:
    if "train" not in given.parts or stated_counts is not None or given.is_per_position:
        raise InputError(
            f"{IMBALANCE} draws from the training rows, so it needs all of them, with one label "
            "for each input. Leave it out.",
            option=IMBALANCE,
        )


def _empty_training_split(samples: Mapping[str, Samples]) -> Samples:
    if "val" not in samples:
        raise InputError("val has no labelled sample. Give labelled validation data.")
    return Samples.empty(samples["val"].features.width, "train")


def _read_counts(given: Given, classes: Classes) -> Int[Tensor, " classes"] | None:
    if not isinstance(given.counts, Mapping):
        return None if given.counts is None else torch.as_tensor(given.counts).long()
    rows = classes.encode(np.array(list(given.counts)), "counts", CLASSES)
    amounts = torch.tensor(list(given.counts.values()))
    return torch.zeros(len(classes), dtype=torch.int64).index_add_(0, rows, amounts)


def _true_counts(given: Given, match: LabelMatch, stated: Tensor | None, present: Tensor) -> Tensor:
    """Return each class's number of training samples, of which `present` are in the bundle."""
    weights = [each.weights for each in given.parts.get("train", ()) if each.weights is not None]
    if stated is None and weights:
        totals = np.bincount(match.rows["train"] + 1, np.concatenate(weights), len(present) + 1)
        return torch.from_numpy(totals[1:]).round().long()
    if stated is not None and (stated < present).any():
        raise InputError(
            f"The counts of {match.classes.shown(stated < present)} are lower than their numbers "
            f"of training rows in {match.splits['train'].source}. Give the true counts."
        )
    return present if stated is None else stated


def _read_descriptions(given: Given, classes: Classes, train: Samples) -> Samples | None:
    if given.description_features is None:
        return None
    values, source = given.description_features, given.description_source
    return read_description_features(values, classes, train.features.width, source)


def _group_classes(
    given: Given, classes: Classes, counts: Int[Tensor, " classes"], settings: DataSettings
) -> tuple[ClassGroups, list[str]]:
    """Divide the classes into few, medium and many, as the user states or else by their counts."""
    by_count = ClassGroups.from_counts(counts, settings)
    # The groups that a bundle folder stores describe its counts before any rows were removed.
    is_current = settings.imbalance is None or settings.splits is not None
    stated = given.splits(classes, by_count) if given.splits and is_current else None
    if given.few is not None:
        rows = classes.encode(np.array(read_label_list(given.few, "few")), "few", CLASSES)
        stated = by_count.with_few({*rows.tolist()})
    if stated is None:
        return ClassGroups.chosen(counts, settings)
    is_rare = stated.masks["few"] | (counts == 0)
    return stated.with_few({*is_rare.nonzero()[:, 0].tolist()}), []


def _fit_head(train: Samples, classes: Classes, fit_head: FitHead) -> Head:
    """Fit a new head. A class without samples scores under the others' mean, so it never wins."""
    present = train.class_counts(len(classes)) > 0
    if present.sum() < 2:
        raise InputError(
            f"{train.features.source} has labelled samples of only {classes.shown(present)}. "
            "A head needs two classes or more.",
            train.features.source,
        )
    if present.all():
        return fit_head(train, len(classes))
    indices = present.cumsum(0) - 1
    fitted = fit_head(Samples(train.features, indices[train.labels]), int(present.sum()))
    weight = torch.where(present[:, None], fitted.weight[indices], fitted.weight.mean(dim=0))
    return Head(weight, torch.where(present, fitted.bias[indices], fitted.bias.mean() - 1))

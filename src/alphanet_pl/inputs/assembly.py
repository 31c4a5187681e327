"""From features, labels and a head to a checked bundle, whether files or objects held them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.bundle.bundle import Bundle, check_width
from alphanet_pl.bundle.classes import Classes
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.inputs.feature_names import in_numeric_order, in_order, places_of
from alphanet_pl.inputs.labels import Parts, naming
from alphanet_pl.inputs.matching import Target, agreement, match_labels
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

FitHead = Callable[[Samples, int], Head]
# Given the classes and their splits by count: the splits that the user stated, if any.
StatedSplits = Callable[[Classes, Splits], Splits | None]


def assemble(
    parts: Parts,
    target: Target,
    thresholds: Thresholds,
    stated_splits: StatedSplits,
    fit_head: FitHead,
) -> Bundle:
    names = target.feature_names or next(
        (each.shard.names for found in parts.values() for each in found if each.shard.names), None
    )
    shards = [each for found in parts.values() for each in found]
    with naming([], shards):
        parts = {
            part: [replace(each, shard=in_order(each.shard, names)) for each in found]
            for part, found in parts.items()
        }
    with naming([target.guess], shards):
        features = {part: Features([each.shard for each in found]) for part, found in parts.items()}
        for each in features.values():
            source = target.source if target.head else features["train"].source
            check_width(each, target.head or features["train"], source)
        check_limit(shards[0].labels.source, "classes", len(target.classes), MAX_CLASSES)
        samples, classes, label_notes = match_labels(parts, target)
    with naming([], shards):
        for labelled in samples.values():
            labelled.features.require_finite()
        train = samples["train"]
        counts = train.labels.bincount(minlength=len(classes))
        head = target.head or _fitted(train, counts, classes, fit_head)
    if target.head and not target.feature_names and (ordered := _heads_order(train, head)):
        named = replace(target, feature_names=ordered)
        return assemble(parts, named, thresholds, stated_splits, fit_head).with_notes(
            f"The columns were put in the order of their numbers, {ordered[0]!r} to "
            f"{ordered[-1]!r}, as the head fits the training data better so."
        )
    splits, split_notes = _splits(counts, classes, thresholds, stated_splits)
    # The head's columns are in the order of the training features, whatever other parts say.
    names = target.feature_names or parts["train"][0].shard.names
    bundle = Bundle(
        train, samples.get("val"), samples.get("test"), head, classes, splits, (), names
    )
    return bundle.with_notes(
        *dict.fromkeys(note for each in shards for note in each.notes),
        *label_notes,
        *split_notes,
        *bundle.training_notes(),
        *bundle.validation_notes(),
    )


def _heads_order(train: Samples, head: Head) -> list[str] | None:
    """A head has no names. Where numbered columns are out of order, its accuracy must decide."""
    names = train.features.shards[0].names or []
    ordered = in_numeric_order(names)
    if not ordered or ordered == list(names):
        return None
    turned = Head(head.weight[:, places_of(names, ordered)], head.bias)
    return ordered if agreement(turned, train) > agreement(head, train) + 0.05 else None


def _splits(
    counts: Int[Tensor, " classes"], classes: Classes, thresholds: Thresholds, stated: StatedSplits
) -> tuple[Splits, list[str]]:
    splits = stated(classes, Splits.from_counts(counts, thresholds))
    if splits is None:
        return Splits.chosen(counts, thresholds)
    rare = splits.masks["few"] | (counts == 0)
    return splits.with_few({*rare.nonzero()[:, 0].tolist()}), []


def _fitted(
    train: Samples, counts: Int[Tensor, " classes"], classes: Classes, fit_head: FitHead
) -> Head:
    """A class without samples scores a little under the others' mean, so it is never predicted."""
    present = counts > 0
    if present.sum() < 2:
        raise InputError(
            f"{train.features.source} has labelled samples of only {classes.shown(present)}. "
            "A head needs two classes or more."
        )
    if present.all():
        return fit_head(train, len(counts))
    places = present.cumsum(0) - 1
    fitted = fit_head(Samples(train.features, places[train.labels]), int(present.sum()))
    weight = torch.where(present[:, None], fitted.weight[places], fitted.weight.mean(dim=0))
    return Head(weight, torch.where(present, fitted.bias[places], fitted.bias.mean() - 1))

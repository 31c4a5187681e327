"""What `extract` returns: pairs of arrays, and a plain layer that remembers what else is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.adapters.given import ClassList, Given
from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Pair = tuple[Array, Array]
# The attribute of a layer that holds its `_Facts`.
_FACTS = "alphanet_pl"


@dataclass(frozen=True)
class _Facts:
    """What a bundle knows beyond its head and its samples. `rows` has the size of each part."""

    labels: Sequence[Label]
    names: Sequence[str]
    notes: Sequence[str]
    rows: dict[str, int]
    counts: Tensor | None
    groups: dict[str, Tensor]
    descriptions: dict[Label, Array] | None
    storage: HeadStorage
    is_per_position: bool


def extracted_head(bundle: Bundle, notes: Sequence[str]) -> nn.Linear:
    """The bundle's head as a new layer, which carries what `restore_facts` needs."""
    layer = nn.Linear(bundle.head.width, bundle.head.classes, device="meta")
    layer.load_state_dict({"weight": bundle.head.weight, "bias": bundle.head.bias}, assign=True)
    descriptions = None
    if bundle.descriptions is not None:
        vectors, labels = extracted_part(bundle.descriptions, bundle.classes)
        descriptions = dict(zip(labels.tolist(), vectors, strict=True))
    facts = _Facts(
        list(bundle.classes.labels),
        list(bundle.classes.names),
        list(notes),
        {part: len(samples) for part, samples in bundle.parts.items()},
        bundle.true_counts,
        dict(bundle.stated_groups or {}),
        descriptions,
        bundle.storage,
        bundle.is_per_position,
    )
    setattr(layer, _FACTS, facts)
    return layer


def extracted_part(samples: Samples, classes: Classes) -> Pair:
    """A part as arrays. The features are copied only if rows were left out."""
    return _as_array(samples.features), np.asarray(classes.labels)[samples.labels.numpy()]


def _as_array(features: Features) -> Array:
    if features.selection is None:
        return features.shards[0].array
    return features.rows(torch.arange(len(features))).numpy()


def restore_storage(bundle: Bundle, head: Any) -> Bundle:
    """For a head from `extract`, the bundle with the limits of the model's own layer."""
    facts = getattr(head, _FACTS, None)
    return replace(bundle, storage=facts.storage) if isinstance(facts, _Facts) else bundle


def restore_facts(given: Given, head: Any) -> Given:
    """Add what a head from `extract` knows to what was read of it. The user's arguments prevail."""
    facts = getattr(head, _FACTS, None)
    if given.head is None or not isinstance(facts, _Facts):
        return given
    same = {
        part for part, each in given.parts.items() if len(each[0].labels) == facts.rows.get(part)
    }
    if facts.counts is not None and "train" not in same:
        raise InputError(
            "This head's training rows were capped for each class, and it holds their true counts. "
            "Pass the training part as `extract` returned it."
        )
    groups = {part: ids for part, ids in facts.groups.items() if part in same}
    descriptions = given.description_features
    if descriptions is None and facts.descriptions is not None:
        labels = given.classes.values if given.classes else facts.labels
        renamed = dict(zip(facts.labels, labels, strict=False))
        descriptions = {renamed.get(key, key): value for key, value in facts.descriptions.items()}
    return replace(
        given,
        head=replace(given.head, labels=facts.labels),
        names=None if given.classes else ClassList(facts.names, given.head.source),
        counts=None if facts.counts is None else facts.counts.numpy(),
        groups=(groups or None) if given.groups is None else given.groups,
        description_features=descriptions,
        is_per_position=facts.is_per_position,
        notes=[*facts.notes, *given.notes],
    )

"""What `extract` returns: a plain layer and pairs of arrays that remember what else is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.classes import Classes
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.inputs.given import ClassList, Given
from alphanet_pl.system.buffers import Array

# The attribute of a layer that holds a `HeadFacts`, as a dict of plain values and tensors.
_FACTS = "alphanet_pl"


class ExtractedPart(tuple[Array, Array]):
    """`(features, labels)`."""


@dataclass(frozen=True)
class HeadFacts:
    """What a bundle knows beyond its head and its samples."""

    labels: Sequence[int | str]
    names: Sequence[str]
    notes: Sequence[str]


def extracted_head(bundle: Bundle, notes: Sequence[str]) -> nn.Linear:
    """The bundle's head as a new layer, which carries the rest that `restore_facts` needs."""
    layer = nn.Linear(bundle.head.width, bundle.head.classes, device="meta")
    layer.load_state_dict({"weight": bundle.head.weight, "bias": bundle.head.bias}, assign=True)
    facts = HeadFacts(list(bundle.classes.labels), list(bundle.classes.names), list(notes))
    setattr(layer, _FACTS, dict(vars(facts)))
    return layer


def extracted_part(samples: Samples, classes: Classes) -> ExtractedPart:
    """A part as arrays. The features are copied only if rows were left out."""
    features, labels = samples.features, np.asarray(classes.labels)[samples.labels.numpy()]
    if features.selection is None:
        return ExtractedPart((features.shards[0].array, labels))
    return ExtractedPart((features.rows(torch.arange(len(features))).numpy(), labels))


def restore_facts(given: Given, head: Any) -> Given:
    """Add what a head from `extract` knows to what was read of it as a plain layer."""
    if given.head is None or not isinstance(getattr(head, _FACTS, None), dict):
        return given
    facts = HeadFacts(**getattr(head, _FACTS))
    return replace(
        given,
        head=replace(given.head, labels=facts.labels),
        names=None if given.classes else ClassList(facts.names, given.head.source),
        notes=[*facts.notes, *given.notes],
    )

"""What `extract` returns: a plain layer and pairs of arrays, and the facts that they carry.

Facts about the classes are attached to the layer, and facts about a split to its array of labels.
Other samples that are passed with the layer therefore inherit nothing from the extracted ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.adapters.given import ClassList, Given
from alphanet_pl.adapters.labels.reading import labels_of
from alphanet_pl.adapters.labels.tasks import resolve_task
from alphanet_pl.core.bundle import SPLITS, Bundle
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

Pair = tuple[Array, Array]
# The attribute of a layer that holds its `HeadFacts`.
_FACTS = "alphanet_pl"


@dataclass(frozen=True)
class HeadFacts:
    """What is known about an extracted head. Pickles name this class and its fields.

    Attributes:
        needs_counts: the training rows were capped, so they do not show the classes' sizes.
    """

    labels: Sequence[Label]
    names: Sequence[str]
    notes: Sequence[str]
    descriptions: dict[Label, Array] | None
    storage: HeadStorage
    is_per_position: bool
    needs_counts: bool
    is_multilabel: bool = False
    format: int = 2


@dataclass(frozen=True)
class SplitFacts:
    """What is known about an extracted split. Pickles name this class and its fields.

    Attributes:
        counts: the classes' true sizes, if the split holds only some of the training samples.
        names: the name of each label number, if some are classes that the head lacks.
        unknown_labels: the fields of `Bundle.unknown_labels`, for a multilabel test split.
    """

    notes: Sequence[str] = ()
    groups: Tensor | None = None
    counts: Tensor | None = None
    names: dict[int, str] | None = None
    unknown_labels: tuple[Any, ...] | None = None
    format: int = 2


class ExtractedLabels(np.ndarray[Any, Any]):
    """An array of labels with facts about its samples. Arrays derived from it have none."""

    facts = SplitFacts()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return attach_facts, (np.asarray(self), self.facts)

    def __deepcopy__(self, memo: Any) -> Any:
        return attach_facts(np.array(self), self.facts)


def attach_facts(labels: Array, facts: SplitFacts) -> Array:
    """Return a view of the labels that carries the facts. Pickles name this function."""
    # A sparse matrix takes attributes as it is.
    view: Any = labels.view(ExtractedLabels) if isinstance(labels, np.ndarray) else labels
    view.facts = facts
    return cast(Array, view)


@dataclass(frozen=True)
class _Facts:
    """Format 1, which kept all facts on the layer. `rows` has the size of each split."""

    labels: Sequence[Label]
    names: Sequence[str]
    notes: Sequence[str]
    rows: dict[str, int]
    counts: Tensor | None
    groups: dict[str, Tensor]
    descriptions: dict[Label, Array] | None
    storage: HeadStorage
    is_per_position: bool

    def migrate(self, given: Given) -> tuple[HeadFacts, dict[str, SplitFacts]]:
        """Convert to the present format. Only its size can identify a split in this one."""
        head = HeadFacts(
            self.labels,
            self.names,
            self.notes,
            self.descriptions,
            self.storage,
            self.is_per_position,
            needs_counts=self.counts is not None,
        )
        return head, {
            split: SplitFacts((), self.groups.get(split), self.counts)
            for split, shards in given.parts.items()
            if len(shards[0].labels) == self.rows.get(split)
        }


def as_extracted(
    given: Given, bundle: Bundle, head_notes: Sequence[str], data_notes: Sequence[str]
) -> tuple[nn.Linear, Any, Any, Any]:
    """Return a bundle's head as a new layer, and each split as a pair of arrays or None."""
    head, classes, names = bundle.head, bundle.classes, None
    if bundle.changes is not None:
        head, classes = bundle.changes.original, bundle.changes.original_classes
        named = zip(bundle.classes.labels, bundle.classes.names, strict=True)
        names = {label: name for label, name in named if isinstance(label, int)}
        if bundle.task is MULTILABEL:
            names = dict(enumerate(bundle.classes.names))
        names = None if all(name == str(label) for label, name in names.items()) else names
    layer = nn.Linear(head.width, head.classes, device="meta")
    layer.load_state_dict({"weight": head.weight, "bias": head.bias}, assign=True)
    descriptions = None
    if bundle.descriptions is not None:
        vectors, labels = _as_pair(bundle.descriptions, bundle.classes)
        descriptions = dict(zip(labels.tolist(), vectors, strict=True))
    head_facts = HeadFacts(
        list(classes.labels),
        list(classes.names),
        list(head_notes),
        descriptions,
        bundle.storage,
        bundle.is_per_position,
        needs_counts=bundle.true_counts is not None and len(bundle.train) > 0,
        is_multilabel=bundle.task is MULTILABEL,
    )
    setattr(layer, _FACTS, head_facts)
    pairs = {}
    for split, samples in bundle.parts.items():
        if not len(samples):
            continue
        features, labels = _as_pair(samples, bundle.classes)
        groups = (bundle.stated_groups or {}).get(split)
        if split == "test" and bundle.unknown_test is not None:
            features, labels, groups = _with_unknown_rows(given, bundle, labels, groups)
        counts = bundle.true_counts if split == "train" else None
        notes = [note for note in data_notes if _split_of(note, bundle) == split]
        unknown = bundle.unknown_labels if split == "test" else None
        if notes or names or unknown or groups is not None or counts is not None:
            facts = SplitFacts(notes, groups, counts, names, astuple(unknown) if unknown else None)
            labels = attach_facts(labels, facts)
        pairs[split] = features, labels
    return layer, pairs.get("train"), pairs.get("val"), pairs.get("test")


def _with_unknown_rows(
    given: Given, bundle: Bundle, labels: Array, groups: Tensor | None
) -> tuple[Array, Array, Tensor | None]:
    """Put back the test rows whose label the head lacks, so that they still count as errors."""
    known, unknown, (shard,) = bundle.test, bundle.unknown_test, given.parts["test"]
    assert known is not None
    assert unknown is not None
    kept, added = (np.asarray(each.features.selection) for each in (known, unknown))
    own = np.array([shard.labels.distinct[code] for code in shard.labels.codes[added]])
    if shard.labels.names and labels.dtype.kind == "i":
        # The data's own numbers may be those of other classes of the head.
        own = unknown.labels.numpy() - len(bundle.classes) + np.max(bundle.classes.labels) + 1
    elif shard.labels.names:
        own = np.array([shard.labels.names.get(label, str(label)) for label in own.tolist()])
    rows = np.r_[kept, added]
    order = rows.argsort()
    if groups is not None:
        start = max(int(each.max()) for each in (bundle.stated_groups or {}).values()) + 1
        groups = torch.cat([groups, start + torch.arange(len(added))])[order]
    return shard.shard.array[rows[order]], np.concatenate([labels, own])[order], groups


def _split_of(note: str, bundle: Bundle) -> str:
    """Return the split that a note is about. One that names none goes with the last split."""
    source = getattr(note, "source", None)
    return source if source in bundle.parts else [*bundle.parts][-1]


def _as_pair(samples: Samples, classes: Classes) -> Pair:
    """Return samples as arrays. The features are copied only if rows were left out."""
    features = samples.features
    if samples.task is MULTILABEL:
        labels = samples.sets.to_scipy()
    else:
        labels = np.asarray(classes.labels)[samples.labels.numpy()]
    if features.selection is None:
        return features.shards[0].array, labels
    return features.rows(torch.arange(len(features))).numpy(), labels


def restore_bundle_facts(bundle: Bundle, head: Any, test: Any) -> Bundle:
    """Add the limits of the model's layer and the test labels that it lacks, if from `extract`."""
    if facts := getattr(head, _FACTS, None):
        bundle = replace(bundle, storage=facts.storage)
    if unknown := getattr(getattr(test and test[1], "facts", None), "unknown_labels", None):
        bundle = replace(bundle, unknown_labels=LabelSets(*unknown))
    return bundle


def restore_facts(given: Given, head: Any, pairs: Sequence[Any] = ()) -> Given:
    """Add the facts that a head and the splits' labels carry from `extract`, if they do.

    The user's own arguments take precedence.
    """
    by_split: Mapping[str, SplitFacts] = {
        split: pair[1].facts
        for split, pair in zip(SPLITS, pairs, strict=False)
        if pair is not None and isinstance(getattr(pair[1], "facts", None), SplitFacts)
    }
    facts = getattr(head, _FACTS, None)
    if isinstance(facts, _Facts):
        facts, by_split = facts.migrate(given)
    groups = {split: each.groups for split, each in by_split.items() if each.groups is not None}
    if groups and given.groups is None:
        given = replace(given, groups=groups)
    notes = [note for each in by_split.values() for note in each.notes]
    parts = dict(given.parts)
    for split in (split for split, each in by_split.items() if each.names):
        (shard,) = parts[split]
        parts[split] = [replace(shard, labels=replace(shard.labels, names=by_split[split].names))]
    given = replace(given, parts=parts, notes=[*notes, *given.notes])
    if given.head is None or not isinstance(facts, HeadFacts):
        return given
    counts = by_split.get("train", SplitFacts()).counts
    if facts.needs_counts and counts is None and given.counts is None and "train" in given.parts:
        raise InputError(
            "The training rows of this head were capped for each class, and their labels carry "
            "the true counts. Pass the training split as `extract` returned it, or pass counts=."
        )
    if facts.is_multilabel:
        # Otherwise rows that happen to have one label each would be read as one-hot.
        as_sets = resolve_task(labels_of(parts), MULTILABEL.name).labels
        parts = {k: [replace(shard, labels=as_sets[k][0])] for k, (shard,) in parts.items()}
    descriptions = given.description_features
    if descriptions is None and facts.descriptions is not None:
        labels = given.classes.values if given.classes else facts.labels
        renamed = dict(zip(facts.labels, labels, strict=False))
        descriptions = {renamed.get(key, key): value for key, value in facts.descriptions.items()}
    return replace(
        given,
        parts=parts,
        head=replace(given.head, labels=facts.labels),
        names=None if given.classes else ClassList(facts.names, given.head.source),
        counts=counts.numpy() if given.counts is None and counts is not None else given.counts,
        description_features=descriptions,
        is_per_position=facts.is_per_position,
        notes=[*facts.notes, *given.notes],
    )
